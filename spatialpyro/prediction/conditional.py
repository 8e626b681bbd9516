"""The normal distribution of each row's outcome, given the regressors or given the other rows' outcomes too.

The latter is the best predictor of Goulard, Laurent and Thomas-Agnan (2017). One sparse factorisation serves all rows,
and carries the parameters' uncertainty to first order. Censored outcomes enter by expectation propagation (Minka 2001):
each is replaced by the normal factor that gives it the same mean and variance.

A known outcome is left out of its own prediction by the formulas for one row of a precision matrix. The censored
values' factors are not fitted again for it, and its own precision is held at the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.distributions import TruncatedNormal
from spatialpyro.errors import ConvergenceWarning, warn
from spatialpyro.fitted.uncertainty import Estimates
from spatialpyro.linalg.selected import Precision, sparse_product
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.prediction.innovations import Carry, ErrorParameters, Innovations, Parameters
from spatialpyro.prediction.limited import Limited
from spatialpyro.prediction.target import Target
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
        is_unweighted = np.all(errors.weights == 1)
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

        is_datum = is_known & (is_bounded | ~is_told)
        self.carry = Carry(np.where(is_datum, self.observed, 0.0), 1.0 - is_datum)
        self._clipped = np.flatnonzero(is_predicted & ~is_known & is_bounded & (target.depth > 0))
        self._site_precisions = np.zeros(model.size)
        self._site_shifts = np.zeros(model.size)
        self._start = np.nan_to_num(self.observed)
        boundary = target.extended.boundary
        self._start.reshape(model.equations, -1)[:, boundary] = host(target.extended.outside)[boundary].T
        self.is_approximate = bool(len(self.censored) or len(self._clipped))
        if self.is_approximate:
            self._propagate()
        self._factorise(with_links=True)

    def _factorise(self, with_links: bool) -> None:
        matrix = self.model.matrix(self.centre, self.carry)
        of_free = matrix[:, self.free]
        of_exact = matrix[:, self.exact]
        precision = sparse_product(of_free.T, of_free) + sp.diags_array(self._site_precisions[self.free])
        self._precision = Precision(precision, sparse_product(of_free.T, of_exact) if with_links else None)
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

    def _cavity(self, state: np.ndarray, variances: np.ndarray) -> Normal:
        """The censored values without their own factors."""
        censored = self.censored
        variance = 1 / (1 / variances[censored] - self._site_precisions[censored])
        return Normal(variance * (state[censored] / variances[censored] - self._site_shifts[censored]), variance)

    def _propagate(self) -> None:
        """Fit the censored values' factors, and the straight lines by which unknown censored outcomes carry forward."""
        censored = self.censored
        before = np.full(self.model.size, np.inf)
        for _ in tracked(range(_SWEEPS + self.model.target.depth), "Censored outcomes"):
            self._factorise(with_links=False)
            variances = self._variances()
            if (np.abs(self._mode - before) <= _TOLERANCE * np.sqrt(variances))[self.free].all():
                return
            before = self._mode
            cavity = self._cavity(self._mode, variances)
            tail = _within(cavity, self.limited.bounds.lower[censored], self.limited.bounds.upper[censored])
            precisions = 1 / tail.variance - 1 / cavity.variance
            shifts = tail.mean / tail.variance - cavity.mean / cavity.variance
            self._site_precisions[censored] += _DAMPING * (precisions - self._site_precisions[censored])
            self._site_shifts[censored] += _DAMPING * (shifts - self._site_shifts[censored])

            lagged = self._clipped
            expectation, slope = self.limited.recorded(lagged, self._mode[lagged], np.sqrt(variances[lagged]))
            self.carry.slope[lagged] = slope
            self.carry.constant[lagged] = expectation - slope * self._mode[lagged]
        warn(
            "The approximation of the censored outcomes did not settle, so these predictions are rough.",
            ConvergenceWarning,
        )

    @cached_property
    def _own_variances(self) -> np.ndarray:
        """Of each value that is known exactly, given all other known ones."""
        return 1 / (self._exact_precisions - self._precision.forms()) if len(self.exact) else np.zeros(0)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values[self.model.predicted].reshape(self.model.equations, -1).T

    def mean(self, parameters: Parameters | None = None) -> np.ndarray:
        """(n, G): at the centre or beside it. No row is told its own outcome."""
        gradient = self._gradient(parameters or self.centre)
        state = self._minimum(gradient, self._mode)
        means = state.copy()
        if len(self.exact):
            means[self.exact] -= gradient(state)[self.exact] * self._own_variances
        if len(self.censored):
            means[self.censored] = self._cavity(state, self._variances()).mean
        return self._by_row(means)

    def distribution(self, beside: Iterable[Parameters]) -> Normal:
        """With the parameters' uncertainty. They lie a `STEP` along each column of a root of their covariance."""
        variances = self._variances()
        variances[self.censored] = self._cavity(self._mode, variances).variance
        variances[self.exact] = self._own_variances
        mean = self.mean()
        of_parameters = sum(
            np.square((self.mean(parameters) - mean) / STEP) for parameters in tracked(beside, "Intervals")
        )
        return Normal(mean, self._by_row(variances) + of_parameters)


def _within(normal: Normal, lower: np.ndarray, upper: np.ndarray) -> Normal:
    """The moments of a normal variable that lies between two bounds."""
    cut = TruncatedNormal(tensor(normal.mean), tensor(np.sqrt(normal.variance)), tensor(lower), tensor(upper), False)
    return Normal(host(cut.mean), np.maximum(host(cut.variance), 1e-8 * normal.variance))


def steps_along(covariance: np.ndarray) -> np.ndarray:
    """Rows that are a `STEP` along each column of a root of the covariance, whatever the parameters' units."""
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return STEP * (vectors * np.sqrt(values.clip(0))).T[values > 1e-14] * sds
