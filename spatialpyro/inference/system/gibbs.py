"""Conditional draws that involve the unit effects, shared by both schemes."""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.distributions.priors import half_logdet, inverse_wishart
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.problem import Problem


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


def draw_effects(problem: Problem, sums: Tensor, covariances: Tensor, noise: Streams) -> Tensor:
    """α − μ, of shape (chains, G, N), given each unit's sum of residuals."""
    error_precision, unit_precision = inverse(covariances)[:, :, None].unbind(1)
    variance = inverse(unit_precision + problem.strata.periods[1:, None, None] * error_precision)
    maps = torch.cat([variance @ error_precision, cholesky(variance)], -1)
    inputs = torch.cat([sums, noise.normal(*sums.shape[1:])], 1)
    parts = [maps[:, k] @ inputs[..., units] for k, units in enumerate(problem.strata.members)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def draw_covariances(problem: Problem, scatter: Tensor, noise: Streams) -> Tensor:
    """Σ and V given the scatter matrices of ν and of α − μ, stacked like the covariances."""
    counts = (problem.rows,) if problem.units is None else (problem.rows, problem.units.count)
    degrees = problem.degrees(*(df + count for df, count in zip(problem.prior.df, counts, strict=True)))
    root = cholesky(scatter + problem.prior.scale)
    return inverse_wishart(root, noise.chi_squared(degrees), noise.normal(*root.shape[1:]))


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
