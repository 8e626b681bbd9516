"""A specification evaluated on a table: tensors, with the labels that results put back on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import DataError, some
from spatialpyro.formulas.observations import Observations, observations
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.specification import Formula, Specification
from spatialpyro.formulas.terms import Column
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units, renumbered
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.tables.panel import Panel


@dataclass(frozen=True)
class Equation:
    """One formula's outcome (n,) and columns (n, k). Without an outcome, y has length zero.

    ``multipliers`` holds, for each column that interacts a lag of an outcome, what that lag is multiplied by.
    Once the specification is fitted, ``left_out`` holds the columns that were redundant in the sample.
    """

    formula: Formula
    y: Tensor
    x: Tensor
    multipliers: Mapping[Column, np.ndarray]
    left_out: Equation | None = None

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.formula.outcome

    @property
    def columns(self) -> tuple[Column, ...]:
        """What each column of x is."""
        return self.formula.columns

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return self.formula.names

    @property
    def left_out_columns(self) -> tuple[Column, ...]:
        """What each of the `left_out_values` is."""
        return () if self.left_out is None else self.left_out.columns

    @property
    def left_out_values(self) -> np.ndarray:
        """(n, left-out columns)."""
        return np.zeros((len(self.x), 0)) if self.left_out is None else host(self.left_out.x)

    def select(self, kept: Sequence[int]) -> Equation:
        """Only some of the columns."""
        return replace(self, formula=self.formula.select(kept), x=self.x[:, list(kept)])

    def take(self, rows: np.ndarray) -> Equation:
        """Only some of the rows."""
        y = self.y[rows] if len(self.y) else self.y
        multipliers = {column: values[rows] for column, values in self.multipliers.items()}
        return Equation(self.formula, y, self.x[rows], multipliers, self.left_out and self.left_out.take(rows))


@dataclass(frozen=True)
class Regressors:
    """The ``rows`` that have every term, of which a subset may be the sample. Instruments are lagged over them."""

    rows: np.ndarray
    equations: tuple[Equation, ...]


@dataclass(frozen=True)
class Design:
    """The sample, which is ``rows`` of the panel's frame and so sorted by period and then by unit.

    ``variances`` has the columns of each variance model in the order of the specification's, before they are centred.
    """

    specification: Specification
    rows: np.ndarray
    equations: tuple[Equation, ...]
    complete: Regressors
    extended: ExtendedSample
    dropped: dict[str, int]
    notes: tuple[str, ...]
    variances: tuple[Equation, ...] = ()

    @property
    def panel(self) -> Panel:
        """The whole table."""
        return self.extended.neighbours.panel

    @property
    def equation(self) -> Equation:
        """The first equation, which for most models is the only one."""
        return self.equations[0]

    @cached_property
    def operators(self) -> dict[str, Operator]:
        """Each matrix among the sample's rows alone, normalised there."""
        return {name: self.extended.neighbours.operator(name, self.rows) for name in self.specification.weights}

    @cached_property
    def units(self) -> Units:
        """The unit of each row."""
        return Units.from_codes(indices(renumbered(self.panel._unit_codes[self.rows])))

    @cached_property
    def unit_ids(self) -> pd.Index:
        """The id of each of the `units`."""
        is_present = np.bincount(self.panel._unit_codes[self.rows], minlength=len(self.panel.units)) > 0
        return self.panel.units[is_present].rename(self.panel.unit)

    @cached_property
    def period_codes(self) -> np.ndarray:
        """The period of each row, numbered from zero."""
        return renumbered(self.panel._period_codes[self.rows])

    @property
    def nobs(self) -> int:
        """n."""
        return len(self.rows)

    @property
    def periods(self) -> int:
        """The number of periods in the sample."""
        return int(self.period_codes[-1]) + 1

    @property
    def is_balanced(self) -> bool:
        """Whether every unit of the sample is in every period of it."""
        return self.nobs == self.periods * self.units.count

    @property
    def index(self) -> pd.Index:
        """Each row's unit and period."""
        return self.panel.index[self.rows]

    @cached_property
    def observations(self) -> Observations:
        """What the table says of the outcomes in all the rows of the extended sample."""
        y = Evaluator(self.specification, self.extended.neighbours).outcomes()[self.extended.rows]
        return observations(self.specification, self.panel, self.extended.rows, y)

    def data(self, column: str) -> pd.Series:
        """A column of the table in the sample's rows, which must have no gaps there."""
        values = self.panel._column(column).take(self.rows)
        if values.isna().any():
            missing = self.index[values.isna().to_numpy()]
            raise DataError(f"Column {column!r} is missing for {some(missing)}. Fill it in, or leave those rows out.")
        return values

    def previous_rows(self, periods: int = 1) -> np.ndarray:
        """For each row, the position in the sample of the same unit's row ``periods`` before; −1 if it has none."""
        if periods not in self._previous:
            positions = np.full(self.panel.nobs + 1, -1)  # the last answers for a row that is not there
            positions[self.rows] = np.arange(self.nobs)
            self._previous[periods] = positions[self.panel._earlier(periods)[self.rows]]
        return self._previous[periods]

    @cached_property
    def _previous(self) -> dict[int, np.ndarray]:
        return {}

    def select(self, kept: Sequence[int], number: int = 0) -> Design:
        """The design with only some columns in one of its equations."""

        def narrowed(equations: tuple[Equation, ...]) -> tuple[Equation, ...]:
            return (*equations[:number], equations[number].select(kept), *equations[number + 1 :])

        equations = narrowed(self.equations)
        shares_rows = self.complete.equations is self.equations
        complete = Regressors(self.complete.rows, equations if shares_rows else narrowed(self.complete.equations))
        specification = replace(self.specification, formulas=tuple(equation.formula for equation in equations))
        return replace(self, specification=specification, equations=equations, complete=complete)

    def without_intercept(self) -> Design:
        """The design for a model whose effects or controls take the constant's place."""
        return self.select(self.equation.formula.where(lambda term: not term.is_intercept))
