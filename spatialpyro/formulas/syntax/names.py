"""What the name of a term or of a coefficient means, whatever its spelling: ``z:x`` is ``x:z``."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import lru_cache

from spatialpyro.errors import FormulaError
from spatialpyro.formulas.syntax.functions import FUNCTIONS
from spatialpyro.formulas.syntax.normal_form import NormalForm, Vocabulary
from spatialpyro.formulas.syntax.parser import (
    TIME_LAG,
    Factor,
    called,
    joined_by,
    names_in,
    parse_term,
    spelled,
    split_at,
    with_operands,
)

_START = re.compile(r"(?<![\w.])(?:[^\W\d]|`)")
_PIECE = re.compile(r"`[^`]*`|[\w.]+|\s*:\s*|.", re.DOTALL)
_HIGHEST_POWER = 8  # that is compared with a product
_EXPONENTS = {"square": 2, "sqrt": 0.5}


def meaning(factors: Iterable[tuple[Factor, str]]) -> Hashable:
    """Of a product of factors, each with its level or spline part, or with ``""``."""
    pairs = list(factors)
    plain = tuple(factor for factor, part in pairs if not part)
    return _form(plain), frozenset((_form((_uncoded(factor),)), part) for factor, part in pairs if part)


def meaning_of(text: str) -> Hashable | None:
    """The `meaning` of a name that a user writes; None if it is no term."""
    pairs = []
    for piece in _factor_texts(text):
        coded = re.fullmatch(r"(.*?[\w)`])(\[.*\])", piece.strip())
        is_level = coded is not None and coded[1].count("(") == coded[1].count(")")
        term = parse_term(coded[1] if coded and is_level else piece)
        if term is None or len(term.factors) != 1 or term.scale != 1:
            return None
        pairs.append((term.factors[0], coded[2] if coded and is_level else ""))
    try:
        return meaning(pairs)
    except SyntaxError:
        return None


def spelled_as(name: object, known: Collection[str]) -> str | None:
    """The one of the ``known`` names that a user means, in any spelling; None if there is none."""
    if name in known:
        return str(name)
    wanted = meaning_of(name) if isinstance(name, str) else None
    return next((text for text in known if wanted is not None and meaning_of(text) == wanted), None)


def name_at(text: str, start: int) -> str | None:
    """The name that begins at this place in an arithmetic expression, with its arguments, levels and interactions."""
    if not _START.match(text, start):
        return None
    depth = 0
    for piece in _PIECE.finditer(text, start):
        depth += (piece[0] in "([") - (piece[0] in ")]")
        if depth < 0 or (depth == 0 and not re.match(r"[\w`)\]]|\s*:", piece[0])):
            return text[start : piece.start()]
    return text[start:]


def _factor_texts(text: str) -> Iterator[str]:
    depth = start = 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] in "([") - (piece[0] in ")]")
        if depth == 0 and piece[0].strip() == ":":
            yield text[start : piece.start()]
            start = piece.end()
    yield text[start:]


def _uncoded(factor: Factor) -> Factor:
    """A level of ``C(g)`` is that level of ``g``."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and called(tree) == "C" and len(tree.args) == 1 and not tree.keywords:
        return Factor(spelled(tree.args[0]), is_name=isinstance(tree.args[0], ast.Name))
    return factor


@lru_cache(maxsize=1024)
def _form(factors: tuple[Factor, ...]) -> tuple[NormalForm, frozenset[str]]:
    """Any unknown function is taken for weights. The columns tell a product from a column that is named like it."""
    columns = frozenset(name for factor in factors for name in names_in(factor.tree)) - {"np", "contr"}
    calls = {called(node) for factor in factors for node in ast.walk(factor.tree)}
    matrices = frozenset(name for name in calls if name and name != TIME_LAG and name not in FUNCTIONS)
    vocabulary = Vocabulary(columns, matrices)
    try:
        trees = [_in_plain_algebra(factor.tree, vocabulary) for factor in factors]
        return vocabulary.form_of(joined_by(trees or [ast.Constant(1)], ast.Mult)), columns
    except FormulaError:  # a call that is no lag has only its spelling
        return NormalForm((), ":".join(factor.text for factor in factors)), columns


def _in_plain_algebra(node: ast.expr, vocabulary: Vocabulary) -> ast.expr:
    """With sums in one order, whole powers as products, and ``log1p(x)`` as ``log(1 + x)``."""
    node = _without_shorthand(node)
    node = with_operands(node, lambda part: _in_plain_algebra(part, vocabulary))
    if isinstance(node, ast.Constant) and isinstance(node.value, float) and node.value.is_integer():
        return ast.Constant(int(node.value))
    if not isinstance(node, ast.BinOp):
        return node
    if isinstance(node.op, ast.Add):
        return joined_by(sorted(split_at(node, ast.Add), key=vocabulary.spelling), ast.Add)
    exponent = getattr(node.right, "value", None)
    if isinstance(node.op, ast.Pow) and type(exponent) is int and 1 <= exponent <= _HIGHEST_POWER:
        return joined_by([node.left] * exponent, ast.Mult)
    return node


def _without_shorthand(node: ast.expr) -> ast.expr:
    if not isinstance(node, ast.Call) or node.keywords:
        return node
    function = ast.unparse(node.func).removeprefix("np.")
    if function == "power" and len(node.args) == 2:
        return ast.BinOp(node.args[0], ast.Pow(), node.args[1])
    if function in _EXPONENTS and len(node.args) == 1:
        return ast.BinOp(node.args[0], ast.Pow(), ast.Constant(_EXPONENTS[function]))
    if function == "log1p" and len(node.args) == 1:
        return ast.Call(ast.Name("log", ast.Load()), [ast.BinOp(ast.Constant(1), ast.Add(), node.args[0])], [])
    return node
