"""Redrawing the latent values from the sparse precision L′(Σ⁻¹ ⊗ I)L, given the unit effects."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.device.algebra import cholesky
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.normal import truncated_quantile
from spatialpyro.linalg.tensors import eye


def sweep(batch: Batch) -> None:
    """One outcome after another."""
    rows = batch.rows
    state = batch.state_on_device()
    loadings = batch.problem.columns.loadings(state.coefficients, state.rho)
    roots = rows.weights.sqrt() if rows.weights.numel() else torch.ones_like(rows.errors[:, 0])
    sizes = [len(latent.rows) for latent in batch.problem.latent]
    bounds = zip(rows.lower.split(sizes, 1), rows.upper.split(sizes, 1), strict=True)
    for latent, own_bounds in zip(batch.problem.latent, bounds, strict=True):
        before = rows.varying[:, latent.columns].clone()
        own = loadings[..., latent.columns]
        whitened = _whitened(latent, rows.errors * roots[:, None], own, state.covariances[:, 0], roots)
        _split(latent, rows.varying, whitened, own_bounds, batch.noise)
        rows.errors.baddbmm_(own, rows.varying[:, latent.columns] - before)


class _Whitened(NamedTuple):
    """Independent standard ``errors``, the outcome's ``loadings`` on them, and the ``roots`` of the rows' weights."""

    errors: Tensor
    loadings: Tensor
    roots: Tensor


def _whitened(latent: LatentOutcome, errors: Tensor, loadings: Tensor, covariance: Tensor, roots: Tensor) -> _Whitened:
    """The equations that no lag enters come first, so that each of their errors holds one value only."""
    identity = eye(errors.shape[1], covariance)
    order = torch.stack([identity[g] for g in sorted(range(len(identity)), key=lambda g: g in latent.entered)])
    whitener = torch.linalg.solve_triangular(cholesky(order @ covariance @ order.T), order, upper=False)
    return _Whitened(whitener @ errors, whitener @ loadings, roots[:, None])


def _split(
    latent: LatentOutcome, moving: Tensor, whitened: _Whitened, bounds: tuple[Tensor, Tensor], noise: Streams
) -> None:
    """Redraw all of an outcome's values at once, exactly, on any device.

    A whitened error is Σ_j a_j y*_j plus a constant. Auxiliary normals split it over the values j that feed it, with
    shares |a_j| / Σ_j |a_j| of its variance. Given the pieces, the values are independent.
    """
    errors, loadings, roots = whitened
    apart = errors.shape[1] - len(latent.entered)
    own = loadings[:, :apart, :1] * roots.index_select(-1, latent.rows)
    curvature = own.square().sum(1)
    score = (own * errors[:, :apart].index_select(-1, latent.rows)).sum(1)
    if latent.entered:
        value, row, weights = latent.entries
        shared = errors[:, apart:]
        slopes = loadings[:, apart:] @ weights * roots.index_select(-1, row)  # (chains, entered equations, entries)

        def by_row(values: Tensor) -> Tensor:
            return torch.zeros_like(shared).index_add_(-1, row, values).index_select(-1, row)

        def by_value(values: Tensor) -> Tensor:
            return torch.zeros_like(score).index_add_(-1, value, values.sum(1))

        total = by_row(slopes.abs()).clamp(min=1e-300)
        pieces = slopes.abs().sqrt() * noise.normal(*slopes.shape[1:])
        jitter = slopes.sign() * total.sqrt() * pieces - slopes * by_row(pieces) / total.sqrt()
        curvature = curvature + by_value(slopes.abs() * total)
        score = score + by_value(slopes * shared.index_select(-1, row) - jitter)

    lower, upper = bounds
    y = moving[:, latent.column]
    mean = y.index_select(1, latent.rows) - score / curvature
    root = curvature.sqrt()
    standard = truncated_quantile(noise.uniform(len(latent.rows)), (lower - mean) * root, (upper - mean) * root)
    y.index_copy_(1, latent.rows, (mean + standard / root).clamp(lower, upper))
    latent.refresh_lags(moving)
