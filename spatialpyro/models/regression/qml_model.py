"""A regression as the likelihood sees it: its columns sorted by their roles, on the rows that it needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from spatialpyro.errors import FormulaError, OptionError
from spatialpyro.fitted.fixed_effects import effect_set
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import structure_of
from spatialpyro.formulas.design.row_weights import evaluated
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.filters.gaps import BridgedFilter, RowPlaces
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.regression.problem import Regression
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Categories, Terms


def likelihood_form(regression: Regression) -> ReducedForm:
    """The reduced form of a regression that has a likelihood."""
    if regression.named_endogenous or len(regression.design.equations) > 1:
        raise OptionError("The likelihood has no place for other endogenous terms or instruments. Use method='gm'.")
    structure = structure_of(regression.design)
    if structure.obstacle is not None:
        raise FormulaError(f"{structure.obstacle.reason} It has no likelihood either; use method='gm'.")
    return structure.form


class Roles(NamedTuple):
    """The positions of a formula's columns, in the order of the likelihood's estimates.

    Attributes:
        effects: Effects that are written as terms.
        slopes: Those that are taken as given.
        spatial: The spatial lags of the outcome.
        delayed: The earlier outcomes for which the scores are recentred.
        has_closed_form: Whether the plain likelihood serves, after no more than a transformation of the rows.
    """

    effects: list[int]
    slopes: list[int]
    spatial: list[int]
    delayed: list[int]
    has_closed_form: bool

    @classmethod
    def of(cls, regression: Regression, form: ReducedForm, recentre: bool) -> Roles:
        """Random effects have no cure for earlier outcomes."""
        design = regression.design
        formula = design.equation.formula
        effects = list(regression.dummy_columns) if recentre else []
        delayed = formula.where(lambda term: term.feedback is not None and term.feedback.periods)
        matrices = form.wide.matrices + regression.error_operators
        needs_scores = (
            regression.other_groupings
            or effects
            or (regression.is_random and regression.row_weights is not None)
            or (regression.is_fixed and not regression.has_steady_weights)
            or (design.extended.has_boundary and matrices)
            or (regression.is_fixed and recentre and delayed)
            or (regression.is_fixed and not (design.is_balanced and commutes(matrices, design.units)))
        )
        delayed = delayed if needs_scores and not regression.is_random else []
        slopes = [j for j in form.slope_positions if j not in {*effects, *delayed}]
        return cls(effects, slopes, list(form.spillovers), delayed, not needs_scores)

    def order(self, size: int) -> np.ndarray:
        """What puts so many estimates in the formula's order, with ρ last."""
        positions = [*self.effects, *self.slopes, *self.spatial, *self.delayed]
        return np.argsort([*positions, *range(len(positions), size)])


def _rows_of(regression: Regression, roles: Roles) -> ExtendedSample:
    """The sample and, unless the likelihood has a closed form, its boundary units too."""
    extended = regression.design.extended
    return extended.without_boundary() if roles.has_closed_form else extended


def qml_effects(regression: Regression, roles: Roles) -> AbsorbedEffects:
    """D: the absorbed effects, a dummy for each boundary row, and the effects that are written as terms."""
    extended = _rows_of(regression, roles)
    rows = len(extended.rows)
    sets = [
        effect_set(one, extended.widened(one.codes, -1).astype(np.int64), extended.widened(one.values))
        for one in regression.groupings
    ]
    if extended.has_boundary:
        of_boundary = np.full(rows, -1)
        of_boundary[extended.boundary] = np.arange(len(extended.boundary))
        sets.append(Categories(of_boundary))
    if roles.effects:
        sets.append(Terms(extended.widened(host(regression.equation.x[:, roles.effects]))))
    return AbsorbedEffects(sets, rows)


def _weights(regression: Regression, extended: ExtendedSample) -> Tensor | None:
    """A boundary row's weight matters only to a spatial error, and is the mean one if the table has none."""
    row_weights = regression.row_weights
    if row_weights is None:
        return None
    weights = extended.widened(row_weights.relative, 1.0)
    if regression.errors and extended.has_boundary:
        known = evaluated(row_weights.text, regression.design.panel)[0][extended.rows] / row_weights.scale
        weights = np.where(known > 0, known, weights)
    return tensor(weights)


def qml_model(regression: Regression, form: ReducedForm, roles: Roles) -> QMLModel:
    """On the rows that it needs."""
    equation = regression.equation
    extended = _rows_of(regression, roles)
    rows = len(extended.rows)
    x = extended.widened(host(equation.x))

    chains = []
    for column in (equation.columns[j] for j in roles.delayed):
        assert column.term.feedback is not None
        chains.append(extended.steps(column.term.feedback, equation.multipliers.get(column)))
    errors = regression.error_operators if roles.has_closed_form else list(map(extended.operator, regression.errors))
    current = form.spatial if roles.has_closed_form else form.wide
    places = RowPlaces(extended.unit_codes, extended.times, extended.used)
    dynamic = DynamicFilter(current, chains, extended.period_sizes)
    if chains and places.has_gaps:
        dynamic = BridgedFilter(current, chains, places)
    return QMLModel(
        y=tensor(extended.widened(host(equation.y))),
        lags=tensor(x[:, roles.spatial + roles.delayed]),
        x=tensor(x[:, roles.slopes]),
        filter=dynamic,
        error=Filter.of(errors, rows),
        effects=qml_effects(regression, roles),
        reported=len(roles.effects),
        unit_codes=extended.unit_codes,
        used=extended.used,
        unit_effects=regression.unit_effects,
        has_closed_form=roles.has_closed_form,
        weights=_weights(regression, extended),
    )
