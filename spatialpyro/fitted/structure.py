"""A fitted model's reduced form with its labels: all that impacts and predictions need."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import Unavailable, some
from spatialpyro.fitted.reduced_form import ReducedForm, Slope
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE, Column, Regressor
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import tensor

WITHIN_ONE_PERIOD = "These are effects within one period. horizon= adds what the time lags carry forward."


@dataclass(frozen=True)
class Channel:
    """One way in which a regressor acts: the coefficient at ``position``, in ``equation``, through ``lags``."""

    regressor: str
    position: int
    equation: int
    lags: tuple[Operator, ...]
    sd: float | None


@dataclass(frozen=True)
class Structure:
    """``obstacle`` says why there is no reduced form, if there is none; ``caveats`` go with the impacts."""

    form: ReducedForm
    outcomes: tuple[str, ...]
    index: pd.Index
    channels: tuple[Channel, ...]
    caveats: tuple[str, ...] = ()
    obstacle: Unavailable | None = None

    def require(self) -> Structure:
        """This structure, if it has a reduced form."""
        if self.obstacle is not None:
            raise self.obstacle.error()
        return self


class Coefficient(NamedTuple):
    """A column of a design, with its ``position`` among the parameters."""

    position: int
    equation: int
    column: Column
    values: Tensor


def coefficients_of(design: Design) -> list[Coefficient]:
    """The equations' columns in order."""
    specification = design.specification
    coefficients: list[Coefficient] = []
    for g, equation in enumerate(design.equations[: len(specification.equations)]):
        for column, values in zip(equation.columns, equation.x.T, strict=True):
            coefficients.append(Coefficient(len(coefficients), g, column, values))
    return coefficients


def structure_of(design: Design) -> Structure:
    """The structure for parameters that are the `coefficients_of` the design."""
    specification = design.specification
    coefficients = coefficients_of(design)
    exogenous = [entry for entry in coefficients if not entry.column.term.is_endogenous]
    spillovers = [entry for entry in coefficients if entry.column.term.link is not None]

    extended = design.extended
    wide = Filter([_link(design, entry) for entry in spillovers], len(extended.rows), len(specification.equations))
    x, slopes = _distinct_regressors(exogenous, design.nobs)
    form = ReducedForm.of(wide, [entry.position for entry in spillovers], x, slopes, extended.used, extended.outside)
    if specification.errors:
        erring = [
            (g, specification.errors[name])
            for g, name in enumerate(specification.outcomes)
            if name in specification.errors
        ]
        links = [Link(g, g, extended.operator(name)) for g, name in erring]
        form = replace(form, errors=Filter(links, wide.rows, wide.equations))
    return Structure(
        form=form,
        outcomes=specification.outcomes,
        index=design.index,
        channels=_channels(exogenous, extended),
        caveats=impact_caveats(specification),
        obstacle=_obstacle(specification),
    )


def _link(design: Design, entry: Coefficient) -> Link:
    feedback = entry.column.term.link
    assert feedback is not None
    steps = design.extended.steps(feedback, design.equations[entry.equation].multipliers.get(entry.column))
    operators = [step for step in steps if isinstance(step, Operator)]
    return Link(entry.equation, feedback.source, operators[0] if operators else None)


def _distinct_regressors(exogenous: list[Coefficient], rows: int) -> tuple[Tensor, list[Slope]]:
    """The exogenous columns, with those that several equations share only once, and where each coefficient acts."""
    columns: list[Tensor] = []
    places: dict[Column, list[int]] = {}
    slopes = []
    for entry in exogenous:
        candidates = places.setdefault(entry.column, [])
        place = next((j for j in candidates if torch.equal(columns[j], entry.values)), len(columns))
        if place == len(columns):
            candidates.append(place)
            columns.append(entry.values)
        slopes.append(Slope(entry.position, entry.equation, place))
    return (torch.stack(columns, 1) if columns else tensor(np.zeros((rows, 0)))), slopes


def _channels(exogenous: list[Coefficient], extended: ExtendedSample) -> tuple[Channel, ...]:
    acting = [entry for entry in exogenous if not entry.column.term.is_intercept]
    names: dict[Regressor, str] = {}
    for entry in sorted(acting, key=lambda entry: len(entry.column.term.form.matrices)):  # unlagged ones give the name
        names.setdefault(entry.column.regressor, entry.column.regressor_name)
    channels = []
    for entry in acting:
        lags = tuple(extended.operator(name) for name in entry.column.term.form.matrices)
        sd = None if lags else float(entry.values.std())
        channels.append(Channel(names[entry.column.regressor], entry.position, entry.equation, lags, sd))
    return tuple(channels)


def impact_caveats(specification: Specification) -> tuple[str, ...]:
    """What a table of impacts within one period leaves out."""
    caveats = shared_column_notes(specification, across_time=False)
    if specification.has_time_lags:
        caveats += (WITHIN_ONE_PERIOD,)
    return caveats


def shared_column_notes(specification: Specification, across_time: bool) -> tuple[str, ...]:
    """Name the columns of the table that no one row of the impacts accounts for."""
    entered: dict[str, set[Hashable]] = {}
    for column in specification.columns:
        term = column.term
        names = term.data_columns
        if term.feedback is not None:
            names -= {use.column for use in specification.vocabulary.uses(term.feedback.factor.tree)}
        elif not column.is_regressor:
            continue
        is_basis = any(
            part and not specification.is_categorical(factor) and not specification.lags_categories(factor)
            for factor, part in zip(term.factors, column.parts, strict=True)
        )
        row = column.core if across_time else column.regressor
        for name in sorted(names):
            entered.setdefault(name, set()).add(row if is_basis else row.form)
    shared = [name for name, rows in entered.items() if len(rows) > 1]
    if shared:
        return (
            f"{some(shared)} enter more than one term, and each row here holds the other terms fixed. "
            "marginal_effects() gives a column's effect through all of them.",
        )
    if any(len(column.term.factors) > 1 and column.is_regressor for column in specification.columns):
        return ("An interaction counts as a regressor of its own. marginal_effects() gives the effects of its parts.",)
    return ()


def _obstacle(specification: Specification) -> Unavailable | None:
    for column in specification.columns:
        if column.term.is_endogenous and column.term.link is None:
            return Unavailable(
                f"The term {column.name} is not one spatial lag of the outcome, so the model has no linear reduced "
                "form, impacts or predictions. For a second-order lag, pass the product of the matrices as weights."
                + ("" if column.term.feedback else f" {SHARED_COLUMN_CURE}")
            )
    return None
