"""The bootstrap over units, as a reweighting of cross-products: nothing is refitted from the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.linear import LinearFit
from spatialpyro.inference.streams import generator
from spatialpyro.inference.tasks import Tasks, batches
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import tensor
from spatialpyro.progress import part_bar

_BATCH = 100  # draws in one task


def unit_counts(units: int, seed: int, draws: Sequence[int], device: torch.device) -> Tensor:
    """(draws, units): how often each unit is drawn. Each draw has its own stream."""
    counts = [np.bincount(generator(seed, draw).integers(units, size=units), minlength=units) for draw in draws]
    return tensor(np.stack(counts), device)


def weighted_products(left: Tensor, right: Tensor, units: Units, counts: Tensor) -> Tensor:
    """Σ_i counts_i left_i′ right_i for each draw. Each unit's product is formed once, for all draws."""
    total = left.new_zeros((len(counts), left.shape[1] * right.shape[1]))
    for members, products in units.products(left, right):
        total.addmm_(counts[:, members], products.flatten(1))
    return total.view(len(counts), left.shape[1], right.shape[1])


@dataclass(frozen=True)
class Resampled:
    """Linear fits to redo on resampled ``units``. With ``fixed_weights``, each keeps its GMM weights."""

    fits: Sequence[LinearFit]
    units: Units
    seed: int
    fixed_weights: bool = False


def _deviations(job: Resampled, draws: range) -> Tensor:
    counts = unit_counts(job.units.count, job.seed, draws, job.units.codes.device)
    found = []
    for fit in job.fits:
        # Work in coordinates in which the full sample's first-stage fit is orthonormal.
        basis = torch.linalg.qr(fit.influence)[0] if job.fixed_weights else fit.basis.contiguous()
        triangle = torch.linalg.qr(basis.T @ fit.z, mode="r")[1]
        z = torch.linalg.solve_triangular(triangle, fit.z, upper=True, left=False)
        over = basis.shape[1] > z.shape[1]
        right = torch.cat([z, fit.residuals[:, None], *[basis] * over], 1)
        products = weighted_products(basis, right, job.units, counts)
        moments = products[..., : z.shape[1] + 1]
        if over:  # an instrument that vanishes in a draw is left out of it
            moments = (
                moments[..., :-1].mT
                @ torch.linalg.pinv(products[..., z.shape[1] + 1 :], hermitian=True, rtol=1e-10)
                @ moments
            )
        singular = torch.linalg.svdvals(moments[..., :-1])[:, -1] < 1e-9
        solved = torch.linalg.solve_ex(moments[..., :-1], moments[..., -1])[0].masked_fill(singular[:, None], torch.nan)
        found.append(torch.linalg.solve_triangular(triangle.T, solved, upper=False, left=False))
    return torch.cat(found, 1)


def bootstrap(job: Resampled, draws: int, executor: Any = None) -> Tensor:
    """Each draw's estimates less the full sample's, side by side for all fits; NaN where a term has no support."""
    with Tasks(executor, job) as tasks, part_bar("Bootstrap", draws) as bar:
        parts = tasks.map(_deviations, batches(draws, _BATCH), lambda batch: bar.update(len(batch)))
    return torch.cat(parts)
