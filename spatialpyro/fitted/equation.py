"""A fitted single equation in numbers: what its predictions and its later tests are made from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.fixed_effects import Effect, absorbing
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.linalg.traces.probes import Probes
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Slopes
from spatialpyro.structure.errors.model import Errors

_EFFECT_PROBES = 256
_TOLERANCE = 1e-6  # of a large filter's solves


@dataclass(frozen=True)
class FittedEquation:
    """y = Zδ + effects + u, with u = Σ ρ_m M_m u + μ + ν. The ``estimate`` is (δ, ρ).

    ``errors`` holds the M_m on the rows of the form's wide filter, and ``unit_variance`` is None without random
    effects. ``weights`` are the rows' relative ones, and ``variance`` is that of ν at a weight of one.
    """

    y: np.ndarray
    form: ReducedForm
    errors: Mapping[str, Operator]
    effects: tuple[Effect, ...]
    unit_codes: np.ndarray
    estimate: np.ndarray
    covariance: np.ndarray
    variance: float
    unit_variance: float | None
    weights: np.ndarray | None = None

    @property
    def terms(self) -> int:
        """The length of δ."""
        return len(self.estimate) - len(self.errors)

    @cached_property
    def z(self) -> np.ndarray:
        """(n, terms)."""
        form = self.form
        if len(form.slopes) + len(form.spillovers) < self.terms:
            raise UnavailableError("This needs a model whose lags of the outcome are linear and of the first order.")
        z = np.zeros((len(self.y), self.terms))
        for slope in form.slopes:
            z[:, slope.position] = host(form.x[:, slope.column])
        z[:, list(form.spillovers)] = self.lags_of(self.y)
        return z

    @property
    def x(self) -> np.ndarray:
        """The exogenous columns of `z`."""
        return self.z[:, self.form.slope_positions]

    def lags_of(self, outcome: np.ndarray) -> np.ndarray:
        """(n, spatial lags): the terms that these values of the outcome give, beside the boundary units' own."""
        form = self.form
        wide = np.zeros(form.wide.rows) if form.boundary is None else host(form.boundary.y)[:, 0].copy()
        wide[form.used] = outcome
        lags = [matrix.apply_host(wide)[form.used] for matrix in form.wide.matrices]
        return np.reshape(lags, (-1, len(outcome))).T

    @cached_property
    def absorber(self) -> AbsorbedEffects:
        """Of the fixed effects."""
        return absorbing([effect.grouping for effect in self.effects], len(self.y))

    @cached_property
    def _whitened_absorber(self) -> AbsorbedEffects:
        return self.absorber.under(self.whitening)

    def _fitted_effects(self, values: np.ndarray, places: Sequence[Slopes]) -> np.ndarray:
        """The sum of the effects that fit the (n, k) values, in rows that have these levels of each set."""
        pairs = zip(self._whitened_absorber.refit(values), places, strict=True)
        return np.sum([own[place.codes] * place.values[:, None] for own, place in pairs], axis=0)

    def absorbed(self, places: Sequence[Slopes] | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """The sum of the effects in rows with these levels, by default the sample's, as a function of the
        parameters."""
        if not self.effects:
            return partial(_sum_of_effects, np.zeros((1, 1 + self.terms)))
        places = places or [Slopes(effect.codes, effect.grouping.values) for effect in self.effects]
        fitted = self._fitted_effects(np.column_stack([self.y, self.z]), places)
        return partial(_sum_of_effects, fitted)

    @cached_property
    def whitening(self) -> Errors:
        """Among the sample's rows."""
        error = Filter.of(list(self.errors.values()), self.form.wide.rows).among(self.form.used)
        units = None if self.unit_variance is None else Units.from_codes(indices(self.unit_codes))
        ratio = (self.unit_variance or 0.0) / self.variance
        weights = None if self.weights is None else tensor(self.weights)
        return Errors.of_equation(error, tensor(self.estimate[self.terms :]), units, ratio, _TOLERANCE, weights)

    def effect_errors(self, places: Sequence[Slopes]) -> np.ndarray:
        """Columns whose outer products sum to the covariance that the errors give the effects of rows with these
        levels.

        Beyond a few hundred rows they are random probes. Their error is a small share of a small part of a
        prediction's.
        """
        rows = len(self.y)
        colours = np.random.default_rng(0).permutation(rows) % _EFFECT_PROBES
        parts = [
            self._fitted_effects(host(self.whitening.colour(tensor(columns))), places)
            for columns in Probes(colours, np.ones(rows)).resigned(0).chunks(rows)
        ]
        return self.variance**0.5 * np.column_stack(parts)

    def intercept(self) -> tuple[float, float]:
        """The mean of y − Zδ, which is that of the fixed effects, and its standard error."""
        means = self.z.mean(0)
        of_errors = self.whitening.colour(tensor(np.ones((len(self.y), 1))), transpose=True) / len(self.y)
        variance = means @ self.covariance[: self.terms, : self.terms] @ means + self.variance * float(
            of_errors.square().sum()
        )
        return float(self.y.mean() - means @ self.estimate[: self.terms]), float(variance**0.5)


def _sum_of_effects(fitted: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From the effects that fit y, and then each column of Z."""
    return fitted[:, 0] - fitted[:, 1:] @ point[: fitted.shape[1] - 1]
