"""The draw of the unit effects, and linear algebra that never makes the host wait for a device."""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.state import State
from spatialpyro.inference.system.strata import Strata
from spatialpyro.linalg.tensors import half_logdet


def cholesky(matrix: Tensor) -> Tensor:
    """A Cholesky factor without the check that would synchronise a device. A run's draws are checked at its end."""
    return torch.linalg.cholesky_ex(matrix)[0]


def inverse(matrix: Tensor) -> Tensor:
    """An inverse without that check."""
    return torch.linalg.inv_ex(matrix)[0]


def gaussian(precision: Tensor, linear: Tensor, normal: Tensor) -> Tensor:
    """A draw from N(precision⁻¹ linear, precision⁻¹); ``linear`` and ``normal`` have shape (..., k)."""
    root = cholesky(precision)
    half = torch.linalg.solve_triangular(root, linear[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half + normal[..., None], upper=True)[..., 0]


def draw_effects(strata: Strata, residuals: Tensor, state: State, noise: Streams) -> Tensor:
    """α − μ, of shape (chains, G, N), given the (chains, G, n) residuals."""
    error_precision, unit_precision = inverse(state.covariances)[:, :, None].unbind(1)
    if state.weights is not None:
        sums = strata.unit_sums(residuals * state.weights[:, None])
        precision = unit_precision + strata.unit_sums(state.weights)[..., None, None] * error_precision
        linear = (error_precision[:, 0] @ sums).mT
        return gaussian(precision, linear, noise.normal(*linear.shape[1:])).mT
    sums = strata.unit_sums(residuals)
    variance = inverse(unit_precision + strata.periods[1:, None, None] * error_precision)
    maps = torch.cat([variance @ error_precision, cholesky(variance)], -1)
    inputs = torch.cat([sums, noise.normal(*sums.shape[1:])], 1)
    parts = [maps[:, k] @ inputs[..., units] for k, units in enumerate(strata.members)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def wishart_kernel(covariance: Tensor, scatter: Tensor, power: Tensor | float) -> Tensor:
    """log of |Σ|^(−power/2) exp(−tr(Σ⁻¹ scatter)/2)."""
    precision, logdet = inverse_and_logdet(covariance)
    return -0.5 * (power * logdet + (precision * scatter).sum((-2, -1)))


def inverse_and_logdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of symmetric matrices. The log-determinant is not finite for one that is not positive definite."""
    if matrices.shape[-1] == 1:
        return matrices.reciprocal(), matrices[..., 0, 0].log()
    if matrices.shape[-1] == 2:
        a, b, _, d = matrices.flatten(-2).unbind(-1)
        determinant = a * d - b * b
        minus_b = -b
        adjugate = torch.stack([d, minus_b, minus_b, a], -1)
        return (adjugate / determinant[..., None]).view(matrices.shape), a.log() + (determinant / a).log()
    root, failed = torch.linalg.cholesky_ex(matrices)
    return inverse(matrices), torch.where(failed == 0, 2 * half_logdet(root), torch.nan)
