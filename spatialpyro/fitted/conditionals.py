"""Each cell's likelihood given y* in all other cells (Bürkner, Gabry and Vehtari 2021).

The innovations u = B(ρ)(L(φ) y* − Xβ) are normal. Whitened so that Σ is the identity and V is diagonal, their equations
are independent, and the unit effects integrate out in closed form. A cell reaches only rows of its own period, and so
at most one row of each unit.
"""

from __future__ import annotations

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.distributions.truncated import log_mass
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor

_NODES = 32  # in the integral over a row's Student weight
_REACH = 7.0  # of those nodes, in standard deviations of log w


class Point(NamedTuple):
    """A batch of posterior draws.

    Attributes:
        parameters: (draws, coefficients).
        error_cov: (draws, G, G).
        unit_cov: The same; zeros without unit effects.
        y: (draws, n, G), the y*.
        weights: (draws, n), under Student errors.
        df: (draws,), likewise.
    """

    parameters: Tensor
    error_cov: Tensor
    unit_cov: Tensor
    y: Tensor
    weights: Tensor | None
    df: Tensor | None


class _Whitened(NamedTuple):
    """Each row's innovations given its unit's other rows, as (draws, n, G) arrays.

    They miss their expectation by ``gaps``, whose variance is 1/w plus ``effect_variances``, and whose ``precisions``
    are the inverse of that. ``whitener`` is (draws, G, G).
    """

    whitener: Tensor
    gaps: Tensor
    effect_variances: Tensor
    precisions: Tensor


class _Quadratic(NamedTuple):
    """Moving a cell by δ changes the log density by −``score`` δ − ``curvature`` δ²/2."""

    score: Tensor
    curvature: Tensor


class _Path(NamedTuple):
    """An outcome enters an ``equation`` through these ``operators``, times minus each parameter at the
    ``positions``."""

    equation: int
    operators: tuple[Operator, ...]
    positions: tuple[int, ...]


class _Outcome:
    """The columns of B L that belong to one outcome, as a few sparse matrices whose multiples vary by draw."""

    def __init__(self, form: ReducedForm, equation: int, units: Units, by_row: bool) -> None:
        self.paths = _paths(form, equation)
        self.chains = list(dict.fromkeys(path.operators for path in self.paths))
        identity = sp.eye_array(form.spatial.rows, format="csr")
        matrices = [reduce(lambda inner, outer: outer.to_sparse() @ inner, chain, identity) for chain in self.chains]
        self.diagonals = tensor(np.column_stack([matrix.diagonal() for matrix in matrices]))

        # With normal errors, a row's precision depends on its unit's size alone.
        kinds = np.arange(form.spatial.rows) if by_row else host(units.sizes[units.codes])
        _, self.examples, codes = np.unique(kinds, return_index=True, return_inverse=True)
        of_kind = identity[codes][:, : len(self.examples)]
        pairs = itertools.combinations_with_replacement(range(len(matrices)), 2)
        overlaps = {(p, q): sp.csr_array(matrices[p].multiply(matrices[q]).T @ of_kind) for p, q in pairs}
        self.overlaps = {pair: overlap for pair, overlap in overlaps.items() if overlap.nnz}

    def loadings(self, parameters: Tensor, whitener: Tensor) -> Tensor:
        """(draws, G, matrices): each matrix's multiple in each whitened equation."""
        loadings = whitener.new_zeros((*whitener.shape[:2], len(self.chains)))
        for path in self.paths:
            factor = (-parameters[:, list(path.positions)]).prod(-1, keepdim=True)
            loadings[..., self.chains.index(path.operators)] += factor * whitener[..., path.equation]
        return loadings

    def quadratic(self, loadings: Tensor, whitened: _Whitened) -> _Quadratic:
        """For all rows, as (draws, n) arrays."""
        scores = (whitened.precisions * whitened.gaps) @ loadings
        score = torch.zeros_like(scores[..., 0])
        for number, chain in enumerate(self.chains):
            part = scores[..., number].T
            for operator in reversed(chain):
                part = operator.apply(part, True)
            score += part.T
        curvature = torch.zeros_like(score)
        precisions = whitened.precisions[:, self.examples]
        for (p, q), overlap in self.overlaps.items():
            products = (1 if p == q else 2) * loadings[..., p] * loadings[..., q]
            curvature += tensor(overlap @ host(precisions @ products[..., None])[..., 0].T).T
        return _Quadratic(score, curvature)


