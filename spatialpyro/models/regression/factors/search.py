"""The search for common factors: principal components of the residuals, and a fit that absorbs them, in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from spatialpyro.errors import IdentificationError
from spatialpyro.fitted.fixed_effects import absorbing
from spatialpyro.fitted.structure import structure_of
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.factors import Cells, Components, Noise, principal_components
from spatialpyro.inference.tests.factors import FactorSigns, further_factor, innovations, is_strong_factor
from spatialpyro.linalg.logdet.determinant import exact_with_gradient
from spatialpyro.linalg.operators.eigen import is_admissible
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.regression.factors.refits import LikelihoodRefits, MomentRefits
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.warnings import dynamic_columns

MOST_ROUNDS = 60
_SETTLED = 1e-3  # a step of so many standard errors ends the search
_PRIOR_ROWS = 3  # of the typical variance, towards which a unit's own is shrunk
_SOME_MEMORY = 0.2
_SAME = 0.3  # two searches that come this close have found the same root


class _Found(NamedTuple):
    """Where one search has ended."""

    coefficients: np.ndarray
    components: Components
    is_settled: bool


class FactorSearch:
    """For one regression, whose additive effects are taken out first. Random effects count among them here."""

    def __init__(self, regression: Regression, options: Options) -> None:
        design = regression.design
        self.regression = regression
        self.cells = Cells(design.period_codes, host(design.units.codes))
        self._previous = design.previous_rows()
        self.has_series = has_series(design)
        self.y = host(regression.equation.y)
        self.z = host(regression.equation.x)
        self.roots = np.ones(design.nobs) if regression.row_weights is None else regression.row_weights.relative**0.5

        units = [Grouping.of(design, [design.panel.unit])] if regression.is_random else []
        self._additive = absorbing([*units, *regression.groupings], design.nobs).under(regression.row_scale())
        self._metric = np.linalg.qr(host(self._additive.residualise(tensor(self.roots[:, None] * self.z))), mode="r")
        example = self.absorbing(Components(np.ones((design.periods, 1)), np.ones((design.units.count, 1))))
        self.estimator = (
            LikelihoodRefits(regression, example, options)
            if options.is_likelihood
            else MomentRefits(regression, options)
        )

    def within(self, values: np.ndarray) -> np.ndarray:
        return host(self._additive.residualise(tensor(self.roots * values)[:, None]))[:, 0] / self.roots

    def absorbing(self, components: Components) -> Regression:
        """The regression with each unit's coefficients on the factors, and each period's on the loadings."""
        design = self.regression.design
        groupings = [*self.regression.groupings, *Grouping.of_factors(design, *components)]
        return replace(self.regression, groupings=groupings, absorber=absorbing(groupings, design.nobs))

    def absorbing_at(self, coefficients: np.ndarray, count: int) -> Regression:
        """The same for so many principal components of the residuals at these coefficients."""
        return self.absorbing(self._components(coefficients, count, None, whitens=False))

    def residuals(self, coefficients: np.ndarray, components: Components | None) -> np.ndarray:
        """Whitened by the row weights."""
        common = 0.0 if components is None else components.common(self.cells)
        return self.roots * self.within(self.y - self.z @ coefficients - common)

    def shows_factor(self, coefficients: np.ndarray, components: Components | None) -> bool:
        """Whether the fit with these lacks a factor. Least squares on its columns stands in for its estimator."""
        regression = self.regression
        absorber = (
            self._additive if components is None else self.absorbing(components).absorber.under(regression.row_scale())
        )
        columns = absorber.residualise(tensor(self.roots[:, None] * self.z))
        residuals = tensor(self.residuals(coefficients, components))
        fit = Linearised.of_one_variance(residuals, torch.linalg.pinv(columns).T, columns, 1.0)
        dynamic = dynamic_columns(regression.design)
        regressors = [j for j in regression.exogenous if regression.equation.columns[j] not in dynamic]
        known = None if components is None else components.factors
        signs = FactorSigns(self.cells, self._previous, known, regressors, regression.first_matrix)
        return further_factor(fit, signs) is not None

    def confirms(self, found: _Found) -> bool:
        """Whether the residuals at the coefficients of a fit with one factor hold a strong one."""
        return is_strong_factor(self.residuals(found.coefficients, None), FactorSigns(self.cells, self._previous))

    def _noise(self, coefficients: np.ndarray, components: Components | None) -> Noise:
        residuals = self.residuals(coefficients, components)
        table, memory = innovations(residuals, self.cells, self._previous)
        counts = np.count_nonzero(table, axis=0)
        squares = np.square(table).sum(0)
        typical = squares.sum() / counts.sum()
        return Noise(memory, np.sqrt((squares + _PRIOR_ROWS * typical) / (counts + _PRIOR_ROWS)))

    def _merit(self, found: _Found) -> float:
        """The likelihood per row, if each unit's errors have a variance of their own, and follow an autoregression.

        Under one variance and no memory, a root whose factor fits persistent noise, and leaves the true factor to λ,
        can beat the right one.
        """
        form = structure_of(self.regression.design).form
        lags = found.coefficients[list(form.spillovers)]
        if not is_admissible(lags, form.wide.matrices):
            return -np.inf
        logdet = exact_with_gradient(form.wide, lags)[0] / form.wide.rows if len(lags) else 0.0
        if not self.has_series:
            return float(logdet - np.log(self.residuals(found.coefficients, found.components).std()))
        return float(logdet - np.log(self._noise(found.coefficients, found.components).sds)[self.cells.units].mean())

    def _components(self, coefficients: np.ndarray, count: int, start: Components | None, whitens: bool) -> Components:
        residuals = self.y - self.z @ coefficients
        noise = self._noise(coefficients, start) if whitens else None
        return principal_components(residuals, self.cells, count, self.within, self.roots**2, start, noise)

    def _from(
        self, coefficients: np.ndarray, count: int, known: _Found | None, whitens: bool, settled: float = _SETTLED
    ) -> _Found:
        components = None
        last_step = np.zeros(len(coefficients))
        for _ in range(MOST_ROUNDS):
            components = self._components(coefficients, count, components, whitens)
            sd = self.residuals(coefficients, components).std()
            if sd <= 1e-9 * self.y.std():
                raise IdentificationError(f"{count} factors explain all of the residuals. Use fewer.")
            proposed = self.estimator.refit(self.absorbing(components))
            step = self._metric @ (proposed - coefficients) / sd
            is_swinging = step @ last_step < -0.5 * last_step @ last_step
            coefficients = (coefficients + proposed) / 2 if is_swinging else proposed
            last_step = step
            if np.linalg.norm(step) < settled:
                break
            if known is not None and np.linalg.norm(self._metric @ (proposed - known.coefficients)) < _SAME * sd:
                return known
        components = self._components(coefficients, count, components, whitens)
        return _Found(coefficients, components, bool(np.linalg.norm(last_step) < settled))

    def best(self, count: int, start: np.ndarray, whitens: bool) -> _Found:
        """The better of the searches from a fit with fewer factors, and from no terms at all."""
        first = self._from(start, count, None, whitens)
        second = self._from(np.zeros_like(start), count, first, whitens)
        return first if second is first else max(first, second, key=lambda one: (one.is_settled, self._merit(one)))

    def whitened_rival(self, found: _Found) -> np.ndarray | None:
        """The coefficients with whitened components, if the errors are far from white and those fit them better."""
        if not self.has_series:
            return None
        noise = self._noise(found.coefficients, found.components)
        by_chance = (2 * len(self.y) / len(noise.sds)) ** -0.5
        if noise.memory < _SOME_MEMORY and np.log(noise.sds).std() < 1.3 * by_chance:
            return None
        rival = self._from(
            np.zeros_like(found.coefficients), found.components.factors.shape[1], found, whitens=True, settled=_SAME
        )
        return rival.coefficients if self._merit(rival) > self._merit(found) else None


def has_series(design: Design) -> bool:
    """Whether enough rows follow each other to tell the errors' memory."""
    return bool((design.previous_rows() >= 0).sum() > 2 * design.units.count)
