"""The changes whose effects a user can ask for: a small one in a number, or a switch between two values."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, UnavailableError, some, suggestion, warn
from spatialpyro.formulas.coding import as_table
from spatialpyro.formulas.derivatives.scenario import Scenarios
from spatialpyro.formulas.syntax.parser import TIME_LAG, Factor, called, names_in, parse_term
from spatialpyro.options import as_list

Variables = str | Sequence[str] | Mapping[str, tuple[Any, Any] | None] | None


@dataclass(frozen=True, eq=False)
class Change:
    """A change in a column or an expression, which has these ``values`` in the panel's rows.

    ``ends`` holds its values before and after a switch; None asks for the derivative.
    """

    name: str
    spelling: str
    values: pd.Series
    ends: tuple[pd.Series, pd.Series] | None = None
    is_of_category: bool = False


class Variable:
    """A column of the table, or an expression such as ``log(x)``, that stands in a model's regressors."""

    def __init__(self, scenarios: Scenarios, text: str) -> None:
        vocabulary = scenarios.specification.vocabulary
        self.scenarios = scenarios
        self.name = text
        self.node = _expression(text, vocabulary.columns)
        self.spelling = "" if self.node is None else vocabulary.spelling(self.node)
        self.factors = scenarios.holding([self.spelling])
        if self.node is None or not self.factors or not vocabulary.uses(self.node):
            raise OptionError(
                f"{text!r} is in no regressor of the model. {suggestion(text, regressor_columns(scenarios))}"
            )
        if any(use.periods or use.is_spatial for use in vocabulary.uses(self.node)):
            raise OptionError(f"{text!r} is a lag. Name its column, whose effect runs through all its lags.")
        self.columns = {use.column for use in vocabulary.uses(self.node)}
        rows = np.flatnonzero(scenarios.plain.known(self.node))
        values = as_table(scenarios.plain.values(self.node, rows))
        if not isinstance(values, pd.Series):
            raise OptionError(f"{text!r} has several columns. Name the column of the table that it is made from.")
        self._known = values.set_axis(rows)

    @cached_property
    def values(self) -> pd.Series:
        """In all the panel's rows. A row that lacks it, and so is never read, repeats the first that has it."""
        positions = self._known.index.get_indexer(np.arange(self.scenarios.design.panel.nobs))
        return self._known.take(positions.clip(0)).reset_index(drop=True)

    @cached_property
    def _in_sample(self) -> pd.Series:
        """Its values in the sample's rows or, if it enters only through time lags, wherever it is known."""
        own = self._known[self._known.index.isin(self.scenarios.design.rows)]
        return own if len(own) else self._known

    @cached_property
    def _coded_factors(self) -> list[Factor]:
        """The categorical factors that are this variable itself, or a time lag of it."""
        specification = self.scenarios.specification
        return [
            factor for factor in self.factors if specification.is_categorical(factor) and self._is_itself(factor.tree)
        ]

    def _is_itself(self, node: ast.expr) -> bool:
        while isinstance(node, ast.Call) and called(node) in ("C", TIME_LAG):
            node = node.args[0]
        return self.scenarios.specification.vocabulary.spelling(node) == self.spelling

    @cached_property
    def is_category(self) -> bool:
        """Whether it is text, or the formula codes its values as levels."""
        calls = [node for factor in self.factors for node in ast.walk(factor.tree) if called(node) == "C"]
        is_number = pd.api.types.is_numeric_dtype(self._known)
        return not is_number or any(map(self._is_itself, calls))  # type: ignore[arg-type]

    def set_to(self, value: Any) -> pd.Series:
        """This value in all rows."""
        if self.is_category and not self._known.isin([value]).any():
            raise OptionError(f"{self.name} never has the value {value!r}. It has {some(self._known.unique())}.")
        if not self.is_category and not isinstance(value, numbers.Real | np.bool_):
            raise OptionError(f"{self.name} holds numbers, so it cannot be set to {value!r}.")
        if self.is_category or pd.api.types.is_bool_dtype(self._known):
            return pd.Series(value, self.values.index).astype(self.values.dtype)
        if not self._known.min() <= value <= self._known.max():
            limits = f"{self._known.min():g} to {self._known.max():g}"
            warn(f"{self.name} runs from {limits} in the data, so its value of {value:g} is an extrapolation.")
        return pd.Series(value, self.values.index)

    def derivative(self) -> Change:
        """A small change."""
        if self.is_category:
            raise OptionError(f"{self.name} is a category, and has no derivative. Use marginal_effects().")
        return Change(self.name, self.spelling, self.values.astype(float))

    def switch(self, name: str, before: Any, after: Any) -> Change:
        """From one value to another."""
        return Change(name, self.spelling, self.values, (self.set_to(before), self.set_to(after)), self.is_category)

    def changes(self) -> list[Change]:
        """Each level of a category against its base, a switch from 0 to 1, or else the derivative."""
        if self.is_category:
            levels = self._levels()
            base = self._base(levels)
            return [self.switch(f"{self.name}[T.{level}]", base, level) for level in levels if level != base]
        if self._known.isin([0, 1]).all():
            return [self.switch(self.name, 0, 1)]
        return [self.derivative()]

    def _levels(self) -> pd.Index:
        for factor in self._coded_factors:
            return self.scenarios.specification.coding.levels[factor.text]
        return self._in_sample.astype("category").cat.remove_unused_categories().cat.categories

    def _base(self, levels: pd.Index) -> Any:
        """The one level without a dummy, if the coding has such a level; otherwise the first."""
        for factor in self._coded_factors:
            columns = [column for column in self.scenarios.specification.columns if factor in column.term.factors]
            parts = {column.parts[column.term.factors.index(factor)] for column in columns}
            without = [level for level in levels if f"[T.{level}]" not in parts]
            if len(without) == 1:
                return without[0]
        return levels[0]


