"""Evaluating a formula's factors on a panel, with lags in space and time.

formulaic parses formulas and encodes terms, but the factors are evaluated here: a lag reads rows outside the sample,
a missing value must not spread through a spatial lag, and a column must not shadow a function of its name.
"""

from __future__ import annotations

import ast
import itertools
import numbers
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, FormulaError, SpatialError, some, suggestion
from spatialpyro.formulas.coding import (
    as_outcome,
    as_table,
    encode,
    is_categorical,
    is_marked_categorical,
    refuse_numbers_as_text,
)
from spatialpyro.formulas.observations import limit_values
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import Classes, Specification
from spatialpyro.formulas.syntax.functions import FUNCTIONS, UNIT_SUMMARIES, check_width, is_stateful
from spatialpyro.formulas.syntax.missing import hidden_gaps
from spatialpyro.formulas.syntax.parser import (
    CARET,
    LATENT,
    TIME_LAG,
    Factor,
    Product,
    called,
    key,
    lagged_argument,
    multiplicands,
    operands,
    periods_back,
    with_operands,
)
from spatialpyro.tables.columns import widened

STRANDED = "with no known neighbour"


class Lack(NamedTuple):
    """A mask of the rows in which an expression has no value, and why. ``is_expected`` ones need no warning."""

    rows: np.ndarray
    cause: str
    is_expected: bool = False


