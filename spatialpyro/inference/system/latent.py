"""Redrawing the censored cells from the sparse precision L′(Σ⁻¹ ⊗ I)L."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.truncated import truncated_quantile
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.columns import Cells
from spatialpyro.inference.system.gibbs import draw_effects, inverse
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.inference.system.strata import Strata
from spatialpyro.inference.system.sweep import CellArrays, ChainArrays, UnitArrays, sweep_cells

_NO_UNITS = UnitArrays(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))


class _Conditional(NamedTuple):
    """What one equation's cells are drawn from, by chain. `ChainArrays` describes the parts."""

    residuals: Tensor
    precision: Tensor
    shared: Tensor
    entry: Tensor
    lag: Tensor


def draw_latent(problem: Problem, state: State, noise: Streams, effects: Tensor | None = None) -> Tensor:
    """New moving columns, given the unit effects α − μ or, without them, with the effects integrated out."""
    moving = state.moving.clone()
    covariances = state.covariances
    spillovers = state.coefficients[:, problem.slopes :]
    entries = problem.own_row_filter(spillovers)
    integrates_effects = problem.units is not None and effects is None and problem.sequential
    if integrates_effects:
        precisions = inverse(problem.strata.covariances(covariances))
        precision = precisions[:, 0]
        shared = (precisions[:, :1] - precisions[:, 1:]) / problem.strata.periods[1:, None, None]
    else:
        precision = inverse(covariances[:, 0])
        shared = covariances[:, :0]

    for cells in problem.cells:
        residuals = problem.columns.residuals(state.coefficients, moving)
        if problem.units is not None and not integrates_effects:
            if effects is None:
                effects = draw_effects(problem, problem.strata.unit_sums(residuals), covariances, noise)
            residuals -= effects.index_select(-1, problem.units.codes)
        lag = spillovers.new_zeros(len(moving)) if cells.link is None else spillovers[:, cells.link]
        conditional = _Conditional(residuals, precision, shared, entries[..., cells.equation], lag)
        if problem.sequential:
            _sweep(cells, moving, conditional, problem.strata if integrates_effects else None, noise)
        else:
            _split(cells, moving, conditional, noise)
    return moving


def _sweep(cells: Cells, moving: Tensor, conditional: _Conditional, strata: Strata | None, noise: Streams) -> None:
    """Redraw the cells one by one, in compiled code."""
    units = _NO_UNITS
    if strata is not None and strata.units is not None:
        units = UnitArrays(strata.units.codes.numpy(), strata.of_unit.numpy())
    arrays = CellArrays(cells.equation, cells.column, cells.rows.numpy(), cells.limit.numpy(), cells.side.numpy())
    chains = ChainArrays._make(part.contiguous().numpy() for part in (*conditional, noise.uniform()))
    sweep_cells(moving.numpy(), arrays, cells.feeds, units, chains)


def _split(cells: Cells, moving: Tensor, conditional: _Conditional, noise: Streams) -> None:
    """Redraw all cells at once, exactly, on any device.

    Row r's residual in this equation is Σ_j a_rj y*_j plus a constant. Auxiliary normals split it over the cells j
    that feed it, with shares |a_rj| / Σ_j |a_rj| of its variance. Given the pieces, the cells are independent.
    """
    g = cells.equation
    cell, row, weights = cells.edges
    residuals = conditional.residuals
    precision = conditional.precision[:, g, g, None]
    own = (conditional.precision @ conditional.entry[..., None])[..., 0]
    own_loading = own[:, g, None] / precision  # a_jj, once the other equations' residuals are given
    loadings = torch.cat([own_loading.expand(-1, len(cells.rows)), -conditional.lag[:, None] * weights], -1)

    def by_row(values: Tensor) -> Tensor:
        return torch.zeros_like(residuals[:, 0]).index_add_(1, row, values).index_select(1, row)

    def by_cell(values: Tensor) -> Tensor:
        return values.new_zeros((len(values), len(cells.rows))).index_add_(1, cell, values)

    total = by_row(loadings.abs()).clamp(min=1e-300)
    pieces = loadings.abs().sqrt() * noise.normal(len(row))
    centred = loadings.sign() * total.sqrt() * pieces - loadings * by_row(pieces) / total.sqrt()
    jitter = by_cell(centred) * precision.sqrt()

    own_precision = (own * conditional.entry).sum(-1, keepdim=True)
    curvature = precision * (by_cell(loadings.abs() * total) - own_loading.square()) + own_precision
    of_equation = conditional.precision[:, g]
    in_this, in_others = (torch.stack([of_equation, own - own_loading * of_equation], 1) @ residuals).unbind(1)
    score = by_cell(loadings * in_this.index_select(1, row)) + in_others.index_select(1, cells.rows)

    y = moving[:, cells.column]
    mean = y.index_select(1, cells.rows) + (jitter - score) / curvature
    root = curvature.sqrt()
    bound = cells.side * (cells.limit - mean) * root
    depth = truncated_quantile(noise.uniform(len(cells.rows)), bound, torch.full_like(bound, torch.inf)) - bound
    y.index_copy_(1, cells.rows, cells.limit + cells.side * depth / root)
    cells.refresh_lag(moving)
