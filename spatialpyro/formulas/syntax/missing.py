"""Where an expression is unknown although it evaluates to something, as ``x > 13`` does for a missing x."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.formulas.syntax.parser import called, names_in, operands

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLERS = {"fillna", "nan_to_num", "fmax", "fmin", "combine_first"}
_CHOOSERS = {"where", "mask", "select"}  # their first argument is the condition


def _function(node: ast.AST) -> str | None:
    return getattr(node.func, "attr", called(node)) if isinstance(node, ast.Call) else None


def hidden_gaps(node: ast.expr, columns: Collection[str], evaluate: Callable[[ast.expr], Any], rows: int) -> np.ndarray:
    """A mask of the rows in which a part of the expression is missing, unless the expression fills it on purpose.

    It does so by a function that fills gaps, or by testing that column for them anywhere.
    """
    tested = {
        name
        for part in ast.walk(node)
        if isinstance(part, ast.Call) and _function(part) in _TESTS
        for name in names_in(part)
    }

    def gaps(part: ast.expr) -> np.ndarray:
        found = np.zeros(rows, dtype=bool)
        if not (set(names_in(part)) - tested) & set(columns):
            return found
        children = operands(part)
        if isinstance(part, ast.Name | ast.Call | ast.BinOp):
            value = evaluate(part)
            if np.isscalar(value) or getattr(value, "shape", None) == ():  # a summary such as x.mean()
                return found
            if isinstance(value, pd.Series | np.ndarray | pd.Categorical) and value.shape == (rows,):
                found = np.asarray(pd.isna(value))
        if _function(part) in _FILLERS:
            return found
        if isinstance(part, ast.Call) and _function(part) in _CHOOSERS:
            children = part.args[:1]
        return np.any([found, *map(gaps, children)], axis=0)

    return gaps(node)
