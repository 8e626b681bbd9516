"""The samplers' sweep over the latent values, for a `CensoredSpatialNormal` in anyone's model."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from spatialpyro.distributions.censored import CensoredSpatialNormal, limit_tensors
from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.distributions.spatial import FilteredNormal, SpatialNormal
from spatialpyro.errors import OptionError
from spatialpyro.inference.mcmc.loop import Stage, Step, run_steps
from spatialpyro.inference.mcmc.problem.definition import Prior, System
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import CollapsedScheme
from spatialpyro.inference.mcmc.segments import Segment
from spatialpyro.linalg.tensors import CPU, eye, tensor


def spatial_normal(censored: CensoredSpatialNormal) -> FilteredNormal:
    """The distribution of y*, with a column for each equation."""
    base = censored.base_dist
    base = base._system if isinstance(base, SpatialNormal) else base
    if not isinstance(base, FilteredNormal) or base.batch_shape or base.errors.filters.size:
        raise OptionError(
            "The sweep needs one SpatialNormal or SpatialSystemNormal for all rows, outside any plate. Stack the "
            "periods with W.operator(panel), or use plain NUTS."
        )
    return base


class UserLatent:
    """Draws a site's censored values given everything else. Its layout is kept while the data and the weights stay."""

    def __init__(self) -> None:
        self._scheme: CollapsedScheme | None = None
        self._made_for: tuple[Any, list[Tensor]] = (None, [])

    def _layout(self, censored: CensoredSpatialNormal, observed: Tensor) -> CollapsedScheme:
        base = spatial_normal(censored)
        data = [observed, *limit_tensors(censored.low, censored.high, observed)]
        data.append(observed.new_zeros(0) if base.errors.units is None else base.errors.units.codes)
        spatial, earlier = self._made_for
        if self._scheme is None or spatial is not base.spatial or not all(map(torch.equal, data, earlier)):
            self._scheme = CollapsedScheme(_problem(base, *data[:3]))
            self._made_for = (base.spatial, data)
        return self._scheme

    def redraw(self, censored: CensoredSpatialNormal, observed: Tensor, sweeps: int, seed: int) -> Tensor:
        """New values for ``censored.latent``, after so many sweeps."""
        latent = censored.latent
        assert latent is not None
        scheme = self._layout(censored, *as_tensors(observed))
        base = spatial_normal(censored)
        coefficients = base.coefficients.double()
        mean = base.loc.double().expand(base.event_shape)
        if base.form == "error":
            mean = base.spatial.apply(coefficients, mean)
        covariances = [
            matrix.double() for matrix in (base.errors.covariance, base.errors.unit_covariance) if matrix is not None
        ]
        point = {
            "coefficients": coefficients,
            "covariances": torch.stack(covariances),
            "latent": latent,
            "offset": mean.T,
        }
        passes = [scheme.passes.effects, scheme.passes.sweep]
        if base.errors.weights is not None:
            point["weights"] = base.errors.weights
        if base.errors.by_row is not None:
            owners = len(base.errors.by_row.model.owners)
            point["log_variance"], point["serial"] = base.errors.by_row.parameters.tensor_split([owners])
        if scheme.problem.system.is_weighted:
            passes = [scheme.passes.refilter, *passes]
        batch = scheme.batch(Segment.single({name: part.double()[None] for name, part in point.items()}, seed, sweeps))
        run_steps([Step(Stage.LATENT, function) for function in passes], batch)
        return batch.last_point()["latent"][0].to(latent)


def _problem(base: FilteredNormal, observed: Tensor, low: Tensor, high: Tensor) -> Problem:
    """A system without regressors. The sweep never reads its prior."""

    def on_host(values: Tensor) -> Tensor:
        return values.reshape(base.event_shape).to(CPU, torch.float64)

    by_row = base.errors.by_row
    system = System(
        y=on_host(observed),
        lower=on_host(torch.where(observed <= low, -math.inf, observed)),
        upper=on_host(torch.where(observed >= high, math.inf, observed)),
        x=on_host(observed)[:, :0],
        regressors=[],
        intercepts=[],
        spatial=base.spatial,
        units=None if base.errors.units is None else base.errors.units.to(CPU),
        student=math.inf if base.errors.weights is None else None,
        row_errors=by_row.model.to(CPU) if by_row else None,
    )
    ones = tensor([1.0] * len(base.spatial.links))
    matrices = 1 if base.errors.units is None else 2
    scale = eye(base.spatial.equations, ones).repeat(matrices, 1, 1)
    zeros = tensor([0.0] * (by_row.model.size if by_row else 0))
    prior = Prior(0 * ones, ones, base.spatial.region, (1.0,) * matrices, scale, row_mean=zeros, row_sd=zeros + 1)
    return Problem(system, prior, base.logdet, observed.device)
