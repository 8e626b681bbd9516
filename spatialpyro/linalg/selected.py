"""A sparse positive definite matrix, with chosen entries of its inverse (Takahashi, Fagan and Chen 1973), on the
host."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import linalg as spla

from spatialpyro.compiling import compiled

_DENSE_ROWS = 300
_DENSE_SHARE = 0.2  # of the entries, beyond which the factor is all but full
_DENSE_SPEED = 60  # of a dense product's flops over a sparse one's


def sparse_product(left: Any, right: Any) -> Any:
    """The product of two SciPy matrices, by dense arithmetic where they are so full that this is faster."""
    left = sp.csc_array(left)
    right = sp.csr_array(right)
    flops = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if flops * _DENSE_SPEED <= math.prod(left.shape) * right.shape[1]:
        return sp.csr_array(left @ right)
    return sp.csr_array(left.toarray() @ right.toarray())


class Precision:
    """Q, factorised. ``links`` is a sparse matrix with as many rows, whose columns have the entries that `forms` will
    read."""

    def __init__(self, matrix: Any, links: Any = None) -> None:
        self.size = matrix.shape[0]
        self._links = sp.csc_array((self.size, 0) if links is None else links)
        self._is_dense = self.size <= _DENSE_ROWS or matrix.nnz > _DENSE_SHARE * self.size**2
        if self._is_dense:
            self._root = scipy.linalg.cho_factor(matrix.toarray(), overwrite_a=True)
            return
        # The entries that `forms` needs join the matrix as zeros, so that the ordering allows for them.
        self._pairs = sp.coo_array(sparse_product(abs(self._links), abs(self._links).T))
        own = sp.coo_array(matrix)
        places = (np.r_[own.row, self._pairs.row], np.r_[own.col, self._pairs.col])
        self._pattern = sp.csc_array((np.r_[own.data, np.zeros(self._pairs.nnz)], places), shape=matrix.shape)
        self._lu = spla.splu(self._pattern, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Q⁻¹ sides."""
        if not self.size:
            return sides
        return scipy.linalg.cho_solve(self._root, sides) if self._is_dense else self._lu.solve(sides)

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, Any]:
        """The inverse's diagonal, and its entries for every pair of rows that share a link."""
        if self._is_dense:
            inverse = self.solve(np.eye(self.size))
            return inverse.diagonal(), inverse
        places = self._lu.perm_c
        entries = self._pattern.tocoo()
        ordered = sp.csr_array((np.ones(entries.nnz), (places[entries.row], places[entries.col])), shape=entries.shape)
        ordered = ordered + ordered.T
        offsets, rows = factor_pattern(ordered)
        factor = sp.csc_array(self._lu.L)
        diagonal, below = _invert(offsets, rows, factor.indptr, factor.indices, factor.data, self._lu.U.diagonal())
        first = places[self._pairs.row]
        second = places[self._pairs.col]
        values = diagonal[first]
        if len(values):
            lower = sp.csc_array((below, rows, offsets), shape=entries.shape)
            values = np.where(first == second, values, lower[np.maximum(first, second), np.minimum(first, second)])
        return diagonal[places], sp.csr_array((values, (self._pairs.row, self._pairs.col)), shape=entries.shape)

    def variances(self) -> np.ndarray:
        """The diagonal of Q⁻¹."""
        diagonal, _ = self._inverse
        return diagonal

    def forms(self, left: Any, right: Any) -> np.ndarray:
        """p′Q⁻¹q for each pair of columns of two sparse matrices, whose entries lie within one of the links."""
        _, entries = self._inverse
        left = sp.csc_array(left)
        forms = np.zeros(left.shape[1])
        linked = np.flatnonzero(np.diff(left.indptr))
        if len(linked):
            forms[linked] = (
                left[:, linked].multiply(sparse_product(entries, sp.csc_array(right)[:, linked])).sum(axis=0)
            )
        return forms


def factor_pattern(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the rows of `_fill`, for a symmetric CSR matrix."""
    return _fill(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


@compiled
def _fill(offsets: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern below the diagonal of a symmetric matrix's Cholesky factor, by columns.

    Row k has an entry in every column that is met on the way up the elimination tree from its own entries.
    """
    size = len(offsets) - 1
    parent = np.full(size, -1)
    starts = np.zeros(size + 1, np.int64)
    rows = np.empty(0, np.int32)
    for is_counting in (True, False):
        counts = np.zeros(size, np.int64)
        met = np.full(size, -1)
        for row in range(size):
            for column in columns[offsets[row] : offsets[row + 1]]:
                while column < row and met[column] != row:
                    met[column] = row
                    if not is_counting:
                        rows[starts[column] + counts[column]] = row
                    counts[column] += 1
                    if parent[column] < 0:
                        parent[column] = row
                    column = parent[column]
        if is_counting:
            starts[1:] = np.cumsum(counts)
            rows = np.empty(starts[-1], np.int32)
    return starts, rows


@compiled
def _invert(
    offsets: np.ndarray,
    rows: np.ndarray,
    factor_offsets: np.ndarray,
    factor_rows: np.ndarray,
    factor: np.ndarray,
    pivots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Z of LDL′ on the factor's pattern, from the last column back: Z[s, j] = −Z[s, s] L[s, j]."""
    size = len(pivots)
    diagonal = np.empty(size)
    below = np.empty(len(rows))
    loads = np.zeros(size)  # the current column of L, and zero elsewhere
    sums = np.zeros(size)
    for j in range(size - 1, -1, -1):
        own = rows[offsets[j] : offsets[j + 1]]
        for entry in range(factor_offsets[j], factor_offsets[j + 1]):
            loads[factor_rows[entry]] = factor[entry]
        sums[own] = 0.0
        for k in own:
            total = diagonal[k] * loads[k]
            for entry in range(offsets[k], offsets[k + 1]):
                total += below[entry] * loads[rows[entry]]
                sums[rows[entry]] += below[entry] * loads[k]
            sums[k] += total
        below[offsets[j] : offsets[j + 1]] = -sums[own]
        diagonal[j] = 1 / pivots[j] + (sums[own] * loads[own]).sum()
        loads[factor_rows[factor_offsets[j] : factor_offsets[j + 1]]] = 0.0
    return diagonal, below
