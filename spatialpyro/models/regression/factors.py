"""The search for common factors: principal components of the residuals, and a fit that absorbs them, in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from spatialpyro.errors import ConvergenceWarning, IdentificationError, OptionError, some, warn
from spatialpyro.fitted.fixed_effects import absorbing
from spatialpyro.formulas.design.checks import require_repeated_units
from spatialpyro.formulas.design.groupings import Grouping
from spatialpyro.inference.factors import Cells, Components, principal_components
from spatialpyro.inference.likelihood.refits import Refits
from spatialpyro.inference.tests.panel import has_factor
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.regression.gm_estimation import GMEstimation
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_model import Roles, likelihood_form, qml_effects, qml_model
from spatialpyro.options import check_count

Factors = int | Literal["auto"]

_MOST_FOUND = 8
_MOST_ROUNDS = 100
_SETTLED = 1e-3  # a step of so many standard errors ends the search
_SAME = 0.3  # two searches that come this close have found the same root


class _Moments:
    """Refits by instruments, or by least squares."""

    def __init__(self, regression: Regression, options: Options) -> None:
        is_plain = not regression.errors and not regression.is_random
        self._options = replace(options, bias_correction=True) if is_plain else options  # which converges faster
        self.first = self.refit(regression)

    def refit(self, regression: Regression) -> np.ndarray:
        self._fit = GMEstimation(regression, self._options).solve().fit
        return host(self._fit.coefficients)[: len(regression.equation.columns)]

    def merit(self) -> float:
        return -float(self._fit.final.residuals.square().sum())


class _Likelihood:
    """Refits by QML. ``example`` is the regression with any factors."""

    def __init__(self, regression: Regression, example: Regression, options: Options) -> None:
        form = likelihood_form(regression)
        self._roles = Roles.of(example, form, options.bias_correction)
        self._refits = Refits(qml_model(regression, form, self._roles), options.recentring)
        self._order = self._roles.order(len(regression.equation.columns))
        self.first = self._refits.coefficients[self._order]

    def refit(self, regression: Regression) -> np.ndarray:
        self._refits.refit(qml_effects(regression, self._roles))
        return self._refits.coefficients[self._order]

    def merit(self) -> float:
        return self._refits.loglik()


class _Found(NamedTuple):
    """Where one search has ended."""

    coefficients: np.ndarray
    components: Components
    merit: float
    is_settled: bool


class _Search:
    """For one regression, whose additive effects are taken out first. Random effects count among them here."""

    def __init__(self, regression: Regression, options: Options) -> None:
        design = regression.design
        self.regression = regression
        self.cells = Cells(design.period_codes, host(design.units.codes))
        self.y = host(regression.equation.y)
        self.z = host(regression.equation.x)
        self.roots = np.ones(design.nobs) if regression.row_weights is None else regression.row_weights.relative**0.5

        units = [Grouping.of(design, [design.panel.unit])] if regression.is_random else []
        self._additive = absorbing([*units, *regression.groupings], design.nobs).under(regression.row_scale())
        self._metric = np.linalg.qr(host(self._additive.residualise(tensor(self.roots[:, None] * self.z))), mode="r")
        example = self.absorbing(Components(np.ones((design.periods, 1)), np.ones((design.units.count, 1))))
        self.estimator = (
            _Likelihood(regression, example, options) if options.is_likelihood else _Moments(regression, options)
        )

    def within(self, values: np.ndarray) -> np.ndarray:
        return host(self._additive.residualise(tensor(self.roots * values)[:, None]))[:, 0] / self.roots

    def absorbing(self, components: Components) -> Regression:
        """The regression with each unit's coefficients on the factors, and each period's on the loadings."""
        design = self.regression.design
        groupings = [*self.regression.groupings, *Grouping.of_factors(design, *components)]
        return replace(self.regression, groupings=groupings, absorber=absorbing(groupings, design.nobs))

    def residuals(self, coefficients: np.ndarray, components: Components | None) -> np.ndarray:
        """Whitened by the row weights."""
        common = 0.0 if components is None else components.common(self.cells)
        return self.roots * self.within(self.y - self.z @ coefficients - common)

    def _components(self, coefficients: np.ndarray, count: int, start: Components | None) -> Components:
        residuals = self.y - self.z @ coefficients
        return principal_components(residuals, self.cells, count, self.within, self.roots**2, start)

    def _from(self, coefficients: np.ndarray, count: int, known: _Found | None) -> _Found:
        components = None
        last_step = np.zeros(len(coefficients))
        for _ in range(_MOST_ROUNDS):
            components = self._components(coefficients, count, components)
            sd = self.residuals(coefficients, components).std()
            if sd <= 1e-9 * self.y.std():
                raise IdentificationError(f"{count} factors explain all of the residuals. Use fewer.")
            proposed = self.estimator.refit(self.absorbing(components))
            step = self._metric @ (proposed - coefficients) / sd
            is_swinging = step @ last_step < -0.5 * last_step @ last_step
            coefficients = (coefficients + proposed) / 2 if is_swinging else proposed
            last_step = step
            if np.linalg.norm(step) < _SETTLED:
                break
            if known is not None and np.linalg.norm(self._metric @ (proposed - known.coefficients)) < _SAME * sd:
                return known
        components = self._components(coefficients, count, components)
        return _Found(coefficients, components, self.estimator.merit(), bool(np.linalg.norm(last_step) < _SETTLED))

    def best(self, count: int, start: np.ndarray) -> _Found:
        """The better of the searches from a fit with fewer factors, and from no terms at all."""
        first = self._from(start, count, None)
        second = self._from(np.zeros_like(start), count, first)
        return max(first, second, key=lambda found: (found.is_settled, found.merit))


def most_factors(regression: Regression) -> int:
    """How many factors the panel can carry."""
    design = regression.design
    return (min(design.units.count, design.periods) - 1) // 2


def check_factors(regression: Regression, count: Factors) -> None:
    """Raise unless the regression can have so many."""
    if count != "auto":
        check_count("factors", count, least=0)
    if count == 0:
        return
    design = regression.design
    require_repeated_units(design, "A common factor", "Leave out factors=.")
    if count != "auto" and count > most_factors(regression):
        raise OptionError(
            f"{design.units.count:,} units in {design.periods} periods can carry at most {most_factors(regression)} "
            "factors. Use fewer."
        )
    if regression.dummy_columns:
        names = some((design.equation.names[j] for j in regression.dummy_columns), 3)
        raise OptionError(
            f"Factors leave the coefficients of {names} undetermined. Leave those terms out, and use effects='twoway', "
            "trends=True or absorb=."
        )


def with_factors(regression: Regression, count: Factors, options: Options) -> tuple[Regression, list[str]]:
    """The regression that absorbs so many factors, and what there is to say of the search."""
    search = _Search(regression, options)
    found = None
    notes = []
    if count == "auto":
        previous = regression.design.previous_rows()
        coefficients, components = search.estimator.first, None
        for known in range(min(_MOST_FOUND, most_factors(regression))):
            if not has_factor(search.residuals(coefficients, components), search.cells, previous, known):
                break
            found = search.best(known + 1, coefficients)
            coefficients, components = found.coefficients, found.components
        number = 0 if components is None else components.factors.shape[1]
        notes.append(f"factors='auto' found {number}. The standard errors take that number as known.")
    else:
        found = search.best(count, search.estimator.first)

    if found is None:
        return regression, notes
    if not found.is_settled:
        message = f"The search for the factors had not settled after {_MOST_ROUNDS} rounds. Use fewer factors."
        notes.append(warn(message, ConvergenceWarning))
    return search.absorbing(found.components), notes
