"""Exact traces of products of weights, on the host, without forming what group sums keep implicit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import Block, DenseOperator, Operator
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.linalg.operators.locality import Local
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor

_TILE = 384


def _inner(a: Any, b: Any) -> float:
    if not sp.issparse(a):
        return float(np.einsum("ij,ij->", a, b)) if not sp.issparse(b) else _inner(b, a)
    return float(a.data @ a.data if a is b else a.multiply(b).sum())


@dataclass(frozen=True)
class Matrix:
    """core + left · right. The core is sparse or dense, and the two thin factors, if any, are sparse."""

    core: Any
    thin: tuple[tuple[Any, Any], ...] = ()

    @classmethod
    def of(cls, block: Block) -> Matrix:
        """A block's entries."""
        if isinstance(block, GroupOperator):
            return cls(sp.diags_array(block.own, format="csr"), ((block.spread, block.gather),))
        return cls(block.to_dense() if isinstance(block, DenseOperator) else block.to_sparse())

    def transposed(self) -> Matrix:
        """A′."""
        return Matrix(self.core.T, tuple((right.T, left.T) for left, right in self.thin))

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(self.core + other.core, self.thin + other.thin)

    def diagonal(self) -> np.ndarray:
        """diag(A)."""
        return sum((left.multiply(right.T).sum(axis=1) for left, right in self.thin), self.core.diagonal())

    def gram(self) -> Matrix:
        """A′A."""
        core = self.core
        if sp.issparse(core) and core.nnz > 0.03 * core.shape[0] ** 2 and not self.thin:
            core = core.toarray()
        thin = [(core.T @ left, right) for left, right in self.thin]
        thin += [(r1.T, l1.T @ core + sum((l1.T @ l2) @ r2 for l2, r2 in self.thin)) for l1, r1 in self.thin]
        product = core.T @ core
        return Matrix(product.T if sp.issparse(product) and product.format == "csc" else product, tuple(thin))

    def mapped(self, rows: Any, columns: Any) -> Matrix:
        """rows′ A columns, for sparse maps."""
        return Matrix(
            rows.T @ self.core @ columns, tuple((rows.T @ left, right @ columns) for left, right in self.thin)
        )

    @cached_property
    def _joined(self) -> tuple[Any, Any]:
        """All thin terms as one, left′ and right."""
        lefts, rights = zip(*self.thin, strict=True)
        return sp.vstack([sp.csr_array(left.T) for left in lefts]), sp.vstack([sp.csr_array(right) for right in rights])

    def inner(self, other: Matrix) -> float:
        """Σ_ij A_ij B_ij."""
        total = _inner(self.core, other.core)
        for one, two in ((self, other), (other, self)):
            total += _inner(two._joined[0] @ one.core, two._joined[1]) if two.thin else 0.0
        if self.thin and other.thin:
            total += _inner(*(mine @ theirs.T for mine, theirs in zip(self._joined, other._joined, strict=True)))
        return total


def _by_period(operator: Operator, name: str, compute: Callable[[Block], Any]) -> list[Any]:
    return [block.cached((name,), partial(compute, block)) for block in operator.blocks]


def column_squares(operator: Operator) -> np.ndarray:
    """diag(W′W)."""

    def compute(block: Block) -> np.ndarray:
        if isinstance(block, DenseOperator):
            matrix = tensor(block.matrix)
            weights = tensor(block.scale**2)
            parts = (weights[i : i + 16] @ matrix[i : i + 16].square() for i in range(0, block.n, 16))
            return host(reduce(torch.add, parts))
        if isinstance(block, GroupOperator):
            squares = block.gather.power(2).T @ block.spread.power(2).sum(axis=0)
            return squares + block.own * (2 * block.diagonal() - block.own)
        matrix = block.to_sparse()
        return np.bincount(matrix.indices, matrix.data**2, block.n)

    return np.concatenate(_by_period(operator, "column squares", compute))


