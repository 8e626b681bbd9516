"""Least squares on many dummies, on the host: the within transform for any set of categorical effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import linalg as spla
from torch import Tensor

from spatialpyro.errors import SpatialError
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, tensor

_RIDGE = 1e-11  # relative to a dummy's count; it keeps the pivot of a redundant dummy positive
_REDUNDANT = 1e-3  # pivots of independent dummies are conductances of a graph with unit edges, and far larger


class _GramFactor:
    """A sparse positive definite matrix, factorised with its few full rows last, where they cause no fill."""

    def __init__(self, gram: Any) -> None:
        gram = sp.csc_array(gram)
        is_full = np.diff(gram.indptr) > 20 + 10 * np.sqrt(gram.shape[0])
        self._sparse = np.flatnonzero(~is_full)
        self._full = np.flatnonzero(is_full)
        require_memory(
            24 * gram.shape[0] * len(self._full), "These absorbed effects", "Absorb fewer, or coarser, categories."
        )
        rows = gram[self._sparse]
        self._lu = spla.splu(
            sp.csc_array(rows[:, self._sparse]), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self._cross = rows[:, self._full]
        self._eliminated = self._lu.solve(self._cross.toarray())
        schur = gram[self._full][:, self._full].toarray() - self._cross.T @ self._eliminated
        self._root = np.linalg.cholesky(schur)

    @property
    def pivots(self) -> np.ndarray:
        """What is left of each column's squared norm when its turn comes."""
        pivots = np.empty(len(self._sparse) + len(self._full))
        pivots[self._sparse] = self._lu.U.diagonal()[self._lu.perm_c]
        pivots[self._full] = self._root.diagonal() ** 2
        return pivots

    def solve(self, sides: np.ndarray) -> np.ndarray:
        solution = np.empty_like(sides)
        first = self._lu.solve(sides[self._sparse])
        if len(self._full):
            rest = sides[self._full] - self._cross.T @ first
            solution[self._full] = scipy.linalg.cho_solve((self._root, True), rest)
            first -= self._eliminated @ solution[self._full]
        solution[self._sparse] = first
        return solution


def independent_columns(dummies: Any) -> np.ndarray:
    """A mask of sparse columns that span the same as all do."""
    gram = dummies.T @ dummies
    return _GramFactor(gram + sp.diags_array(_RIDGE * gram.diagonal())).pivots > _REDUNDANT


class Projection:
    """Least squares on the columns of a sparse matrix D of full rank. Arguments are matrices."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = sp.csr_array(matrix)
        self._factor = _GramFactor(matrix.T @ matrix)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """D α."""
        return self._matrix @ coefficients

    def gather(self, x: np.ndarray) -> np.ndarray:
        """D′ x."""
        return self._matrix.T @ x

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """(D′D)⁻¹ sides."""
        return self._factor.solve(sides)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """(D′D)⁻¹ D′ x."""
        return self.solve(self.gather(x))

    def residualise(self, x: Tensor) -> Tensor:
        """What the columns leave of x, on the device of x."""
        values = host(x)
        return tensor(values - self.expand(self.coefficients(values)), x.device)


class TransformedProjection(Projection):
    """The same for C D, where C is known only through ``transform(x, transpose)``. It solves by conjugate gradients."""

    def __init__(self, plain: Projection, transform: Callable[[Tensor, bool], Tensor]) -> None:
        self._plain = plain
        self._transform = transform

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        return host(self._transform(tensor(self._plain.expand(coefficients)), False))

    def gather(self, x: np.ndarray) -> np.ndarray:
        return self._plain.gather(host(self._transform(tensor(x), True)))

    def solve(self, sides: np.ndarray) -> np.ndarray:
        # SciPy's solver takes one right-hand side at a time, and a product with many costs little more.
        solution = np.zeros_like(sides)
        residual = sides.copy()
        direction = self._plain.solve(residual)
        size = (residual * direction).sum(0)
        goal = 1e-26 * size
        for _ in range(5000):
            if (size <= goal).all():
                return solution
            image = self.gather(self.expand(direction))
            length = size / np.maximum((direction * image).sum(0), 1e-300)
            solution += length * direction
            residual -= length * image
            preconditioned = self._plain.solve(residual)
            previous = np.maximum(size, 1e-300)
            size = (residual * preconditioned).sum(0)
            direction = preconditioned + size / previous * direction
        raise SpatialError("The spatial error is too near its bound to remove the fixed effects. Leave out error=.")
