"""The normal distribution of each row's outcome, given the regressors or given the other rows' outcomes too.

The latter is the best predictor of Goulard, Laurent and Thomas-Agnan (2017). One sparse factorisation serves all rows,
and carries the parameters' uncertainty to first order. Censored outcomes enter by expectation propagation (Minka 2001):
each is replaced by the normal factor that gives it the same mean and variance.

A known outcome is left out of its own prediction by the formulas for one row of a precision matrix. The factors of
its own row's other outcomes are fitted again without it. Those of other rows are not, and its own precision is held at
the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.errors import ConvergenceWarning, warn
from spatialpyro.fitted.uncertainty import Estimates
from spatialpyro.linalg.selected import Precision, sparse_product
from spatialpyro.linalg.tensors import host
from spatialpyro.prediction.innovations import Carry, ErrorParameters, Innovations, Parameters
from spatialpyro.prediction.limited import Limited
from spatialpyro.prediction.target import Reading, Target
from spatialpyro.progress import tracked

Given = Literal["regressors", "outcomes"]
STEP = 1e-3  # of the parameters along each direction, in standard errors
_SWEEPS = 60
_TOLERANCE = 2e-3  # in the values' standard deviations
_DAMPING = 0.7


class Normal(NamedTuple):
    """Means and variances of the same shape."""

    mean: np.ndarray
    variance: np.ndarray

    def table(self, index: pd.Index, level: float) -> pd.DataFrame:
        """What ``predict_interval`` returns for one outcome."""
        return Estimates.normal(self.mean, np.sqrt(self.variance), level).table(index, estimate="prediction")


class Conditional:
    """The outcomes of a target at the parameters ``centre``. Without ``limited``, all are observed exactly."""

    def __init__(
        self, target: Target, errors: ErrorParameters, centre: Parameters, given: Given, limited: Limited | None = None
    ) -> None:
        is_conditional = given == "outcomes"
        is_unweighted = np.all(errors.weights == 1) and errors.by_row is None
        if not is_conditional and not target.depth and errors.unit_covariance is not None and is_unweighted:
            # No row then tells of another period, and the periods are factorised apart.
            errors = replace(errors, covariance=errors.covariance + errors.unit_covariance, unit_covariance=None)
        self.model = model = Innovations(target, errors)
        self.centre = centre
        self.observed = target.observed.T.ravel()
        self.limited = limited or Limited.exact(self.observed)

        is_known = ~np.isnan(self.observed)
        is_predicted = np.isin(np.arange(model.outcome_count), model.predicted)
        is_bounded = self.limited.is_nonlinear
        is_on_limit = self.limited.bounds.lower < self.limited.bounds.upper
        is_told = is_predicted & is_known & is_conditional
        self.exact = np.flatnonzero(is_told & ~is_on_limit)
        self.censored = np.flatnonzero(is_told & is_on_limit)
        self.free = np.r_[np.setdiff1d(model.predicted, self.exact), np.arange(model.outcome_count, model.size)]

        # For each kind of term: the values that it takes from the table, and those that it needs a straight line for.
        is_datum = is_known & (is_bounded | ~is_told)
        data = {Reading.EARLIER_RECORD: is_datum, Reading.RECORD: is_datum & (is_told | ~is_predicted)}
        lines = {kind: is_predicted & ~is_given & is_bounded for kind, is_given in data.items()}
        lines[Reading.EARLIER_RECORD] &= target.depth > 0
        if not is_conditional:
            data[Reading.EARLIER_LATENT] = is_known & ~is_on_limit
            lines[Reading.EARLIER_LATENT] = is_predicted & is_known & is_on_limit
        kinds = {lag.reads for lag in target.lags} & set(data)
        self.carry = {kind: Carry(np.where(data[kind], self.observed, 0.0), 1.0 - data[kind]) for kind in kinds}
        self._linearised = {kind: np.flatnonzero(lines[kind]) for kind in kinds if lines[kind].any()}
        self._pairs = self._pairs_in_rows()
        self._site_precisions = np.zeros(model.size)
        self._site_shifts = np.zeros(model.size)
        self._start = np.nan_to_num(self.observed)
        boundary = target.extended.boundary
        self._start.reshape(model.equations, -1)[:, boundary] = host(target.extended.outside)[boundary].T
        self.is_approximate = bool(len(self.censored) or self._linearised)
        if self.is_approximate:
            self._propagate()
        self._factorise(with_links=True)

    def _pairs_in_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each known value, as often as its row has another outcome that is censored; and those."""
        model = self.model
        shifts = np.arange(1, model.equations)[:, None] * model.rows
        values = ((self.censored + shifts) % model.outcome_count).ravel()
        is_told = np.isin(values, np.r_[self.exact, self.censored])
        return values[is_told], np.tile(self.censored, len(shifts))[is_told]

    def _factorise(self, with_links: bool) -> None:
        matrix = self.model.matrix(self.centre, self.carry)
        of_free = matrix[:, self.free]
        of_exact = matrix[:, self.exact]
        precision = sparse_product(of_free.T, of_free) + sp.diags_array(self._site_precisions[self.free])
        links = None
        if with_links:
            # Each value's column among the free ones: a free value is itself, and an exact one its links to them.
            states = sp.eye_array(self.model.size, format="csr")
            self._links = sp.csc_array(states[self.free] - sparse_product(of_free.T, of_exact) @ states[self.exact])
            values, partners = self._pairs
            links = sp.hstack([self._links[:, self.exact], abs(self._links[:, values]) + self._links[:, partners]])
        self._precision = Precision(precision, links)
        self._exact_precisions = of_exact.multiply(of_exact).sum(axis=0)
        self._mode = self._minimum(self._gradient(self.centre), self.model.padded(self._start))

    def _gradient(self, parameters: Parameters) -> Callable[[np.ndarray], np.ndarray]:
        """Of the negative log density in z."""
        matrix = self.model.operator(parameters, self.carry)
        constant = self.model.constant(parameters, self.carry)
        return lambda state: (
            matrix.rmatvec(matrix @ state - constant) + self._site_precisions * state - self._site_shifts
        )

    def _minimum(self, gradient: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
        """One Newton step with the centre's precision: exact at the centre, and to first order beside it."""
        state = start.copy()
        state[self.free] -= self._precision.solve(gradient(start)[self.free])
        return state

    def _variances(self) -> np.ndarray:
        variances = np.zeros(self.model.size)
        variances[self.free] = self._precision.variances()
        return variances

    def _cavity(self, censored: np.ndarray, state: np.ndarray, variances: np.ndarray) -> Normal:
        """Some censored values without their own factors."""
        variance = 1 / (1 / variances[censored] - self._site_precisions[censored])
        return Normal(variance * (state[censored] / variances[censored] - self._site_shifts[censored]), variance)

    def _propagate(self) -> None:
        """Fit the censored values' factors, and the straight lines by which unknown censored outcomes carry forward."""
        censored = self.censored
        before = np.full(self.model.size, np.inf)
        for _ in tracked(range(_SWEEPS + self.model.target.design.periods), "Censored outcomes"):
            self._factorise(with_links=False)
            variances = self._variances()
            if (np.abs(self._mode - before) <= _TOLERANCE * np.sqrt(variances))[self.free].all():
                return
            before = self._mode
            cavity = self._cavity(censored, self._mode, variances)
            tail = Normal(*self.limited.given(censored, *cavity))
            precisions = 1 / tail.variance - 1 / cavity.variance
            shifts = tail.mean / tail.variance - cavity.mean / cavity.variance
            self._site_precisions[censored] += _DAMPING * (precisions - self._site_precisions[censored])
            self._site_shifts[censored] += _DAMPING * (shifts - self._site_shifts[censored])

            for kind, values in self._linearised.items():
                mean = self._mode[values]
                if kind == Reading.EARLIER_LATENT:
                    expectation, variance = self.limited.given(values, mean, variances[values])
                    slope = variance / variances[values]
                else:
                    expectation, slope = self.limited.recorded(values, mean, np.sqrt(variances[values]))
                self.carry[kind].slope[values] = slope
                self.carry[kind].constant[values] = expectation - slope * mean
        warn(
            "The approximation of the censored outcomes did not settle, so these predictions are rough.",
            ConvergenceWarning,
        )

    @cached_property
    def _own_variances(self) -> np.ndarray:
        """Of each value that is known exactly, given all other known ones."""
        links = self._links[:, self.exact]
        return 1 / (self._exact_precisions - self._precision.forms(links, links)) if len(self.exact) else np.zeros(0)

    @cached_property
    def _pair_slopes(self) -> np.ndarray:
        """Of each pair's censored partner in its value."""
        values, partners = self._pairs
        covariances = self._precision.forms(self._links[:, values], self._links[:, partners])
        return covariances / np.where(np.isin(values, self.exact), 1.0, self._variances()[values])

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values[self.model.predicted].reshape(self.model.equations, -1).T

    def _left_out(self, parameters: Parameters) -> Normal:
        """Of every state, with each known value left out of its own prediction."""
        gradient = self._gradient(parameters)
        state = self._minimum(gradient, self._mode)
        posterior = Normal(state, self._variances())
        found = Normal(state.copy(), posterior.variance.copy())
        if len(self.exact):
            found.mean[self.exact] -= gradient(state)[self.exact] * self._own_variances
            found.variance[self.exact] = self._own_variances
        found.mean[self.censored], found.variance[self.censored] = self._cavity(self.censored, *posterior)
        if len(self._pairs[0]):
            self._refit_partners(posterior, found)
        return found

    def _refit_partners(self, posterior: Normal, found: Normal) -> None:
        """A censored value's factor was fitted beside the row's other outcomes, and would tell of them."""
        values, partners = self._pairs
        slopes = self._pair_slopes
        without = Normal(posterior.mean.copy(), posterior.variance.copy())
        for own in (values // self.model.rows == g for g in range(self.model.equations)):
            value, partner, slope = values[own], partners[own], slopes[own]
            without.mean[partner] = posterior.mean[partner] + slope * (found.mean - posterior.mean)[value]
            without.variance[partner] = (
                posterior.variance[partner] + slope**2 * (found.variance - posterior.variance)[value]
            )
            refitted = Normal(*self.limited.given(partner, *self._cavity(partner, *without)))
            gain = slope * found.variance[value] / without.variance[partner]
            np.add.at(found.mean, value, gain * (refitted.mean - without.mean[partner]))
            np.add.at(found.variance, value, gain**2 * (refitted.variance - without.variance[partner]))

    def mean(self, parameters: Parameters | None = None) -> np.ndarray:
        """(n, G): at the centre or beside it. No row is told its own outcome."""
        if len(self.exact) or len(self.censored):
            return self._by_row(self._left_out(parameters or self.centre).mean)
        return self._by_row(self._minimum(self._gradient(parameters or self.centre), self._mode))

    def distribution(self, beside: Iterable[Parameters]) -> Normal:
        """With the parameters' uncertainty. They lie a `STEP` along each column of a root of their covariance."""
        mean, variances = map(self._by_row, self._left_out(self.centre))
        of_parameters = sum(
            np.square((self.mean(parameters) - mean) / STEP) for parameters in tracked(beside, "Intervals")
        )
        return Normal(mean, variances + of_parameters)


def steps_along(covariance: np.ndarray) -> np.ndarray:
    """Rows that are a `STEP` along each column of a root of the covariance, whatever the parameters' units."""
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return STEP * (vectors * np.sqrt(values.clip(0))).T[values > 1e-14] * sds
