"""Least squares on many dummies: the within transform for any set of categorical effects.

Products with the rows run on the data's device. The equations of the effects, which are far fewer, are solved on the
host.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from spatialpyro.linalg.sparse_map import SparseMap
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.absorbed.gram import conjugate_gradients, gram_solver


class Projection:
    """Least squares on the columns of a sparse matrix D of full rank. Arguments are matrices.

    For ``disjoint``, see `gram_solver`.
    """

    def __init__(self, matrix: Any, disjoint: np.ndarray | None = None) -> None:
        self._matrix = SparseMap(matrix)
        self._factor = gram_solver(matrix.T @ matrix, disjoint)

    def expand(self, coefficients: Tensor) -> Tensor:
        """D α."""
        return self._matrix.apply(coefficients)

    def gather(self, x: Tensor) -> Tensor:
        """D′ x."""
        return self._matrix.apply(x, transpose=True)

    def solve(self, sides: Tensor) -> Tensor:
        """(D′D)⁻¹ sides."""
        return tensor(self._factor.solve(host(sides)), sides.device)

    def coefficients(self, x: Tensor) -> Tensor:
        """(D′D)⁻¹ D′ x."""
        return self.solve(self.gather(x))

    def residualise(self, x: Tensor) -> Tensor:
        """What the columns leave of x."""
        return x - self.expand(self.coefficients(x))


class TransformedProjection(Projection):
    """The same for C D, where C is known only through ``transform(x, transpose)``. It solves by conjugate gradients."""

    def __init__(self, plain: Projection, transform: Callable[[Tensor, bool], Tensor]) -> None:
        self._plain = plain
        self._transform = transform

    def expand(self, coefficients: Tensor) -> Tensor:
        return self._transform(self._plain.expand(coefficients), False)

    def gather(self, x: Tensor) -> Tensor:
        return self._plain.gather(self._transform(x, True))

    def solve(self, sides: Tensor) -> Tensor:
        def product(x: np.ndarray) -> np.ndarray:
            return host(self.gather(self.expand(tensor(x, sides.device))))

        failure = "The spatial error is too near its bound to remove the fixed effects. Leave out error=."
        return tensor(conjugate_gradients(product, self._plain._factor.solve, host(sides), failure), sides.device)
