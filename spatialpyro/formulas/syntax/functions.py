"""The functions that a formula may call, and the narrower list for a formula that comes from a file."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from spatialpyro.errors import FormulaError
from spatialpyro.formulas.syntax.parser import LATENT, OBSERVED, TIME_LAG, called, key, names_in, operands

# formulaic's lag() shifts by row, across units; L() replaces it.
FUNCTIONS: dict[str, Any] = {name: value for name, value in TRANSFORMS.items() if name not in ("lag", "Q")}
FUNCTIONS |= {"abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "float": float, "int": int, "str": str}
UNIT_SUMMARIES = ("initial", "unit_mean")  # they stand only as whole factors, and become columns
_BASES = ("bs", "cc", "cr", "cs", "poly")
_MOST_COLUMNS = 500

# The attributes that a stored formula may take of a module, and of any other value. None reaches a file or runs text.
_MODULE_MEMBERS = {
    "np": """
        abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh digitize divide e exp
        exp2 expm1 floor fmax fmin hypot inf isfinite isin isnan log log10 log1p log2 logical_and logical_not
        logical_or max maximum mean median min minimum multiply nan nan_to_num pi power round select sign sin sinh sqrt
        square std tan tanh where
    """,
    "contr": "SAS custom diff helmert poly sum treatment",
}
_VALUE_MEMBERS = """
    abs astype between clip day dayofweek dt endswith eq fillna ge gt isin isna isnull le lower lt mask max mean median
    min month ne notna notnull quantile quarter replace round startswith std str strip upper where year
"""
_PLAIN_NODES = (
    ast.BinOp,
    ast.BoolOp,
    ast.Call,
    ast.Compare,
    ast.Constant,
    ast.Dict,
    ast.List,
    ast.Slice,
    ast.Subscript,
    ast.Tuple,
    ast.UnaryOp,
)


def is_stateful(name: str | None) -> bool:
    """Whether the function learns something from the sample, as ``center`` learns its mean."""
    return getattr(FUNCTIONS.get(name or ""), "__is_stateful_transform__", False)


def check_width(name: str | None, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Raise if a spline or a polynomial asks for absurdly many columns."""
    counts = [*arguments[1:2], options.get("df"), options.get("degree")] if name in _BASES else []
    if any(isinstance(count, int) and count > _MOST_COLUMNS for count in counts):
        raise FormulaError(f"{name}() may have at most {_MOST_COLUMNS} columns. Lower its df or its degree.")


def forbidden_part(node: ast.expr, columns: Collection[str], matrices: Collection[str]) -> str | None:
    """The first part of an expression that a stored formula may not have; None if it keeps to the list."""
    if isinstance(node, ast.Name):
        is_value = node.id in columns or (node.id in FUNCTIONS and node.id not in _MODULE_MEMBERS)
        return None if is_value else node.id
    if isinstance(node, ast.Attribute):
        owner = node.value
        if isinstance(owner, ast.Name) and owner.id in _MODULE_MEMBERS and owner.id not in columns:
            return None if node.attr in _MODULE_MEMBERS[owner.id].split() else key(node)
        if node.attr not in _VALUE_MEMBERS.split():
            return key(node)
    elif not isinstance(node, _PLAIN_NODES) or _may_explode(node, columns):
        return key(node)
    if called(node) not in (None, TIME_LAG, OBSERVED, LATENT, *matrices, *FUNCTIONS):
        return called(node)
    for child in operands(node):
        if found := forbidden_part(child, columns, matrices):
            return found
    return None


def _may_explode(node: ast.expr, columns: Collection[str]) -> bool:
    """Whether arithmetic on literals alone could exhaust the machine, as ``9 ** 9 ** 9`` or ``[0] * n`` would."""
    if not isinstance(node, ast.BinOp):
        return False
    sides = [node.left, node.right]
    if not isinstance(node.op, ast.Add):
        for side in sides:
            if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", None), str | bytes):
                return True
    if not isinstance(node.op, ast.Pow | ast.LShift) or any(name in columns for name in names_in(node)):
        return False
    numbers = [getattr(side.operand if isinstance(side, ast.UnaryOp) else side, "value", None) for side in sides]
    return not all(isinstance(number, int | float) and number <= 1000 for number in numbers)
