"""Evaluating a formula's factors on a panel, with lags in space and time.

formulaic parses formulas and encodes terms, but the factors are evaluated here: the sample must be settled before
any spatial lag is taken, ``L`` reads rows outside the sample, and a column must not shadow a function of its name.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from spatialpyro.data.cells import looks_numeric
from spatialpyro.data.panel import Panel
from spatialpyro.data.syntax import TIME_LAG, called, key, operands
from spatialpyro.errors import DataError, FormulaError, SpatialError, some, suggestion
from spatialpyro.linalg.operators import Operator
from spatialpyro.weights.core import Weights

# formulaic's lag() shifts by row, across units; L() replaces it.
FUNCTIONS: dict[str, Any] = {name: value for name, value in TRANSFORMS.items() if name not in ("lag", "Q")}
FUNCTIONS |= {"abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "float": float, "int": int, "str": str}
NO_EARLIER_PERIOD = "without the earlier period"


class Evaluator:
    """Evaluates expressions on chosen rows of a panel.

    ``limits`` maps censored outcomes to their limits, at which their infinite values are put. ``state`` holds what
    transforms such as ``center`` learn from the data, so that new data can be treated alike.
    """

    def __init__(
        self,
        panel: Panel,
        weights: Mapping[str, Weights],
        limits: Mapping[str, tuple[float, float]],
        state: dict[str, Any],
    ) -> None:
        self.panel = panel
        self.weights = weights
        self.limits = limits
        self.state = state

    def unusable(self, node: ast.expr) -> Iterator[tuple[np.ndarray, str]]:
        """The rows in which an expression has no value, by cause, found without taking any spatial lag."""
        if isinstance(node, ast.Call) and called(node) == TIME_LAG:
            earlier = self._earlier(node)
            yield earlier < 0, f"{NO_EARLIER_PERIOD} for {key(node)}"
            for rows, cause in self.unusable(node.args[0]):
                yield rows[earlier] & (earlier >= 0), f"{cause} in the earlier period"
        elif any(self._pools_rows(part) for part in ast.walk(node)):
            for child in operands(node):
                yield from self.unusable(child)
        elif names := sorted({part.id for part in _variables(node) if part.id in self.panel.frame.columns}):
            absent = _absent(self.values(node, np.arange(self.panel.nobs), {}))
            if absent.any():
                for name in names:
                    yield absent & self.panel.frame[name].isna().to_numpy(), f"with {name} missing"
                yield absent, f"with {key(node)} not finite"

    def values(self, node: ast.expr, rows: np.ndarray, operators: dict[str, Operator]) -> Any:
        """The expression on ``rows``. ``operators`` holds the weights among those rows; missing ones are added."""
        try:
            with np.errstate(all="ignore"):
                value = self._compute(node, rows, operators)
        except SpatialError:
            raise
        except Exception as error:
            for part in _variables(node):
                if part.id in self.panel.frame.columns:
                    refuse_numbers_as_text(self.panel.frame[part.id], part.id, self.panel.index)
            raise FormulaError(f"Cannot evaluate {key(node)}: {error}") from error
        if key(node) in self.limits and pd.api.types.is_numeric_dtype(value):
            low, high = self.limits[key(node)]
            value = pd.Series(value).replace({-np.inf: low, np.inf: high})
        return value

    def _compute(self, node: ast.expr, rows: np.ndarray, operators: dict[str, Operator]) -> Any:
        name = called(node)
        if isinstance(node, ast.Name):
            return self._lookup(node.id, rows)
        if not isinstance(node, ast.Call) or name is None:
            return self._python(node, rows, operators)
        if name == TIME_LAG:
            return self._time_lag(node, rows)
        if name in self.weights:
            return self._spatial_lag(node, rows, operators)
        if name not in FUNCTIONS:
            known = suggestion(name, [*self.weights, TIME_LAG, *FUNCTIONS])
            hint = "Pass weights to the model." if name == "W" and not self.weights else known
            hint = "Use L(x) for a time lag." if name == "lag" else hint
            raise FormulaError(f"{key(node)} calls {name!r}, which is neither a function nor weights. {hint}")
        arguments = [self.values(argument, rows, operators) for argument in node.args]
        options = {str(option.arg): self.values(option.value, rows, operators) for option in node.keywords}
        if _is_stateful(name):
            options["_state"] = self.state.setdefault(key(node), {})
        return FUNCTIONS[name](*arguments, **options)

    def _lookup(self, name: str, rows: np.ndarray) -> Any:
        if name not in self.panel.frame.columns:
            if name in FUNCTIONS:
                return FUNCTIONS[name]
            raise FormulaError(f"The formula uses {name!r}, which is no column. {suggestion(name, self.panel.frame)}")
        column = self.panel.frame[name].take(rows).reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        column = column.infer_objects()
        if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            return column.astype(float if column.hasnans else column.dtype.numpy_dtype).pipe(_widened)
        return _widened(column)

    def _python(self, node: ast.expr, rows: np.ndarray, operators: dict[str, Operator]) -> Any:
        """Apply Python's own meaning of an operator, attribute or literal to the values of its parts."""
        found: dict[str, Any] = {}

        def stand_in(part: Any) -> Any:
            if isinstance(part, list):
                return [stand_in(item) for item in part]
            if isinstance(part, ast.keyword):
                return ast.keyword(part.arg, stand_in(part.value))
            if not isinstance(part, ast.expr):
                return part
            name = f"part{len(found)}"
            found[name] = self.values(part, rows, operators)
            return ast.Name(name, ast.Load())

        shallow = copy.copy(node)
        for field, part in ast.iter_fields(node):
            setattr(shallow, field, stand_in(part))
        return eval(compile(ast.fix_missing_locations(ast.Expression(shallow)), "<formula>", "eval"), found)

    def _earlier(self, node: ast.Call) -> np.ndarray:
        given = [*node.args[1:], *(option.value for option in node.keywords if option.arg == "k")]
        steps = getattr(given[0], "value", None) if given else 1
        well_formed = node.args and len(given) == len(node.args) - 1 + len(node.keywords) <= 1
        if not well_formed or type(steps) is not int or steps < 1:
            raise FormulaError(f"{key(node)} must have the form L(x) or L(x, k), with a whole k of at least 1.")
        if self.panel.time is None:
            raise FormulaError(f"{key(node)} needs periods. Give the Panel its time= column.")
        return self.panel._earlier(steps)

    def _time_lag(self, node: ast.Call, rows: np.ndarray) -> Any:
        usable = np.ones(self.panel.nobs, dtype=bool)
        for unusable, _ in self.unusable(node.args[0]):
            usable &= ~unusable
        source = np.flatnonzero(usable)
        table = _as_table(self.values(node.args[0], source, {}))
        shifted = table.take(np.searchsorted(source, self._earlier(node)[rows])).reset_index(drop=True)
        return shifted.cat.remove_unused_categories() if _is_categorical(shifted) else shifted

    def _spatial_lag(self, node: ast.Call, rows: np.ndarray, operators: dict[str, Operator]) -> Any:
        name = str(called(node))
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{key(node)} must have the form {name}(x). Lag each variable in a term of its own.")
        if name not in operators:
            operators[name] = self.weights[name]._normalized(self.weights[name]._restricted(self.panel, rows))
        table = _as_table(self.values(node.args[0], rows, operators))
        if isinstance(table, pd.Series) and not pd.api.types.is_numeric_dtype(table):
            refuse_numbers_as_text(table, key(node.args[0]), self.panel.index[rows])
            table = pd.get_dummies(table, drop_first=True).rename(columns=lambda level: f"T.{level}")
        lagged = operators[name].apply_host(table.to_numpy(dtype=float))
        return pd.Series(lagged) if isinstance(table, pd.Series) else pd.DataFrame(lagged, columns=table.columns)

    def _pools_rows(self, node: ast.AST) -> bool:
        """Whether one bad row would spoil the value of others."""
        name = called(node)
        return name is not None and (name in (TIME_LAG, "C") or name in self.weights or _is_stateful(name))


