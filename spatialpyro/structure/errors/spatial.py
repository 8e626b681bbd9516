"""Spatially autoregressive errors, u = Σ_m ρ_m M_m u + ε."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.operators.base import SparseOperator
from spatialpyro.structure.errors.base import ErrorLag, ErrorStructure

_COLUMNS = 64  # about how many a caller solves for


class SpatialFilter(ErrorStructure):
    """C = I − Σ_m ρ_m M_m, with η = ρ.

    Args:
        filter: The M_m, each in its equation.
        rho: (..., links).
        determinant: The filter's, if one is at hand.
        tolerance: With it, a large filter may be inverted by a series.
    """

    def __init__(
        self, filter: Filter, rho: Tensor, determinant: LogDet | None = None, tolerance: float | None = None
    ) -> None:
        self.filter = filter
        self.rho = rho
        self.tolerance = tolerance
        self._determinant = determinant
        self.size = len(filter.links)
        self.lags = [
            ErrorLag(link.equation, link.operator, rho[..., m])
            for m, link in enumerate(filter.links)
            if link.operator is not None
        ]
        self.is_sparse = all(isinstance(block, SparseOperator) for lag in self.lags for block in lag.operator.blocks)

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x - self.filter.spillover(self.rho, x, transpose) if self.size else x

    @cached_property
    def _solver(self) -> Callable[[Tensor, bool], Tensor]:
        return self.filter.solver(self.rho, _COLUMNS, self.tolerance)

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        if not self.size:
            return x
        is_one_point = self.rho.ndim == 1 and x.ndim == 2 and not (self.rho.requires_grad or x.requires_grad)
        if is_one_point and self.filter.equations == 1:  # its factorisation is kept for the next columns
            return self._solver(x[None], transpose)[0]
        return self.filter.solve_transposed(self.rho, x) if transpose else self.filter.solve(self.rho, x)

    def logdet(self) -> Tensor | float:
        if not self.size:
            return 0.0
        determinant = self._determinant or LogDet(self.filter, self.rho.device)
        is_stable = self.filter.region.contains(self.rho)
        return torch.where(is_stable, determinant(torch.where(is_stable[..., None], self.rho, 0.0)), -math.inf)

    def slope(self, m: int, x: Tensor, transpose: bool = False) -> Tensor:
        alone = Filter(self.filter.links[m : m + 1], self.filter.rows, self.filter.equations)
        return alone.spillover(x.new_ones(1), x, transpose)

    def to_sparse(self) -> Any:
        blocks = [sp.eye_array(self.filter.rows, format="csr")] * self.filter.equations
        for equation, operator, coefficient in self.lags:
            blocks[equation] = blocks[equation] - float(coefficient) * operator.cached(("entries",), operator.to_sparse)
        return blocks[0] if len(blocks) == 1 else sp.csr_array(sp.block_diag(blocks, format="csr"))
