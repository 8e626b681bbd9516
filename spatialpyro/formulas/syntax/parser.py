"""Parsing formulas into terms and factors, and walking the factors' syntax trees. Nothing here runs a formula."""

from __future__ import annotations

import ast
import copy
import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

from formulaic import Formula as FormulaicFormula
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import types as formulaic_types
from formulaic.parser.algos import tokenize

from spatialpyro.arguments import checked
from spatialpyro.errors import FormulaError

TIME_LAG = "L"
OBSERVED = "observed"  # the functions by which a system's term says which value of an outcome it reads
LATENT = "latent"
ALL_REGRESSORS = "_all_regressors_"  # what the dot in W(.) is parsed as
CARET = "^ is a bitwise exclusive or, and binds less tightly than + and *. For a power, write **."
_HIGHEST_ORDER = 10  # of the interactions that (a + b + …) ** k may ask for
_KEYWORD = "_keyword_"  # stand-ins for what formulaic cannot parse inside a call
_COLON = "_colon_"
_PIECE = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\w+\(|\blambda\b[^:]*:|.", re.DOTALL)
_QUOTED = re.compile(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)")


@dataclass(frozen=True)
class Factor:
    """One expression of a formula: the bare name of a column, or Python code such as ``log(x)``."""

    text: str
    is_name: bool

    @cached_property
    def tree(self) -> ast.expr:
        """The syntax tree, in which a quoted column is a plain name."""
        if self.is_name:
            return ast.Name(self.text, ast.Load())
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            name = f"_quoted_{len(quoted)}"
            quoted[name] = match[1] or match[3]
            return name

        tree = ast.parse(_with_colons_as(" * ", _QUOTED.sub(alias, self.text)), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        return tree


@dataclass(frozen=True)
class Product:
    """A term as it is written: ``scale`` times its factors. The intercept has no factor."""

    factors: tuple[Factor, ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Parsed:
    """A formula's outcome, if it has one, and its terms in the order in which they are written."""

    text: str
    outcome: Factor | None
    terms: tuple[Product, ...]

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors, beginning with the outcome."""
        left = [] if self.outcome is None else [self.outcome]
        right = [factor for term in self.terms for factor in term.factors]
        return list(dict.fromkeys(left + right))


def parse(formula: str, has_outcome: bool = True) -> Parsed:
    """Parse ``"y ~ terms"`` or, without an outcome, ``"terms"``."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text such as 'y ~ W(y) + x', not {formula!r}.")
    try:
        if any(power.exponent > _HIGHEST_ORDER for power in formula_powers(formula)):
            raise FormulaError(
                f"{formula!r} asks for interactions beyond order {_HIGHEST_ORDER}. A power goes in I(...)."
            )
        sides = FormulaicFormula(_for_formulaic(formula), _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        hint = ". Put a chain of methods inside I(...)." if re.search(r"\)\.\w", formula) else ""
        raise FormulaError(f"Cannot read the formula {formula!r}: {without_colours}{hint}") from error
    left = getattr(sides, "lhs", None)
    right = getattr(sides, "rhs", sides)
    if not isinstance(right, SimpleFormula) or (left is not None) != has_outcome:
        shape = "'outcome ~ terms'" if has_outcome else "a list of terms"
        raise FormulaError(f"{formula!r} must have the form {shape}.")
    outcome = None if left is None else _outcome(left, formula)
    return Parsed(formula, outcome, tuple(_product(term) for term in right))


class Power(NamedTuple):
    """A ``^`` or ``**`` outside any call, which asks for interactions. ``base`` is empty after a bracket."""

    base: str
    exponent: int


def formula_powers(formula: str) -> list[Power]:
    """Those of a formula, in their order."""
    if "^" not in formula and "**" not in formula:
        return []
    tokens = [token.token for token in tokenize(_for_formulaic(formula))]
    return [
        Power("" if base == ")" else base, int(exponent))
        for base, operator, exponent in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if operator in ("^", "**") and exponent.isdecimal()
    ]


def _for_formulaic(formula: str) -> str:
    """The formula with stand-ins for keywords in backticks, for ``W(.)``, and for the colon in ``W(a:b)``."""

    def quoted(match: re.Match[str]) -> str:
        name = match[1] or match[3]
        return _KEYWORD + name if keyword.iskeyword(name) else match[0]

    formula = re.sub(r"(?<=\w)\(\s*\.\s*\)", f"({ALL_REGRESSORS})", _QUOTED.sub(quoted, formula))
    return _with_colons_as(f" * {_COLON} * ", formula)


def _with_colons_as(replacement: str, text: str) -> str:
    """Replace each colon that stands in a call, and is no part of a slice, a dict or a string."""
    opened: list[str] = []
    pieces = []
    for piece in _PIECE.findall(text):
        if piece.endswith(("(", "[", "{")) and piece[0] not in "`'\"":
            opened.append(piece)
        elif piece in ")]}" and opened:
            opened.pop()
        is_in_call = any(len(bracket) > 1 for bracket in opened) and opened[-1].endswith("(")
        pieces.append(replacement if piece == ":" and is_in_call else piece)
    return "".join(pieces)


def multiplicands(node: ast.expr) -> list[ast.expr]:
    """The factors of a product, or else the node itself."""
    return split_at(node, ast.Mult)


def split_at(node: ast.expr, operator: type[ast.operator]) -> list[ast.expr]:
    """The parts between which only this operator stands."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        return split_at(node.left, operator) + split_at(node.right, operator)
    return [node]


def joined_by(parts: Sequence[ast.expr], operator: type[ast.operator]) -> ast.expr:
    """The inverse of `split_at`."""
    return reduce(lambda left, right: ast.BinOp(left, operator(), right), parts)


def _outcome(left: Any, formula: str) -> Factor:
    if not isinstance(left, SimpleFormula) or [len(term.factors) for term in left] != [1]:
        raise FormulaError(f"{formula!r} must have one outcome. Wrap arithmetic in I(...), or list several formulas.")
    factors = _product(left[0]).factors
    if not factors:
        raise FormulaError(f"The outcome of {formula!r} must be a column, not a number.")
    return factors[0]


def _product(term: formulaic_types.Term) -> Product:
    methods = formulaic_types.Factor.EvalMethod
    factors = []
    scale = 1.0
    for factor in term.factors:
        if factor.eval_method is methods.LITERAL:
            scale *= float(factor.expr)
        else:
            is_name = factor.eval_method is methods.LOOKUP
            text = re.sub(rf"{_KEYWORD}(\w+)", r"\1" if is_name else r"`\1`", factor.expr)
            factors.append(Factor(re.sub(rf" ?\* ?{_COLON} ?\* ?", ":", text), is_name))
    return Product(tuple(factors), scale)


def parse_term(text: object) -> Product | None:
    """The one term that a user names in an option; None if the text is not one term."""
    try:
        terms = parse(f"0 + {text}", has_outcome=False).terms
    except FormulaError:
        return None
    return terms[0] if len(terms) == 1 else None


def term_name(text: str) -> str:
    """A term as formulaic spells it, whatever spacing the user gave it."""
    term = parse_term(text)
    return text if term is None else ":".join(factor.text for factor in term.factors)


def key(node: ast.AST) -> str:
    """Text that is equal for equal expressions."""
    return ast.unparse(node)


def spelled(node: ast.expr) -> str:
    """An expression as a coefficient's name has it: odd column names are in backticks, unless they stand alone."""
    if isinstance(node, ast.Name):
        return node.id
    quoted = copy.deepcopy(node)
    for part in ast.walk(quoted):
        if isinstance(part, ast.Name) and (not part.id.isidentifier() or keyword.iskeyword(part.id)):
            part.id = f"`{part.id}`"
    return key(quoted)


def called(node: ast.AST) -> str | None:
    """The function's name, if the node calls one by name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def operands(node: ast.AST) -> list[ast.expr]:
    """The node's sub-expressions, without the name of a function that it calls."""
    children = [child.value if isinstance(child, ast.keyword) else child for child in ast.iter_child_nodes(node)]
    if called(node):
        children = children[1:]
    return [child for child in children if isinstance(child, ast.expr)]


def with_operands(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """A copy of the node in which ``change`` has replaced each of its `operands`."""

    def changed(part: Any) -> Any:
        if isinstance(part, list):
            return [changed(item) for item in part]
        if isinstance(part, ast.keyword):
            return ast.keyword(part.arg, change(part.value))
        return change(part) if isinstance(part, ast.expr) else part

    result = copy.copy(node)
    for name, part in ast.iter_fields(node):
        if name != "func" or not called(node):
            setattr(result, name, changed(part))
    return result


def names_in(node: ast.expr) -> Iterator[str]:
    """The names that an expression reads, as opposed to those that it calls."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in operands(node):
        yield from names_in(child)


def _literal(node: ast.expr) -> object:
    try:
        return ast.literal_eval(node)
    except ValueError:
        return None


def periods_back(node: ast.Call) -> int:
    """The k of ``L(x, k)``, which is negative for a lead."""
    given = [*node.args[1:], *(option.value for option in node.keywords if option.arg == "k")]
    steps = _literal(given[0]) if given else 1
    others = len(node.args) - 1 + len(node.keywords)
    if not node.args or others != len(given) or others > 1 or type(steps) is not int or steps == 0:
        raise FormulaError(f"{key(node)} must have the form L(x) or L(x, k), with a whole k. A negative k is a lead.")
    return steps


def lagged_argument(node: ast.Call) -> ast.expr:
    """The x of ``W(x)``."""
    if len(node.args) != 1 or node.keywords:
        raise FormulaError(f"{key(node)} must have the form {called(node)}(x). Lag each variable in a term of its own.")
    return node.args[0]


@checked
def translog(inputs: Sequence[str]) -> str:
    """The terms of a translog function: the inputs, which are usually logs, with their squares and cross-products.

    Args:
        inputs: Such as ``["log(capital)", "log(labour)"]``.

    Returns:
        The terms, joined by plus signs, for a formula.

    Example:
        >>> spp.translog(["log(k)", "l"])
        'log(k) + l + I(log(k) ** 2) + I(l ** 2) + log(k):l'
    """
    if isinstance(inputs, str) or not inputs or len(set(inputs)) < len(inputs):
        raise FormulaError("translog takes a list of different terms, such as ['log(capital)', 'log(labour)'].")
    products = [f"{a}:{b}" for a, b in combinations(inputs, 2)]
    return " + ".join([*inputs, *(f"I({name} ** 2)" for name in inputs), *products])
