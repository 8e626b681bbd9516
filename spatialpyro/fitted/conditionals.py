"""Each outcome's likelihood given y* in all other rows (Bürkner, Gabry and Vehtari 2021).

The innovations u = B(L(φ) y* − Xβ) are normal, where B is the spatial error's filter. An outcome enters them in its own
period and, through a time lag of y*, in the next. Its conditional therefore needs only the gradient of their density,
and the blocks of their precision for each row and for its unit's next one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.row_likelihoods import Likelihoods, RowLikelihoods, RowNormal
from spatialpyro.formulas.observations import Observations
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.base import ErrorLag
from spatialpyro.structure.errors.blocks import GivenOtherRows, RowBlocks
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.serial import History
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


class Quadratic(NamedTuple):
    """Moving k of a row's outcomes by δ changes the log density by −``score``′δ − δ′``curvature`` δ/2."""

    score: Tensor  # (draws, n, k)
    curvature: Tensor

    def normal(self, y: Tensor) -> RowNormal:
        """Of those outcomes, which are now at ``y``."""
        covariance = 1 / self.curvature if self.score.shape[-1] == 1 else torch.linalg.inv(self.curvature)
        return RowNormal(y - (covariance * self.score[..., None, :]).sum(-1), covariance)


class _Path(NamedTuple):
    """An outcome enters an ``equation`` through these ``operators``, times a ``factor`` for each draw."""

    equation: int
    operators: tuple[Operator, ...]
    factor: Tensor


def _paths(form: ReducedForm, errors: Errors, parameters: Tensor, equation: int) -> list[_Path]:
    paths = [_Path(equation, (), torch.ones_like(parameters[:, 0]))]
    for position, link in (*zip(form.spillovers, form.spatial.links, strict=True), *form.latent_lags):
        if link.source == equation:
            paths.append(
                _Path(link.equation, () if link.operator is None else (link.operator,), -parameters[:, position])
            )
    for structure in errors.filters.factors:
        paths += [_onwards(path, lag) for lag in structure.lags for path in paths if path.equation == lag.equation]
    return paths


def _onwards(path: _Path, lag: ErrorLag) -> _Path:
    return _Path(path.equation, (*path.operators, lag.operator), -lag.coefficient * path.factor)


class _Outcome:
    """The columns of B L that belong to one outcome, as a few sparse matrices whose multiples vary by draw."""

    def __init__(self, paths: Sequence[_Path], rows: int) -> None:
        self.chains = list(dict.fromkeys(path.operators for path in paths))
        identity = sp.eye_array(rows, format="csr")
        self.matrices = [
            reduce(lambda inner, outer: outer.to_sparse() @ inner, chain, identity) for chain in self.chains
        ]
        self.diagonals = tensor(np.column_stack([matrix.diagonal() for matrix in self.matrices]))

    def loadings(self, paths: Sequence[_Path], equations: int) -> Tensor:
        """(draws, G, matrices): each matrix's multiple in each equation."""
        loadings = paths[0].factor.new_zeros((len(paths[0].factor), equations, len(self.chains)))
        for path in paths:
            loadings[:, path.equation, self.chains.index(path.operators)] += path.factor
        return loadings

    def score(self, loadings: Tensor, gradient: Tensor) -> Tensor:
        """(draws, n), from the innovations' (draws, n, G) ``gradient``."""
        by_matrix = gradient @ loadings
        score = torch.zeros_like(by_matrix[..., 0])
        for number, chain in enumerate(self.chains):
            part = by_matrix[..., number].T
            for operator in reversed(chain):
                part = operator.apply(part, True)
            score += part.T
        return score


class _Overlaps:
    """Where the matrices of two outcomes meet. ``of_kind`` is the sparse table of which rows have the same block."""

    def __init__(self, left: Sequence[Any], right: Sequence[Any], of_kind: Any) -> None:
        self._tables = {}
        for (p, first), (q, second) in itertools.product(enumerate(left), enumerate(right)):
            table = sp.csr_array(first.multiply(second).T @ of_kind)
            if table.nnz:
                self._tables[p, q] = table

    def curvature(self, left: Tensor, right: Tensor, blocks: Tensor) -> Tensor | float:
        """(draws, n), from the two outcomes' loadings and the (draws, kinds, G, G) blocks of the precision."""
        curvature: Tensor | float = 0.0
        for (p, q), table in self._tables.items():
            by_kind = blocks.flatten(2) @ (left[:, :, None, p] * right[:, None, :, q]).flatten(1)[..., None]
            curvature = curvature + tensor(table @ host(by_kind)[..., 0].T).T
        return curvature


