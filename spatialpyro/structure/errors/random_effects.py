"""Random effects of the units."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, half_logdet, host, safe_cholesky
from spatialpyro.structure.errors.base import ErrorStructure


class GivenOtherRows(NamedTuple):
    """Each row's errors given those of its unit's other rows, after a ``rotation`` that makes the equations
    independent.

    Attributes:
        rotation: (..., G, G).
        gaps: (..., n, G): by how much the errors miss their expectation.
        effect_variances: (..., n, G): of the unit's effect, given its other rows.
        unit_variances: (..., N, G): of each unit's effect, given all its rows.
    """

    rotation: Tensor
    gaps: Tensor
    effect_variances: Tensor
    unit_variances: Tensor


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
    def members(self) -> Any:
        """The loadings as a SciPy array, from the effects of one equation after another to the errors."""
        codes = host(self.units.codes)
        loadings = np.ones(len(codes)) if self.loadings is None else host(self.loadings[:, 0])
        members = sp.csr_array((loadings, (np.arange(len(codes)), codes)), shape=(len(codes), self.units.count))
        return sp.csr_array(sp.kron(sp.eye_array(len(self._identity)), members, format="csr"))

    def whiten_sparse(self, matrix: Any) -> Any:
        maps = host(self._shrinkage[self._kinds] / self.totals[..., None])
        equations = range(len(self._identity))
        of_sums = sp.block_array([[sp.diags_array(maps[:, g, h]) for h in equations] for g in equations], format="csr")
        members = self.members
        return matrix + members @ (of_sums @ (members.T @ matrix))

    def to_sparse(self) -> Any:
        return self.whiten_sparse(sp.eye_array(len(self.units.codes) * len(self._identity), format="csr"))

    def given_other_rows(self, errors: Tensor) -> GivenOtherRows:
        """For (..., n, G) errors that are not yet multiplied by the loadings."""
        variances, vectors = torch.linalg.eigh(self.ratio)
        variances = variances[..., None, :]
        errors = errors @ vectors
        weights = torch.ones_like(errors[..., :1]) if self.loadings is None else self.loadings.square()

        def of_other_rows(values: Tensor) -> Tensor:
            return self.units.expand(self.units.sums(values)) - values

        effect_variances = variances / (1 + of_other_rows(weights) * variances)
        gaps = errors - effect_variances * of_other_rows(weights * errors)
        return GivenOtherRows(vectors.mT, gaps, effect_variances, variances / (1 + self.totals * variances))