def square_diagonal(block: Block) -> np.ndarray:
    """diag(W²), for sparse or dense weights."""

    def compute() -> np.ndarray:
        if isinstance(block, DenseOperator):
            return block.scale * np.einsum("ij,j,ji->i", block.matrix, block.scale, block.matrix)
        local = Local.of(block)
        matrix = local.block.to_sparse()
        diagonal = np.empty(block.n)
        diagonal[local.order] = matrix.multiply(matrix.T).sum(axis=1)
        return diagonal

    return block.cached(("square diagonal",), compute)


def return_diagonal(operator: Operator) -> np.ndarray:
    """diag(W²): how much returns to each row in two steps."""

    def compute(block: Block) -> np.ndarray:
        if not isinstance(block, GroupOperator):
            return square_diagonal(block)
        through_groups = (block.spread @ (block.gather @ block.spread)).multiply(block.gather.T).sum(axis=1)
        return through_groups + block.own * (2 * block.diagonal() - block.own)

    return np.concatenate(_by_period(operator, "return diagonal", compute))


def product_trace(first: Block, second: Block) -> float:
    """tr(AB)."""
    if first is second and not isinstance(first, GroupOperator):
        return float(square_diagonal(first).sum())
    return Matrix.of(first).inner(Matrix.of(second).transposed())


def symmetrised(operator: Operator) -> list[Matrix]:
    """(W + W′)/2 for each period."""

    def compute(block: Block) -> Matrix:
        half = Matrix.of(block.scale_rows(np.full(block.n, 0.5)))
        return half + half.transposed()

    return _by_period(operator, "symmetrised", compute)


def squared(operator: Operator) -> list[Matrix]:
    """W′W for each period."""

    def compute(block: Block) -> Matrix:
        if isinstance(block, DenseOperator):
            require_memory(40 * block.n**2, "W′W for these dense weights", "Use a cutoff, or heteroskedastic=True.")
        return Matrix.of(block).gram()

    return _by_period(operator, "squared", compute)


def diagonal_matrix(values: np.ndarray, sizes: Sequence[int]) -> list[Matrix]:
    """diag(values) for each period. Equal periods share one matrix."""
    made: dict[bytes, Matrix] = {}
    parts = np.split(values, np.cumsum(sizes)[:-1])
    return [made.setdefault(part.tobytes(), Matrix(sp.diags_array(part, format="csr"))) for part in parts]


def inner_products(matrices: Sequence[Matrix]) -> np.ndarray:
    """tr(A_r′ A_s) for each pair."""
    table = np.zeros((len(matrices),) * 2)
    for r, s in combinations_with_replacement(range(len(matrices)), 2):
        table[r, s] = table[s, r] = matrices[r].inner(matrices[s])
    return table


def _periods(forms: Sequence[Sequence[Matrix]], values: np.ndarray) -> list[tuple[tuple[Matrix, ...], np.ndarray]]:
    ends = np.cumsum([matrix.core.shape[0] for matrix in forms[0]])
    return list(zip(zip(*forms, strict=True), np.split(values, ends[:-1]), strict=True))


def plain_traces(forms: Sequence[Sequence[Matrix]]) -> np.ndarray:
    """tr(B_r B_s) for symmetric block-diagonal matrices, each given by period."""
    tables: dict[tuple[int, ...], np.ndarray] = {}
    total = np.zeros((len(forms),) * 2)
    for period in zip(*forms, strict=True):
        key = tuple(map(id, period))
        tables[key] = tables[key] if key in tables else inner_products(period)
        total += tables[key]
    return total


