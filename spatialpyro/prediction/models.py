"""The predictions of each kind of model on a target."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import UnavailableError, some
from spatialpyro.fitted.equation import FittedEquation
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.formulas.design.row_weights import RowWeights
from spatialpyro.inference.heterogeneous.fit import CommonPart, UnitCovariance
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.prediction.conditional import STEP, Conditional, Given, Normal, steps_along
from spatialpyro.prediction.innovations import ErrorParameters, Parameters
from spatialpyro.prediction.target import Target
from spatialpyro.tables.ids import id_positions

_UNIT_DIRECTIONS = 200  # random ones stand in for a root of a larger covariance


class EquationPredictor:
    """For one equation with one coefficient per term. ``sample`` labels the fit's rows."""

    def __init__(
        self, fitted: FittedEquation, sample: pd.Index, row_weights: RowWeights | None, target: Target, given: Given
    ) -> None:
        self._row_weights = row_weights
        self.fitted = fitted
        self.target = target
        self.given = given
        self._places = [effect.on(target.design, sample) for effect in fitted.effects]
        self._absorbed = fitted.absorbed(self._places)

    def _parameters(self, point: np.ndarray) -> Parameters:
        return Parameters(point[: self.fitted.terms], point[self.fitted.terms :], self._absorbed(point))

    def _conditional(self) -> Conditional:
        fitted = self.fitted
        unit_covariance = np.array([[fitted.unit_variance]]) if fitted.unit_variance else None
        weights: np.ndarray | float = 1.0
        if self._row_weights is not None:
            weights = RowWeights.of(self._row_weights.text, self.target.design).values / self._row_weights.scale
        matrices = [(0, name) for name in fitted.errors]
        errors = ErrorParameters(np.array([[fitted.variance]]), unit_covariance, matrices, weights)
        return Conditional(self.target, errors, self._parameters(fitted.estimate), self.given)

    def mean(self) -> np.ndarray:
        """(n, 1)."""
        if self.given == "outcomes":
            return self._conditional().mean()
        estimate = self.fitted.estimate
        return self.target.forecast(
            lambda form: form.solve(tensor(estimate), tensor(self._absorbed(estimate))[:, None])
        )

    def distribution(self) -> Normal:
        """With the uncertainty of the coefficients and of the fixed effects."""
        fitted = self.fitted
        conditional = self._conditional()
        centre = conditional.centre
        beside = (self._parameters(fitted.estimate + step) for step in steps_along(fitted.covariance))
        effect_errors = fitted.effect_errors(self._places).T if fitted.effects else np.zeros(0)
        other_effects = (centre._replace(absorbed=centre.absorbed + STEP * error) for error in effect_errors)
        return conditional.distribution(itertools.chain(beside, other_effects))


@dataclass(frozen=True)
class UnitPredictor:
    """For ``coefficients`` (N, terms) and ``variances`` by unit. ``order`` is each term's place in the
    ``covariance``. The ``common`` factors are those of the sample's ``periods``."""

    coefficients: np.ndarray
    variances: pd.Series
    covariance: UnitCovariance
    order: np.ndarray
    target: Target
    given: Given
    common: CommonPart | None
    periods: pd.Index

    @cached_property
    def _codes(self) -> np.ndarray:
        units = self.target.design.index.get_level_values(0)
        codes = id_positions(self.variances.index, units)
        if (codes < 0).any():
            raise UnavailableError(
                f"The sample lacks the units {some(units[codes < 0].unique())}, so they have no coefficients. Leave "
                "them out, or leave out their regressors, so that they only enter their neighbours' lags."
            )
        return codes

    @cached_property
    def _period_codes(self) -> np.ndarray:
        """Among the sample's periods; −1 for a new one."""
        return id_positions(self.periods, self.target.design.index.get_level_values(-1))

    @cached_property
    def _shocks(self) -> np.ndarray:
        """What the factors are expected to add to each row."""
        if self.common is None:
            return np.zeros(len(self._codes))
        return host(self.common.values)[self._codes, self._period_codes] * (self._period_codes >= 0)

    def _shock_errors(self) -> Iterator[np.ndarray]:
        """Each factor's standard error, once in all the sample's periods, and on its own in each new one."""
        if self.common is None:
            return
        is_new = self._period_codes < 0
        periods = self.target.design.period_codes
        for loadings, variance in zip(
            host(self.common.loadings)[self._codes].T, host(self.common.variances), strict=True
        ):
            yield loadings * variance**0.5 * ~is_new
            yield from (loadings * (periods == period) for period in np.unique(periods[is_new]))

    def _solve(self, form: ReducedForm) -> Tensor:
        by_row = self.coefficients[self._codes]
        linear = self._shocks.copy()
        for slope in form.slopes:
            linear += host(form.x[:, slope.column]) * by_row[:, slope.position]
        (position,) = form.spillovers
        if form.boundary is not None:
            linear += host(form.boundary.lags[0, :, 0]) * by_row[:, position]
        spatial = Filter.of([matrix.scale_rows(by_row[:, position]) for matrix in form.spatial.matrices], len(by_row))
        return spatial.solve(tensor([1.0]), tensor(linear)[:, None])

    def _conditional(self) -> Conditional:
        errors = ErrorParameters(np.eye(1), weights=1 / self.variances.to_numpy()[self._codes])
        return Conditional(
            self.target, errors, Parameters(self.coefficients[self._codes].T, (), self._shocks), self.given
        )

    def mean(self) -> np.ndarray:
        """(n, 1)."""
        return self._conditional().mean() if self.given == "outcomes" else self.target.forecast(self._solve)

    def distribution(self) -> Normal:
        """With the uncertainty of every unit's coefficients."""
        steps = STEP * host(self.covariance.root(_UNIT_DIRECTIONS))[..., self.order]
        conditional = self._conditional()
        centre = conditional.centre
        beside = (centre._replace(coefficients=(self.coefficients + step)[self._codes].T) for step in steps)
        other_shocks = (centre._replace(absorbed=self._shocks + STEP * error) for error in self._shock_errors())
        return conditional.distribution(itertools.chain(beside, other_shocks))
