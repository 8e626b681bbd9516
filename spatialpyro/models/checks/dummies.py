"""Whether dummies that are fitted as terms bias a spatial coefficient."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spatialpyro.errors import warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import levels_of
from spatialpyro.formulas.syntax.parser import called, operands
from spatialpyro.formulas.terms import Term
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import tensor
from spatialpyro.models.warnings import LARGEST_BIAS

_LEAST_LEVELS = 5


class SpatialEstimate(NamedTuple):
    """The ``matrix`` of a coefficient that is found from the residuals' likeness, and its standard error."""

    matrix: Operator
    std_error: float


def group_dummy_warnings(design: Design, effects: Sequence[int], spatial: Mapping[str, SpatialEstimate]) -> list[str]:
    """Dummies for groups of neighbours take the likeness out of the residuals.

    With P their projection, a spatial score loses tr(PW), and the estimate that times its variance. The columns that
    are ``effects`` are allowed for already.
    """
    equation = design.equation
    notes = []
    for term in dict.fromkeys(column.term for column in equation.columns) if spatial else ():
        positions = [j for j, column in enumerate(equation.columns) if column.term == term and j not in effects]
        columns = _grouping_columns(design, term)
        if len(positions) < _LEAST_LEVELS - 1 or not columns:
            continue
        codes = levels_of(design, columns).factorize()[0]
        members = tensor(codes[:, None] == np.arange(codes.max() + 1))
        losses = {name: _lost_trace(one.matrix, members) for name, one in spatial.items()}
        name = max(spatial, key=lambda name: losses[name] * spatial[name].std_error)
        size = losses[name] * spatial[name].std_error
        if size > LARGEST_BIAS:
            text = ":".join(factor.text for factor in term.factors)
            notes.append(
                warn(
                    f"The dummies of {text} take in what neighbours share, which pulls {name} down by about "
                    f"{size * spatial[name].std_error:.2g}, or {size:.1f} standard errors. Leave the term out, and use "
                    f'absorb="{":".join(columns)}".'
                )
            )
    return notes


def _lost_trace(matrix: Operator, members: Tensor) -> float:
    """tr(PW), less the part of the constant, which every model has."""
    lags = matrix @ members
    return float(((members * lags).sum(0) / members.sum(0)).sum() - lags.sum() / len(members))


def _grouping_columns(design: Design, term: Term) -> list[str]:
    """The table's columns whose combinations a term is the dummies of; none if it is another kind of term."""
    if not all(map(design.specification.is_categorical, term.factors)):
        return []
    trees = [operands(factor.tree)[0] if called(factor.tree) == "C" else factor.tree for factor in term.factors]
    names = [tree.id for tree in trees if isinstance(tree, ast.Name)]
    return names if len(names) == len(trees) else []
