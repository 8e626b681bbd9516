"""Spatial instruments, and the terms that a user names."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.data.design import Design, Equation
from spatialpyro.data.syntax import current_nodes, key, term_name
from spatialpyro.errors import FormulaError, suggestion
from spatialpyro.linalg.rank import independent, tall_qr
from spatialpyro.linalg.tensors import tensor


def as_list(names: str | Sequence[str] | None) -> list[str]:
    """One name, several or none, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def built_from(equation: Equation, terms: Sequence[str], option: str, through_time: bool) -> list[bool]:
    """Which columns are one of ``terms``, or a spatial lag, function or interaction of one; or also a time lag."""
    trees = equation.parsed.factors
    walk = ast.walk if through_time else current_nodes
    parts = [{key(node) for text in column.factors for node in walk(trees[text])} for column in equation.columns]
    chosen = [False] * len(parts)
    for given in terms:
        name = term_name(given)
        named = [
            c
            for c in equation.columns
            if c.factors and (given == c.name or set(name.split(":")) == set(c.term.split(":")))
        ]
        if not named:
            known = dict.fromkeys(column.term for column in equation.columns if column.factors)
            raise FormulaError(f"{option} names {given!r}, which is no term of the formula. {suggestion(name, known)}")
        wanted = {key(trees[text]) for text in named[0].factors}
        chosen = [before or wanted <= found for before, found in zip(chosen, parts, strict=True)]
    return chosen


@dataclass(frozen=True)
class Instruments:
    """Named columns, with their norms before any transform that may wipe them out."""

    values: Tensor
    names: list[str]
    norms: Tensor

    @classmethod
    def of(cls, values: Tensor, names: list[str]) -> Instruments:
        """Untransformed columns."""
        return cls(values, names, values.norm(dim=0))

    def __add__(self, other: Instruments) -> Instruments:
        values = torch.cat([self.values, other.values], 1)
        return Instruments(values, self.names + other.names, torch.cat([self.norms, other.norms]))

    def transformed(self, values: Tensor, pattern: str) -> Instruments:
        """The columns after a projection; ``pattern`` renames them."""
        return Instruments(values, [pattern.format(name) for name in self.names], self.norms)

    def lagged(self, design: Design, matrix: str) -> Instruments:
        """The columns' spatial lags."""
        return Instruments.of(design.operators[matrix] @ self.values, [f"{matrix}({name})" for name in self.names])

    def basis(self) -> tuple[Tensor, list[str], list[str]]:
        """An orthonormal basis, the names of the columns kept, and those dropped as collinear."""
        kept = independent(self.values, self.norms)
        names = [self.names[j] for j in kept]
        dropped = [name for name in dict.fromkeys(self.names) if name not in names]
        return tall_qr(self.values[:, kept])[0], names, dropped


def spatial_instruments(design: Design, equation: Equation, exogenous: Instruments) -> Instruments:
    """X, its lags by every matrix that lags the outcome up to second order, and all those times each interaction."""
    lagging = [column for column in equation.columns if column.endogenous]
    matrices = list(dict.fromkeys(name for column in lagging for name in column.lags))
    first = [exogenous.lagged(design, name) for name in matrices]
    plain = sum([*first, *(part.lagged(design, name) for name in matrices for part in first)], exogenous)
    result = plain
    for column in lagging:
        if column.multiplier is not None:
            partner = ":".join(
                part for part in column.name.split(":") if not part.startswith(tuple(f"{m}(" for m in matrices))
            )
            values = plain.values * tensor(column.multiplier, plain.values.device)[:, None]
            result += Instruments.of(values, [f"{name}:{partner}" for name in plain.names])
    return result
