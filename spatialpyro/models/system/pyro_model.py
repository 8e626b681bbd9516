"""A system as a Pyro model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import pyro
import torch
from torch import Tensor

from spatialpyro.distributions import CensoredSpatialNormal
from spatialpyro.distributions.limited import PartlyObserved
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.formulas.observations import families_of
from spatialpyro.inference.mcmc.components.collection import Components
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.linalg.tensors import tensor
from spatialpyro.models.system.problem import PreparedSystem


def latent_distribution(prepared: PreparedSystem, problem: Problem, sites: Mapping[str, Tensor]) -> FilteredNormal:
    """That of y* given the sites, with the unit effects integrated out."""
    form = prepared.structure.form
    coef = sites["coef"]
    errors = problem.errors(form.rho(coef), sites["error_cov"], sites.get("unit_cov"), sites.get("error_weight"))
    return FilteredNormal(form.linear(coef), coef[..., list(form.spillovers)], problem.logdet, errors)


class PyroSystem:
    """See `SpatialSystem.model`. The ``problem`` gives it its device and its determinants."""

    def __init__(self, prepared: PreparedSystem, problem: Problem) -> None:
        self.prepared = prepared
        self.problem = problem
        self.components = Components(problem)
        observed = prepared.observed
        specification = prepared.design.specification
        self.y = tensor(np.nan_to_num(observed.y), problem.device)
        self.limits = tensor(prepared.limits, problem.device)
        self.is_latent = prepared.system.is_latent.to(problem.device)
        self.is_censored_only = not (observed.is_missing.any() or specification.classes or specification.intervals)

    def _measured(self, values: Mapping[str, Tensor], latent: Tensor) -> Tensor:
        specification = self.prepared.design.specification
        observed = self.prepared.observed
        thresholds = {
            specification.outcomes[g]: one.edges(values["thresholds"]) for g, one in self.problem.ordered.items()
        }
        families = families_of(specification, observed.low, observed.high, thresholds).values()
        return torch.stack([family.measure(own) for family, own in zip(families, latent.unbind(-1), strict=True)], -1)

    def __call__(self, observed: bool = True) -> Tensor:
        values = self.components.sample(observed)
        base = latent_distribution(self.prepared, self.problem, values)
        latent = values.get("latent")
        outcomes: CensoredSpatialNormal | PartlyObserved
        if self.is_censored_only:  # which is the form that `CensoredNUTS` takes
            low, high = self.limits
            outcomes = CensoredSpatialNormal(base, low, high, latent)
        else:
            measure = partial(self._measured, values)
            outcomes = PartlyObserved(base, measure, self.is_latent, latent, values.get("log_jacobian", 0.0))
        return pyro.sample("y", outcomes, obs=self.y if observed else None)