def refuse_numbers_as_text(values: pd.Series, name: str, labels: pd.Index) -> None:
    """Raise if a text column is mostly numbers: it would turn into one dummy per value."""
    if pd.api.types.is_numeric_dtype(values) or _is_categorical(values):
        return
    present = values.notna().to_numpy()
    if present.any() and looks_numeric(values):
        stray = np.flatnonzero(present & pd.to_numeric(values, errors="coerce").isna().to_numpy())
        where = f", because of {some(values.iloc[stray], 3)} in rows {some(labels[stray], 3)}" if len(stray) else ""
        raise DataError(
            f"Column {name!r} holds numbers as text{where}. Convert it (read_table has na_values= and decimal=), "
            f"or write C({name}) if its values are categories."
        )


def _variables(node: ast.expr) -> Iterator[ast.Name]:
    if isinstance(node, ast.Name):
        yield node
    for child in operands(node):
        yield from _variables(child)


def _widened(column: pd.Series) -> pd.Series:
    """Small integer and float types overflow or round in arithmetic."""
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(column.dtype.kind)
    return column if wide is None else column.astype(wide)


def _is_stateful(name: str) -> bool:
    return getattr(FUNCTIONS.get(name), "__is_stateful_transform__", False)


def _is_categorical(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _as_table(value: Any) -> pd.Series | pd.DataFrame:
    """Any factor's value as one column or several."""
    if isinstance(value, FactorValues):
        metadata = value.__formulaic_metadata__
        value = value.__wrapped__
        if metadata.kind.value == "categorical":
            return pd.Series(value).astype("category")
        if metadata.column_names is not None and np.ndim(value) == 2:
            return pd.DataFrame(np.asarray(value), columns=list(metadata.column_names))
    if isinstance(value, dict):
        return pd.DataFrame({name: part for name, part in value.items() if not str(name).startswith("__")})
    return pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)


def _absent(value: Any) -> np.ndarray:
    table = pd.DataFrame(_as_table(value))
    numbers = table.select_dtypes("number").to_numpy(dtype=float)
    return table.isna().to_numpy().any(axis=1) | np.isinf(numbers).any(axis=1)
