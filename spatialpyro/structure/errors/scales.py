"""The scale of the errors: by row, and across equations."""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import eye, half_logdet, host, safe_cholesky
from spatialpyro.structure.errors.base import ErrorStructure


class RowScale(ErrorStructure):
    """C multiplies the errors of so many ``equations`` by their ``roots``, of shape (..., n, 1) or (..., n, G)."""

    def __init__(self, roots: Tensor, equations: int = 1) -> None:
        self.roots = roots
        self._repeats = equations // roots.shape[-1]

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x * self.roots

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x / self.roots

    def logdet(self) -> Tensor:
        return self._repeats * self.roots.log().sum((-2, -1))

    def to_sparse(self) -> Any:
        return sp.diags_array(host(self.roots.T.flatten().repeat(self._repeats)), format="csr")


class EquationCovariance(ErrorStructure):
    """Each of so many ``rows`` has the (..., G, G) ``covariance`` Σ across its equations. C is Σ's inverse root."""

    def __init__(self, covariance: Tensor, rows: int) -> None:
        self.rows = rows
        self.root, self.is_valid = safe_cholesky(covariance)
        self.inverse_root = torch.linalg.solve_triangular(self.root, eye(covariance.shape[-1], covariance), upper=False)

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        return _times(self.inverse_root, x, transpose)

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        return _times(self.root, x, transpose)

    def logdet(self) -> Tensor:
        return torch.where(self.is_valid, -self.rows * half_logdet(self.root), -math.inf)

    def to_sparse(self) -> Any:
        return sp.csr_array(sp.kron(host(self.inverse_root), sp.eye_array(self.rows), format="csr"))


def _times(matrix: Tensor, x: Tensor, transpose: bool) -> Tensor:
    """The matrix, or its transpose, times each row of x."""
    if matrix.shape[-1] == 1:
        return x * matrix
    return x @ (matrix if transpose else matrix.mT)
