"""Parsing formulas, and reading the structure of their factors."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from spatialpyro.errors import FormulaError

TIME_LAG = "L"


@dataclass(frozen=True)
class Parsed:
    """A formula's outcome, if it has one, its terms, and the syntax tree of each factor by its text."""

    text: str
    outcome: str | None
    terms: SimpleFormula
    factors: dict[str, ast.expr]

    @property
    def outcome_tree(self) -> ast.expr:
        """The outcome's syntax tree."""
        return self.factors[str(self.outcome)]


def parse(formula: str, has_outcome: bool = True) -> Parsed:
    """Parse ``"y ~ terms"`` or, without an outcome, ``"terms"``. Terms keep the order in which they are written."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text such as 'y ~ W(y) + x', not {formula!r}.")
    try:
        parsed = Formula(formula, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        plain = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise FormulaError(f"Cannot read the formula {formula!r}: {plain}") from error
    left = getattr(parsed, "lhs", None)
    terms = getattr(parsed, "rhs", parsed)
    if not isinstance(terms, SimpleFormula) or (left is not None) != has_outcome:
        shape = "'outcome ~ terms'" if has_outcome else "a list of terms"
        raise FormulaError(f"{formula!r} must have the form {shape}.")
    if left is not None and (not isinstance(left, SimpleFormula) or [len(term.factors) for term in left] != [1]):
        raise FormulaError(f"{formula!r} must have one outcome. Wrap arithmetic in I(...), or list several formulas.")
    factors = {
        factor.expr: _tree(factor)
        for term in [*(left or []), *terms]
        for factor in term.factors
        if factor.eval_method is not Factor.EvalMethod.LITERAL
    }
    outcome = None if left is None else left[0].factors[0].expr
    if outcome is not None and outcome not in factors:
        raise FormulaError(f"The outcome of {formula!r} must be a column, not a number.")
    return Parsed(formula, outcome, terms, factors)


def term_name(text: str) -> str:
    """A term as formulaic spells it, whatever spacing the user gave it."""
    try:
        terms = list(Formula(f"0 + {text}"))
    except (FormulaicError, SyntaxError, TypeError):
        return text
    return ":".join(factor.expr for factor in terms[0].factors) if len(terms) == 1 else text


def _tree(factor: Factor) -> ast.expr:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return ast.Name(factor.expr, ast.Load())
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[1] or match[3]
        return name

    tree = ast.parse(re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", alias, factor.expr), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def key(node: ast.AST) -> str:
    """Text that is equal for equal expressions."""
    return ast.unparse(node)


def called(node: ast.AST) -> str | None:
    """The function's name, if the node calls one by name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def operands(node: ast.AST) -> list[ast.expr]:
    """The node's sub-expressions, without the name of a function that it calls."""
    children = [child.value if isinstance(child, ast.keyword) else child for child in ast.iter_child_nodes(node)]
    return [child for child in children[1 if called(node) else 0 :] if isinstance(child, ast.expr)]


def current_nodes(node: ast.expr) -> Iterator[ast.expr]:
    """The sub-expressions that are taken in the current period: all but those inside ``L(...)``."""
    if called(node) != TIME_LAG:
        yield node
        for child in operands(node):
            yield from current_nodes(child)


def depends_on(node: ast.expr, outcome: ast.expr, columns: Collection[str]) -> bool:
    """Whether an expression involves this period's outcome: it uses every column that the outcome is made of."""

    def variables(tree: ast.expr) -> set[str]:
        return {part.id for part in current_nodes(tree) if isinstance(part, ast.Name) and part.id in columns}

    return bool(variables(outcome)) and variables(outcome) <= variables(node)


def peel_lags(node: ast.expr, matrices: Collection[str]) -> tuple[tuple[str, ...], ast.expr]:
    """Split ``W(M(x))`` into the matrices, outermost first, and ``x``."""
    lags = []
    while isinstance(node, ast.Call) and called(node) in matrices and len(node.args) == 1:
        lags.append(str(called(node)))
        node = node.args[0]
    return tuple(lags), node


def translog(inputs: Sequence[str]) -> str:
    """The terms of a translog function: the inputs, which are usually logs, with their squares and cross-products.

    Example:
        >>> spp.translog(["log(k)", "l"])
        'log(k) + l + I(log(k) ** 2) + I(l ** 2) + log(k):l'
    """
    if isinstance(inputs, str) or not inputs or len(set(inputs)) < len(inputs):
        raise FormulaError("translog takes a list of different terms, such as ['log(capital)', 'log(labour)'].")
    products = [f"{a}:{b}" for a, b in combinations(inputs, 2)]
    return " + ".join([*inputs, *(f"I({name} ** 2)" for name in inputs), *products])
