"""Random effects of the units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, half_logdet, host, safe_cholesky
from spatialpyro.structure.errors.base import ErrorStructure


class RandomEffects(ErrorStructure):
    """Standard errors, plus each row's loading l times its unit's effect, which has the covariance ``ratio``.

    With τ_i = Σ_t l_it², C leaves the deviations from a unit's weighted mean as they are, and divides that mean by a
    root of I + τ_i ratio. For one equation, η = log(1 + ratio).

    Args:
        units: Of the rows.
        ratio: (..., G, G).
        loadings: (..., n, 1); by default ones.
    """

    def __init__(self, units: Units, ratio: Tensor, loadings: Tensor | None = None) -> None:
        self.units = units
        self.ratio = ratio
        self.loadings = loadings
        self.size = int(ratio.shape[-1] == 1)
        self.totals = units.sizes.to(ratio)[:, None] if loadings is None else units.sums(loadings.square())
        distinct = self.totals
        self._kinds: Tensor | slice = slice(None)
        if loadings is None and not self.size:  # units of one size share a factorisation
            distinct, self._kinds = self.totals[:, 0].unique(return_inverse=True)
            distinct = distinct[:, None]
        self._identity = eye(ratio.shape[-1], ratio)
        self._roots, self._is_valid = safe_cholesky(self._identity + distinct[..., None] * ratio[..., None, :, :])

    def _loaded(self, x: Tensor) -> Tensor:
        return x if self.loadings is None else x * self.loadings

    def _of_means(self, maps: Tensor, x: Tensor, transpose: bool) -> Tensor:
        """The loadings times each unit's map of its weighted mean of x."""
        means = self.units.sums(self._loaded(x)) / self.totals
        if self.size:
            return self._loaded(self.units.expand(maps[..., 0] * means))
        maps = maps[..., self._kinds, :, :]
        mapped = ((maps.mT if transpose else maps) * means[..., None, :]).sum(-1)
        return self._loaded(self.units.expand(mapped))

    @property
    def _shrinkage(self) -> Tensor:
        if self.size:
            return 1 / self._roots - 1
        return torch.linalg.solve_triangular(self._roots, self._identity, upper=False) - self._identity

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x + self._of_means(self._shrinkage, x, transpose)

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x + self._of_means(self._roots - self._identity, x, transpose)

    def logdet(self) -> Tensor:
        return torch.where(self._is_valid.all(-1), -half_logdet(self._roots)[..., self._kinds].sum(-1), -math.inf)

    @property
    def _rates(self) -> Tensor:
        """(N, 1, 1): the derivative in η of the log of each unit's root."""
        return self.totals[..., None] * (1 + self.ratio) / self._roots.square() / 2

    @property
    def logdet_slope(self) -> float:
        """−∂log|C|/∂η."""
        return float(self._rates.sum())

    def slope(self, m: int, x: Tensor, transpose: bool = False) -> Tensor:
        return self._of_means(self._rates / self._roots, x, transpose)

    @property
    def _members(self) -> Any:
        """The loadings as a SciPy array, from the effects of one equation after another to the errors."""
        codes = host(self.units.codes)
        loadings = np.ones(len(codes)) if self.loadings is None else host(self.loadings[:, 0])
        members = sp.csr_array((loadings, (np.arange(len(codes)), codes)), shape=(len(codes), self.units.count))
        return sp.csr_array(sp.kron(sp.eye_array(len(self._identity)), members, format="csr"))

    def whiten_sparse(self, matrix: Any) -> Any:
        of_sums = _diagonal_blocks(self._shrinkage[self._kinds] / self.totals[..., None])
        members = self._members
        return matrix + members @ (of_sums @ (members.T @ matrix))

    def to_sparse(self) -> Any:
        return self.whiten_sparse(sp.eye_array(len(self.units.codes) * len(self._identity), format="csr"))


class LoadedEffects(ErrorStructure):
    """`RandomEffects` whose (..., n, G, G) ``loadings`` A are matrices, for effects with this ``covariance`` V.

    With RR′ = Σ_t A_t′A_t, the columns of A R′⁻¹ are orthonormal within a unit. C leaves all but those directions as
    they are, and divides them by a root of I + R′VR.
    """

    def __init__(self, units: Units, covariance: Tensor, loadings: Tensor) -> None:
        self.units = units
        self._identity = eye(covariance.shape[-1], covariance)
        lengths, _ = safe_cholesky(unit_sums(units, loadings.mT @ loadings))
        inverse = torch.linalg.solve_triangular(lengths, self._identity, upper=False)
        self._directions = loadings @ inverse.mT.index_select(-3, units.codes)
        self._roots, self._is_valid = safe_cholesky(self._identity + lengths.mT @ covariance[..., None, :, :] @ lengths)

    def _along(self, maps: Tensor, x: Tensor, transpose: bool) -> Tensor:
        coordinates = self.units.sums((self._directions * x[..., None]).sum(-2))
        change = (maps.mT if transpose else maps) - self._identity
        mapped = self.units.expand((change * coordinates[..., None, :]).sum(-1))
        return x + (self._directions * mapped[..., None, :]).sum(-1)

    @property
    def _inverse_roots(self) -> Tensor:
        return torch.linalg.solve_triangular(self._roots, self._identity, upper=False)

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self._along(self._inverse_roots, x, transpose)

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self._along(self._roots, x, transpose)

    def logdet(self) -> Tensor:
        return torch.where(self._is_valid.all(-1), -half_logdet(self._roots).sum(-1), -math.inf)

    def to_sparse(self) -> Any:
        members = sp.eye_array(self.units.count, format="csr")[host(self.units.codes)]
        directions = _diagonal_blocks(self._directions) @ sp.kron(sp.eye_array(len(self._identity)), members)
        change = directions @ _diagonal_blocks(self._inverse_roots - self._identity) @ directions.T
        return sp.csr_array(sp.eye_array(change.shape[0]) + change)


def unit_sums(units: Units, matrices: Tensor) -> Tensor:
    """From (..., n, G, G) to (..., N, G, G)."""
    return units.sums(matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])


def _diagonal_blocks(matrices: Tensor) -> Any:
    """A (k, G, G) stack as one sparse map of k values in one equation after another."""
    by_pair = host(matrices.permute(1, 2, 0))
    return sp.block_array([[sp.diags_array(values) for values in row] for row in by_pair], format="csr")
