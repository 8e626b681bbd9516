"""A system as a Pyro model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyro
import torch
from pyro.distributions import Delta
from torch import Tensor

from spatialpyro.distributions import CensoredSpatialNormal
from spatialpyro.distributions.limited import PartlyObserved, completed
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.formulas.observations import families_of
from spatialpyro.inference.mcmc.components.collection import Components
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.streams import generator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.results.posterior.replicas import TimeLags
from spatialpyro.structure.families.base import Family


def latent_distribution(
    prepared: PreparedSystem, problem: Problem, sites: Mapping[str, Tensor], y: Tensor | None
) -> FilteredNormal:
    """That of y* given the sites, with the unit effects integrated out. Any time lag of y* is that of ``y``."""
    form = prepared.structure.form
    coef = sites["coef"]
    errors = problem.errors(
        form.rho(coef),
        sites["error_cov"],
        sites.get("unit_cov"),
        sites.get("error_weight"),
        coef[..., form.row_error_positions],
    )
    linear = form.linear(coef) if y is None or not form.latent_lags else form.linear(coef) + form.carried(coef, y)
    return FilteredNormal(linear, coef[..., list(form.spillovers)], problem.logdet, errors)


class PyroSystem:
    """See `SpatialSystem.model`. The ``problem`` gives it its device and its determinants."""

    def __init__(self, prepared: PreparedSystem, problem: Problem) -> None:
        self.prepared = prepared
        self.problem = problem
        self.components = Components(problem)
        observed = prepared.observed
        self.y = tensor(np.nan_to_num(observed.y), problem.device)
        self.limits = tensor(prepared.limits, problem.device)
        self.is_known = tensor(observed.is_missing, problem.device) == 0
        self.is_latent = prepared.system.is_latent.to(problem.device)
        terms = [column.term for column in prepared.design.specification.columns]
        self._has_latent_lags = bool(prepared.structure.form.latent_lags)
        self._reads_outcomes = self._has_latent_lags or any(term.is_observed for term in terms)

    def _families(self, values: Mapping[str, Tensor]) -> list[Family]:
        specification = self.prepared.design.specification
        thresholds = {
            specification.outcomes[g]: one.edges(values["thresholds"]) for g, one in self.problem.ordered.items()
        }
        return list(families_of(specification, self.prepared.observed, thresholds).values())

    def _simulated(self, base: FilteredNormal, coef: Tensor, families: list[Family]) -> Tensor:
        """Outcomes whose terms read their own earlier y* and their own records. Each pass settles one more of those."""
        design = self.prepared.design
        form = self.prepared.structure.form
        lags = TimeLags(design, within_period=True)
        first = latent = base.sample()
        coef = coef.expand(*first.shape[:-2], -1)
        seed = int(torch.randint(2**62, (), device="cpu"))
        for _ in range(lags.passes * (design.periods if self._has_latent_lags else 1) + 1):
            outcomes = torch.stack(
                [own.measure(latent[..., g], generator(seed, g)) for g, own in enumerate(families)], -1
            )
            changes = lags.changes(
                host(coef).reshape(-1, coef.shape[-1]), host(outcomes).reshape(-1, *first.shape[-2:])
            )
            sides = form.carried(coef, latent) + tensor(changes, first.device).view(first.shape)
            latent = first + base.spatial.solve(base.coefficients, sides)
        return outcomes

    def __call__(self, observed: bool = True) -> Tensor:
        values = self.components.sample(observed)
        latent = values.get("latent")
        y = completed(self.y, self.is_latent, latent) if observed and self._has_latent_lags else None
        base = latent_distribution(self.prepared, self.problem, values, y)
        families = self._families(values)
        if self._reads_outcomes and not observed:
            return pyro.sample("y", Delta(self._simulated(base, values["coef"], families), event_dim=2))
        outcomes: CensoredSpatialNormal | PartlyObserved
        if self.prepared.is_censored_only and not self._has_latent_lags:  # the form that `CensoredNUTS` takes
            low, high = self.limits
            outcomes = CensoredSpatialNormal(base, low, high, latent)
        else:
            log_jacobian = values.get("log_jacobian", 0.0)
            outcomes = PartlyObserved(base, families, self.is_known, self.is_latent, latent, log_jacobian)
        return pyro.sample("y", outcomes, obs=self.y if observed else None)
