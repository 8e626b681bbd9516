"""What a formula means, where users of R and Stata mean something else by it. It is warned of, and never reread."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence

import pandas as pd

from spatialpyro.errors import warn
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import (
    CARET,
    Parsed,
    called,
    formula_powers,
    lagged_argument,
    operands,
    spelled,
)


def misreading_warnings(formulas: Sequence[Parsed], vocabulary: Vocabulary, frame: pd.DataFrame) -> list[str]:
    """Warn once about each such part of the formulas."""
    messages = [message for formula in formulas for message in _idle_powers(formula)]
    for node in (node for formula in formulas for factor in formula.factors for node in ast.walk(factor.tree)):
        messages += [*_lagged_sum(node, vocabulary), *_bitwise_on_numbers(node, frame), *_unbracketed_logic(node)]
    return [warn(message) for message in dict.fromkeys(messages)]


def _idle_powers(formula: Parsed) -> Iterator[str]:
    for base, exponent in formula_powers(formula.text):
        if base:
            yield (
                f"Outside a call, a power asks for interactions, so {base} to the power {exponent} is only {base}. "
                f"For the power itself, write I({base} ** {exponent})."
            )


def _lagged_sum(node: ast.AST, vocabulary: Vocabulary) -> Iterator[str]:
    if not isinstance(node, ast.Call) or called(node) not in vocabulary.matrices:
        return
    total = lagged_argument(node)
    if isinstance(total, ast.BinOp) and isinstance(total.op, ast.Add) and all(map(vocabulary.uses, operands(total))):
        yield (
            f"{spelled(node)} lags the sum, with one coefficient. For one each, lag each term, or all with "
            f"{called(node)}(.). If the sum is meant, write {called(node)}(I({spelled(total)}))."
        )


def _bitwise_on_numbers(node: ast.AST, frame: pd.DataFrame) -> Iterator[str]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not _is_truth(node, frame):
        yield f"In {spelled(node)}, {CARET}"
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        name = spelled(node.operand)
        if isinstance(node.operand, ast.Name) and not _is_truth(node, frame):
            yield f"On numbers, ~{name} is −1 − {name}. For its negation, write {name} == 0."


def _is_truth(node: ast.expr, frame: pd.DataFrame) -> bool:
    if isinstance(node, ast.Name):
        return node.id in frame.columns and pd.api.types.is_bool_dtype(frame[node.id].infer_objects())
    if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert):
        return all(_is_truth(part, frame) for part in operands(node))
    return isinstance(node, ast.Compare)


def _unbracketed_logic(node: ast.AST) -> Iterator[str]:
    """A mask such as ``flags & 4 > 0`` is taken to be meant."""
    if not isinstance(node, ast.Compare):
        return
    for side in operands(node):
        is_logic = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        if is_logic and not isinstance(operands(side)[-1], ast.Constant):
            yield (
                f"In {spelled(node)}, {spelled(side)} is computed before the comparison. Put each comparison in "
                "brackets, as in (a > 0) & (b > 0)."
            )
