"""A fitted model's reduced form with its labels: all that impacts and predictions need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.effects.reduced_form import ReducedForm, Slope
from spatialpyro.errors import Unavailable
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.reach import Reach
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE, Column, Regressor
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import tensor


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


class _Coefficient(NamedTuple):
    position: int
    equation: int
    column: Column
    values: Tensor


def structure_of(design: Design) -> Structure:
    """The structure for parameters that run through the equations' columns in order."""
    specification = design.specification
    coefficients: list[_Coefficient] = []
    for g, equation in enumerate(design.equations[: len(specification.equations)]):
        for column, values in zip(equation.columns, equation.x.T, strict=True):
            coefficients.append(_Coefficient(len(coefficients), g, column, values))
    exogenous = [entry for entry in coefficients if not entry.column.term.is_endogenous]
    spillovers = [entry for entry in coefficients if entry.column.term.link is not None]

    reach = design.reach
    wide = Filter([_link(design, entry) for entry in spillovers], len(reach.rows), len(specification.equations))
    x, slopes = _distinct_regressors(exogenous, design.nobs)
    form = ReducedForm.of(wide, [entry.position for entry in spillovers], x, slopes, reach.used, reach.lent)
    return Structure(
        form=form,
        outcomes=specification.outcomes,
        index=design.index,
        channels=_channels(exogenous, reach),
        caveats=_caveats(specification),
        obstacle=_obstacle(specification),
    )


def _link(design: Design, entry: _Coefficient) -> Link:
    feedback = entry.column.term.link
    assert feedback is not None
    steps = design.reach.steps(feedback, design.equations[entry.equation].multipliers.get(entry.column))
    operators = [step for step in steps if isinstance(step, Operator)]
    return Link(entry.equation, feedback.source, operators[0] if operators else None)


def _distinct_regressors(exogenous: list[_Coefficient], rows: int) -> tuple[Tensor, list[Slope]]:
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


def _channels(exogenous: list[_Coefficient], reach: Reach) -> tuple[Channel, ...]:
    acting = [entry for entry in exogenous if not entry.column.term.is_intercept]
    names: dict[Regressor, str] = {}
    for entry in sorted(acting, key=lambda entry: len(entry.column.term.form.matrices)):  # unlagged ones give the name
        names.setdefault(entry.column.regressor, entry.column.regressor_name)
    channels = []
    for entry in acting:
        lags = tuple(reach.operator(name) for name in entry.column.term.form.matrices)
        sd = None if lags else float(entry.values.std())
        channels.append(Channel(names[entry.column.regressor], entry.position, entry.equation, lags, sd))
    return tuple(channels)


def _caveats(specification: Specification) -> tuple[str, ...]:
    terms = [column.term for column in specification.columns]
    caveats = []
    if any(len(term.factors) > 1 and not term.is_endogenous for term in terms):
        caveats.append(
            "An interaction counts as a regressor of its own: its effect is not added to those of its parts."
        )
    if any(term.is_dynamic for term in terms):
        caveats.append("These are effects within one period; they do not add up what lagged outcomes carry forward.")
    return tuple(caveats)


def _obstacle(specification: Specification) -> Unavailable | None:
    for column in specification.columns:
        if column.term.is_endogenous and column.term.link is None:
            return Unavailable(
                f"The term {column.name} is not one spatial lag of the outcome, so the model has no linear reduced "
                "form, impacts or predictions. For a second-order lag, pass the product of the matrices as weights."
                + ("" if column.term.feedback else f" {SHARED_COLUMN_CURE}")
            )
    return None