def _paths(form: ReducedForm, equation: int) -> list[_Path]:
    paths = [_Path(equation, (), ())]
    for position, link in zip(form.spillovers, form.spatial.links, strict=True):
        if link.source == equation:
            paths.append(_Path(link.equation, () if link.operator is None else (link.operator,), (position,)))
    errors = form.sample_errors.links
    through_errors = [
        _Path(path.equation, (*path.operators, link.operator), (*path.positions, position))
        for position, link in enumerate(errors, -len(errors))
        for path in paths
        if path.equation == link.equation and link.operator is not None
    ]
    return paths + through_errors


class Conditionals:
    """For a model's reduced form, whose rows belong to these ``units``."""

    def __init__(self, form: ReducedForm, units: Units, has_weights: bool) -> None:
        self._form = form
        self._units = units
        self._outcomes = [_Outcome(form, g, units, has_weights) for g in range(form.spatial.equations)]

    def _whitened(self, point: Point) -> _Whitened:
        form = self._form
        units = self._units
        filtered = form.spatial.apply(point.parameters[:, list(form.spillovers)], point.y)
        innovations = form.sample_errors.apply(form.rho(point.parameters), filtered - form.linear(point.parameters))
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(point.error_cov))
        of_effects, rotation = torch.linalg.eigh(inverse_root @ point.unit_cov @ inverse_root.mT)
        whitener = rotation.mT @ inverse_root
        innovations = innovations @ whitener.mT

        def of_other_rows(values: Tensor) -> Tensor:
            return units.expand(units.sums(values)) - values

        weights = torch.ones_like(innovations[:1, :, :1]) if point.weights is None else point.weights[..., None]
        variances = of_effects[:, None] / (1 + of_other_rows(weights) * of_effects[:, None])
        gaps = innovations - variances * of_other_rows(weights * innovations)
        return _Whitened(whitener, gaps, variances, 1 / (1 / weights + variances))

    def log_likelihood(self, point: Point, lower: Tensor, upper: Tensor) -> Tensor:
        """(draws, n, G): the log density of each exact cell, and the log probability of each other cell's interval."""
        whitened = self._whitened(point)
        by_equation = []
        for g, outcome in enumerate(self._outcomes):
            loadings = outcome.loadings(point.parameters, whitened.whitener)
            quadratic = outcome.quadratic(loadings, whitened)
            cell = _Cell(lower[..., g] - point.y[..., g], upper[..., g] - point.y[..., g])
            if point.weights is None or point.df is None:
                by_equation.append(cell.log_likelihood(quadratic))
            else:
                own = outcome.diagonals @ loadings.mT
                by_equation.append(_over_weights(cell, quadratic, own, whitened, point.weights, point.df[:, None]))
        return torch.stack(by_equation, -1)


class _Cell:
    """Cells whose intervals reach so far ``down`` and ``up`` from their drawn values, as (draws, n) arrays."""

    def __init__(self, down: Tensor, up: Tensor) -> None:
        self.rows = (down < up).any(0).nonzero()[:, 0]
        self.down = down[:, self.rows]
        self.up = up[:, self.rows]

    def log_likelihood(self, quadratic: _Quadratic) -> Tensor:
        root = quadratic.curvature.sqrt()
        standard = quadratic.score / root
        found = root.log() - (standard.square() + math.log(2 * math.pi)) / 2
        root, standard = root[:, self.rows], standard[:, self.rows]
        return found.index_copy_(1, self.rows, log_mass(standard + root * self.down, standard + root * self.up))


def _over_weights(cell: _Cell, drawn: _Quadratic, own: Tensor, whitened: _Whitened, weights: Tensor, df: Any) -> Tensor:
    """Integrate out the weight of the cell's own row, in which it has the loadings ``own``.

    That weight has adapted to the cell, so conditioning on it would leave an outlier in, and ruin its Pareto k.
    """
    slopes = own * whitened.gaps
    squares = own.square()
    margin = _REACH * (2 / df).sqrt()
    first = weights.log().clamp(max=0) - margin
    last = weights.log().clamp(min=0) + margin
    total = of_cell = torch.full_like(weights, -math.inf)
    for share in np.linspace(0, 1, _NODES).tolist():
        log_weight = first + share * (last - first)
        precisions = 1 / ((-log_weight).exp()[..., None] + whitened.effect_variances)
        change = precisions - whitened.precisions
        at_node = _Quadratic(drawn.score + (change * slopes).sum(-1), drawn.curvature + (change * squares).sum(-1))
        of_prior = df * (log_weight - log_weight.exp())
        of_row = (precisions.log() - precisions * whitened.gaps.square()).sum(-1)
        without_cell = at_node.score.square() / at_node.curvature - at_node.curvature.log()
        log_share = (of_prior + of_row + without_cell) / 2
        total = torch.logaddexp(total, log_share)
        of_cell = torch.logaddexp(of_cell, log_share + cell.log_likelihood(at_node))
    return of_cell - total
