"""The single-site sweep over the latent cells (Geweke 1991), given the unit effects.

Cells that share a neighbour are dependent, so each draw must see all before it. A cell reaches the errors through
channels: its own row, and each lag of its outcome. Raising it by δ moves a row's errors by δ × the cell's weight in
that row × the channel's loadings.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import compiled, inner, part
from spatialpyro.inference.system.compiled.draws import truncated_normal
from spatialpyro.inference.system.compiled.small import add_to, dot, inverted, product

NO_CELL = -1
MOSTLY = 0.75  # the share of a unit's rows that must be latent for them to be shifted together
_MARGIN = 4.0  # in a cell's conditional standard deviations
_WITHOUT_MARGIN = 0.2  # the share of the sweeps that shift a second time, without a margin


class CellArrays(NamedTuple):
    """The cells of all outcomes, one outcome after another. Each outcome is padded to the same number of channels.

    Attributes:
        columns: (outcomes, channels): each channel's column of Z, or −1 for padding.
        starts: (outcomes + 1,): where each outcome's cells begin.
        visits: The order in which the cells are drawn.
        rows: Each cell's row.
        places: Each cell's number in the results.
        offsets: (cells × lags + 1,): where each cell's entries in each lag begin.
        fed: Each entry's row.
        weights: Each entry's weight.
        overlaps: (cells, channels, channels): Σ over rows of the cell's weights in two channels.
    """

    columns: np.ndarray
    starts: np.ndarray
    visits: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    offsets: np.ndarray
    fed: np.ndarray
    weights: np.ndarray
    overlaps: np.ndarray


class UnitGroups(NamedTuple):
    """The units in which most of an outcome is latent.

    Attributes:
        starts: (outcomes + 1,): where each outcome's groups begin.
        units: Each group's unit.
        offsets: (groups + 1,): where each group's members begin.
        rows: Each member's row.
        cells: Each member's cell, or `NO_CELL`.
    """

    starts: np.ndarray
    units: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    cells: np.ndarray


class Given(NamedTuple):
    """What one chain's cells are drawn from. ``errors`` and ``effects`` are kept up to date.

    Attributes:
        errors: (G, n), the ν times ``roots``.
        effects: (N, G), the α − μ; no rows if they are to stay as they are.
        loadings: (G, columns of Z).
        covariances: Σ, and V if there are unit effects.
        lower: Each cell's lower bound.
        upper: Its upper bound.
        roots: (n,), of the rows' weights. The cells' weights in the lags must hold them already.
    """

    errors: np.ndarray
    effects: np.ndarray
    loadings: np.ndarray
    covariances: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    roots: np.ndarray


class _Running(NamedTuple):
    """What a sweep over one outcome keeps up to date.

    Attributes:
        by_row: (n, 2 × channels): each channel's loadings′ Σ⁻¹ ν before the sweep, and then each channel's change
            since. They share an array so that a neighbour's values lie in one cache line.
        loadings: (channels, G).
        coupling: (channels, channels): loadings Σ⁻¹ loadings′.
        of_prior: (G,): V⁻¹ × the own row's loadings.
    """

    by_row: np.ndarray
    loadings: np.ndarray
    coupling: np.ndarray
    of_prior: np.ndarray


@part
def _begin(columns: np.ndarray, given: Given, by_row: np.ndarray) -> _Running:
    errors = given.errors
    equations, rows = errors.shape
    channels = len(columns)
    loadings = np.zeros((channels, equations))
    for p in range(channels):
        for g in range(equations if columns[p] >= 0 else 0):
            loadings[p, g] = given.loadings[g, columns[p]]
    weighted = product(loadings, inverted(given.covariances[0]).inverse)
    coupling = np.zeros((channels, channels))
    for p in range(channels):
        for q in range(channels):
            coupling[p, q] = dot(weighted[p], loadings[q])
        first = weighted[p, 0]
        for row in range(rows):
            by_row[row, p] = first * errors[0, row]
            by_row[row, channels + p] = 0.0
        for g in range(1, equations):
            factor = weighted[p, g]
            for row in range(rows):
                by_row[row, p] += factor * errors[g, row]
    return _Running(by_row, loadings, coupling, product(loadings, inverted(given.covariances[-1]).inverse)[0])


@inner
def _finish(columns: np.ndarray, running: _Running, given: Given, moving: np.ndarray) -> None:
    """Pass the channels' changes on to the errors and to the lags."""
    by_row = running.by_row
    errors = given.errors
    channels = len(columns)
    for p in range(channels):
        for g in range(len(errors)):
            factor = running.loadings[p, g]
            for row in range(len(by_row) if factor else 0):
                errors[g, row] += factor * by_row[row, channels + p]
        column = columns[p]
        for row in range(len(by_row) if p and column >= 0 else 0):
            moving[column, row] += by_row[row, channels + p] / given.roots[row]