def _expression(text: object, columns: Collection[str]) -> ast.expr | None:
    if text in columns:
        return ast.Name(str(text), ast.Load())
    term = parse_term(text)
    return term.factors[0].tree if term is not None and len(term.factors) == 1 else None


def regressor_columns(scenarios: Scenarios) -> list[str]:
    """The columns of the table that stand in some regressor with a coefficient, in the order of the formulas."""
    specification = scenarios.specification
    columns = (*specification.columns, *specification.variance_columns)
    factors = [factor for column in columns if not specification.is_control(column) for factor in column.term.factors]
    names = [name for factor in factors if factor in scenarios.regressors for name in names_in(factor.tree)]
    return [name for name in dict.fromkeys(names) if name in specification.vocabulary.columns]


def requested_changes(scenarios: Scenarios, variables: Variables) -> list[Change]:
    """What ``variables`` asks for. By default that is every column, but not the dummies of units and periods."""
    if variables is None:
        panel = scenarios.design.panel
        found = [Variable(scenarios, name) for name in regressor_columns(scenarios)]
        kept = [one for one in found if not (one.is_category and one.name in (panel.unit, panel.time))]
        if not kept:
            raise UnavailableError(
                "The model has no regressors but effects of units or periods. Name those as variables."
            )
        return [change for variable in kept for change in variable.changes()]
    wanted = variables if isinstance(variables, Mapping) else dict.fromkeys(as_list(variables))
    if not wanted:
        raise OptionError("variables is empty. Name some columns, or leave it out for all of them.")
    changes = []
    for text, ends in wanted.items():
        variable = Variable(scenarios, text)
        if ends is None:
            changes += variable.changes()
        elif isinstance(ends, tuple | list) and len(ends) == 2:
            changes.append(variable.switch(f"{text}[{ends[0]} to {ends[1]}]", *ends))
        else:
            raise OptionError(f"A change in {text!r} is a pair of values, before and after, not {ends!r}.")
    return changes
