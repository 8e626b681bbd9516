"""Each outcome's likelihood given y* everywhere else (Bürkner, Gabry and Vehtari 2021).

The innovations u = B(L(φ) y* − Xβ) are normal, where B is the product of the errors' filters. Whitened so that Σ is the
identity and V is diagonal, their equations are independent, and the unit effects integrate out in closed form. An
outcome enters one row of a unit, or several if the error structure passes it on to later periods.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.base import ErrorLag
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.random_effects import GivenOtherRows
from spatialpyro.structure.errors.tails import StudentTails, Tails
from spatialpyro.structure.families.base import Family

_NODES = 32  # in the integral over a row's Student weight
_WIDTH = 7.0  # of those nodes, in standard deviations of log w


class Point(NamedTuple):
    """A batch of posterior draws: the (draws, coefficients) ``parameters``, the (draws, n, G) y*, and their parts."""

    parameters: Tensor
    y: Tensor
    errors: Errors
    tails: Tails
    families: Sequence[Family]


class _Whitened(NamedTuple):
    """The innovations after the (draws, G, G) ``whitener``, and the ``precisions`` of each row's given the others."""

    whitener: Tensor
    given: GivenOtherRows
    precisions: Tensor


class _Quadratic(NamedTuple):
    """Moving an outcome by δ changes the log density by −``score`` δ − ``curvature`` δ²/2."""

    score: Tensor
    curvature: Tensor


class _Path(NamedTuple):
    """An outcome enters an ``equation`` through these ``operators``, times a ``factor`` for each draw."""

    equation: int
    operators: tuple[Operator, ...]
    factor: Tensor


def _paths(form: ReducedForm, errors: Errors, parameters: Tensor, equation: int) -> list[_Path]:
    paths = [_Path(equation, (), torch.ones_like(parameters[:, 0]))]
    for position, link in zip(form.spillovers, form.spatial.links, strict=True):
        if link.source == equation:
            paths.append(
                _Path(link.equation, () if link.operator is None else (link.operator,), -parameters[:, position])
            )
    for structure in errors.filters.factors:
        paths += [_onwards(path, lag) for lag in structure.lags for path in paths if path.equation == lag.equation]
    return paths


def _onwards(path: _Path, lag: ErrorLag) -> _Path:
    return _Path(path.equation, (*path.operators, lag.operator), -lag.coefficient * path.factor)


def _row_pairs(errors: Errors) -> tuple[np.ndarray, np.ndarray]:
    """Both orders of the pairs of a unit's rows that one outcome can enter, if a random effect ties them."""
    earlier = [np.zeros(0, dtype=int)]
    later = [np.zeros(0, dtype=int)]
    if errors.units is not None:
        codes = host(errors.units.codes)
        order = np.argsort(codes, kind="stable")
        for distance in range(1, errors.periods + 1):
            is_same = codes[order[:-distance]] == codes[order[distance:]]
            earlier.append(order[:-distance][is_same])
            later.append(order[distance:][is_same])
    return np.concatenate(earlier + later), np.concatenate(later + earlier)


class _Outcome:
    """The columns of B L that belong to one outcome, as a few sparse matrices whose multiples vary by draw."""

    def __init__(self, paths: Sequence[_Path], errors: Errors) -> None:
        rows = errors.spatial.filter.rows
        self.chains = list(dict.fromkeys(path.operators for path in paths))
        identity = sp.eye_array(rows, format="csr")
        matrices = [reduce(lambda inner, outer: outer.to_sparse() @ inner, chain, identity) for chain in self.chains]
        self.diagonals = tensor(np.column_stack([matrix.diagonal() for matrix in matrices]))

        # Without weights, a row's precision depends on its unit's size alone.
        sizes = np.zeros(rows) if errors.units is None else host(errors.units.sizes[errors.units.codes])
        kinds = sizes if errors.weights is None else np.arange(rows)
        _, self.examples, codes = np.unique(kinds, return_index=True, return_inverse=True)
        of_kind = identity[codes][:, : len(self.examples)]
        self.pairs = _row_pairs(errors)
        first, second = self.pairs
        self.overlaps = {}
        for p, q in itertools.combinations_with_replacement(range(len(matrices)), 2):
            in_one_row = matrices[p].multiply(matrices[q]).T @ of_kind
            in_two_rows = matrices[p][first].multiply(matrices[q][second]).T
            if in_one_row.nnz or in_two_rows.nnz:
                self.overlaps[p, q] = sp.hstack([in_one_row, in_two_rows], format="csr")

    def loadings(self, paths: Sequence[_Path], whitener: Tensor) -> Tensor:
        """(draws, G, matrices): each matrix's multiple in each whitened equation."""
        loadings = whitener.new_zeros((*whitener.shape[:2], len(self.chains)))
        for path in paths:
            loadings[..., self.chains.index(path.operators)] += path.factor[:, None] * whitener[..., path.equation]
        return loadings

    def _precisions(self, whitened: _Whitened, errors: Errors) -> Tensor:
        """The entries of the innovations' precision that go with the columns of the ``overlaps``."""
        own = whitened.precisions[:, self.examples]
        first, second = self.pairs
        if errors.units is None or not len(first):
            return own
        between = -whitened.given.unit_variances[:, errors.units.codes[first]]
        if errors.weights is not None:
            between = between * (errors.weights[:, first] * errors.weights[:, second])[..., None]
        return torch.cat([own, between], 1)

    def quadratic(self, loadings: Tensor, whitened: _Whitened, errors: Errors) -> _Quadratic:
        """For all rows, as (draws, n) arrays."""
        by_matrix = (whitened.precisions * whitened.given.gaps) @ loadings
        score = torch.zeros_like(by_matrix[..., 0])
        for number, chain in enumerate(self.chains):
            part = by_matrix[..., number].T
            for operator in reversed(chain):
                part = operator.apply(part, True)
            score += part.T
        curvature = torch.zeros_like(score)
        precisions = self._precisions(whitened, errors)
        for (p, q), overlap in self.overlaps.items():
            products = (1 if p == q else 2) * loadings[..., p] * loadings[..., q]
            curvature += tensor(overlap @ host(precisions @ products[..., None])[..., 0].T).T
        return _Quadratic(score, curvature)


