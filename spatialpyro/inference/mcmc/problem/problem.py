"""A system and its prior on one device, with all that does not change between sweeps."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.problem.columns import Columns
from spatialpyro.inference.mcmc.problem.definition import Prior, System
from spatialpyro.inference.mcmc.problem.error_components import ErrorComponents
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome
from spatialpyro.inference.mcmc.problem.thresholds import ordered_outcomes
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet, SeriesError
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, moved
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter


class Problem:
    """What the samplers and the Pyro model work on.

    Attributes:
        slopes: The number of β.
        spillovers: The number of λ and γ.
        size: J, the length of θ = (β, φ).
        gammas: The positions of the γ in φ.
        free_gammas: Those of them in equations whose variance is free.
        history: Of the rows, if their errors persist.
        staying: The columns of Z that stay, and then the moving ones as they are observed.
        prior_gram: (J + 1, J + 1): the normal prior is −v′ prior_gram v / 2 in v = (θ, −1).
        refined_schemes: Schemes for this problem with a more accurate determinant, by their kind and its level.
    """

    def __init__(self, system: System, prior: Prior, logdet: LogDet, device: torch.device) -> None:
        self.system = system
        self.logdet = logdet
        self.device = device
        self.rows, self.equations = system.y.shape
        self.slopes = len(system.regressors)
        self.spillovers = len(system.spatial.links)
        self.size = self.slopes + self.spillovers
        self.gammas = [j for j, link in enumerate(system.spatial.links) if link.operator is None]
        self.free_gammas = [j for j in self.gammas if system.spatial.links[j].equation not in system.discrete]
        self.columns = Columns(system, device)
        self.ordered = ordered_outcomes(system, self.latent, device)
        self.components = ErrorComponents(system.units, self.rows, device)
        self.staying = self.components.summed(self.columns.staying)
        self.staying_gram = self.components.gram(self.staying, self.staying)
        self.row_errors = system.row_errors and system.row_errors.to(device)
        self.history = self.row_errors.history if self.row_errors else None
        self.refined_schemes: dict[tuple[type, int], Any] = {}

        region = moved(prior.region, device)
        scaling = prior.scaling and moved(prior.scaling, device)
        self.prior = replace(moved(prior, device), region=region, scaling=scaling)
        positions = indices(np.arange(self.slopes, self.size), device)
        self.coefficient_prior = CoefficientPrior(self.prior.mean, self.prior.sd, positions, region, scaling=scaling)
        root = np.c_[np.eye(self.size), host(prior.mean)] / host(prior.sd)[:, None]
        self.prior_gram = root.T @ root

        errors = system.errors or Filter([], self.rows, self.equations)
        self.error_logdet = LogDet(errors, device, level=0)
        of_errors = indices(range(len(errors.links)), device)
        error_region = moved(errors.region, device)
        self.error_prior = CoefficientPrior(self.prior.error_mean, self.prior.error_sd, of_errors, error_region)

    @property
    def has_series(self) -> bool:
        """Whether any determinant comes from a series."""
        return self.logdet.has_series or self.error_logdet.has_series

    def at_level(self, level: int) -> Problem:
        """With the determinants' series, if there are any, at another accuracy."""
        refined = copy.copy(self)
        if self.logdet.has_series:
            refined.logdet = self.logdet.at_level(level)
        if self.error_logdet.has_series:
            refined.error_logdet = self.error_logdet.at_level(level)
        return refined

    def series_error(self, coefficients: Tensor, rho: Tensor | None) -> SeriesError:
        """What the series do to a posterior with these draws, which have any leading axes."""
        of_lags = self.logdet.series_error(host(coefficients.flatten(0, -2)[:, self.slopes :]))
        if rho is None:
            return of_lags
        of_errors = self.error_logdet.series_error(host(rho.flatten(0, -2)))
        return SeriesError(math.hypot(of_lags.effect, of_errors.effect), max(of_lags.radius, of_errors.radius))

    @property
    def latent(self) -> list[LatentOutcome]:
        """The outcomes that have latent values, by equation."""
        return self.columns.outcomes

    @property
    def interwoven(self) -> list[int]:
        """The counts whose y* enters no other equation, so that it can follow its own innovations."""
        links = (*self.system.spatial.links, *self.system.latent_lags.values())
        return [g for g in self.system.counts if all(link.equation == g for link in links if link.source == g)]

    @property
    def units(self) -> Units | None:
        """The units under the error components' numbers, if they have effects."""
        return self.components.units

    @property
    def has_compiled_rows(self) -> bool:
        """Whether the passes over rows run in numba."""
        return self.device.type == "cpu"

    def errors(
        self,
        rho: Tensor,
        covariance: Tensor | None = None,
        of_units: Tensor | None = None,
        weights: Tensor | None = None,
        of_rows: Tensor | None = None,
    ) -> Errors:
        """The error structure at these parameters. Those ``of_rows`` are a `RowErrorModel`'s."""
        spatial = SpatialFilter(self.error_logdet.spatial, rho, self.error_logdet)
        by_row = self.row_errors.at(of_rows) if self.row_errors else None
        return Errors(spatial, covariance, self.units, of_units, weights, by_row)

    @cached_property
    def error_periods(self) -> int:
        """Over how many later periods the error structure passes a latent value on."""
        return self.errors(self.prior.error_mean, of_rows=self.prior.row_mean).periods
