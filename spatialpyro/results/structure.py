"""A fitted model's reduced form with its labels: all that impacts and predictions need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch

from spatialpyro.data.design import INTERCEPT, Column, Design, Equation
from spatialpyro.errors import UnavailableError
from spatialpyro.inference.effects import ReducedForm
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.operators import Operator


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
    obstacle: str | None = None

    def require(self) -> Structure:
        """This structure, if it has a reduced form."""
        if self.obstacle is not None:
            raise UnavailableError(self.obstacle)
        return self


def link_operator(design: Design, column: Column) -> Operator | None:
    """The matrix by which an endogenous column multiplies its outcome; None for the identity."""
    operator = design.operators[column.lags[0]] if column.lags else None
    return operator if operator is None or column.multiplier is None else operator.scale_rows(column.multiplier)


def structure_of(design: Design, equations: Sequence[Equation]) -> Structure:
    """The structure for parameters that run through the equations' columns in order."""
    links = []
    spillovers = []
    slopes = []
    channels = []
    obstacle = None
    regressors: dict[str, torch.Tensor] = {}
    columns = [
        (g, column, equation.x[:, j])
        for g, equation in enumerate(equations)
        for j, column in enumerate(equation.columns)
    ]
    for position, (g, column, values) in enumerate(columns):
        if column.endogenous:
            if column.source is None or len(column.lags) > 1 or (column.multiplier is not None and not column.lags):
                obstacle = (
                    f"The term {column.name} is not one spatial lag of the outcome, so the model has no linear reduced "
                    "form, impacts or predictions. For a second-order lag, pass the product of the matrices as weights."
                )
                continue
            links.append(Link(g, column.source, link_operator(design, column)))
            spillovers.append(position)
            continue
        name = column.name
        while name in regressors and not torch.equal(regressors[name], values):
            name += "'"  # one label, coded differently in another equation
        regressors[name] = values
        slopes.append((position, g, list(regressors).index(name)))
        if column.name != INTERCEPT:
            lags = tuple(design.operators[lag] for lag in column.lags)
            channels.append(Channel(column.base, position, g, lags, None if lags else float(values.std())))
    x = torch.stack(list(regressors.values()), 1) if regressors else equations[0].x[:, :0]
    form = ReducedForm(Filter(links, design.nobs, len(equations)), tuple(spillovers), x, tuple(slopes))
    caveats = []
    if any(len(column.factors) > 1 and not column.endogenous for _, column, _ in columns):
        caveats.append(
            "An interaction counts as a regressor of its own: its effect is not added to those of its parts."
        )
    if any(f"L({equation.outcome}" in column.name for equation in equations for _, column, _ in columns):
        caveats.append("These are effects within one period; they do not add up what lagged outcomes carry forward.")
    outcomes = tuple(equation.outcome for equation in equations)
    return Structure(form, outcomes, design.index, tuple(channels), tuple(caveats), obstacle)