@inner
def _pull(by_row: np.ndarray, coupling: np.ndarray, row: int, channel: int) -> float:
    """The slope of ν′Σ⁻¹ν/2 in one row's value of one channel."""
    channels = len(coupling)
    total = by_row[row, channel]
    for q in range(channels):
        total += coupling[channel, q] * by_row[row, channels + q]
    return total


@inner
def _lag_score(
    by_row: np.ndarray, coupling: np.ndarray, offsets: np.ndarray, fed: np.ndarray, weights: np.ndarray, cell: int
) -> float:
    """The slope in a cell, through the rows whose lags it enters."""
    lags = len(coupling) - 1
    score = 0.0
    for lag in range(lags):
        for entry in range(offsets[cell * lags + lag], offsets[cell * lags + lag + 1]):
            score += weights[entry] * _pull(by_row, coupling, fed[entry], lag + 1)
    return score


@inner
def _feed(
    by_row: np.ndarray, offsets: np.ndarray, fed: np.ndarray, weights: np.ndarray, cell: int, change: float
) -> None:
    """Record a cell's change in the lags that it enters."""
    lags = by_row.shape[1] // 2 - 1
    for lag in range(lags):
        column = np.uint64(lags + 2 + lag)
        for entry in range(offsets[cell * lags + lag], offsets[cell * lags + lag + 1]):
            by_row[fed[entry], column] += weights[entry] * change


@inner
def _curvature(coupling: np.ndarray, overlaps: np.ndarray, cell: int, first_channel: int) -> float:
    total = 0.0
    for p in range(first_channel, len(coupling)):
        for q in range(first_channel, len(coupling)):
            total += coupling[p, q] * overlaps[cell, p, q]
    return total


@inner
def _draw_change(score: float, curvature: float, least: float, most: float, rng: np.random.Generator) -> float:
    """From the density ∝ exp(−score δ − curvature δ²/2) between two bounds."""
    sd = 1 / math.sqrt(curvature)
    root = curvature * sd
    shift = score * sd
    return (truncated_normal(least * root + shift, most * root + shift, rng) - shift) * sd


@inner
def _sweep(
    outcome: int, y: np.ndarray, cells: CellArrays, given: Given, running: _Running, rng: np.random.Generator
) -> None:
    """Draw each cell given all others."""
    by_row = running.by_row
    coupling = running.coupling
    for cell in cells.visits[cells.starts[outcome] : cells.starts[outcome + 1]]:
        row = cells.rows[cell]
        score = given.roots[row] * _pull(by_row, coupling, row, 0)
        score += _lag_score(by_row, coupling, cells.offsets, cells.fed, cells.weights, cell)
        curvature = _curvature(coupling, cells.overlaps, cell, 0)
        lower = given.lower[cell]
        upper = given.upper[cell]
        change = _draw_change(score, curvature, lower - y[row], upper - y[row], rng)
        y[row] = min(max(y[row] + change, lower), upper)
        by_row[row, len(coupling)] += given.roots[row] * change
        _feed(by_row, cells.offsets, cells.fed, cells.weights, cell, change)


@inner
def _sweep_with_one_lag(
    outcome: int, y: np.ndarray, cells: CellArrays, given: Given, running: _Running, rng: np.random.Generator
) -> None:
    """The same for the usual case, with its loops over the channels written out."""
    by_row = running.by_row
    of_own = running.coupling[0, 0]
    of_both = running.coupling[0, 1]
    of_lag = running.coupling[1, 1]
    overlaps = cells.overlaps
    for cell in cells.visits[cells.starts[outcome] : cells.starts[outcome + 1]]:
        row = cells.rows[cell]
        entries = range(cells.offsets[cell], cells.offsets[cell + np.uint64(1)])
        score = given.roots[row] * (by_row[row, 0] + of_own * by_row[row, 2] + of_both * by_row[row, 3])
        for entry in entries:
            fed = cells.fed[entry]
            score += cells.weights[entry] * (by_row[fed, 1] + of_both * by_row[fed, 2] + of_lag * by_row[fed, 3])
        curvature = of_own * overlaps[cell, 0, 0] + 2 * of_both * overlaps[cell, 0, 1] + of_lag * overlaps[cell, 1, 1]
        lower = given.lower[cell]
        upper = given.upper[cell]
        change = _draw_change(score, curvature, lower - y[row], upper - y[row], rng)
        y[row] = min(max(y[row] + change, lower), upper)
        by_row[row, 2] += given.roots[row] * change
        for entry in entries:
            by_row[cells.fed[entry], 3] += cells.weights[entry] * change


