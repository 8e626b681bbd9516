"""Moving an ordered outcome's thresholds together with its cells and its intercept.

Each cell keeps its nominal value, so y* is linear in the thresholds, and the errors' density is normal in them. Drawn
between neighbouring cells, a threshold would barely move.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import choose, pick
from spatialpyro.inference.system.classes import ClassCells
from spatialpyro.inference.system.gibbs import cholesky, inverse
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import eye

_CANDIDATES = 24
_STEP = 1.6  # over the root of the number of directions


def move_thresholds(problem: Problem, state: State, noise: Streams) -> tuple[State, Tensor]:
    """The new state, and whether the last outcome's thresholds moved."""
    for one in problem.classes.outcomes.values():
        state, has_moved = _move(problem, one, state, noise)
    return state, has_moved


def _cell_slopes(one: ClassCells, y: Tensor, thresholds: Tensor) -> Tensor:
    """(chains, own thresholds, n): each cell's derivative in each of them."""
    nominal = one.nominal(y, thresholds)
    nudged = thresholds[:, None] + eye(thresholds.shape[1], y)[one.part]
    stacked = one._replace(codes=one.codes[..., None, :])
    return stacked.actual(nominal[:, None], nudged) - y[:, None]


def _move(problem: Problem, one: ClassCells, state: State, noise: Streams) -> tuple[State, Tensor]:
    assert state.thresholds is not None
    cells = one.cells
    columns = problem.columns
    loadings = columns.loadings(state.coefficients, state.rho)
    errors, _ = problem.errors_and_effects(state, noise)

    # The directions are the thresholds, and then the intercept if there is one.
    of_cells = _cell_slopes(one, state.moving[:, cells.column], state.thresholds)
    of_columns = torch.stack([of_cells, *(lag.change(of_cells) for lag in cells.lags)], 2)
    of_errors = loadings[:, None, :, cells.columns] @ of_columns  # (chains, directions, G, n)
    intercepts = problem.intercept_steps[cells.equation]
    for step in intercepts:
        shifted = columns.loadings(state.coefficients + step, state.rho) - loadings
        of_errors = torch.cat([of_errors, columns.residuals(shifted, state.moving)[:, None]], 1)
    weighted = inverse(state.covariances[:, :1]) @ of_errors
    weighted = (weighted if state.weights is None else weighted * state.weights[:, None, None]).flatten(2)
    curvature = weighted @ of_errors.flatten(2).mT
    score = weighted @ errors.flatten(1)[..., None]

    count = of_cells.shape[1]
    classes = torch.arange(1, count + 1, device=errors.device)
    sizes = (one.codes[..., None, :] == classes[:, None]).sum(-1).to(errors)  # of the inner classes
    to_gaps = eye(curvature.shape[-1], errors)[:, :count].diff(dim=1, prepend=torch.zeros_like(curvature[0, :, :1]))
    # A class with the share p of the rows is about 2.5 p wide, or more. The proposal must not depend on the real
    # widths.
    of_jacobian = sizes / (3 * (sizes + 1) / problem.rows).square().clamp(min=1e-4)
    root = cholesky(curvature + (to_gaps * (of_jacobian[..., None, :] / 4 + 1)) @ to_gaps.T)
    standard = noise.normal(_CANDIDATES + 1, curvature.shape[-1]) * noise.uniform(1, 1).add(0.5)
    steps = torch.linalg.solve_triangular(root, standard, upper=False, left=False) * _STEP / root.shape[-1] ** 0.5
    steps = steps - steps[:, :1]

    gaps = one.edges(state.thresholds).diff()[:, None] + steps @ to_gaps
    coefficients = state.coefficients[:, None] + steps[..., count:] @ intercepts
    log_weights = (gaps.log() * sizes[..., None, :]).sum(-1) - gaps.sum(-1) / problem.prior.threshold_gap
    log_weights -= (steps @ score)[..., 0] + 0.5 * (steps @ curvature * steps).sum(-1)
    log_weights -= 0.5 * ((coefficients - problem.prior.mean) / problem.prior.sd).square().sum(-1)
    index = choose(log_weights, noise)

    change = pick(steps, index)[:, :count]
    moving = state.moving.clone()
    moving[:, cells.columns] += (change[..., None, None] * of_columns).sum(1)
    thresholds = state.thresholds + pad(change, (one.part.start, state.thresholds.shape[1] - one.part.stop))
    return replace(state, coefficients=pick(coefficients, index), moving=moving, thresholds=thresholds), index > 0
