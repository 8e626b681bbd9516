"""Redrawing the latent cells from the sparse precision L′(Σ⁻¹ ⊗ I)L, given the unit effects."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.truncated import truncated_quantile
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.compiled.cells import Given, redraw_chain
from spatialpyro.inference.system.gibbs import cholesky, draw_effects
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.inference.tasks import on_threads
from spatialpyro.linalg.tensors import eye, host

_THREADED_CELLS = 3000  # fewer are drawn before a thread has started


def draw_latent(problem: Problem, state: State, noise: Streams, effects: Tensor | None = None) -> Tensor:
    """New moving columns, given the unit effects α − μ. Without those they are drawn first, and forgotten."""
    moving = state.moving.clone()
    loadings = problem.columns.loadings(state.coefficients)
    errors = problem.columns.residuals(loadings, moving)
    free_effects = errors[..., :0]
    if problem.units is not None:
        if effects is None:
            effects = free_effects = draw_effects(problem, problem.strata.unit_sums(errors), state.covariances, noise)
        errors -= effects.index_select(-1, problem.units.codes)

    if problem.sequential:
        lower = torch.cat([cells.lower for cells in problem.cells]).expand(len(moving), -1)
        upper = torch.cat([cells.upper for cells in problem.cells]).expand(len(moving), -1)
        _sweep(problem, moving, [errors, free_effects.mT, loadings, state.covariances, lower, upper], noise)
        return moving
    for cells in problem.cells:
        before = moving[:, cells.columns].clone()
        _split(cells, moving, errors, loadings[..., cells.columns], state.covariances[:, 0], noise)
        errors.baddbmm_(loadings[..., cells.columns], moving[:, cells.columns] - before)
    return moving


def _sweep(problem: Problem, moving: Tensor, given: list[Tensor], noise: Streams) -> None:
    """Redraw the cells one by one, in compiled code. ``given`` has the parts of `Given`, by chain."""
    by_chain = [np.ascontiguousarray(host(part)) for part in given]
    columns = moving.numpy()
    cells = problem.cell_arrays
    groups = problem.unit_groups
    generators = noise.host_generators

    def redraw(chain: int) -> None:
        redraw_chain(columns[chain], cells, groups, Given(*(part[chain] for part in by_chain)), generators[chain])

    on_threads(redraw, range(len(moving)), is_worthwhile=len(cells.rows) > _THREADED_CELLS)


def _split(cells: Cells, moving: Tensor, errors: Tensor, loadings: Tensor, covariance: Tensor, noise: Streams) -> None:
    """Redraw all of an outcome's cells at once, exactly, on any device.

    A whitened error is Σ_j a_j y*_j plus a constant. Auxiliary normals split it over the cells j that feed it, with
    shares |a_j| / Σ_j |a_j| of its variance. Given the pieces, the cells are independent. The equations that no lag
    enters are whitened first, since their errors hold one cell each and need no splitting.
    """
    equations = errors.shape[1]
    apart = [g for g in range(equations) if g not in cells.entered]
    identity = eye(equations, covariance)
    order = torch.stack([identity[g] for g in (*apart, *cells.entered)])
    whitener = torch.linalg.solve_triangular(cholesky(order @ covariance @ order.T), order, upper=False)
    errors = whitener @ errors
    loadings = whitener @ loadings

    own = loadings[:, : len(apart), :1]
    curvature = own.square().sum(1)
    score = (own * errors[:, : len(apart)].index_select(-1, cells.rows)).sum(1)
    if cells.entered:
        cell, row, weights = cells.entries
        shared = errors[:, len(apart) :]
        slopes = loadings[:, len(apart) :] @ weights  # (chains, entered equations, entries)

        def by_row(values: Tensor) -> Tensor:
            return torch.zeros_like(shared).index_add_(-1, row, values).index_select(-1, row)

        def by_cell(values: Tensor) -> Tensor:
            return torch.zeros_like(score).index_add_(-1, cell, values.sum(1))

        total = by_row(slopes.abs()).clamp(min=1e-300)
        pieces = slopes.abs().sqrt() * noise.normal(*slopes.shape[1:])
        jitter = slopes.sign() * total.sqrt() * pieces - slopes * by_row(pieces) / total.sqrt()
        curvature = curvature + by_cell(slopes.abs() * total)
        score = score + by_cell(slopes * shared.index_select(-1, row) - jitter)

    y = moving[:, cells.column]
    mean = y.index_select(1, cells.rows) - score / curvature
    root = curvature.sqrt()
    standard = truncated_quantile(
        noise.uniform(len(cells.rows)), (cells.lower - mean) * root, (cells.upper - mean) * root
    )
    y.index_copy_(1, cells.rows, (mean + standard / root).clamp(cells.lower, cells.upper))
    cells.refresh_lags(moving)
