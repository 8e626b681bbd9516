"""The samplers' sweep over the latent cells, for a `CensoredSpatialNormal` in anyone's model."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from spatialpyro.distributions.censored import CensoredSpatialNormal, limit_tensors
from spatialpyro.distributions.spatial import SpatialNormal, SpatialSystemNormal
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.latent import draw_latent
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import CPU, eye, tensor


def spatial_normal(censored: CensoredSpatialNormal) -> SpatialSystemNormal:
    """The distribution of y*, with a column for each equation."""
    base = censored.base_dist
    base = base._system if isinstance(base, SpatialNormal) else base
    if not isinstance(base, SpatialSystemNormal) or base.batch_shape:
        raise OptionError(
            "The sweep needs one SpatialNormal or SpatialSystemNormal for all rows, outside any plate. Stack the "
            "periods with W.operator(panel), or use plain NUTS."
        )
    return base


class UserCells:
    """Draws a site's censored cells given everything else. Its layout is kept while the data and the weights stay."""

    def __init__(self) -> None:
        self._problem: Problem | None = None
        self._made_for: tuple[Any, list[Tensor]] = (None, [])

    def _layout(self, censored: CensoredSpatialNormal, observed: Tensor) -> Problem:
        base = spatial_normal(censored)
        data = [observed, *limit_tensors(censored.low, censored.high, observed)]
        data.append(observed.new_zeros(0) if base.units is None else base.units.codes)
        spatial, earlier = self._made_for
        if self._problem is None or spatial is not base.spatial or not all(map(torch.equal, data, earlier)):
            self._problem = _problem(base, *data[:3])
            self._made_for = (base.spatial, data)
        return self._problem

    def redraw(self, censored: CensoredSpatialNormal, observed: Tensor, sweeps: int, seed: int) -> Tensor:
        """New values for ``censored.latent``, after so many sweeps."""
        latent = censored.latent
        assert latent is not None
        problem = self._layout(censored, observed)
        base = spatial_normal(censored)
        coefficients = base.coefficients.double()
        mean = base.loc.double().expand(base.event_shape)
        if base.form == "error":
            mean = base.spatial.apply(coefficients, mean)
        covariances = [matrix.double() for matrix in (base.covariance, base.unit_covariance) if matrix is not None]
        moving = problem.columns.fill(latent.double()[None])
        noise = Streams(seed, [0], (), problem.device)
        for _ in range(sweeps):
            state = State(coefficients[None], torch.stack(covariances)[None], moving, offset=mean.T[None])
            moving = draw_latent(problem, state, noise)
        return problem.columns.latent(moving)[0].to(latent)


def _problem(base: SpatialSystemNormal, observed: Tensor, low: Tensor, high: Tensor) -> Problem:
    """A system without regressors. The sweep never reads its prior."""

    def on_host(values: Tensor) -> Tensor:
        return values.reshape(base.event_shape).to(CPU, torch.float64)

    system = System(
        y=on_host(observed),
        lower=on_host(torch.where(observed <= low, -math.inf, observed)),
        upper=on_host(torch.where(observed >= high, math.inf, observed)),
        x=on_host(observed)[:, :0],
        regressors=[],
        intercepts=[],
        spatial=base.spatial,
        units=None if base.units is None else base.units.to(CPU),
    )
    ones = tensor([1.0] * len(base.spatial.links))
    matrices = 1 if base.units is None else 2
    scale = eye(base.spatial.equations, ones).repeat(matrices, 1, 1)
    prior = Prior(0 * ones, ones, base.spatial.region, (1.0,) * matrices, scale)
    return Problem(system, prior, base.logdet, observed.device)