def diagonal_traces(forms: Sequence[Sequence[Matrix]]) -> Callable[[np.ndarray], np.ndarray]:
    """The function e → tr(B_r Ω B_s Ω) for Ω = diag(e²). Without thin factors that is e²′(B_r ∘ B_s)e²."""
    if any(matrix.thin or not sp.issparse(matrix.core) for form in forms for matrix in form):

        def rescaled(errors: np.ndarray) -> np.ndarray:
            periods = [(period, sp.diags_array(part, format="csr")) for period, part in _periods(forms, errors)]
            return np.sum(
                [inner_products([matrix.mapped(scale, scale) for matrix in period]) for period, scale in periods],
                axis=0,
            )

        return rescaled
    cores = [form[0].core if len(form) == 1 else sp.block_diag([m.core for m in form], format="csr") for form in forms]
    pairs = list(combinations_with_replacement(range(len(forms)), 2))
    products = [_squares(cores[r]) if r == s else cores[r].multiply(cores[s]) for r, s in pairs]

    def weighted(errors: np.ndarray) -> np.ndarray:
        table = np.zeros((len(forms),) * 2)
        squares = errors**2
        for (r, s), product in zip(pairs, products, strict=True):
            table[r, s] = table[s, r] = squares @ (product @ squares)
        return table

    return weighted


def _squares(matrix: Any) -> Any:
    """Entry by entry, without the sorting that SciPy's ``power`` does."""
    return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)


def group_sums(
    forms: Sequence[Sequence[Matrix]], weights: Sequence[np.ndarray], codes: np.ndarray, count: int
) -> list[Matrix]:
    """For each B and its weights w, the count × count matrix of the sums of w_i B_ij w_j by the groups of i and j."""
    codes_by_period = [part for _, part in _periods(forms, codes)]
    summed = []
    for form, own in zip(forms, weights, strict=True):
        parts = []
        for ((matrix,), values), groups in zip(_periods([form], own), codes_by_period, strict=True):
            members = sp.csr_array((values, groups, np.arange(len(groups) + 1)), shape=(len(groups), count))
            parts.append(matrix.mapped(members, members))
        summed.append(reduce(Matrix.__add__, parts))
    return summed


def unit_traces(forms: Sequence[Sequence[Matrix]], weights: np.ndarray, units: Units) -> np.ndarray:
    """tr(B_r Ω B_s Ω), where Ω is weights × weights′ between the rows of one unit, and zero elsewhere."""
    return inner_products(group_sums(forms, [weights] * len(forms), host(units.codes), units.count))


def within_traces(forms: Sequence[Sequence[Matrix]], units: Units) -> np.ndarray:
    """tr(Q0 B_r Q0 B_s)."""
    count = len(forms[0])
    if len(units.codes) == count * units.count and all(matrix is form[0] for form in forms for matrix in form):
        return plain_traces(forms) * (count - 1) / count
    shares = host(units.sizes[units.codes]) ** -0.5
    cross = sum(
        inner_products([matrix.mapped(sp.diags_array(part), sp.eye_array(len(part))) for matrix in period])
        for period, part in _periods(forms, shares)
    )
    return plain_traces(forms) - 2 * cross + unit_traces(forms, shares, units)


def dense_unit_traces(blocks: Sequence[DenseOperator], weights: Tensor) -> np.ndarray:
    """`unit_traces` of constant, dense, symmetrised weights, tile by tile and with no copy of them.

    ``weights`` is N × T.
    """
    n = blocks[0].n
    weights = weights.cpu()
    total = weights.new_zeros((len(blocks),) * 2)
    matrices = [(tensor(block.matrix), tensor(block.scale)[:, None] * weights) for block in blocks]
    for i in range(0, n, _TILE):
        for j in range(i, n, _TILE):
            rows = slice(i, i + _TILE)
            columns = slice(j, j + _TILE)
            tiles = [
                (scaled[rows] @ weights[columns].T)
                .mul_(matrix[rows, columns])
                .add_((scaled[columns] @ weights[rows].T).mul_(matrix[columns, rows]).T)
                for matrix, scaled in matrices
            ]
            products = torch.stack([a.flatten().dot(b.flatten()) for a in tiles for b in tiles])
            total += (0.25 if i == j else 0.5) * products.view_as(total)
    return host(total)
