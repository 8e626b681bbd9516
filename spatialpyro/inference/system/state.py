"""What a sampler carries from sweep to sweep. Every tensor has the chains on its first axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.problem import Problem
from spatialpyro.linalg.tensors import tensor


@dataclass(frozen=True)
class State:
    """One point of each chain."""

    coefficients: Tensor  # (chains, J)
    covariances: Tensor  # (chains, 1 or 2, G, G): Σ, and V if there are unit effects
    moving: Tensor  # (chains, columns, n): the censored outcomes' y* and Wy*


Tuning = dict[str, Tensor]
Accepted = dict[str, Tensor]


def disperse(problem: Problem, noise: Streams) -> State:
    """Starts that are spread far wider than any posterior, and that scale with the data."""
    system, device = problem.system, problem.device
    spread = system.y.std(0).to(device)
    region = problem.prior.region
    ratios = [1.0 if region.by_rows else spread[link.equation] / spread[link.source] for link in system.spatial.links]
    widths = tensor([0.3 if link.operator is None else 0.7 for link in system.spatial.links], device)
    widths = widths * tensor([float(ratio) for ratio in ratios], device) / region.loadings.sum((1, 2))
    spillovers = (2 * noise.uniform(problem.spillovers) - 1) * widths
    spillovers = spillovers / (region.size(spillovers)[:, None] / 0.8).clamp(min=1)

    latent = spread.new_zeros((len(spillovers), problem.latent_count))
    for cells in problem.cells:
        depth = noise.normal(len(cells.rows)).abs() * noise.normal(1).mul(0.5).exp() * spread[cells.equation] / 2
        latent[:, cells.places] = cells.limit + cells.side * depth
    moving = problem.fill(latent)

    # β by least squares given the spillovers; variances within a factor of a few of that fit's.
    moments = problem.moments(moving).unflatten(1, (-1, problem.equations**2)).sum(1)
    gram = (torch.diag(spread**-2).flatten() @ moments).unflatten(-1, (problem.size + 1, -1)) + problem.prior_gram
    k = problem.slopes
    target = gram[:, :k, -1:] - gram[:, :k, k:-1] @ spillovers[..., None]
    slopes = torch.cholesky_solve(target.expand(len(spillovers), -1, -1), torch.linalg.cholesky(gram[:, :k, :k]))
    coefficients = torch.cat([slopes[..., 0], spillovers], -1)
    variances = problem.residuals(coefficients, moving).square().mean(-1) + 1e-12 * spread.square()
    factors = noise.normal(len(problem.prior.df), problem.equations).mul(0.5).exp() / np.sqrt(len(problem.prior.df))
    return State(coefficients, torch.diag_embed(variances[:, None] * factors), moving)
