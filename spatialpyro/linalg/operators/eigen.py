"""Eigenvalues of weights: all of them where that is cheap, and otherwise the extreme ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse import linalg as spla

from spatialpyro.errors import WeightsError
from spatialpyro.linalg.operators.base import Block, DenseOperator, Operator, SparseOperator, distinct_blocks
from spatialpyro.linalg.tensors import as_graph
from spatialpyro.progress import say

_ROUGH = 1e-3  # the lowest eigenvalues can be so close together that more digits take minutes
_DIRECTIONS = 24
_ARNOLDI_STEPS = 40
_SLOW_ROWS = 2500
EIGEN_ROWS = 500  # above this, 32 sparse factorisations cost less than the eigenvalues


def prefers_eigenvalues(block: Block) -> bool:
    """Whether the block is small, or so full that a sparse factorisation would not help."""
    full = isinstance(block, SparseOperator) and block.matrix.nnz > 0.1 * block.n**2
    return block.n <= EIGEN_ROWS or full or isinstance(block, DenseOperator)


class Symmetric(NamedTuple):
    """The symmetric ``matrix`` D W D⁻¹, for the diagonal D of these positive ``scales``."""

    matrix: Any
    scales: np.ndarray


def symmetric_form(matrix: Any) -> Symmetric | None:
    """If there is one, as for row-normalised symmetric weights."""
    matrix, mirror = sp.csr_array(matrix).sorted_indices(), sp.csr_array(matrix.T).sorted_indices()
    if not (np.array_equal(matrix.indptr, mirror.indptr) and np.array_equal(matrix.indices, mirror.indices)):
        return None
    if np.any(matrix.data * mirror.data <= 0):
        return None
    # d_i w_ij = d_j w_ji fixes log d along a spanning forest; every other link then has to agree.
    n = matrix.shape[0]
    ratios = np.log(mirror.data / matrix.data)
    steps = sp.csr_array((ratios, matrix.indices, matrix.indptr), shape=matrix.shape)
    links = as_graph(matrix)
    roots = np.unique(csgraph.connected_components(links, directed=False)[1], return_index=True)[1]
    parent = csgraph.dijkstra(links, unweighted=True, indices=roots, min_only=True, return_predecessors=True)[1]
    parent[roots] = roots
    potential = np.asarray(steps[np.arange(n), parent]).ravel()
    while not np.array_equal(parent, parent[parent]):
        potential = potential + potential[parent]
        parent = parent[parent]
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    if np.any(np.abs(potential[rows] - potential[matrix.indices] - ratios) > 1e-11):
        return None
    values = np.sign(matrix.data) * np.sqrt(matrix.data * mirror.data)
    return Symmetric(sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape), np.exp(potential / 2))


def announce_eigenvalues(block: Block) -> None:
    """Tell of a decomposition that will take more than a few seconds."""
    if block.n > _SLOW_ROWS:
        say(f"Finding the eigenvalues of weights among {block.n:,} units, which may take a minute or more.")


def eigenvalues(block: Block) -> np.ndarray:
    """All eigenvalues: real where the block is similar to a symmetric matrix, complex otherwise."""

    def compute() -> np.ndarray:
        announce_eigenvalues(block)
        symmetric = symmetric_form(block.to_sparse())
        if symmetric is not None:
            return scipy.linalg.eigvalsh(symmetric.matrix.toarray(), overwrite_a=True, driver="evd")
        return scipy.linalg.eigvals(block.to_dense(), overwrite_a=True)

    return block.cached("eigenvalues", compute)


def spectral_radius(operator: Operator) -> float:
    """The largest modulus of an eigenvalue."""
    return operator.cached("radius", lambda: max(_block_radius(block) for block, _ in distinct_blocks(operator)))


def stability_radius(operator: Operator) -> float:
    """The r of the admissible interval |λ| r < 1: the spectral radius, or for weights without cycles, whose
    eigenvalues are all zero, the largest row sum."""
    return spectral_radius(operator) or float(operator.absolute_sums().max()) or 1.0


def _block_radius(block: Block) -> float:
    # A vector of ones on the rows that have neighbours is often an eigenvector that attains the row-sum bound.
    absolute = block.absolute_sums()
    bound = float(absolute.max(initial=0.0))
    attains = (absolute >= bound * (1 - 1e-12)).astype(float)
    if np.all(attains * block.apply_host(attains) >= attains * bound * (1 - 1e-11)):
        return 1.0 if abs(bound - 1) < 1e-11 else bound
    if block.n <= EIGEN_ROWS:
        return float(np.abs(eigenvalues(block)).max())
    if isinstance(block, SparseOperator):
        count, labels = csgraph.connected_components(abs(block.matrix), connection="strong")
        if count > 1:
            return _reducible_radius(block, labels)
    return float(abs(_extreme(block, "LM")))


def _reducible_radius(block: SparseOperator, labels: np.ndarray) -> float:
    """The eigenvalues are those of the strongly connected parts: visit them while one can still be the largest."""
    links = block.matrix.tocoo()
    inside = labels[links.row] == labels[links.col]
    sums = np.bincount(links.row[inside], np.abs(links.data[inside]), block.n)
    bounds = np.zeros(labels.max() + 1)
    np.maximum.at(bounds, labels, sums)
    radius = 0.0
    for part in np.argsort(-bounds):
        if bounds[part] <= radius * (1 + 1e-11):
            break
        radius = max(radius, _block_radius(block.take(np.flatnonzero(labels == part))))
    return radius


def _extreme(block: Block, which: str, tolerance: float = 1e-10) -> complex:
    product = spla.LinearOperator((block.n, block.n), matvec=block.apply_host, dtype=np.float64)
    start = 1 + 0.1 * np.random.default_rng(0).standard_normal(block.n)
    try:
        return spla.eigs(product, k=1, which=which, v0=start, ncv=40, tol=tolerance, return_eigenvectors=False)[0]
    except spla.ArpackNoConvergence as error:
        raise WeightsError(
            "The extreme eigenvalues of the weights did not converge. Use normalize='row', where they are known."
        ) from error


def lowest_real_eigenvalue(operator: Operator) -> float:
    """The most negative real eigenvalue ω, so that I − λW is regular for 1/ω < λ ≤ 0.

    For large sparse weights it is the least real part of any eigenvalue, less 0.1%, which can only narrow
    that interval.
    """

    def lowest(block: Block) -> float:
        if not prefers_eigenvalues(block):
            return float(np.real(_extreme(block, "SR", _ROUGH))) * (1 + _ROUGH)
        values = eigenvalues(block)
        return float(values.real[np.abs(values.imag) <= 1e-8 * np.abs(values).max()].min(initial=0.0))

    return operator.cached("lowest", lambda: min(lowest(block) for block, _ in distinct_blocks(operator)))


def spectrum_outline(operator: Operator) -> np.ndarray:
    """Up to a few dozen complex numbers in the unit disc that stand for the eigenvalues over the `stability_radius`.

    They are the real segment, and the outermost eigenvalue in each of some directions above it. A spectral radius
    that depends on an eigenvalue is largest on such an outline. For large sparse weights it has Ritz values.
    """

    def outline() -> np.ndarray:
        found = [
            eigenvalues(block) if block.n <= EIGEN_ROWS else _ritz_values(block)
            for block, _ in distinct_blocks(operator)
        ]
        values = np.concatenate(found) / stability_radius(operator)
        values = values[values.imag > 1e-8]
        values = values[np.argsort(-np.abs(values))]
        _, outermost = np.unique((np.angle(values) / np.pi * _DIRECTIONS).astype(int), return_index=True)
        return np.r_[np.linspace(1, -1, 9), values[outermost] / np.maximum(np.abs(values[outermost]), 1)]

    return operator.cached("outline", outline)


def _ritz_values(block: Block) -> np.ndarray:
    """Arnoldi's approximations to the outer eigenvalues."""
    basis = np.zeros((_ARNOLDI_STEPS + 1, block.n))
    projected = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    start = np.random.default_rng(0).standard_normal(block.n)
    basis[0] = start / np.linalg.norm(start)
    for step in range(_ARNOLDI_STEPS):
        vector = block.apply_host(basis[step])
        projected[: step + 1, step] = basis[: step + 1] @ vector
        vector = vector - projected[: step + 1, step] @ basis[: step + 1]
        projected[step + 1, step] = np.linalg.norm(vector)
        if projected[step + 1, step] <= 1e-8 * np.abs(projected).max():
            break
        basis[step + 1] = vector / projected[step + 1, step]
    return scipy.linalg.eigvals(projected[: step + 1, : step + 1])


def is_admissible(values: np.ndarray, operators: Sequence[Operator]) -> bool:
    """Whether I − t Σ φ_j W_j is regular for all t in [0, 1]; for several matrices, whether Σ φ_j W_j is stable."""
    if len(operators) == 1:
        radius = spectral_radius(operators[0])
        return bool(values[0] * (radius if values[0] * radius > -1 else lowest_real_eigenvalue(operators[0])) < 1)
    pairs = list(zip(values, operators, strict=True))
    if not pairs or np.max(sum(abs(value) * operator.absolute_sums() for value, operator in pairs)) < 1:
        return True
    return (
        spectral_radius(SparseOperator(sp.csr_array(sum(value * operator.to_sparse() for value, operator in pairs))))
        < 1
    )
