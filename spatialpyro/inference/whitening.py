"""The map that makes the errors u = Σ ρ_m M_m u + μ + ν independent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.absorb import Dummies, Projection, TransformedProjection
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import SparseOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host

_COLUMNS = 64  # about how many a caller solves for


@dataclass(frozen=True)
class Whitening:
    """C = Ω^-½ B, with B = I − Σ ρ_m M_m, and Ω the covariance of μ + ν in units of σ_ν².

    ``units`` is None without random effects, and ``ratio`` is σ_μ²/σ_ν². Arguments are (n, k) matrices.
    With a ``tolerance``, a large B may be inverted by a series.
    """

    error: Filter
    rho: Tensor
    units: Units | None = None
    ratio: float = 0.0
    tolerance: float | None = None

    @property
    def size(self) -> int:
        """The number of parameters η: each ρ, and log(1 + ratio) if there are random effects."""
        return len(self.rho) + (self.units is not None)

    def filtered(self, x: Tensor, transpose: bool = False) -> Tensor:
        """B x, or B′ x."""
        return self.error.apply_to_columns(self.rho, x, transpose)

    @cached_property
    def _solver(self) -> Callable[[Tensor, bool], Tensor]:
        return self.error.solver(self.rho, _COLUMNS, self.tolerance)

    def unfiltered(self, x: Tensor, transpose: bool = False) -> Tensor:
        """B⁻¹ x, or B′⁻¹ x."""
        return self._solver(x[None], transpose)[0]

    @property
    def _inflation(self) -> Tensor:
        """Ω's eigenvalue for each unit's mean."""
        assert self.units is not None
        return 1 + self.units.sizes * self.ratio

    def power(self, x: Tensor, exponent: float) -> Tensor:
        """Ω to a power, times x."""
        return x if self.units is None else self.units.within(x, 1 - self._inflation**exponent)

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """C x, or C′ x."""
        return self.filtered(self.power(x, -0.5), True) if transpose else self.power(self.filtered(x), -0.5)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        """C⁻¹ x, or C′⁻¹ x."""
        return self.power(self.unfiltered(x, True), 0.5) if transpose else self.unfiltered(self.power(x, 0.5))

    def slope(self, m: int, x: Tensor, transpose: bool = False) -> Tensor:
        """−∂C/∂η_m times x, or its transpose times x."""
        if m < len(self.rho):
            matrix = self.error.matrices[m]
            return matrix.apply(self.power(x, -0.5), True) if transpose else self.power(matrix @ x, -0.5)
        return self.filtered(self._shrinkage(x), True) if transpose else self._shrinkage(self.filtered(x))

    def _shrinkage(self, x: Tensor) -> Tensor:
        """−∂Ω^-½/∂log(1 + ratio) times x."""
        assert self.units is not None
        rates = self.units.sizes * (1 + self.ratio) * self._inflation**-1.5 / 2
        return self.units.expand(rates[:, None] * self.units.means(x))

    @property
    def half_logdet(self) -> float:
        """log|Ω|/2."""
        return 0.0 if self.units is None else float(self._inflation.log().sum() / 2)

    @property
    def half_logdet_slope(self) -> list[float]:
        """Its derivative in log(1 + ratio); empty without random effects."""
        if self.units is None:
            return []
        return [float((self.units.sizes * (1 + self.ratio) / self._inflation).sum() / 2)]

    @property
    def is_sparse(self) -> bool:
        """Whether C is worth writing out as a sparse matrix."""
        return all(isinstance(block, SparseOperator) for matrix in self.error.matrices for block in matrix.blocks)

    def projection(self, dummies: Dummies, plain: Projection) -> Projection:
        """Least squares on C D, given that on D."""
        if not self.size:
            return plain
        return (
            Projection(self.apply_sparse(dummies.matrix))
            if self.is_sparse
            else TransformedProjection(plain, self.apply)
        )

    def apply_sparse(self, matrix: Any) -> Any:
        """C times a SciPy matrix."""
        result = matrix
        for value, operator in zip(self.rho.tolist(), self.error.matrices, strict=True):
            result = result - value * (operator.cached(("entries",), operator.to_sparse) @ matrix)
        if self.units is None:
            return result
        codes = host(self.units.codes)
        members = sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        shares = host((1 - self._inflation**-0.5) / self.units.sizes)
        return result - members @ (sp.diags_array(shares) @ (members.T @ result))