class Conditionals:
    """For a model's reduced form, the ``errors`` of any of its draws, and what is ``observed``.

    Without ``partners``, which are as in `RowLikelihoods`, each value is scored given every other y*.
    """

    def __init__(
        self,
        form: ReducedForm,
        errors: Errors,
        observed: Observations,
        partners: Mapping[int, int] | None = None,
        joined: Sequence[int] = (),
    ) -> None:
        self._form = form
        self._observed = observed
        rows, equations = observed.y.shape
        kinds: np.ndarray = np.arange(rows)
        if errors.weights is None and errors.by_row is None:  # a row's precision depends on its unit's size alone
            kinds = np.zeros(rows) if errors.units is None else host(errors.units.sizes[errors.units.codes])
        _, self._examples, codes = np.unique(kinds, return_index=True, return_inverse=True)
        of_kind = sp.eye_array(len(self._examples), format="csr")[codes]
        anywhere = tensor(np.zeros((1, len(form.slopes) + len(form.spillovers))))
        self._outcomes = [_Outcome(_paths(form, errors, anywhere, g), rows) for g in range(equations)]

        self._joined = joined
        self._partners = partners or {}
        is_apart = partners is None or not (partners or observed.is_missing.any())
        self._groups = [[g] for g in range(equations)] if is_apart else [list(range(equations))]
        pairs = [pair for group in self._groups for pair in itertools.product(group, repeat=2)]
        matrices = [outcome.matrices for outcome in self._outcomes]
        self._in_row = {(g, h): _Overlaps(matrices[g], matrices[h], of_kind) for g, h in pairs if g >= h}
        self._with_next = {}
        if form.latent_lags and errors.units is not None:
            self._next = host(History.of(host(errors.units.codes), np.arange(rows)).following)
            has_next = sp.diags_array((self._next != np.arange(rows)).astype(float))
            in_next = [[has_next @ matrix[self._next] for matrix in own] for own in matrices]
            self._with_next = {(g, h): _Overlaps(matrices[g], in_next[h], of_kind) for g, h in pairs}

    def _loadings(self, point: Point) -> list[Tensor]:
        return [
            outcome.loadings(_paths(self._form, point.errors, point.parameters, g), len(point.families))
            for g, outcome in enumerate(self._outcomes)
        ]

    def _innovations(self, point: Point) -> Tensor:
        return point.errors.filters.whiten(self._form.residuals(point.parameters, point.y))

    def quadratics(self, point: Point) -> Iterator[Quadratic]:
        """For each group of outcomes that are scored together."""
        errors = point.errors
        gradient = errors.components.whiten(errors.components.whiten(self._innovations(point)), transpose=True)
        blocks = RowBlocks(errors)
        precisions = blocks.precisions(self._examples)
        between = blocks.between(self._next) if self._with_next else precisions
        loadings = self._loadings(point)
        for group in self._groups:
            score = torch.stack([self._outcomes[g].score(loadings[g], gradient) for g in group], -1)
            quadratic = Quadratic(score, score.new_zeros((*score.shape, len(group))))
            for (j, g), (k, h) in itertools.product(enumerate(group), repeat=2):
                part = self._in_row[g, h].curvature(loadings[g], loadings[h], precisions) if g >= h else 0.0
                part = part / 2 if g == h else part
                if self._with_next:
                    part = part + self._with_next[g, h].curvature(loadings[g], loadings[h], between)
                quadratic.curvature[..., j, k] += part
                quadratic.curvature[..., k, j] += part
            yield quadratic

    def log_likelihood(self, point: Point) -> Tensor:
        """(draws, n, G)."""
        errors = point.errors
        observed = self._observed
        is_student = isinstance(point.tails, StudentTails)
        given = RowBlocks(errors).given_other_rows(self._innovations(point)) if is_student else None
        loadings = self._loadings(point)
        parts = []
        for group, quadratic in zip(self._groups, self.quadratics(point), strict=True):
            families = [point.families[g] for g in group]
            records = [point.families[g].records(observed.y[:, g], observed.bounds(g)) for g in group]
            rows = RowLikelihoods(families, records, point.y[..., group], self._partners, self._joined)
            if isinstance(point.tails, StudentTails) and given is not None and errors.weights is not None:
                own = torch.stack([self._outcomes[g].diagonals @ loadings[g].mT for g in group], -1)
                df = tensor(point.tails.df[:, None])
                found = _over_weights(rows, quadratic, given.slopes @ own, given, errors.weights, df)
            else:
                found = rows(quadratic.normal(rows.drawn))
            parts.append(found.with_value - found.without)
        return torch.cat(parts, -1)


def _over_weights(
    rows: RowLikelihoods, drawn: Quadratic, own: Tensor, given: GivenOtherRows, weights: Tensor, df: Any
) -> Likelihoods:
    """Integrate out the weight of the outcomes' own row, in which they have the (draws, n, G, k) loadings ``own``.

    That weight has adapted to the outcome, so conditioning on it would leave an outlier in, and ruin its Pareto k.
    """
    gaps = given.gaps
    drawn_precisions = 1 / (1 / weights[..., None] + given.effect_variances)
    slopes = own * gaps[..., None]
    squares = own[..., None] * own[..., None, :]
    margin = _WIDTH * (2 / df).sqrt()
    first = weights.log().clamp(max=0) - margin
    last = weights.log().clamp(min=0) + margin
    total = torch.full_like(drawn.score, -math.inf).expand(2, -1, -1, -1)
    for share in np.linspace(0, 1, _NODES).tolist():
        log_weight = first + share * (last - first)
        precisions = 1 / ((-log_weight).exp()[..., None] + given.effect_variances)
        change = (precisions - drawn_precisions)[..., None]
        curvature = drawn.curvature + (change[..., None] * squares).sum(-3)
        at_node = Quadratic(drawn.score + (change * slopes).sum(-2), curvature)
        normal = at_node.normal(rows.drawn)
        of_prior = df * (log_weight - log_weight.exp())
        of_row = (precisions.log() - precisions * gaps.square()).sum(-1)
        logdet = curvature[..., 0, 0].log() if own.shape[-1] == 1 else curvature.logdet()
        without_outcomes = (at_node.score * (rows.drawn - normal.mean)).sum(-1) - logdet
        log_share = (of_prior + of_row + without_outcomes)[..., None] / 2
        total = torch.logaddexp(total, log_share + torch.stack(rows(normal)))
    return Likelihoods(*total)