class Evaluator:
    """Evaluates the expressions of a specification on chosen rows of a panel, which are positions in its frame."""

    def __init__(self, specification: Specification, neighbours: Neighbours) -> None:
        self.panel = neighbours.panel
        self.neighbours = neighbours
        self.vocabulary = specification.vocabulary
        self.coding = specification.coding
        self.lags_use_all_rows = specification.neighbours == "all"
        outcomes = [equation.parsed.outcome for equation in specification.equations]
        self._limits = {
            self.vocabulary.spelling(outcome.tree): specification.limits[outcome.text]
            for outcome in outcomes
            if outcome is not None and outcome.text in specification.limits
        }
        self._categories = {
            outcome.tree.id: specification.classes[outcome.text].labels
            for outcome in outcomes
            if outcome is not None
            and isinstance(outcome.tree, ast.Name)
            and specification.classes.get(outcome.text, Classes()).is_coded
        }
        self._lacks: dict[str, list[Lack]] = {}
        self._is_probing = False
        self._formulas = specification.formulas
        self._outcomes = [outcome for outcome in outcomes if outcome is not None]
        self.extends_splines = False  # beyond their outer knots, where formulaic refuses

    def outcomes(self) -> np.ndarray:
        """(panel rows, G): the outcomes, with NaN where the table lacks them."""
        found = np.full((self.panel.nobs, len(self._outcomes)), np.nan)
        for g, outcome in enumerate(self._outcomes):
            if all(use.column in self.panel.frame.columns for use in self.vocabulary.uses(outcome.tree)):
                rows = np.flatnonzero(self.known(outcome.tree))
                if len(rows):
                    found[rows, g] = as_outcome(self.values(outcome.tree, rows), outcome.text)
        return found

    def lacks(self, node: ast.expr) -> list[Lack]:
        """The rows in which an expression has no value, by cause."""
        label = ast.dump(node)
        if label not in self._lacks:
            self._lacks[label] = [lack for lack in self._find_lacks(node) if lack.rows.any()]
        return self._lacks[label]

    def known(self, node: ast.expr) -> np.ndarray:
        """A mask of the rows in which an expression has a value."""
        known = np.ones(self.panel.nobs, dtype=bool)
        for lack in self.lacks(node):
            known &= ~lack.rows
        return known

    def _find_lacks(self, node: ast.expr) -> Iterator[Lack]:
        name = called(node)
        if isinstance(node, ast.Call) and name == TIME_LAG:
            earlier = self._earlier(node)
            which = "earlier" if periods_back(node) > 0 else "later"
            yield Lack(earlier < 0, f"without the {which} period for {key(node)}", is_expected=True)
            for lack in self.lacks(node.args[0]):
                yield Lack(lack.rows[earlier] & (earlier >= 0), f"{lack.cause} in the {which} period", lack.is_expected)
        elif isinstance(node, ast.Call) and name in self.vocabulary.matrices:
            inner = lagged_argument(node)
            yield from self._before_lag_lacks(inner)
            if self.lags_use_all_rows:
                stranded = self.neighbours.stranded(str(name), self.known_before_lag(inner))
                yield Lack(stranded, f"{STRANDED} for {key(node)}")
        elif self._is_in_table(node):
            yield Lack(self.panel.frame[key(node)].isna().to_numpy(), f"with {key(node)} unknown")
        elif isinstance(node, ast.Call) and self.vocabulary.reading(node):
            yield from self.lacks(node.args[0])
        elif any(self._pools_rows(part) for part in ast.walk(node)):
            for child in operands(node):
                yield from self.lacks(child)
        elif columns := sorted(use.column for use in self.vocabulary.uses(node)):
            absent = _absent(self._probe(node))
            if not isinstance(node, ast.Name):
                absent = absent | hidden_gaps(node, columns, self._probe, self.panel.nobs)
            if absent.any():
                for column in columns:
                    yield Lack(absent & self.panel.frame[column].isna().to_numpy(), f"with {column} missing")
                yield Lack(absent, f"with {key(node)} not finite")

    def _is_in_table(self, node: ast.expr) -> bool:
        """Whether it is an outcome's y*, of which the table has an estimate. Otherwise the record stands in."""
        return self.vocabulary.reading(node) == LATENT and key(node) in self.panel.frame.columns

    def _before_lag_lacks(self, inner: ast.expr) -> list[Lack]:
        """A product is taken factor by factor, since some may be categories."""
        return [lack for part in multiplicands(inner) for lack in self.lacks(part)]

    def known_before_lag(self, inner: ast.expr) -> np.ndarray:
        """`known`, for a term that may be a product of categories."""
        return np.all([self.known(part) for part in multiplicands(inner)], axis=0)

    def _probe(self, node: ast.expr) -> Any:
        """The expression on all rows. Nothing is learnt from them, since the sample is not yet settled."""
        self._is_probing = True
        try:
            return self.values(node, np.arange(self.panel.nobs))
        finally:
            self._is_probing = False

    def _pools_rows(self, node: ast.AST) -> bool:
        """Whether one bad row would spoil the value of others."""
        name = called(node)
        return name in (TIME_LAG, LATENT, "C") or name in self.vocabulary.matrices or is_stateful(name)

    def values(self, node: ast.expr, rows: np.ndarray) -> Any:
        """The expression on ``rows``, in all of which it is `known`."""
        if key(node) in self.coding.constants:
            return self.coding.constants[key(node)]
        try:
            with np.errstate(all="ignore"):
                value = self._compute(node, rows)
        except SpatialError:
            raise
        except Exception as error:
            for column in sorted(use.column for use in self.vocabulary.uses(node)):
                refuse_numbers_as_text(self.panel.frame[column], column, self.panel.index)
            reason = CARET if isinstance(getattr(node, "op", None), ast.BitXor) else error
            raise FormulaError(f"Cannot evaluate {key(node)}: {reason}") from error
        if isinstance(value, numbers.Real) and not self._is_probing and self.vocabulary.uses(node):
            self.coding.constants[key(node)] = float(value)
        limits = self._limits.get(self.vocabulary.spelling(node)) if self._limits else None
        if limits is not None and pd.api.types.is_numeric_dtype(value):
            value = self._onto_limits(
                node, np.asarray(value, dtype=float), [side[rows] for side in limit_values(self.panel, limits)]
            )
        return value

    def _onto_limits(self, node: ast.expr, outcome: np.ndarray, limits: list[np.ndarray]) -> pd.Series:
        """Put on a limit the infinite values beyond it, and those that single precision cannot tell from it."""
        dtypes = [self.panel.frame[use.column].dtype for use in self.vocabulary.uses(node)]
        is_single = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
        for limit, beyond in zip(limits, (-np.inf, np.inf), strict=True):
            finite = np.where(np.isfinite(limit), limit, np.nan)
            size = np.abs(finite) if isinstance(node, ast.Name) else np.maximum(np.abs(finite), 1.0) * (finite != 0)
            is_near = np.abs(outcome - finite) <= is_single * np.finfo(np.float32).eps * size
            outcome = np.where(is_near | (outcome == finite.astype(np.float32)) | (outcome == beyond), limit, outcome)
        return pd.Series(outcome)

    def _compute(self, node: ast.expr, rows: np.ndarray) -> Any:
        name = called(node)
        if isinstance(node, ast.Name):
            return self._lookup(node.id, rows)
        if not isinstance(node, ast.Call) or name is None:
            return self._python(node, rows)
        if name == TIME_LAG:
            return self._time_lag(node, rows)
        if name in self.vocabulary.matrices:
            return self._spatial_lag(node, rows)
        if self._is_in_table(node):
            return self.panel.frame[key(node)].take(rows).reset_index(drop=True)
        if self.vocabulary.reading(node):
            return as_table(self.values(node.args[0], rows)).astype(float)
        if name in UNIT_SUMMARIES:
            raise FormulaError(
                f"{key(node)} must be a whole factor of a term. Put any other function inside it, as in {name}(W(x)). "
                f"x + {name}(x) is the same model as one with their difference."
            )
        if name not in FUNCTIONS:
            raise FormulaError(
                f"{key(node)} calls {name!r}, which is neither a function nor weights. {self._hint(name)}"
            )
        arguments = [self.values(argument, rows) for argument in node.args]
        options = {str(option.arg): self.values(option.value, rows) for option in node.keywords}
        if is_stateful(name):
            options["_state"] = self.coding.transforms.setdefault(key(node), {})
        check_width(name, arguments, options)
        if name == "bs" and self.extends_splines and options.get("extrapolation", "raise") == "raise":
            options["extrapolation"] = "extend"
        return FUNCTIONS[name](*arguments, **options)

    def _hint(self, function: str) -> str:
        if function == "lag":
            return "Use L(x) for a time lag."
        if function == "W" and not self.vocabulary.matrices:
            return "Pass weights to the model."
        return suggestion(function, [*sorted(self.vocabulary.matrices), TIME_LAG, *FUNCTIONS])

    def _lookup(self, name: str, rows: np.ndarray) -> Any:
        if name not in self.vocabulary.columns and name in FUNCTIONS:
            return FUNCTIONS[name]
        if name not in self.panel.frame.columns:
            raise FormulaError(f"The formula uses {name!r}, which is no column. {suggestion(name, self.panel.frame)}")
        column = self.panel._column(name).take(rows).reset_index(drop=True)
        if name in self._categories:
            return _class_numbers(name, column, self._categories[name])
        if is_categorical(column):
            return column.cat.remove_unused_categories()
        column = column.infer_objects()
        if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            column = column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        return widened(column)

    def _python(self, node: ast.expr, rows: np.ndarray) -> Any:
        """Apply Python's own meaning of an operator, attribute or literal to the values of its parts."""
        parts: dict[str, Any] = {}

        def stand_in(part: ast.expr) -> ast.expr:
            name = f"part{len(parts)}"
            parts[name] = self.values(part, rows)
            return ast.Name(name, ast.Load())

        shallow = ast.fix_missing_locations(ast.Expression(with_operands(node, stand_in)))
        return eval(compile(shallow, "<formula>", "eval"), parts)

    def earlier(self, periods: int, term: str) -> np.ndarray:
        """For each row, its unit's row so many periods before, or −1."""
        if self.panel.time is None:
            raise FormulaError(f"{term} needs periods. Give the Panel its time= column.")
        return self.panel._earlier(periods)

    def _earlier(self, node: ast.Call) -> np.ndarray:
        return self.earlier(periods_back(node), key(node))

    def _time_lag(self, node: ast.Call, rows: np.ndarray) -> Any:
        source = np.flatnonzero(self.known(node.args[0]))
        table = as_table(self.values(node.args[0], source))
        shifted = table.take(np.searchsorted(source, self._earlier(node)[rows])).reset_index(drop=True)
        return shifted.cat.remove_unused_categories() if is_categorical(shifted) else shifted

    def lag_source(self, node: ast.Call, rows: np.ndarray) -> np.ndarray:
        """The rows that enter a spatial lag on ``rows``."""
        if not self.lags_use_all_rows:
            return rows
        return np.flatnonzero(self.known_before_lag(lagged_argument(node)) & self.neighbours.in_periods_of(rows))

    def before_lag(self, node: ast.Call, source: np.ndarray) -> pd.Series | pd.DataFrame:
        """What a spatial lag averages: the columns that its argument would have as a term of the formula."""
        inner = lagged_argument(node)
        factors = {Factor(self.vocabulary.spelling(part), is_name=False): part for part in multiplicands(inner)}
        if (
            len(factors) == 1
            or len(factors) < len(multiplicands(inner))
            or not all(map(self.vocabulary.uses, factors.values()))
        ):
            factors = {Factor(self.vocabulary.spelling(inner), is_name=False): inner}
        index = self.panel.index[source]
        values = {}
        for factor, part in factors.items():
            name = key(node) if len(factors) == 1 else f"{key(node)}: {key(part)}"
            values[factor] = self.coding.coded_for_lag(self.values(part, source), name, key(part), index)
        if all(isinstance(value, pd.Series) and not is_marked_categorical(value) for value in values.values()):
            return as_table(self.values(inner, source)) if len(factors) > 1 else as_table(*values.values())
        if len(factors) == 1 and not is_marked_categorical(*values.values()):
            return as_table(*values.values())

        # Whether a category keeps its base level depends on which of the term's margins the formula has.
        margins = [subset for count in range(len(factors)) for subset in itertools.combinations(factors, count)]
        terms = [
            Product(subset) for subset in margins if not subset or {factor.text for factor in subset} in self._terms
        ]
        encoded = encode([*terms, Product(tuple(factors))], values, len(source))
        own = {j: parts for j, (number, parts) in enumerate(encoded.origins) if number == len(terms)}
        names = ["".join(filter(None, parts))[1:-1] for parts in own.values()]
        return pd.DataFrame(encoded.values[:, list(own)], columns=names)

    @cached_property
    def _terms(self) -> list[set[str]]:
        """The factors of each term of the formulas, with a spatial lag standing for its argument."""
        found = []
        for term in (term for formula in self._formulas for term in formula.parsed.terms):
            parts = [factor.tree for factor in term.factors]
            if len(parts) == 1 and isinstance(parts[0], ast.Call) and called(parts[0]) in self.vocabulary.matrices:
                parts = multiplicands(lagged_argument(parts[0]))
            found.append(set(map(self.vocabulary.spelling, parts)))
        return found

    def _spatial_lag(self, node: ast.Call, rows: np.ndarray) -> Any:
        source = self.lag_source(node, rows)
        table = self.before_lag(node, source)
        operator = self.neighbours.operator(str(called(node)), source)
        lagged = operator.apply_host(table.to_numpy(dtype=float))[np.searchsorted(source, rows)]
        return pd.Series(lagged) if isinstance(table, pd.Series) else pd.DataFrame(lagged, columns=table.columns)


