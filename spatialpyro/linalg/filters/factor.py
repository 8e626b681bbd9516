"""LU factorisations of one period's I − Σ_j φ_j E_j ⊗ W_j, on the host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import linalg as spla

from spatialpyro.errors import SpatialError, ignoring
from spatialpyro.linalg.operators.base import Block
from spatialpyro.linalg.operators.eigen import prefers_eigenvalues
from spatialpyro.linalg.operators.groups import GroupOperator

_DENSE_ROWS = 200
_SINGULAR = "The spatial filter is singular at these coefficients. Keep them inside the admissible region."


@dataclass(frozen=True)
class Factor:
    """A factorised matrix of ``size`` rows, possibly bordered by the rows of group sums."""

    size: int
    lu: Any
    places: Any = None  # of the unknowns in a sparse factorisation

    @property
    def pivots(self) -> np.ndarray:
        """The diagonal of U."""
        return self.lu[0].diagonal() if isinstance(self.lu, tuple) else self.lu.U.diagonal()

    def logdet(self) -> float:
        """log |det|."""
        return float(np.log(np.abs(self.pivots)).sum())

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A⁻¹ rhs, or A′⁻¹ rhs, for a matrix of right-hand sides."""
        if isinstance(self.lu, tuple):
            return scipy.linalg.lu_solve(self.lu, rhs, trans=int(transpose), check_finite=False)
        padded = np.zeros((self.lu.shape[0], rhs.shape[1]), order="F")
        padded[self.places] = rhs
        return self.lu.solve(padded, "T" if transpose else "N")[self.places]


class _Entries(NamedTuple):
    """Every entry of a matrix of ``size`` rows, with the coefficient that multiplies it; −1 stands for a constant."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    coefficients: np.ndarray


class Pencil:
    """The matrices I − Σ_j φ_j E_j ⊗ W_j for all φ, with unknowns ordered by equation and then by row.

    ``terms`` holds (equation, source equation, W_j or None for the identity). Group sums enter through one extra
    unknown per group, which leaves the determinant and the solution as they are and keeps the matrix sparse.
    """

    def __init__(self, terms: Sequence[tuple[int, int, Block | None]], rows: int, equations: int) -> None:
        self.terms = list(terms)
        self.rows = rows
        self.size = rows * equations
        blocks = [block for _, _, block in terms if block is not None]
        self.is_dense = self.size <= _DENSE_ROWS or any(
            block.n > 500 and prefers_eigenvalues(block) for block in blocks
        )
        self._places: np.ndarray | None = None

    @cached_property
    def _entries(self) -> _Entries:
        entries = []
        total = self.size

        def add(matrix: Any, row: int, column: int, coefficient: int) -> None:
            part = sp.coo_array(matrix)
            entries.append((part.row + row, part.col + column, part.data, np.full(part.nnz, coefficient)))

        for j, (equation, source, block) in enumerate(self.terms):
            row = equation * self.rows
            column = source * self.rows
            if isinstance(block, GroupOperator):
                add(sp.diags_array(block.own), row, column, j)
                add(block.spread, row, total, j)
                add(-block.gather, total, column, -1)
                total += block.gather.shape[0]
            else:
                add(sp.eye_array(self.rows) if block is None else block.to_sparse(), row, column, j)
        add(sp.eye_array(total), 0, 0, -1)
        rows, columns, values, coefficients = map(np.concatenate, zip(*entries, strict=True))
        return _Entries(total, rows, columns, values, coefficients)

    def graph(self) -> Any:
        """The undirected links among one period's rows, followed by the groups through which links pass."""

        def node(unknown: np.ndarray) -> np.ndarray:
            return np.where(unknown < self.size, unknown % self.rows, unknown - self.size + self.rows)

        entries = self._entries
        nodes = entries.size - self.size + self.rows
        links = sp.csr_array(
            (np.ones(len(entries.rows)), (node(entries.rows), node(entries.columns))), shape=(nodes, nodes)
        )
        return links + links.T

    @property
    def places(self) -> np.ndarray:
        """Of the unknowns, in an order with little fill. The matrix must be sparse."""
        if self._places is None:
            self._sparse_factor(np.zeros(len(self.terms)))
        assert self._places is not None
        return self._places

    def factor(self, coefficients: np.ndarray) -> Factor:
        """Factorise at one real or complex φ."""
        return self._dense_factor(coefficients) if self.is_dense else self._sparse_factor(coefficients)

    def _dense_factor(self, coefficients: np.ndarray) -> Factor:
        matrix = np.eye(self.size, dtype=coefficients.dtype, order="F")
        n = self.rows
        for value, (equation, source, block) in zip(coefficients, self.terms, strict=True):
            part = matrix[equation * n : (equation + 1) * n, source * n : (source + 1) * n]
            part -= value * (np.eye(n) if block is None else block.to_dense())
        with ignoring(scipy.linalg.LinAlgWarning):
            factor = Factor(self.size, scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False))
        if not factor.pivots.all():
            raise SpatialError(_SINGULAR)
        return factor

    def _sparse_factor(self, coefficients: np.ndarray) -> Factor:
        entries = self._entries
        values = entries.values * np.append(-coefficients, 1.0)[entries.coefficients]
        # Finding an order with little fill can cost as much as factorising, so the first one found is kept.
        places = self._places
        position = (
            (entries.rows, entries.columns) if places is None else (places[entries.rows], places[entries.columns])
        )
        matrix = sp.csc_array((values, position), shape=(entries.size, entries.size))
        # Diagonal pivots keep the fill low. The diagonal of a stable filter dominates unless feedback is negative,
        # and then the threshold guards against a tiny pivot.
        try:
            ordering = "MMD_AT_PLUS_A" if places is None else "NATURAL"
            lu = spla.splu(
                matrix, ordering, diag_pivot_thresh=1e-6, relax=1, panel_size=4, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise SpatialError(_SINGULAR) from error
        if places is None:
            self._places = lu.perm_c.copy()
        return Factor(self.size, lu, slice(self.size) if places is None else places[: self.size])