@inner
def _is_clear(cell: int, value: float, given: Given, margin: float) -> bool:
    """Whether a row has a cell that lies further than the margin from its bounds."""
    return cell != NO_CELL and given.lower[cell] + margin < value < given.upper[cell] - margin


@inner
def _shift_units(
    outcome: int,
    y: np.ndarray,
    cells: CellArrays,
    groups: UnitGroups,
    given: Given,
    running: _Running,
    margin: float,
    rng: np.random.Generator,
) -> None:
    """Shift a unit's cells together with its effect, which leaves their own errors as they are.

    A unit that is censored in most periods otherwise moves by only σ/√T in a sweep. One cell at its bound would hold
    all others back, so it takes only the cells that are clear of their bounds by a ``margin``, and keeps them so.
    """
    by_row, loadings, coupling, of_prior = running
    prior_curvature = dot(of_prior, loadings[0])
    for group in range(groups.starts[outcome], groups.starts[outcome + 1]):
        members = range(groups.offsets[group], groups.offsets[group + 1])
        clear = 0
        for member in members:
            clear += _is_clear(groups.cells[member], y[groups.rows[member]], given, margin)
        if clear < MOSTLY * len(members):
            continue

        effect = given.effects[groups.units[group]]
        score = dot(of_prior, effect)
        curvature = prior_curvature
        least = -math.inf
        most = math.inf
        for member in members:
            row = groups.rows[member]
            cell = groups.cells[member]
            if _is_clear(cell, y[row], given, margin):
                score += _lag_score(by_row, coupling, cells.offsets, cells.fed, cells.weights, cell)
                curvature += _curvature(coupling, cells.overlaps, cell, 1)
                least = max(least, given.lower[cell] + margin - y[row])
                most = min(most, given.upper[cell] - margin - y[row])
            else:
                score -= given.roots[row] * _pull(by_row, coupling, row, 0)
                curvature += given.roots[row] ** 2 * coupling[0, 0]
        change = _draw_change(score, curvature, least, most, rng)
        add_to(effect, change, loadings[0])
        for member in members:
            row = groups.rows[member]
            cell = groups.cells[member]
            if _is_clear(cell, y[row], given, margin):
                y[row] = min(max(y[row] + change, given.lower[cell]), given.upper[cell])
                _feed(by_row, cells.offsets, cells.fed, cells.weights, cell, change)
            else:
                by_row[row, len(coupling)] -= given.roots[row] * change


@part
def redraw(
    moving: np.ndarray,
    cells: CellArrays,
    groups: UnitGroups,
    given: Given,
    scratch: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Redraw one chain's cells in place, and update their lags. ``scratch`` is (n, 2 × channels)."""
    for outcome in range(len(cells.columns)):
        columns = cells.columns[outcome]
        running = _begin(columns, given, scratch)
        if len(columns) == 2:
            _sweep_with_one_lag(outcome, moving[columns[0]], cells, given, running, rng)
        else:
            _sweep(outcome, moving[columns[0]], cells, given, running, rng)
        for repeat in range(1 + (rng.random() < _WITHOUT_MARGIN) if len(given.effects) else 0):
            margin = 0.0 if repeat else _MARGIN / math.sqrt(running.coupling[0, 0])
            _shift_units(outcome, moving[columns[0]], cells, groups, given, running, margin, rng)
        _finish(columns, running, given, moving)


@compiled
def redraw_chain(
    moving: np.ndarray, cells: CellArrays, groups: UnitGroups, given: Given, rng: np.random.Generator
) -> None:
    """`redraw`, for the schemes whose other steps are in torch."""
    redraw(moving, cells, groups, given, np.empty((moving.shape[1], 2 * cells.columns.shape[1])), rng)
