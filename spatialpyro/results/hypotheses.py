"""Linear restrictions written as text, and the outcome of a test."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.errors import FormulaError, IdentificationError, suggestion
from spatialpyro.report.labels import flat_names


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test's ``statistic``, its degrees of freedom ``df`` and its ``pvalue``.

    Example:
        >>> spp.TestResult.chi_squared("a = b", 3.84, 1)
        <Test of a = b: statistic 3.8400, df 1, pvalue 0.0500>
    """

    __test__ = False  # not a test class, for pytest
    null: str
    statistic: float
    df: int
    pvalue: float

    @classmethod
    def chi_squared(cls, null: str, statistic: float, df: int) -> TestResult:
        """A statistic that is χ² under the null."""
        return cls(null, float(statistic), int(df), float(stats.chi2.sf(statistic, df)))

    def __repr__(self) -> str:
        return f"<Test of {self.null}: statistic {self.statistic:.4f}, df {self.df}, pvalue {self.pvalue:.4f}>"


def restrictions(text: str | Sequence[str], index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rθ = q, from equations such as ``"a = b, 2 * c + d = 1"``. A lone expression equals zero."""
    names = flat_names(index)
    positions = {name.replace(" ", ""): j for j, name in enumerate(names)}
    if index.nlevels > 1:
        terms = index.get_level_values(-1)
        unique = {str(terms[j]).replace(" ", ""): j for j in np.flatnonzero(~terms.duplicated(keep=False)).tolist()}
        positions = unique | positions
    joined = text if isinstance(text, str) else ",".join(text)
    alternatives = "|".join(map(re.escape, sorted(positions, key=len, reverse=True)))
    pattern = rf"(?<![\w.:(\[])(?:{alternatives})(?![\w.:(\[])|(?<=\()(?:{alternatives})(?![\w.:(\[])"
    coded = re.sub(pattern, lambda match: f"θ{positions[match[0]]}", joined.replace(" ", ""))

    def linear(node: ast.expr) -> np.ndarray:
        """Coefficients, then the constant."""
        if isinstance(node, ast.Name) and re.fullmatch(r"θ\d+", node.id):
            return np.arange(len(names) + 1) == int(node.id[1:])
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.append(np.zeros(len(names)), node.value)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return linear(node.operand) * (-1.0 if isinstance(node.op, ast.USub) else 1.0)
        if not isinstance(node, ast.BinOp):
            raise SyntaxError
        left = linear(node.left) * 1.0
        right = linear(node.right) * 1.0
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        if isinstance(node.op, ast.Div) and not right[:-1].any() and right[-1]:
            return left / right[-1]
        raise SyntaxError

    rows = []
    for equation in coded.split(","):
        try:
            first, *others = (linear(ast.parse(side, mode="eval").body) * 1.0 for side in re.split("==?", equation))
        except SyntaxError:
            unknown = re.sub(r"θ\d+", "", equation).strip("=+-*/0123456789.")
            raise FormulaError(
                f"{joined!r} is not a linear restriction on the coefficients' names. {suggestion(unknown, names)}"
            ) from None
        rows += [first - other for other in others] or [first]
    matrix = np.array(rows)
    if np.linalg.matrix_rank(matrix[:, :-1]) < len(matrix):
        raise FormulaError(
            f"The restrictions {joined!r} repeat or contradict each other. Leave out the redundant ones."
        )
    return matrix[:, :-1], -matrix[:, -1]


def wald(null: str, gap: np.ndarray, covariance: np.ndarray) -> TestResult:
    """gap′ covariance⁻¹ gap, against χ²."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.outer(scale, scale) if (scale > 0).all() else np.zeros_like(covariance)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise IdentificationError(
            f"The estimated covariance of {null!r} is singular, as with fewer clusters or draws than restrictions. "
            "Test fewer restrictions."
        )
    return TestResult.chi_squared(null, gap / scale @ np.linalg.solve(correlation, gap / scale), len(gap))
