"""Restrictions written as text, and the outcome of a test."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from spatialpyro.errors import FormulaError, IdentificationError, suggestion, warn
from spatialpyro.formulas.syntax.names import name_at
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import as_list
from spatialpyro.report.labels import flat_names

_OPERATIONS: dict[type, Any] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
}
_FUNCTIONS = {"exp": torch.exp, "log": torch.log, "sqrt": torch.sqrt}


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a test.

    Args:
        null: The hypothesis, in words or as it was written.
        statistic: Its test statistic.
        df: The number of restrictions.
        pvalue: The probability of a larger statistic under the hypothesis.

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


class Restrictions:
    """g(θ) = 0, from equations such as ``"a = b, c / (1 - d) = 2"``. A lone expression equals zero.

    ``term_positions`` gives the coefficients of a whole term, such as ``C(year)``, which are then all zero.
    """

    def __init__(self, text: str | Sequence[str], index: pd.Index, term_positions: Callable[[str], list[int]]) -> None:
        self.text = ", ".join(as_list(text))
        self._names = flat_names(index)
        spaced_first = sorted(enumerate(self._names), key=lambda pair: " " not in pair[1])
        self._positions = {name.replace(" ", ""): j for j, name in spaced_first}
        if index.nlevels > 1:
            terms = index.get_level_values(-1)
            unique = {str(terms[j]).replace(" ", ""): j for j in np.flatnonzero(~terms.duplicated(keep=False)).tolist()}
            self._positions = unique | self._positions
        self._term_positions = term_positions
        self._gaps: list[ast.expr] = []
        for equation in _outside_brackets(self.text, self._names):
            whole = re.sub(r"\s*==?\s*0$", "", equation.strip())
            if whole.replace(" ", "") not in self._positions and (positions := term_positions(whole)):
                self._gaps += [ast.Name(f"θ{j}") for j in positions]
            else:
                self._gaps += self._parsed(equation)

    def _respelled(self, equation: str) -> str:
        """With the coefficients that are spelled in another way, or that only spaces tell from another, as θ."""
        for j, own in enumerate(self._names):
            if self._positions[own.replace(" ", "")] != j:
                equation = re.sub(rf"(?<![\w.:\[]){re.escape(own)}(?![\w.:(\[])", f"θ{j}", equation)
        place = 0
        while place < len(equation):
            name = name_at(equation, place)
            if name is None:
                place += 1
            elif name.replace(" ", "") not in self._positions and len(found := self._term_positions(name)) == 1:
                equation = f"{equation[:place]}θ{found[0]}{equation[place + len(name) :]}"
                place += 1
            else:
                place += 1 if name.partition("(")[0] in _FUNCTIONS and name not in self._positions else len(name)
        return equation

    def _parsed(self, equation: str) -> list[ast.expr]:
        alternatives = "|".join(map(re.escape, sorted(self._positions, key=len, reverse=True)))
        pattern = rf"(?<![\w.:\[])(?:{alternatives})(?![\w.:(\[])"
        coded = re.sub(
            pattern, lambda match: f"θ{self._positions[match[0]]}", self._respelled(equation).replace(" ", "")
        )
        try:
            if mistaken := re.search(rf"\b({'|'.join(_FUNCTIONS)})\(θ(\d+)\)", coded):
                warn(
                    f"{mistaken[1]}({self._names[int(mistaken[2])]}) is no coefficient, and is read as a function of "
                    "one."
                )
            first, *others = (ast.parse(side.replace("^", "**"), mode="eval").body for side in re.split("==?", coded))
            gaps: list[ast.expr] = [ast.BinOp(first, ast.Sub(), other) for other in others] or [first]
            for gap in gaps:
                _evaluated(gap, torch.ones(len(self._names), dtype=torch.float64))
        except SyntaxError:
            unknown = re.sub(r"θ\d+", "", coded).strip("=+-*/0123456789.")
            raise FormulaError(
                f"{equation.strip()!r} is not a restriction on the coefficients' names, by arithmetic and "
                f"{', '.join(_FUNCTIONS)}. {suggestion(unknown, self._names)}"
            ) from None
        return gaps

    def at(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and its Jacobian."""

        def gaps(point: Tensor) -> Tensor:
            return torch.stack([_evaluated(gap, point) for gap in self._gaps])

        with torch.enable_grad():
            jacobian = host(torch.autograd.functional.jacobian(gaps, tensor(estimate.copy())))
        values = host(gaps(tensor(estimate.copy())))
        if not np.isfinite(values).all() or not np.isfinite(jacobian).all():
            raise FormulaError(f"{self.text!r} is not defined at the estimates. Write it without that log or division.")
        scaled = jacobian / np.abs(jacobian).max(axis=0).clip(min=1e-300)
        if np.linalg.matrix_rank(scaled / np.abs(scaled).max(axis=1, keepdims=True).clip(min=1e-300)) < len(jacobian):
            raise FormulaError(
                f"The restrictions {self.text!r} repeat or contradict each other. Leave out the redundant ones."
            )
        return values, jacobian


def _outside_brackets(text: str, names: Sequence[str]) -> list[str]:
    """The parts between the commas that are neither in brackets nor in a coefficient's name."""
    masked = text
    for name in sorted((name for name in names if "," in name), key=len, reverse=True):
        masked = masked.replace(name, "_" * len(name))
    depths = np.cumsum([(character in "([") - (character in ")]") for character in masked])
    commas = [place for place, character in enumerate(masked) if character == "," and depths[place] == 0]
    return [text[start + 1 : stop] for start, stop in itertools.pairwise([-1, *commas, len(text)])]


def _evaluated(node: ast.expr, point: Tensor) -> Tensor:
    match node:
        case ast.Name(name) if re.fullmatch(r"θ\d+", name):
            return point[int(name[1:])]
        case ast.Constant(int() | float() as number):
            return point.new_tensor(number)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _evaluated(operand, point) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operation, right) if type(operation) in _OPERATIONS:
            return _OPERATIONS[type(operation)](_evaluated(left, point), _evaluated(right, point))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluated(argument, point))
    raise SyntaxError


def wald(null: str, gap: np.ndarray, covariance: np.ndarray, df: float = math.inf) -> TestResult:
    """gap′ covariance⁻¹ gap, against χ² or, divided by the number of restrictions, against F with finite ``df``."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.outer(scale, scale) if (scale > 0).all() else np.zeros_like(covariance)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise IdentificationError(
            f"The estimated covariance of {null!r} is singular, as with fewer clusters or draws than restrictions. "
            "Test fewer restrictions."
        )
    statistic = float(gap / scale @ np.linalg.solve(correlation, gap / scale))
    if math.isinf(df):
        return TestResult.chi_squared(null, statistic, len(gap))
    return TestResult(null, statistic, len(gap), float(stats.f.sf(statistic / len(gap), len(gap), df)))
