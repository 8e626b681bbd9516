"""Redrawing the censored cells from the sparse precision L′(Σ⁻¹ ⊗ I)L."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.truncated import truncated_quantile
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.gibbs import draw_effects, inverse
from spatialpyro.inference.system.problem import Cells, Problem
from spatialpyro.inference.system.state import State
from spatialpyro.inference.system.sweep import sweep_cells

_NO_UNITS = np.zeros(0, dtype=np.int64)


def draw_latent(problem: Problem, state: State, noise: Streams, effects: Tensor | None = None) -> Tensor:
    """New moving columns, given the unit effects α − μ or, without them, with the effects integrated out."""
    moving = state.moving.clone()
    covariances = state.covariances
    spillovers = state.coefficients[:, problem.slopes :]
    entries = problem.identity - (spillovers @ problem.cross.flatten(1)).view(-1, *problem.identity.shape)
    collapse = problem.units is not None and effects is None and problem.sequential
    if collapse:
        precisions = inverse(strata_covariances(problem, covariances))
        precision = precisions[:, 0]
        shared = (precisions[:, :1] - precisions[:, 1:]) / problem.periods[1:, None, None]
    else:
        precision = inverse(covariances[:, 0])
        shared = covariances[:, :0]
    for cells in problem.cells:
        residuals = problem.residuals(state.coefficients, moving)
        if problem.units is not None and not collapse:
            if effects is None:
                effects = draw_effects(problem, problem.unit_sums(residuals), covariances, noise)
            residuals -= effects.index_select(-1, problem.units.codes)
        lag = spillovers.new_zeros(len(moving)) if cells.link is None else spillovers[:, cells.link]
        entry = entries[..., cells.equation]
        if problem.sequential:
            _sweep(problem, cells, moving, residuals, precision, shared, entry, lag, noise)
        else:
            _split(cells, moving, residuals, precision, entry, lag[:, None], noise)
    return moving


def strata_covariances(problem: Problem, covariances: Tensor) -> Tensor:
    """Σ + T_k V for each stratum."""
    return (problem.mixing @ covariances.flatten(-2)).unflatten(-1, covariances.shape[-2:])


def _sweep(
    problem: Problem,
    cells: Cells,
    moving: Tensor,
    residuals: Tensor,
    precision: Tensor,
    shared: Tensor,
    entry: Tensor,
    lag: Tensor,
    noise: Streams,
) -> None:
    units = (_NO_UNITS,) * 2 if problem.units is None else (problem.units.codes.numpy(), problem.unit_strata.numpy())
    arguments: tuple[Any, ...] = (
        moving.numpy(),
        cells.column,
        cells.equation,
        *(part.contiguous().numpy() for part in (residuals, precision, shared, entry, lag)),
        *units,
        *(part.numpy() for part in (cells.rows, cells.limit, cells.side)),
        *cells.feeds,
        noise.uniform().numpy(),
    )
    sweep_cells(*arguments)


def _split(
    cells: Cells, moving: Tensor, residuals: Tensor, precision: Tensor, entry: Tensor, lag: Tensor, noise: Streams
) -> None:
    """Redraw all cells at once, exactly, on any device.

    Row r's residual in this equation is Σ_j a_rj y*_j plus a constant. Auxiliary normals split it over the cells j
    that feed it, with shares |a_rj| / Σ_j |a_rj| of its variance. Given the pieces, the cells are independent.
    """
    g = cells.equation
    (cell, row, weights) = cells.edges
    own = (precision @ entry[..., None])[..., 0]
    p_gg = precision[:, g, g, None]
    kappa = own[:, g, None] / precision[:, g, g, None]
    a = torch.cat([kappa.expand(-1, len(cells.rows)), -lag * weights], -1)

    def by_row(values: Tensor) -> Tensor:
        return torch.zeros_like(residuals[:, 0]).index_add_(1, row, values).index_select(1, row)

    def by_cell(values: Tensor) -> Tensor:
        return values.new_zeros((len(values), len(cells.rows))).index_add_(1, cell, values)

    total = by_row(a.abs()).clamp(min=1e-300)
    scaled = a.abs().sqrt() * noise.normal(len(row))
    jitter = by_cell(a.sign() * total.sqrt() * scaled - a * by_row(scaled) / total.sqrt()) * p_gg.sqrt()
    curvature = p_gg * (by_cell(a.abs() * total) - kappa.square()) + (own * entry).sum(-1, keepdim=True)
    fields = torch.stack([precision[:, g], own - kappa * precision[:, g]], 1) @ residuals
    score = by_cell(a * fields[:, 0].index_select(1, row)) + fields[:, 1].index_select(1, cells.rows)

    y = moving[:, cells.column]
    mean = y.index_select(1, cells.rows) + (jitter - score) / curvature
    root = curvature.sqrt()
    bound = cells.side * (cells.limit - mean) * root
    depth = truncated_quantile(noise.uniform(len(cells.rows)), bound, torch.full_like(bound, torch.inf)) - bound
    y.index_copy_(1, cells.rows, cells.limit + cells.side * depth / root)
    if cells.operator is not None:
        moving[:, cells.column + 1] = (cells.operator @ y.T).T