class Conditionals:
    """For a model's reduced form, with the ``errors`` of any of its draws."""

    def __init__(self, form: ReducedForm, errors: Errors) -> None:
        self._form = form
        anywhere = tensor(np.zeros((1, 1 + max(form.spillovers, default=0))))
        self._outcomes = [_Outcome(_paths(form, errors, anywhere, g), errors) for g in range(form.spatial.equations)]

    def _whitened(self, point: Point) -> _Whitened:
        form = self._form
        errors = point.errors
        assert errors.across is not None
        filtered = form.spatial.apply(point.parameters[:, list(form.spillovers)], point.y)
        given = errors.given_other_rows(filtered - form.linear(point.parameters))
        own_variances = 1.0 if errors.weights is None else 1 / errors.weights[..., None]
        return _Whitened(
            given.rotation @ errors.across.inverse_root, given, 1 / (own_variances + given.effect_variances)
        )

    def log_likelihood(self, point: Point, lower: np.ndarray, upper: np.ndarray) -> Tensor:
        """(draws, n, G), for outcomes with these (n, G) nominal bounds."""
        whitened = self._whitened(point)
        errors = point.errors
        by_equation = []
        for g, (outcome, family) in enumerate(zip(self._outcomes, point.families, strict=True)):
            loadings = outcome.loadings(_paths(self._form, errors, point.parameters, g), whitened.whitener)
            quadratic = outcome.quadratic(loadings, whitened, errors)
            bounds = [tensor(family.placed(side[:, g])) for side in (lower, upper)]
            likelihood = partial(_likelihood, family, point.y[..., g], bounds)
            if isinstance(point.tails, StudentTails) and errors.weights is not None:
                own = outcome.diagonals @ loadings.mT
                df = tensor(point.tails.df[:, None])
                by_equation.append(_over_weights(likelihood, quadratic, own, whitened, errors.weights, df))
            else:
                by_equation.append(likelihood(quadratic))
        return torch.stack(by_equation, -1)


def _likelihood(family: Family, y: Tensor, bounds: Sequence[Tensor], quadratic: _Quadratic) -> Tensor:
    return family.log_likelihood(y - quadratic.score / quadratic.curvature, quadratic.curvature.rsqrt(), *bounds)


def _over_weights(
    likelihood: Callable[[_Quadratic], Tensor],
    drawn: _Quadratic,
    own: Tensor,
    whitened: _Whitened,
    weights: Tensor,
    df: Any,
) -> Tensor:
    """Integrate out the weight of the outcome's own row, in which it has the loadings ``own``.

    That weight has adapted to the outcome, so conditioning on it would leave an outlier in, and ruin its Pareto k. The
    outcome must enter no other row of its unit.
    """
    gaps = whitened.given.gaps
    slopes = own * gaps
    squares = own.square()
    margin = _WIDTH * (2 / df).sqrt()
    first = weights.log().clamp(max=0) - margin
    last = weights.log().clamp(min=0) + margin
    total = with_outcome = torch.full_like(weights, -math.inf)
    for share in np.linspace(0, 1, _NODES).tolist():
        log_weight = first + share * (last - first)
        precisions = 1 / ((-log_weight).exp()[..., None] + whitened.given.effect_variances)
        change = precisions - whitened.precisions
        at_node = _Quadratic(drawn.score + (change * slopes).sum(-1), drawn.curvature + (change * squares).sum(-1))
        of_prior = df * (log_weight - log_weight.exp())
        of_row = (precisions.log() - precisions * gaps.square()).sum(-1)
        without_outcome = at_node.score.square() / at_node.curvature - at_node.curvature.log()
        log_share = (of_prior + of_row + without_outcome) / 2
        total = torch.logaddexp(total, log_share)
        with_outcome = torch.logaddexp(with_outcome, log_share + likelihood(at_node))
    return with_outcome - total
