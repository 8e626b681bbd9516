"""A system and its prior on one device, with all that does not change between sweeps."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior, inverse_wishart
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.cell_arrays import cell_arrays, unit_groups
from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.classes import Classes
from spatialpyro.inference.system.columns import Columns
from spatialpyro.inference.system.compiled.cells import CellArrays, UnitGroups
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.gibbs import cholesky, draw_effects, inverse
from spatialpyro.inference.system.scales import Scales
from spatialpyro.inference.system.state import State
from spatialpyro.inference.system.strata import Strata
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet, SeriesError
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host, indices, moved, tensor


class Weighing(NamedTuple):
    """The residuals' quadratic form is Σ_k Σ_gh ``precisions``[k, g, h] × the products of e_g and e_h in
    ``gram``[k]."""

    gram: Tensor
    precisions: Tensor


class Problem:
    """What both samplers work on.

    Attributes:
        slopes: The number of β.
        spillovers: The number of λ and γ.
        size: J, the length of θ = (β, φ).
        gammas: The positions of the γ in φ.
        free_gammas: Those whose equation's variance is free to move with them.
        intercept_steps: For each equation, the direction of its intercept in θ as a row, or no row.
        prior_gram: (J + 1, J + 1): the normal prior is −v′ prior_gram v / 2 in v = (θ, −1).
        prior_powers: The powers of |Σ| and |V| in their priors, times −2.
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
        self.columns = Columns(system, device)
        self.strata = Strata(system.units, self.rows, device)
        self._fixed = self.strata.summed(self.columns.fixed)
        self._fixed_gram = self.strata.gram(self._fixed, self._fixed)
        self.refined_schemes: dict[tuple[type, int], Any] = {}
        self._degrees: dict[tuple[float, ...], Tensor] = {}

        self.gammas = [j for j, link in enumerate(system.spatial.links) if link.operator is None]
        self.free_gammas = [j for j in self.gammas if system.spatial.links[j].equation not in system.discrete]
        gamma_places = np.zeros((self.spillovers, self.equations, self.equations))
        for j in self.gammas:
            gamma_places[j, system.spatial.links[j].equation, system.spatial.links[j].source] = 1
        self._gamma_places = tensor(gamma_places, device).flatten(1)
        self._identity = eye(self.equations, self._gamma_places)

        region = replace(prior.region, loadings=prior.region.loadings.to(device))
        self.prior = replace(moved(prior, device), region=region)
        positions = indices(np.arange(self.slopes, self.size), device)
        self.coefficient_prior = CoefficientPrior(self.prior.mean, self.prior.sd, positions, region)
        root = np.c_[np.eye(self.size), host(prior.mean)] / host(prior.sd)[:, None]
        self.prior_gram = tensor(root.T @ root, device)
        self.prior_powers = tensor(np.array(prior.df) + self.equations + 1, device)

        errors = system.errors or Filter([], self.rows, self.equations)
        self.error_logdet = LogDet(errors, device, level=0)
        self.error_prior = CoefficientPrior(
            self.prior.error_mean,
            self.prior.error_sd,
            indices(range(len(errors.links)), device),
            moved(errors.region, device),
        )
        self.scales = Scales(system, self.prior, self.columns, device)
        self.classes = Classes(system, self.cells, device)
        is_intercept = np.eye(self.size)[list(system.intercepts)]
        of_intercepts = np.array([system.regressors[j][0] for j in system.intercepts])
        self.intercept_steps = [tensor(is_intercept[of_intercepts == g], device) for g in range(self.equations)]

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
    def cells(self) -> list[Cells]:
        """The latent cells, by equation."""
        return self.columns.cells

    @property
    def units(self) -> Units | None:
        """The units under the strata's numbers, if they have effects."""
        return self.strata.units

    @cached_property
    def sequential(self) -> bool:
        """Whether the latent cells are drawn one by one, in compiled code."""
        return self.device.type == "cpu"

    @cached_property
    def cell_arrays(self) -> CellArrays:
        """The cells, for the compiled sweep."""
        return cell_arrays(self.cells, self.rows)

    @cached_property
    def unit_groups(self) -> UnitGroups:
        """The units that the compiled sweep shifts as a whole."""
        return unit_groups(self.cells, self.units)

    def residuals(self, state: State) -> Tensor:
        """(chains, G, n): α − μ + ν."""
        residuals = self.columns.residuals(self.columns.loadings(state.coefficients, state.rho), state.moving)
        return residuals if state.offset is None else residuals - state.offset

    def errors_and_effects(self, state: State, noise: Streams) -> tuple[Tensor, Tensor]:
        """ν, and the new draw of α − μ that goes with it, (chains, G, N). Without unit effects N is zero."""
        residuals = self.residuals(state)
        if self.units is None:
            return residuals, residuals[..., :0]
        effects = draw_effects(self.strata, residuals, state, noise)
        return residuals - effects.index_select(-1, self.units.codes), effects

    def conjugate_covariances(self, scales: Tensor, noise: Streams, *candidates: int) -> Tensor:
        """Σ and V, given the scatter matrices of ν and of α − μ plus their priors' ``scales``."""
        counts = (self.rows,) if self.units is None else (self.rows, self.units.count)
        degrees = self.degrees(*(df + count for df, count in zip(self.prior.df, counts, strict=True)))
        root = cholesky(scales)[:, None] if candidates else cholesky(scales)
        return inverse_wishart(
            root, noise.chi_squared(degrees, *candidates), noise.normal(*candidates, *scales.shape[1:])
        )

    def own_row_filter(self, spillovers: Tensor) -> Tensor:
        """(..., G, G): I − Γ."""
        return self._identity - (spillovers @ self._gamma_places).unflatten(-1, self._identity.shape)

    def degrees(self, *df: float) -> Tensor:
        """(len(df), G): the χ² degrees of freedom in Bartlett's decomposition; the same object each time."""
        if df not in self._degrees:
            self._degrees.setdefault(df, tensor(np.subtract.outer(df, np.arange(self.equations)), self.device))
        return self._degrees[df]

    def gram(self, moving: Tensor) -> Tensor:
        """(chains or 1, strata, columns, columns): Z′Q_k Z, through which alone the data enter given y*."""
        if not self.cells:
            return self._fixed_gram[None]
        summed = self.strata.summed(moving)
        own = self.strata.gram(summed, summed)
        mixed = self.strata.gram(summed, self._fixed)
        upper = torch.cat([own, mixed], -1)
        lower = torch.cat([mixed.mT, self._fixed_gram.expand(len(moving), -1, -1, -1)], -1)
        return torch.cat([upper, lower], -2)

    def weighing(self, state: State) -> Weighing:
        """The residuals' quadratic form at this state's y*, weights and covariances."""
        if state.weights is None:
            return Weighing(self.gram(state.moving), inverse(self.strata.covariances(state.covariances)))
        z = torch.cat([state.moving, self.columns.fixed.expand(len(state.moving), -1, -1)], 1)
        weighted = z * state.weights[:, None]
        precision = inverse(state.covariances[:, :1])
        if self.units is None:
            return Weighing((weighted @ z.mT)[:, None], precision)
        # Each unit's mean has a precision of its own, so each entry of that gets a Gram matrix.
        totals = self.strata.unit_sums(state.weights)
        means = self.strata.unit_sums(weighted) / totals.sqrt()[:, None]
        of_means = inverse(state.covariances[:, :1] + totals[..., None, None] * state.covariances[:, 1:])
        between = (means[:, None] * of_means.flatten(2).mT[:, :, None]) @ means[:, None].mT
        entries = eye(self.equations**2, z).view(1, -1, self.equations, self.equations).expand(len(z), -1, -1, -1)
        within = weighted @ z.mT - means @ means.mT
        return Weighing(torch.cat([within[:, None], between], 1), torch.cat([precision, entries], 1))

    def moments(self, gram: Tensor, rho: Tensor | None = None) -> Tensor:
        """(chains, strata × G × G, (J + 1)²): S_g′ gram_k S_h."""
        width = self.size + 1
        selector = self.columns.selector_at(rho).flatten(-2).unsqueeze(-3)
        blocks = selector.mT @ gram @ selector
        blocks = blocks.view(len(blocks), -1, self.equations, width, self.equations, width)
        return blocks.transpose(3, 4).reshape(len(blocks), -1, width * width)
