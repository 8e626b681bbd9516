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
from spatialpyro.fitted.reduced_form import LatentLag, ReducedForm, Relay, Slope
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.specification import FIRST_ROW, Specification
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE, Column, Regressor
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.by_row import RowErrorModel
from spatialpyro.structure.errors.serial import History

WITHIN_ONE_PERIOD = "These are effects within one period. horizon= adds what the time lags carry forward."


@dataclass(frozen=True)
class Channel:
    """One way in which a regressor acts: the coefficient at ``position``, in ``equation``, through ``lags``.

    A coefficient of a variance model moves only what is observed.
    """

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


def variance_coefficients(design: Design) -> list[Coefficient]:
    """The variance models' columns, which follow the `coefficients_of` the design. Their values are centred."""
    specification = design.specification
    start = len(specification.columns)
    found: list[Coefficient] = []
    for outcome, model in zip(specification.variances, design.variances, strict=True):
        for column, values in zip(model.columns, model.x.T, strict=True):
            centred = values - specification.coding.centres[column.name]
            found.append(Coefficient(start + len(found), specification.outcomes.index(outcome), column, centred))
    return found


def left_out_coefficients(design: Design, start: int) -> list[Coefficient]:
    """The columns that were redundant in the sample, with positions from ``start``."""
    found: list[Coefficient] = []
    for g, equation in enumerate(design.equations):
        for column, values in zip(equation.left_out_columns, equation.left_out_values.T, strict=True):
            found.append(Coefficient(start + len(found), g, column, tensor(values)))
    return found


def row_errors_of(design: Design) -> RowErrorModel | None:
    """In the sample's rows; None if the errors neither differ in variance nor persist."""
    specification = design.specification
    if not specification.variances and not specification.serial:
        return None
    slopes = variance_coefficients(design)
    times = design.extended.times[design.extended.used]
    loaded = [specification.outcomes.index(name) for name in specification.first_loadings]
    terms = [entry.values for entry in slopes] + [tensor(design.data(FIRST_ROW).to_numpy(copy=True)) for _ in loaded]
    return RowErrorModel(
        terms=torch.stack(terms, 1) if terms else tensor(np.zeros((design.nobs, 0))),
        owners=(*(entry.equation for entry in slopes), *loaded),
        serial=tuple(map(specification.outcomes.index, specification.serial)),
        history=History.of(host(design.units.codes), times) if specification.serial else None,
        equations=len(specification.outcomes),
        loadings=len(loaded),
    )


def structure_of(design: Design) -> Structure:
    """The structure for parameters that are the `coefficients_of` the design."""
    specification = design.specification
    coefficients = coefficients_of(design)
    latent_lags = _latent_lags(design, coefficients)
    is_drawn = {lag.position for lag in latent_lags}
    # Among later rows, a lag of the first period alone is just a column of zeros.
    is_empty = {
        entry.position
        for entry in coefficients
        if specification.is_control(entry.column) and not specification.first_rows
    }
    exogenous = [
        entry._replace(values=0 * entry.values) if entry.position in is_drawn else entry
        for entry in coefficients
        if not entry.column.term.is_endogenous or entry.position in is_empty
    ]
    spillovers = [entry for entry in coefficients if entry.column.term.link and entry.position not in is_empty]

    extended = design.extended
    wide = Filter([link_of(design, entry) for entry in spillovers], len(extended.rows), len(specification.equations))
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
    acting = [
        entry for entry in (*exogenous, *variance_coefficients(design)) if not specification.is_control(entry.column)
    ]
    return Structure(
        form=replace(form, row_errors=row_errors_of(design), latent_lags=latent_lags, relays=_relays(design)),
        outcomes=specification.outcomes,
        index=design.index,
        channels=_channels(acting, extended),
        caveats=impact_caveats(specification),
        obstacle=_obstacle(specification),
    )


def link_of(design: Design, entry: Coefficient) -> Link:
    """That of a term in this period's outcome, on the rows of the extended sample."""
    feedback = entry.column.term.feedback
    assert feedback is not None
    steps = design.extended.steps(feedback, design.equations[entry.equation].multipliers.get(entry.column))
    operators = [step for step in steps if isinstance(step, Operator)]
    return Link(entry.equation, feedback.source, operators[0] if operators else None)


def _latent_lags(design: Design, coefficients: list[Coefficient]) -> tuple[LatentLag, ...]:
    lags = []
    for entry in coefficients if design.specification.first_rows else ():
        if (feedback := entry.column.term.feedback) is not None and feedback.is_latent_lag:
            matrix = design.extended.latent_lag(
                feedback, design.equations[entry.equation].multipliers.get(entry.column)
            )
            lags.append(LatentLag(entry.position, Link(entry.equation, feedback.source, matrix)))
    return tuple(lags)


def _relays(design: Design) -> tuple[Relay, ...]:
    relays = []
    for entry in coefficients_of(design):
        if (feedback := entry.column.term.feedback) is not None and feedback.is_relay and len(feedback.lags) <= 1:
            recorded = np.nan_to_num(design.observations.y[design.extended.used, feedback.source])
            relays.append(Relay(entry.position, link_of(design, entry), recorded))
    return tuple(relays)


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
    caveats = shared_column_notes(specification, across_time=False) + held_record_notes(specification)
    if specification.has_time_lags:
        caveats += (WITHIN_ONE_PERIOD,)
    return caveats


def lead_notes(specification: Specification) -> tuple[str, ...]:
    """Name the terms that read a later period."""
    terms = dict.fromkeys(column.term for column in specification.columns)
    leads = [term.name for term in terms if any(use.periods < 0 for use in term.uses)]
    return (f"The leads in {some(leads)} are held fixed: these are effects of a change that is not foreseen.",) * bool(
        leads
    )


def held_record_notes(specification: Specification) -> tuple[str, ...]:
    """Name the terms with a recorded outcome that no effect passes through."""
    terms = dict.fromkeys(column.term for column in specification.columns if not specification.is_control(column))
    held = [term.name for term in terms if term.is_observed and (term.feedback is None or len(term.feedback.lags) > 1)]
    if not held:
        return ()
    return (f"{some(held)} keep the table's values: only observed(y) and W(observed(y)) pass a change on.",)


def shared_column_notes(specification: Specification, across_time: bool) -> tuple[str, ...]:
    """Name the columns of the table that no one row of the impacts accounts for."""
    entered: dict[str, set[Hashable]] = {}
    for column in (column for column in specification.columns if not specification.is_control(column)):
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
    interactions = [column for column in specification.columns if len(column.term.factors) > 1 and column.is_regressor]
    if not all(map(specification.is_control, interactions)):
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
