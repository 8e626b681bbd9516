"""Spatial instruments."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.syntax.parser import called
from spatialpyro.formulas.terms import Term
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.rank import basis_of, independent
from spatialpyro.linalg.tensors import indices, tensor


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

    def transformed(self, values: Tensor, pattern: str = "{}") -> Instruments:
        """The columns after a projection; ``pattern`` renames them."""
        return Instruments(values, [pattern.format(name) for name in self.names], self.norms)

    def lagged(self, operator: Operator, matrix: str) -> Instruments:
        """The columns' spatial lags by the operator of this name."""
        return Instruments.of(operator @ self.values, [f"{matrix}({name})" for name in self.names])

    def basis(self) -> Basis:
        """An orthonormal basis of the columns."""
        kept = independent(self.values, self.norms)
        used = tuple(self.names[j] for j in kept)
        dropped = tuple(name for name in dict.fromkeys(self.names) if name not in used)
        return Basis(basis_of(self.values, kept), used, dropped)


class Basis(NamedTuple):
    """Orthonormal columns, the names of the instruments that they span, and of those dropped as collinear."""

    columns: Tensor
    used: tuple[str, ...]
    dropped: tuple[str, ...]


def given_instruments(design: Design, exogenous: Sequence[int], device: torch.device) -> Instruments:
    """The ``exogenous`` columns and the user's own instruments, on the design's complete rows."""
    equation, *lists = design.complete.equations
    parts = [equation.select(exogenous)]
    parts += [extra.select(extra.formula.where(lambda term: not term.is_intercept)) for extra in lists]
    values = torch.cat([part.x for part in parts], 1).to(device)
    return Instruments.of(values, [name for part in parts for name in part.names])


def in_sample(design: Design, instruments: Instruments) -> Instruments:
    """Instruments of the design's complete rows, in the sample's."""
    if len(design.complete.rows) == design.nobs:
        return instruments
    positions = indices(np.searchsorted(design.complete.rows, design.rows), instruments.values.device)
    return Instruments.of(instruments.values[positions], instruments.names)


def spatial_instruments(design: Design, given: Instruments) -> Instruments:
    """X, its lags by every matrix that lags the outcome up to second order, and all those times each interaction.

    ``given`` is on the design's complete rows, so the lags average over all neighbours that have every term.
    """
    equation = design.complete.equations[0]
    lagging = [column for column in equation.columns if column.term.is_endogenous]
    matrices = dict.fromkeys(name for column in lagging for name in _matrices(design, column.term))
    operators = {name: design.extended.neighbours.operator(name, design.complete.rows) for name in matrices}
    first_order = [given.lagged(operator, name) for name, operator in operators.items()]
    second_order = [part.lagged(operator, name) for name, operator in operators.items() for part in first_order]
    plain = sum(first_order + second_order, given)

    result = plain
    for column in lagging:
        if column in equation.multipliers and column.term.feedback is not None:
            partner = column.without(column.term.feedback.factor)
            values = plain.values * tensor(equation.multipliers[column], plain.values.device)[:, None]
            result += Instruments.of(values, [f"{name}:{partner}" for name in plain.names])
    return in_sample(design, result)


def _matrices(design: Design, term: Term) -> list[str]:
    """The weights that lag an endogenous term's outcome."""
    if term.feedback is not None:
        return [lag.matrix for lag in term.feedback.lags if lag.matrix is not None]
    calls = [called(node) for factor in term.factors for node in ast.walk(factor.tree)]
    return [name for name in calls if name is not None and name in design.specification.weights]
