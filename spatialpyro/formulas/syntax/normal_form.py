"""What an expression means, whatever its spelling: its lags in a normal form, and the columns that it uses.

In the normal form ``I(...)`` is gone, ``np.log`` is ``log``, products are sorted, and time lags stand as far out as
they can. So ``log(L(y))`` is ``L(log(y))``, and ``L(b):L(a)`` is ``L(a * b)``. A time lag does not pass a spatial one,
since ``L(W(x))`` takes the earlier period's neighbours and ``W(L(x))`` this period's.
"""

from __future__ import annotations

import ast
import itertools
from dataclasses import dataclass
from typing import NamedTuple

from spatialpyro.formulas.syntax.functions import FUNCTIONS, is_stateful
from spatialpyro.formulas.syntax.parser import (
    LATENT,
    OBSERVED,
    TIME_LAG,
    Product,
    called,
    joined_by,
    key,
    lagged_argument,
    multiplicands,
    operands,
    periods_back,
    with_operands,
)


class Lag(NamedTuple):
    """A spatial lag by ``matrix`` or, without one, a time lag of ``periods``."""

    matrix: str | None
    periods: int = 0


class Use(NamedTuple):
    """One way in which a column enters an expression: how many periods back, whether from the neighbours, and
    whether through ``observed``."""

    column: str
    periods: int = 0
    is_spatial: bool = False
    is_observed: bool = False


class NormalForm(NamedTuple):
    """``lags``, outermost first, of a ``core`` that does not begin with one."""

    lags: tuple[Lag, ...]
    core: str

    @property
    def matrices(self) -> tuple[str, ...]:
        """The spatial lags that stand outside any time lag."""
        leading = itertools.takewhile(lambda lag: lag.matrix is not None, self.lags)
        return tuple(str(lag.matrix) for lag in leading)

    def unlagged_in_space(self) -> NormalForm:
        """The form without its `matrices`."""
        return NormalForm(self.lags[len(self.matrices) :], self.core)

    def lags_of(self, other: NormalForm) -> tuple[Lag, ...] | None:
        """The lags that make this form out of ``other``; None if none do."""
        outer = len(self.lags) - len(other.lags)
        if self.core != other.core or outer < 0 or self.lags[outer:] != other.lags:
            return None
        return self.lags[:outer]


@dataclass(frozen=True)
class Vocabulary:
    """Which names in a formula are columns of the table, and which are weights."""

    columns: frozenset[str]
    matrices: frozenset[str]

    def uses(self, node: ast.expr) -> frozenset[Use]:
        """Every way in which the expression reads the table."""
        if isinstance(node, ast.Name):
            return frozenset([Use(node.id)] if node.id in self.columns else [])
        inner = [use for child in operands(node) for use in self.uses(child)]
        if isinstance(node, ast.Call) and called(node) == TIME_LAG:
            return frozenset(use._replace(periods=use.periods + periods_back(node)) for use in inner)
        if called(node) in self.matrices:
            return frozenset(use._replace(is_spatial=True) for use in inner)
        if self.reading(node) == OBSERVED:
            return frozenset(use._replace(is_observed=True) for use in inner)
        return frozenset(inner)

    def reading(self, node: ast.AST) -> str | None:
        """`OBSERVED` or `LATENT`, if the node calls that function, and not weights of its name."""
        name = called(node)
        return name if name in (OBSERVED, LATENT) and name not in self.matrices else None

    def form(self, product: Product) -> NormalForm:
        """The normal form of a term."""
        parts = [factor.tree for factor in product.factors]
        if product.scale != 1 or not parts:
            parts.append(ast.Constant(product.scale))
        return self.form_of(joined_by(parts, ast.Mult))

    def form_of(self, expression: ast.expr) -> NormalForm:
        """The normal form of an expression."""
        node = self._normalised(expression)
        lags = []
        while isinstance(node, ast.Call) and (called(node) == TIME_LAG or called(node) in self.matrices):
            lags.append(Lag(None, periods_back(node)) if called(node) == TIME_LAG else Lag(called(node)))
            node = node.args[0]
        return NormalForm(tuple(lags), key(node))

    def parts(self, node: ast.expr, through_time: bool) -> set[str]:
        """The normal forms of the expression and all its parts; of those inside ``L(...)`` only ``through_time``."""
        found = {key(self._normalised(node))}
        if through_time or called(node) != TIME_LAG:
            for child in operands(node):
                found |= self.parts(child, through_time)
        return found

    def spelling(self, node: ast.expr) -> str:
        """The text by which `parts` lists the expression."""
        return key(self._normalised(node))

    def function(self, node: ast.expr) -> str | None:
        """The outermost function of the expression's normal form, if it has one."""
        return called(self._normalised(node))

    def _normalised(self, node: ast.expr) -> ast.expr:
        if not isinstance(node, ast.Call):
            return self._with_time_lag_outside(with_operands(node, self._normalised))
        name = called(node)
        if name == "I" and len(node.args) == 1:
            return self._normalised(node.args[0])
        if name == TIME_LAG:
            periods = periods_back(node)
            return _earlier(self._normalised(node.args[0]), periods)
        if name in self.matrices:
            return ast.Call(node.func, [self._normalised(lagged_argument(node))], [])
        result = with_operands(self._without_module(node), self._normalised)
        return result if is_stateful(name) else self._with_time_lag_outside(result)

    def _without_module(self, node: ast.Call) -> ast.Call:
        """``np.log(x)`` as ``log(x)``."""
        function = node.func
        if isinstance(function, ast.Attribute) and key(function.value) == "np" and function.attr in FUNCTIONS:
            return ast.Call(ast.Name(function.attr, ast.Load()), node.args, node.keywords)
        return node

    def _with_time_lag_outside(self, node: ast.expr) -> ast.expr:
        """f(L(a, j), L(b, k)) as L(f(…), min(j, k)), for an f that works row by row on normalised operands."""
        depths = [_depth(child) for child in operands(node) if self.uses(child)] or [0]
        shared = max(min(depths), 0) + min(max(depths), 0)  # the lag, or the lead, that all have
        if shared:
            node = with_operands(node, lambda child: _earlier(child, -shared) if self.uses(child) else child)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            node = joined_by(sorted(multiplicands(node), key=key), ast.Mult)
        return _earlier(node, shared)


def _depth(node: ast.expr) -> int:
    return periods_back(node) if isinstance(node, ast.Call) and called(node) == TIME_LAG else 0


def _earlier(node: ast.expr, periods: int) -> ast.expr:
    """``node`` some periods earlier, with at most one ``L`` outside."""
    total = _depth(node) + periods
    inner = node.args[0] if isinstance(node, ast.Call) and _depth(node) else node
    return ast.Call(ast.Name(TIME_LAG, ast.Load()), [inner, ast.Constant(total)], []) if total else inner
