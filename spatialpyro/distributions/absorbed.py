"""A spatial regression's likelihood with its fixed effects integrated out.

The effects α of the columns D have a flat prior. Its height is exp(−tr(P log S)), where P projects on D, and S is the
spatial filter. That makes the score of λ the recentred one of QML, and so removes the bias that many effects would
cause (Lancaster 2002). In a balanced panel it gives the likelihood of Lee and Yu (2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.selected import sparse_product
from spatialpyro.linalg.tensors import half_logdet, indices, safe_cholesky, tensor
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.errors.model import Errors

_LOG_2PI = math.log(2 * math.pi)


class SteadyEffects:
    """Effects whose projection depends on no parameter, since the errors are independent, but for the rows' weights."""

    def __init__(self, effects: AbsorbedEffects, scale: Errors) -> None:
        self._effects = effects.under(scale)

    def log_prob(self, errors: Errors, residuals: Tensor) -> Tensor:
        """Of (..., n, 1) residuals that still hold the effects, up to a constant."""
        assert errors.covariance is not None
        whitened = errors.whiten(residuals)
        columns = whitened.reshape(-1, whitened.shape[-2]).T
        squares = _Residualise.apply(columns, self._effects).square().sum(0).view(whitened.shape[:-2])
        of_effects = self._effects.rank * (errors.covariance[..., 0, 0].log() + _LOG_2PI) / 2
        return errors.logdet() - (squares + len(columns) * _LOG_2PI) / 2 + of_effects


class _Residualise(torch.autograd.Function):
    """Q is symmetric, and so is its own derivative."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, effects: AbsorbedEffects) -> Tensor:
        ctx.effects = effects
        return effects.residualise(columns)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return _Residualise.apply(grad, ctx.effects), None


class FilteredEffects:
    """Effects under a spatial error or beside random effects. Each evaluation factorises D′C′C D."""

    def __init__(
        self, effects: AbsorbedEffects, scale: Errors, error: Filter, is_random: bool, device: torch.device
    ) -> None:
        basis = effects.basis.matrix
        rows, self._rank = basis.shape
        count = 1 + len(error.links)
        what = f"Integrating out {self._rank:,} fixed effects under these errors"
        require_memory(8 * self._rank * (4 * rows * is_random + (count**2 + 4) * self._rank), what, "Use fit('qml').")
        entries = sp.coo_array(basis)
        self._rows = indices(entries.row, device)
        self._columns = indices(entries.col, device)
        self._values = tensor(entries.data[:, None], device)
        self._dense = tensor(basis.toarray(), device) if is_random else None

        # Without random effects, D′C′C D is a quadratic in ρ.
        lagged = [basis, *(sparse_product(matrix.to_sparse(), basis) for matrix in error.matrices)]
        whitened = [] if is_random else [scale.whiten_sparse(columns) for columns in lagged]
        self._grams = tensor(
            np.array([[(left.T @ right).toarray() for right in whitened] for left in whitened]), device
        )

    def _gram(self, errors: Errors) -> Tensor:
        if self._dense is not None:
            whitened = errors.whiten(self._dense)
            return whitened.mT @ whitened
        assert errors.covariance is not None
        factors = torch.nn.functional.pad(-errors.spatial.rho, (1, 0), value=1.0)
        return torch.tensordot(factors[..., :, None] * factors[..., None, :], self._grams, 2) / errors.covariance

    def log_prob(self, errors: Errors, residuals: Tensor) -> Tensor:
        """Of (..., n, 1) residuals that still hold the effects."""
        weighted = errors.whiten(errors.whiten(residuals), transpose=True)
        sums = weighted.new_zeros((*weighted.shape[:-2], self._rank, 1))
        sums = sums.index_add(-2, self._columns, self._values * weighted.index_select(-2, self._rows))
        root, is_valid = safe_cholesky(self._gram(errors))
        explained = torch.linalg.solve_triangular(root, sums, upper=False).square().sum((-2, -1))
        density = errors.log_prob(residuals) + (explained + self._rank * _LOG_2PI) / 2 - half_logdet(root)
        return torch.where(is_valid, density, -math.inf)


class AbsorbedNormal(FilteredNormal):
    """S y = loc + D α + u, with any ``effects`` α integrated out. Its draws have α = 0.

    ``of_effects`` gives tr(P log S) at the spatial coefficients. P may also span effects that ``loc`` holds.
    """

    def __init__(
        self,
        loc: Tensor,
        coefficients: Tensor,
        logdet: LogDet,
        errors: Errors,
        effects: SteadyEffects | FilteredEffects | None,
        of_effects: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self._effects = effects
        self._of_effects = of_effects
        super().__init__(loc, coefficients, logdet, errors)

    def _errors_log_prob(self, residuals: Tensor) -> Tensor:
        if self._effects is None:
            return self.errors.log_prob(residuals)
        return self._effects.log_prob(self.errors, residuals)

    def log_prob(self, value: Tensor) -> Tensor:
        density = super().log_prob(value)
        return density if self._of_effects is None else density - self._of_effects(self.coefficients)
