"""A fitted design under other values of its variables."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.design.encoder import Encoder
from spatialpyro.formulas.sample.evaluate import Evaluator, Lack
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.parser import Factor, operands, periods_back

Settings = Mapping[str, pd.Series]  # values in all the panel's rows, by the normal spelling of a column or expression


class Place(NamedTuple):
    """An expression by its normal ``spelling``, where it stands ``delay`` periods back and inside no spatial lag."""

    spelling: str
    delay: int


class Alteration(NamedTuple):
    """What differs from the table. All arrays cover the panel's rows.

    Attributes:
        everywhere: Variables that are set wherever they stand.
        replaced: Variables that are set in one place only.
        shifted: What is added to the columns of a spatial lag, in one place.
    """

    everywhere: Settings
    replaced: Mapping[Place, pd.Series] = MappingProxyType({})
    shifted: Mapping[Place, np.ndarray] = MappingProxyType({})


class AlteredEvaluator(Evaluator):
    """Evaluates under an `Alteration`. The same rows are known as before it.

    Attributes:
        lags_met: The rows and values of each outermost spatial lag that it has evaluated.
    """

    def __init__(self, specification: Specification, plain: Evaluator, alteration: Alteration) -> None:
        super().__init__(specification, plain.neighbours)
        self.extends_splines = True
        self.lags_met: dict[Place, list[tuple[np.ndarray, Any]]] = {}
        self._plain = plain
        self._alteration = alteration
        self._delay: int | None = 0  # None inside a spatial lag

    def lacks(self, node: ast.expr) -> list[Lack]:
        return self._plain.lacks(node)

    def values(self, node: ast.expr, rows: np.ndarray) -> Any:
        spelling = self.vocabulary.spelling(node)
        setting = self._alteration.everywhere.get(spelling)
        if self._delay is not None:
            setting = self._alteration.replaced.get(Place(spelling, self._delay), setting)
        return super().values(node, rows) if setting is None else setting.take(rows).reset_index(drop=True)

    @contextlib.contextmanager
    def _delayed_by(self, delay: int | None) -> Iterator[None]:
        before = self._delay
        self._delay = delay
        try:
            yield
        finally:
            self._delay = before

    def _time_lag(self, node: ast.Call, rows: np.ndarray) -> Any:
        with self._delayed_by(None if self._delay is None else self._delay + periods_back(node)):
            return super()._time_lag(node, rows)

    def _spatial_lag(self, node: ast.Call, rows: np.ndarray) -> Any:
        with self._delayed_by(None):
            lagged = super()._spatial_lag(node, rows)
        if self._delay is None:
            return lagged
        place = Place(self.vocabulary.spelling(node), self._delay)
        self.lags_met.setdefault(place, []).append((rows, lagged))
        shift = self._alteration.shifted.get(place)
        return lagged if shift is None else lagged + shift[rows].reshape(lagged.shape)


class Scenarios:
    """Evaluates a fit's design again, on the ``rows`` that have every term.

    Earlier outcomes stay as they were observed. A column with a current outcome holds only what that is multiplied by.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.specification = design.specification
        self.rows = design.complete.rows
        self.plain = Evaluator(self.specification, design.extended.neighbours)
        self.plain.extends_splines = True
        self._encoder = Encoder(self.specification)
        self._index = design.panel.index[self.rows]
        self._estimated = np.searchsorted(self.rows, design.rows)
        reading = self._encoder.reading
        given = [factor for factor in self._encoder.factors if not reading.is_endogenous(factor)]
        self.regressors = [factor for factor in given if not reading.is_dynamic(factor)]
        self._observed = {factor: self._coded(self.plain, factor) for factor in given}

    def evaluator(self, alteration: Alteration) -> AlteredEvaluator:
        """One that applies this alteration."""
        return AlteredEvaluator(self.specification, self.plain, alteration)

    def holding(self, spellings: Collection[str]) -> list[Factor]:
        """The regressors' factors in which any of these variables stands."""
        vocabulary = self.specification.vocabulary
        return [
            factor
            for factor in self.regressors
            if not vocabulary.parts(factor.tree, through_time=True).isdisjoint(spellings)
        ]

    def reading_apart(self, spellings: Collection[str]) -> list[Factor]:
        """The regressors' factors that read a column of these variables other than through one of them."""
        vocabulary = self.specification.vocabulary
        inside: set[str] = set()

        def outside(node: ast.expr) -> set[str]:
            columns = {use.column for use in vocabulary.uses(node)}
            if vocabulary.spelling(node) in spellings:
                inside.update(columns)
                return set()
            return columns if isinstance(node, ast.Name) else set().union(*map(outside, operands(node)))

        read = {factor: outside(factor.tree) for factor in self.regressors}
        return [factor for factor, columns in read.items() if columns & inside]

    def _coded(self, evaluator: Evaluator, factor: Factor) -> Any:
        value = evaluator.values(factor.tree, self.rows)
        return self.specification.coding.coded(value, factor.text, self._index, self._estimated)

    def equations(self, evaluator: Evaluator, changed: Sequence[Factor]) -> tuple[Equation, ...]:
        """The equations, and then the variance models, in which the ``changed`` factors are evaluated anew."""
        values = self._observed | {factor: self._coded(evaluator, factor) for factor in changed}
        return self._encoder.equations(values, self._index)

    def under(self, settings: Settings) -> Design:
        """The design with these settings, and with all rows of its periods in the extended sample."""
        design = replace(self.design, extended=self._extended)
        if not settings:
            return design
        changed = self.equations(self.evaluator(Alteration(settings)), self.holding(settings))
        equations = tuple(equation.take(self._estimated) for equation in changed)
        count = self._encoder.first_variance
        return replace(design, equations=equations[:count], variances=equations[count:])

    @cached_property
    def _extended(self) -> ExtendedSample:
        return self.design.extended.with_all_rows()
