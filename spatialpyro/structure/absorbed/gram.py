"""Solving with the Gram matrix D′D of many sparse columns: by a factorisation, or by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse import linalg as spla

from spatialpyro.errors import SpatialError
from spatialpyro.linalg.memory import require_memory

_FEW_LEVELS = 600  # whose dense factorisation costs nothing
_MOST_OPERATIONS = 1e8  # of a factorisation; beyond them conjugate gradients are faster
_MOST_STEPS = 20_000

Product = Callable[[np.ndarray], np.ndarray]


class GramFactor:
    """A sparse positive definite matrix, factorised with its few full rows last, where they cause no fill."""

    def __init__(self, gram: Any) -> None:
        gram = self._gram = sp.csc_array(gram)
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

    def __reduce__(self) -> tuple[Any, ...]:
        return GramFactor, (self._gram,)  # SuperLU's factor cannot be sent to a worker

    @property
    def pivots(self) -> np.ndarray:
        """What is left of each column's squared norm when its turn comes."""
        pivots = np.empty(len(self._sparse) + len(self._full))
        pivots[self._sparse] = self._lu.U.diagonal()[self._lu.perm_c]
        pivots[self._full] = self._root.diagonal() ** 2
        return pivots

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The inverse times a matrix."""
        solution = np.empty_like(sides)
        first = self._lu.solve(sides[self._sparse])
        if len(self._full):
            rest = sides[self._full] - self._cross.T @ first
            solution[self._full] = scipy.linalg.cho_solve((self._root, True), rest)
            first -= self._eliminated @ solution[self._full]
        solution[self._sparse] = first
        return solution


class CrossedGram:
    """The same for effects that are crossed at random, as workers and firms are, whose factor would be dense.

    The columns in the mask ``disjoint`` share no row, and are eliminated. The rest are found by conjugate gradients,
    which need no full rank if the equations have a solution.
    """

    def __init__(self, gram: Any, disjoint: np.ndarray) -> None:
        gram = sp.csr_array(gram)
        self._disjoint = disjoint
        self._sizes = gram.diagonal()[disjoint, None]
        self._cross = gram[disjoint][:, ~disjoint]
        self._rest = gram[~disjoint][:, ~disjoint]
        whole = self._rest.diagonal()[:, None]
        self._diagonal = np.maximum(whole - self._cross.power(2).T @ (1 / self._sizes), 1e-6 * whole)

    def _eliminated(self, x: np.ndarray) -> np.ndarray:
        return self._rest @ x - self._cross.T @ (self._cross @ x / self._sizes)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The inverse times a matrix."""
        means = sides[self._disjoint] / self._sizes
        left = sides[~self._disjoint] - self._cross.T @ means
        scale = (np.square(sides[~self._disjoint]) / self._rest.diagonal()[:, None]).sum(0)
        failure = "The absorbed effects are too weakly connected to be told apart. Absorb fewer."
        rest = conjugate_gradients(self._eliminated, lambda x: x / self._diagonal, left, failure, 1e-24 * scale)
        solution = np.empty_like(sides)
        solution[~self._disjoint] = rest
        solution[self._disjoint] = means - self._cross @ rest / self._sizes
        return solution


def gram_solver(gram: Any, disjoint: np.ndarray | None) -> GramFactor | CrossedGram:
    """By conjugate gradients if given the ``disjoint`` columns, and otherwise by a factorisation."""
    return GramFactor(gram) if disjoint is None else CrossedGram(gram, disjoint)


def fills_in(first: Any, second: Any) -> bool:
    """Whether the factorisation for two sets of dummies would be costly. The ``first`` has more levels.

    Eliminating the first set links the levels of the second. The envelope of those links bounds the factor.
    """
    if second.shape[1] <= _FEW_LEVELS:
        return False
    meetings = sp.csr_array(first.T @ second)
    if np.square(np.diff(meetings.indptr), dtype=float).sum() > _MOST_OPERATIONS:
        return True
    links = sp.csr_array(meetings.T @ meetings + sp.eye_array(second.shape[1]))
    places = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[links.indices], links.indptr[:-1])
    return bool(np.square(widths, dtype=float).sum() > _MOST_OPERATIONS)


def conjugate_gradients(
    product: Product, preconditioner: Product, sides: np.ndarray, failure: str, negligible: np.ndarray | float = 0.0
) -> np.ndarray:
    """Solve for all columns at once, since a product with many costs little more. SciPy takes one at a time.

    A column is done when its preconditioned squared residual is ``negligible``, or within rounding of zero.
    """
    solution = np.zeros_like(sides)
    residual = sides.copy()
    direction = preconditioner(residual)
    size = (residual * direction).sum(0)
    goal = np.maximum(1e-26 * size, negligible)
    for _ in range(_MOST_STEPS):
        is_open = size > goal
        if not is_open.any():
            return solution
        image = product(direction)
        length = np.divide(size, (direction * image).sum(0), out=np.zeros_like(size), where=is_open)
        solution += length * direction
        residual -= length * image
        preconditioned = preconditioner(residual)
        previous = size
        size = (residual * preconditioned).sum(0)
        direction = preconditioned + np.divide(size, previous, out=np.zeros_like(size), where=is_open) * direction
    raise SpatialError(failure)
