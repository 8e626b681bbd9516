"""The two stages of Levinsohn and Petrin (2003), for a batch of weightings of the firms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from spatialpyro.inference.covariance.bootstrap import unit_counts, weighted_products
from spatialpyro.inference.optimize import autograd_derivatives, maximize
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import indices, tensor

LIMIT = 4.0  # the search covers state coefficients up to this many sds of output per sd of the input


def _exponents(variables: int, degree: int) -> np.ndarray:
    terms = [axes for d in range(degree + 1) for axes in combinations_with_replacement(range(variables), d)]
    return np.array([np.bincount(np.array(axes, dtype=int), minlength=variables) for axes in terms])


def monomials(x: Tensor, degree: int) -> Tensor:
    """All products of up to ``degree`` entries of the last axis, beginning with the constant."""
    terms = {(): torch.ones_like(x[..., 0])}  # type: dict[tuple[int, ...], Tensor]
    for d in range(1, degree + 1):
        for axes in combinations_with_replacement(range(x.shape[-1]), d):
            terms[axes] = terms[axes[:-1]] * x[..., axes[-1]]
    return torch.stack(list(terms.values()), -1)


@dataclass(frozen=True)
class Production:
    """Standardised data. ``first`` is an orthonormal basis of [polynomial, free inputs], which ``to_free`` maps to the
    free coefficients. ``current`` and ``previous`` are the rows of one firm in consecutive periods."""

    y: Tensor
    free: Tensor
    state: Tensor
    first: Tensor
    to_free: Tensor
    current: Tensor
    previous: Tensor
    units: Units
    seed: int


def estimate(data: Production, counts: Tensor) -> tuple[Tensor, Tensor]:
    """(weightings, free + state) coefficients, NaN where a weighting identifies none; and which converged."""
    products = weighted_products(data.first, torch.cat([data.first, data.y[:, None]], 1), data.units, counts)
    solved = torch.linalg.solve_ex(products[..., :-1], products[..., -1])[0]
    singular = torch.linalg.eigvalsh(products[..., :-1])[:, 0] < 1e-10
    solved = solved.masked_fill(singular[:, None], 0.0)
    free = solved @ data.to_free.T
    firms = data.units.codes[data.current]

    # A cubic in φ − β′k is linear in the monomials of (φ, k), so one Gram matrix serves every trial β.
    grams = []
    for weights, first, slopes in zip(counts, solved, free, strict=True):
        explained = data.free @ slopes
        level = torch.cat([(data.first @ first - explained)[:, None], data.state, (data.y - explained)[:, None]], 1)
        z = torch.cat([monomials(level[data.previous, :-1], 3), level[data.current]], 1)
        grams.append(z.T @ (weights[firms, None] * z) / len(z))
    gram = torch.stack(grams)
    states = data.state.shape[1]
    exponents = _exponents(states + 1, 3)
    ways = [math.factorial(row.sum()) / math.prod(map(math.factorial, row)) for row in exponents]
    by_degree = tensor((exponents.sum(1) == np.arange(4)[:, None]) * ways, gram.device)
    m = len(exponents)

    def value(beta: Tensor) -> Tensor:
        """Minus the mean squared residual of eq. 4."""
        v = torch.nn.functional.pad(-beta, (1, 0), value=1.0)
        cubic = by_degree * monomials(v / v.norm(dim=-1, keepdim=True), 3)[..., None, :]
        omega = torch.nn.functional.pad(v, (0, 1))
        output = torch.nn.functional.pad(v[..., 1:], (1, 0))
        output = torch.nn.functional.pad(output, (0, 1), value=1.0)
        psi = torch.linalg.solve_ex(cubic @ gram[:, :m, :m] @ cubic.mT, cubic @ gram[:, :m, m:] @ omega[..., None])[0]
        residual = torch.cat([-(cubic.mT @ psi)[..., 0], output], -1)
        return -(residual[..., None, :] @ gram @ residual[..., None])[..., 0, 0].nan_to_num(torch.inf)

    # Refine the best points of a fixed grid, so that no seed enters the estimate.
    grid = tensor(LIMIT * (2 * qmc.Sobol(states, scramble=False).random(512 if states == 1 else 4096) - 1), gram.device)
    values = torch.cat([value(part[:, None].expand(-1, len(gram), -1)) for part in grid.split(256)])
    starts = grid[values.topk(4, dim=0)[1]]
    limit = torch.full_like(grid[0], LIMIT)
    found = maximize(value, lambda beta: autograd_derivatives(value, beta), starts, -limit, limit, 1e-16)
    best = found.value.argmax(0)
    each = indices(range(len(gram)), gram.device)
    coefficients = torch.cat([free, found.point[best, each]], 1)
    return coefficients.masked_fill(singular[:, None], torch.nan), found.converged[best, each]


def resampled(data: Production, draws: range) -> Tensor:
    """The coefficients in these bootstrap draws of firms."""
    return estimate(data, unit_counts(data.units.count, data.seed, draws, data.y.device))[0]
