"""A system as a Pyro model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.distributions import CensoredSpatialNormal, InverseWishart, LatentCells
from spatialpyro.distributions.limited import IntervalCells, PartlyObserved
from spatialpyro.distributions.normalised import NormalisedInverseWishart
from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.inference.system.definition import LEAST_DF
from spatialpyro.inference.system.problem import Problem
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.tensors import indices, tensor
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter


def latent_distribution(prepared: PreparedSystem, problem: Problem, sites: Mapping[str, Tensor]) -> Any:
    """That of y* given the sites, with the unit effects integrated out."""
    form = prepared.structure.form
    coef = sites["coef"]
    units = None if prepared.system.units is None else prepared.system.units.to(coef.device)
    spatial = SpatialFilter(form.sample_errors, form.rho(coef), problem.error_logdet)
    errors = Errors(spatial, sites["error_cov"], units, sites.get("unit_cov"), sites.get("error_weight"))
    return FilteredNormal(form.linear(coef), coef[..., list(form.spillovers)], problem.logdet, errors)


class PyroSystem:
    """See `SpatialSystem.model`. The ``problem`` gives it its device and its determinants."""

    def __init__(self, prepared: PreparedSystem, problem: Problem) -> None:
        self.prepared = prepared
        self.problem = problem
        device = problem.device
        observed = prepared.observed
        self.y = tensor(np.nan_to_num(observed.y), device)
        self.low, self.high = tensor(prepared.limits, device)
        self.is_latent = prepared.system.is_latent.to(device)
        self.bounds = [tensor(side, device)[self.is_latent] for side in (observed.lower, observed.upper)]
        specification = prepared.design.specification
        self.class_values = {
            g: tensor(specification.classes[specification.outcomes[g]].values, device) for g in prepared.system.discrete
        }
        self.is_censored_only = not (observed.is_missing.any() or specification.classes or specification.intervals)

    def _coefficient_prior(self) -> CoefficientPrior:
        """The spatial errors' region joins that of the lags as further equations."""
        prior = self.problem.prior
        device = self.problem.device
        order = indices(self.prepared.order, device)
        positions = [*self.prepared.structure.form.spillovers, *range(len(order), len(self.prepared.labels))]
        region = prior.region
        radii = self.problem.error_prior.radii
        if len(radii):
            loadings = [torch.block_diag(own, torch.diag(0 * radii)) for own in region.loadings]
            loadings += [torch.block_diag(0 * prior.scale[0], torch.diag(own)) for own in torch.diag(radii)]
            region = Region(torch.stack(loadings), region.by_rows)
        mean = torch.cat([prior.mean[order], prior.error_mean])
        return CoefficientPrior(mean, torch.cat([prior.sd[order], prior.error_sd]), indices(positions, device), region)

    def _parameters(self) -> dict[str, Tensor]:
        problem = self.problem
        system = problem.system
        prior = problem.prior
        sites = {"coef": pyro.sample("coef", self._coefficient_prior())}
        if not system.discrete:
            sites["error_cov"] = pyro.sample("error_cov", InverseWishart(prior.df[0], prior.scale[0]))
        elif problem.equations == 1:
            sites["error_cov"] = torch.ones_like(prior.scale[0])
        else:
            normalised = NormalisedInverseWishart(prior.df[0], prior.scale[0], problem.scales.is_discrete)
            sites["error_cov"] = pyro.sample("error_cov", normalised)
        if system.units is not None:
            sites["unit_cov"] = pyro.sample("unit_cov", InverseWishart(prior.df[1], prior.scale[1]))
        if system.ordered:
            rates = torch.full_like(problem.classes.nominal_thresholds, 1 / prior.threshold_gap)
            gaps = pyro.sample("threshold_gap", dist.Exponential(rates).to_event(1))
            sites["thresholds"] = problem.classes.from_gaps(gaps)
        if system.has_weights:
            df = tensor(system.student or 0.0, problem.device)
            if system.student is None:
                excess = dist.Gamma(*tensor(prior.student_df, problem.device))
                shift = dist.transforms.AffineTransform(LEAST_DF, 1.0)
                df = pyro.sample("df", _Shifted(excess, shift))
            half = (df[..., None] / 2).expand(*df.shape, problem.rows)
            sites["error_weight"] = pyro.sample("error_weight", dist.Gamma(half, half).to_event(1))
        return sites

    def _measured(self, thresholds: Tensor | None, latent: Tensor) -> Tensor:
        columns = list(latent.clamp(self.low, self.high).unbind(-1))
        for g, values in self.class_values.items():
            ordered = self.problem.classes.outcomes.get(g)
            edges = latent.new_zeros(1) if ordered is None or thresholds is None else ordered.edges(thresholds)
            columns[g] = values[(columns[g][..., None] > edges[..., None, :]).sum(-1)]
        return torch.stack(columns, -1)

    def __call__(self, observed: bool = True) -> Tensor:
        sites = self._parameters()
        base = latent_distribution(self.prepared, self.problem, sites)
        has_cells = observed and bool(self.problem.cells)
        if self.is_censored_only:
            latent = pyro.sample("latent", LatentCells(self.y, self.low, self.high)) if has_cells else None
            return pyro.sample(
                "y", CensoredSpatialNormal(base, self.low, self.high, latent), obs=self.y if observed else None
            )

        latent = pyro.sample("latent", IntervalCells(*self.bounds)) if has_cells else None
        thresholds = sites.get("thresholds")
        log_jacobian: Any = 0.0
        if latent is not None and thresholds is not None:
            classes = self.problem.classes
            latent = classes.actual(latent, thresholds)
            log_jacobian = sum(one.widths(thresholds).log().sum(-1) for one in classes.outcomes.values())
        outcome = PartlyObserved(base, partial(self._measured, thresholds), self.is_latent, latent, log_jacobian)
        return pyro.sample("y", outcome, obs=self.y if observed else None)


class _Shifted(dist.TransformedDistribution):
    """Estimated degrees of freedom. Torch would give a shifted gamma the whole line as its support."""

    support = dist.constraints.greater_than(LEAST_DF)  # type: ignore[assignment]

    def expand(self, batch_shape: Any, _instance: Any = None) -> _Shifted:
        return _Shifted(self.base_dist.expand(batch_shape), self.transforms)
