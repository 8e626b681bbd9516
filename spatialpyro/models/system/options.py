"""Reading the options that say how a system's outcomes are observed, and what its errors are like."""

from __future__ import annotations

import ast
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, FormulaError, OptionError, some, suggestion
from spatialpyro.formulas.coding import is_categorical
from spatialpyro.formulas.specification import Classes, Limit
from spatialpyro.formulas.syntax.names import spelled_as
from spatialpyro.formulas.syntax.parser import Factor, Parsed, Product, parse
from spatialpyro.inference.mcmc.chain import LEAST_DF
from spatialpyro.options import as_list
from spatialpyro.tables.panel import Panel


@dataclass(frozen=True)
class Kinds:
    """The options by the outcomes' own names. Classes of numbers are empty until the sample is known."""

    limits: dict[str, tuple[Limit, Limit]]
    classes: dict[str, Classes]
    binary: list[str]
    intervals: dict[str, tuple[str, str]]
    errors: dict[str, str]
    counts: dict[str, str | None]


class OptionReader:
    """Reads options that name these outcomes."""

    def __init__(self, outcomes: Sequence[Factor], panel: Panel) -> None:
        self.factors = {outcome.text: outcome for outcome in outcomes}
        self.panel = panel
        if len(self.factors) < len(outcomes):
            names = [outcome.text for outcome in outcomes]
            raise FormulaError(f"Each outcome needs one equation, but the outcomes are {some(names)}.")

    def kinds(
        self, censored: Any, binary: Any, ordered: Any, intervals: Any, error: Any, counts: Any, exposure: Any
    ) -> Kinds:
        """From the options of `SpatialSystem`."""
        limits = {
            name: _limits(name, pair) for name, pair in self._by_outcome("censored", censored, "(0, None)").items()
        }
        bounds = {
            name: self._bounds(name, pair)
            for name, pair in self._by_outcome("intervals", intervals, "('low', 'high')").items()
        }
        two, more = (
            [self._outcome(option, name) for name in as_list(names)]
            for option, names in (("binary", binary), ("ordered", ordered))
        )
        exposures = self._exposures(counts, exposure)
        named = [*limits, *bounds, *two, *more, *exposures]
        if twice := [name for name in self.factors if named.count(name) > 1]:
            raise OptionError(
                f"{some(twice)} may stand in only one of censored, intervals, binary, ordered and counts."
            )
        classes = {name: self._categories(name, name in two) for name in (*two, *more)}
        return Kinds(limits, classes, two, bounds, self._errors(error), exposures)

    def _exposures(self, counts: Any, exposure: Any) -> dict[str, str | None]:
        names = [self._outcome("counts", name) for name in as_list(counts)]
        given = (
            self._by_outcome("exposure", exposure, "'population'")
            if isinstance(exposure, Mapping)
            else dict.fromkeys(names, exposure)
        )
        if (exposure is not None and not names) or not set(given) <= set(names):
            raise OptionError("exposure= belongs to counts. Name its outcomes in counts= too.")
        for column in given.values():
            if not (column is None or isinstance(column, str)):
                raise OptionError("exposure takes the name of a column, such as 'population', or a dict of those.")
        return {name: given.get(name) for name in names}

    def variances(self, variance: Any) -> dict[str, Parsed]:
        """The terms of each log variance, in the order of the equations. Each has the constant, for its coding."""
        given = (
            self._by_outcome("variance", variance, "'log(size)'")
            if isinstance(variance, Mapping)
            else dict.fromkeys(self.factors, variance)
        )
        found = {}
        for name in (name for name in self.factors if given.get(name) is not None):
            if not isinstance(given[name], str):
                raise OptionError(f"variance takes terms such as 'log(size) + C(sector)', not {given[name]!r}.")
            parsed = parse(given[name], has_outcome=False)
            terms = [term for term in parsed.terms if term.factors]
            if not terms:
                raise OptionError(f"variance={given[name]!r} has no term. Name a column, or leave the option out.")
            found[name] = replace(parsed, terms=(Product(()), *terms))
        return found

    def serial(self, serial: Any) -> tuple[str, ...]:
        """The outcomes whose errors persist."""
        if isinstance(serial, bool | np.bool_):
            return tuple(self.factors) if serial else ()
        named = [self._outcome("serial", name) for name in as_list(serial)]
        return tuple(name for name in self.factors if name in named)

    def _outcome(self, option: str, name: str) -> str:
        outcome = spelled_as(name, self.factors)
        if outcome is None:
            raise OptionError(f"{option} names {name!r}, which is no outcome. {suggestion(name, self.factors)}")
        return outcome

    def _by_outcome(self, option: str, given: Any, example: str) -> dict[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise OptionError(f"{option} must be a dict by outcome, such as {{'exports': {example}}}.")
        return {self._outcome(option, name): value for name, value in (given or {}).items()}

    def _bounds(self, name: str, pair: Any) -> tuple[str, str]:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not all(isinstance(column, str) for column in pair):
            raise OptionError(f"The interval of {name!r} must name two columns, as ('low', 'high'), and not {pair!r}.")
        if not isinstance(self.factors[name].tree, ast.Name):
            raise FormulaError(
                f"An interval-coded outcome is a plain name, and not {name}. Transform its bounds instead."
            )
        return pair[0], pair[1]

    def _categories(self, name: str, is_binary: bool) -> Classes:
        tree = self.factors[name].tree
        column = self.panel.frame.get(tree.id) if isinstance(tree, ast.Name) else None
        if column is None or pd.api.types.is_numeric_dtype(column.infer_objects()):
            return Classes()
        if pd.api.types.infer_dtype(column) == "boolean":
            return Classes(("False", "True"), (0.0, 1.0), is_coded=True)
        if not is_categorical(column) or not (is_binary or column.cat.ordered):
            raise DataError(
                f"The classes of {name} have no order: {some(column.dropna().unique())}. Use numbers, or "
                "pd.Categorical(values, categories=[lowest, …, highest], ordered=True)."
            )
        labels = tuple(map(str, column.cat.categories))
        return Classes(labels, tuple(map(float, range(len(labels)))), is_coded=True)

    def _errors(self, error: Any) -> dict[str, str]:
        by_outcome = (
            self._by_outcome("error", error, "'W'")
            if isinstance(error, Mapping)
            else dict.fromkeys(self.factors, error)
        )
        matrices = {name: as_list(matrix) for name, matrix in by_outcome.items()}
        if any(len(names) > 1 for names in matrices.values()):
            raise OptionError(
                "An equation's spatial error has one matrix. Pass its name, or a dict of names by outcome; "
                "SpatialRegression takes several."
            )
        return {name: names[0] for name, names in matrices.items() if names}


def _limits(name: str, pair: Any) -> tuple[Limit, Limit]:
    is_pair = hasattr(pair, "__len__") and len(pair) == 2 and not isinstance(pair, str)
    if not is_pair or not all(limit is None or isinstance(limit, numbers.Real | str) for limit in pair):
        raise OptionError(
            f"The limits of {name!r} must be (low, high), each a number, a column's name or None, and not {pair!r}."
        )
    low, high = (
        absent if limit is None else limit if isinstance(limit, str) else float(limit)
        for limit, absent in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if isinstance(low, float) and isinstance(high, float) and not low < high:
        raise OptionError(f"The lower limit of {name!r} must be below its upper limit, but they are {pair!r}.")
    return low, high


def read_student(student: Any) -> float | None:
    """The degrees of freedom: infinite for normal errors, and None if they are to be estimated."""
    if isinstance(student, bool | np.bool_) or student is None:
        return None if student else math.inf
    if not isinstance(student, numbers.Real) or not float(student) > LEAST_DF:
        raise OptionError(
            f"student takes True, or degrees of freedom above 2 so that there is a variance, not {student!r}."
        )
    return float(student)
