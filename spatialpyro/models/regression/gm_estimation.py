"""The point estimates of `SpatialRegression.fit(method="gm")`: effects, instruments, and the estimator that fits
them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import IdentificationError, some
from spatialpyro.fitted.fixed_effects import absorbing
from spatialpyro.formulas.design.groupings import unit_slope_columns
from spatialpyro.formulas.design.instruments import Basis, Instruments, given_instruments, spatial_instruments
from spatialpyro.inference.covariance.blocks import with_leading_block
from spatialpyro.inference.covariance.estimators import Clustered
from spatialpyro.inference.linear import orthonormal, regress, two_step
from spatialpyro.inference.moments.gm import GMData, GMFit, cross_section, residual_weighted
from spatialpyro.inference.moments.panel import fixed_effects, random_effects, within_then_between
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.regression.best_instruments import best_instruments
from spatialpyro.models.regression.problem import Options, Regression

_BEST_ROUNDS = 2


class Solved(NamedTuple):
    """A ``fit``, the ``basis`` of its instruments and, under random effects, that of their within part."""

    fit: GMFit
    basis: Basis | None
    within_basis: Tensor | None = None


class GMEstimation:
    """One regression's data on a device.

    A plain fit, with no spatial error or random effects, projects all absorbed effects out. The transforms of the other
    fits do not commute with that, so there all effects but the units' join ``z`` as dummies, after the formula's terms.
    """

    def __init__(self, regression: Regression, options: Options) -> None:
        self.regression = regression
        self.options = options
        self.design = regression.design
        self.units = self.design.units.to(options.device)
        self.is_plain = not regression.errors and not regression.is_random
        self.y = regression.equation.y.to(options.device)
        self.z = regression.equation.x.to(options.device)
        self.absorber = regression.absorber
        self._hidden = self.z[:, :0]
        if not self.is_plain and regression.other_groupings:
            self.absorber = absorbing(regression.groupings[: regression.is_fixed], self.design.nobs)
            dummies = self.other_dummies()
            self._hidden = dummies[:, independent(self.absorber.residualise(dummies), dummies.norm(dim=0))]
            self.z = torch.cat([self.z, self._hidden], 1)
        self.weights = (
            None if regression.row_weights is None else tensor(regression.row_weights.relative, options.device)
        )
        self.takes_factors_as_known = bool(
            regression.factor_count and self.is_plain and not regression.endogenous and not options.bias_correction
        )
        projected = self.absorber
        if self.takes_factors_as_known:  # at the least-squares factors, the loadings' slopes move no estimate
            kept = [one for one in regression.groupings if one.multiplier is None or one.multiplier.is_by_unit]
            projected = absorbing(kept, self.design.nobs)
        self._weighted_absorber = projected.under(regression.row_scale())

        self.endogenous = [] if options.iv is None else regression.endogenous
        self.exogenous = [j for j in range(self.z.shape[1]) if j not in self.endogenous]
        self._unit_slopes = [j for positions in unit_slope_columns(self.design).values() for j in positions]
        self.exogenous_terms = [j for j in self.exogenous if j < len(regression.equation.columns)]

    def weighted(self, columns: Tensor) -> Tensor:
        """Times the roots of any row weights."""
        return columns if self.weights is None else columns * self.weights.sqrt()[:, None]

    def on_weighted(self, matrix: Operator) -> Operator:
        """The matrix that lags `weighted` columns."""
        return matrix if self.weights is None else matrix.similar(host(self.weights) ** 0.5)

    def _within(self, columns: Tensor) -> Tensor:
        return self._weighted_absorber.residualise(self.weighted(columns))

    def other_dummies(self) -> Tensor:
        """Those of the absorbed effects that are not the units'."""
        dummies = [grouping.dummies() for grouping in self.regression.other_groupings]
        return tensor(np.hstack([np.zeros((self.design.nobs, 0)), *dummies]), self.options.device)

    def _effects(self) -> Tensor | None:
        """The columns for which the moments of a spatial error are recentred."""
        columns = torch.cat([self.z[:, list(self.regression.dummy_columns)], self._hidden], 1)
        return self.weighted(columns) if self.options.bias_correction and columns.shape[1] else None

    def _given(self) -> Instruments:
        """The exogenous terms and the user's instruments, and any period dummies, just as ``C(year)`` would add
        them."""
        lagged = [j for j in self.exogenous_terms if j not in self._unit_slopes]
        given = given_instruments(self.design, lagged, self.options.device)
        for grouping in self.regression.groupings:
            if grouping.is_period:
                periods = self.design.panel.index[self.design.complete.rows].get_level_values(-1)
                dummies = grouping.levels.get_indexer(periods)[:, None] == np.arange(len(grouping.levels))
                names = [f"{grouping.levels.name}[{level}]" for level in grouping.levels]
                given += Instruments.of(tensor(dummies, self.options.device), names)
        return given

    def _with_hidden(self, instruments: Instruments) -> Instruments:
        names = [f"absorbed effect {number}" for number in range(1, self._hidden.shape[1] + 1)]
        return instruments + Instruments.of(self._hidden, names) if names else instruments

    def solve(self) -> Solved:
        """Estimate."""
        if not self.endogenous:
            return self._solve_with(None)
        given = self._given()
        names = self.regression.equation.names
        slopes = Instruments.of(self.z[:, self._unit_slopes], [names[j] for j in self._unit_slopes])
        solved = self._solve_with(self._with_hidden(spatial_instruments(self.design, given) + slopes))
        own = Instruments.of(self.z[:, self.exogenous_terms], [names[j] for j in self.exogenous_terms])
        for _ in range(_BEST_ROUNDS if self.options.iv == "optimal" else 0):
            best = best_instruments(self.regression, given, solved.fit.coefficients[: len(names)])
            solved = self._solve_with(self._with_hidden(own + best), are_optimal=True)
        return solved

    def _basis(self, instruments: Instruments) -> Basis:
        basis = instruments.basis()
        if len(basis.used) < self.z.shape[1]:
            names = self.regression.equation.names
            raise IdentificationError(
                f"There are too few instruments: {len(basis.used)} for {self.z.shape[1]} terms, of which "
                f"{some(names[j] for j in self.endogenous)} are endogenous. Dropped as collinear: "
                f"{some(basis.dropped) or 'none'}. Add instruments or exogenous regressors, or use method='qml'."
            )
        return basis

    def _solve_with(self, instruments: Instruments | None, are_optimal: bool = False) -> Solved:
        if self.regression.is_random:
            return self._random(instruments, are_optimal)
        options = self.options
        basis = None
        if instruments is not None:
            basis = self._basis(instruments.transformed(self._within(instruments.values)))
        data = GMData(
            y=self._within(self.y[:, None])[:, 0],
            z=self._within(self.z),
            errors=[self.on_weighted(matrix) for matrix in self.regression.error_operators],
            instruments=None if basis is None else basis.columns,
            effects=self._effects(),
            are_optimal=are_optimal,
        )
        if self.is_plain:
            return Solved(self._plain(data), basis)
        if self.regression.is_fixed:
            return Solved(fixed_effects(data, self.units, options.heteroskedastic, options.weighting), basis)
        fit = cross_section(data, options.heteroskedastic, options.weighting == "optimal", options.fgls is not None)
        return Solved(self._residual_weighted(fit, data) if options.fgls == "residual" else fit, basis)

    def _plain(self, data: GMData) -> GMFit:
        final = regress(data.y, data.z, data.instruments)
        if self.options.iv == "gmm":
            final = two_step(final, Clustered(self.units).meat)
        variance = final.residuals.square().sum() / (len(data.y) - data.z.shape[1] - self.absorber.rank)
        covariance = variance * final.influence.T @ final.influence
        return GMFit(final.coefficients, final, data.y[:0], covariance, variance, data.joined)

    def _residual_weighted(self, fit: GMFit, data: GMData) -> GMFit:
        weighted = residual_weighted(fit, data.instruments)
        variance = weighted.residuals.square().sum() / (len(data.y) - data.z.shape[1])
        covariance = with_leading_block(fit.covariance, variance * weighted.influence.T @ weighted.influence)
        return replace(fit, coefficients=weighted.coefficients, covariance=covariance)

    def _random(self, instruments: Instruments | None, are_optimal: bool) -> Solved:
        units = self.units
        basis = None
        within_basis = None
        if instruments is None:
            first = regress(self.y, self.z).influence
        else:
            within = orthonormal(units.within(instruments.values), instruments.norms)
            between = orthonormal(units.between(instruments.values))
            first = within_then_between(self.y, self.z, units, within, between)
            if are_optimal:
                basis = self._basis(instruments)
                within_basis = within
            else:  # eq. 19 of He, Chen and Schramm (2016)
                lags = [instruments.lagged(self.design.operators[name], name) for name in self.regression.errors]
                full = sum(lags, instruments)
                inside = full.transformed(units.within(full.values), "within {}")
                basis = self._basis(inside + full.transformed(units.between(full.values), "between {}"))
                within_basis = orthonormal(inside.values, inside.norms)
        columns = None if basis is None else basis.columns
        data = GMData(self.y, self.z, self.regression.error_operators, columns, self._effects(), are_optimal)
        fit = random_effects(data, units, first, self.options.heteroskedastic, self.options.weighting)
        return Solved(fit, basis, within_basis)
