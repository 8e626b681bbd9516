"""Least squares on many dummies, on the host: the within transform for any set of categorical effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.absorbed.gram import conjugate_gradients, gram_solver


class Projection:
    """Least squares on the columns of a sparse matrix D of full rank. Arguments are matrices.

    For ``disjoint``, see `gram_solver`.
    """

    def __init__(self, matrix: Any, disjoint: np.ndarray | None = None) -> None:
        self._matrix = sp.csr_array(matrix)
        self._factor = gram_solver(matrix.T @ matrix, disjoint)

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
        failure = "The spatial error is too near its bound to remove the fixed effects. Leave out error=."
        return conjugate_gradients(lambda x: self.gather(self.expand(x)), self._plain.solve, sides, failure)