def _absent(value: Any) -> np.ndarray:
    table = pd.DataFrame(as_table(value))
    numeric = table.select_dtypes("number").to_numpy(dtype=float)
    return table.isna().to_numpy().any(axis=1) | np.isinf(numeric).any(axis=1)


def _class_numbers(name: str, column: pd.Series, labels: tuple[str, ...]) -> pd.Series:
    """A categorical outcome as 0, 1, 2, …"""
    codes = pd.Series(pd.Index(labels).get_indexer(column.astype(object).map(str)), dtype=float).mask(column.isna())
    if (codes < 0).any():
        raise DataError(
            f"{name} has the classes {some(labels)}, and not {some(column[codes < 0].unique())}. Recode those rows."
        )
    return codes


class FillingEvaluator(Evaluator):
    """For this period's outcomes and their spatial lags, in a system.

    Each outcome counts as known in the rows that ``enters_lags`` marks, and its mean stands in where it is missing
    there.
    """

    def __init__(
        self, specification: Specification, neighbours: Neighbours, outcomes: np.ndarray, enters_lags: np.ndarray
    ) -> None:
        super().__init__(specification, neighbours)
        self._numbers = {self.vocabulary.spelling(outcome.tree): g for g, outcome in enumerate(self._outcomes)}
        self._filled = np.where(np.isnan(outcomes), np.nanmean(outcomes, axis=0), outcomes)
        self._enters_lags = enters_lags

    def lacks(self, node: ast.expr) -> list[Lack]:
        number = self._numbers.get(self.vocabulary.spelling(node))
        return (
            super().lacks(node)
            if number is None
            else [Lack(~self._enters_lags[:, number], f"with {key(node)} missing")]
        )

    def values(self, node: ast.expr, rows: np.ndarray) -> Any:
        number = self._numbers.get(self.vocabulary.spelling(node))
        return super().values(node, rows) if number is None else pd.Series(self._filled[rows, number])
