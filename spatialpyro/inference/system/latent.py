"""Redrawing the latent cells from the sparse precision L′(Σ⁻¹ ⊗ I)L, given the unit effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.cell_arrays import weighted_cells
from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.compiled.cells import Given, redraw_chain
from spatialpyro.inference.system.gibbs import cholesky
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.inference.tasks import on_threads
from spatialpyro.linalg.normal import truncated_quantile
from spatialpyro.linalg.tensors import eye, host

_THREADED_CELLS = 3000  # fewer are drawn before a thread has started


def draw_latent(problem: Problem, state: State, noise: Streams, effects: Tensor | None = None) -> Tensor:
    """New moving columns, given the unit effects α − μ. Without those they are drawn first, and forgotten."""
    moving = state.moving.clone()
    loadings = problem.columns.loadings(state.coefficients, state.rho)
    if effects is None or problem.units is None:
        errors, free_effects = problem.errors_and_effects(state, noise)
    else:
        errors = problem.residuals(state) - effects.index_select(-1, problem.units.codes)
        free_effects = effects[..., :0]
    roots = torch.ones_like(errors[:, 0]) if state.weights is None else state.weights.sqrt()
    bounds = [problem.classes.bounds(cells, state.thresholds) for cells in problem.cells]

    if problem.sequential:
        lower, upper = (
            torch.cat([side.expand(len(moving), -1) for side in sides], 1) for sides in zip(*bounds, strict=True)
        )
        given = [errors * roots[:, None], free_effects.mT, loadings, state.covariances, lower, upper, roots]
        _sweep(problem, moving, given, noise)
        return moving
    for cells, own_bounds in zip(problem.cells, bounds, strict=True):
        before = moving[:, cells.columns].clone()
        whitened = _whitened(
            cells, errors * roots[:, None], loadings[..., cells.columns], state.covariances[:, 0], roots
        )
        _split(cells, moving, whitened, own_bounds, noise)
        errors = errors.baddbmm(loadings[..., cells.columns], moving[:, cells.columns] - before)
    return moving


def _sweep(problem: Problem, moving: Tensor, given: list[Tensor], noise: Streams) -> None:
    """Redraw the cells one by one, in compiled code. ``given`` has the parts of `Given`, by chain."""
    by_chain = [np.ascontiguousarray(host(part)) for part in given]
    columns = moving.numpy()
    cells = problem.cell_arrays
    groups = problem.unit_groups
    generators = noise.host_generators

    def redraw(chain: int) -> None:
        own = Given(*(part[chain] for part in by_chain))
        entries = weighted_cells(cells, problem.cells, own.roots) if problem.system.has_weights else cells
        redraw_chain(columns[chain], entries, groups, own, generators[chain])

    on_threads(redraw, range(len(moving)), is_worthwhile=len(cells.rows) > _THREADED_CELLS)


class _Whitened(NamedTuple):
    """Independent standard ``errors``, the outcome's ``loadings`` on them, and the ``roots`` of the rows' weights."""

    errors: Tensor
    loadings: Tensor
    roots: Tensor


def _whitened(cells: Cells, errors: Tensor, loadings: Tensor, covariance: Tensor, roots: Tensor) -> _Whitened:
    """The equations that no lag enters come first, so that each of their errors holds one cell only."""
    identity = eye(errors.shape[1], covariance)
    order = torch.stack([identity[g] for g in sorted(range(len(identity)), key=lambda g: g in cells.entered)])
    whitener = torch.linalg.solve_triangular(cholesky(order @ covariance @ order.T), order, upper=False)
    return _Whitened(whitener @ errors, whitener @ loadings, roots[:, None])


def _split(cells: Cells, moving: Tensor, whitened: _Whitened, bounds: tuple[Tensor, Tensor], noise: Streams) -> None:
    """Redraw all of an outcome's cells at once, exactly, on any device.

    A whitened error is Σ_j a_j y*_j plus a constant. Auxiliary normals split it over the cells j that feed it, with
    shares |a_j| / Σ_j |a_j| of its variance. Given the pieces, the cells are independent.
    """
    errors, loadings, roots = whitened
    apart = errors.shape[1] - len(cells.entered)
    own = loadings[:, :apart, :1] * roots.index_select(-1, cells.rows)
    curvature = own.square().sum(1)
    score = (own * errors[:, :apart].index_select(-1, cells.rows)).sum(1)
    if cells.entered:
        cell, row, weights = cells.entries
        shared = errors[:, apart:]
        slopes = loadings[:, apart:] @ weights * roots.index_select(-1, row)  # (chains, entered equations, entries)

        def by_row(values: Tensor) -> Tensor:
            return torch.zeros_like(shared).index_add_(-1, row, values).index_select(-1, row)

        def by_cell(values: Tensor) -> Tensor:
            return torch.zeros_like(score).index_add_(-1, cell, values.sum(1))

        total = by_row(slopes.abs()).clamp(min=1e-300)
        pieces = slopes.abs().sqrt() * noise.normal(*slopes.shape[1:])
        jitter = slopes.sign() * total.sqrt() * pieces - slopes * by_row(pieces) / total.sqrt()
        curvature = curvature + by_cell(slopes.abs() * total)
        score = score + by_cell(slopes * shared.index_select(-1, row) - jitter)

    lower, upper = bounds
    y = moving[:, cells.column]
    mean = y.index_select(1, cells.rows) - score / curvature
    root = curvature.sqrt()
    standard = truncated_quantile(noise.uniform(len(cells.rows)), (lower - mean) * root, (upper - mean) * root)
    y.index_copy_(1, cells.rows, (mean + standard / root).clamp(lower, upper))
    cells.refresh_lags(moving)
