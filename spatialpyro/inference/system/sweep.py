"""The compiled single-site sweep over one equation's censored cells (Geweke 1991), for the CPU.

Cells that share a neighbour are dependent, so each draw must see all before it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


@numba.njit(inline="always")
def _uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """SplitMix64 (Steele, Lea and Flood 2014), mapped into (0, 1). It keeps numba's global generator untouched."""
    state = state + _GOLDEN
    bits = (state ^ (state >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52, state


@numba.njit(cache=True, nogil=True, error_model="numpy")
def excess(bound: float, state: np.uint64) -> tuple[float, np.uint64]:
    """z − bound for a standard normal z above ``bound``, by rejection from normals or exponentials (Robert 1995)."""
    if not math.isfinite(bound):
        return math.nan, state
    while bound < 0.0:
        u, state = _uniform(state)
        v, state = _uniform(state)
        u = 2 * u - 1
        v = 2 * v - 1
        radius = u * u + v * v
        if radius < 1.0:
            factor = math.sqrt(-2 * math.log(radius) / radius)
            if u * factor > bound:
                return u * factor - bound, state
            if v * factor > bound:
                return v * factor - bound, state
    gap = 2 / (bound + math.sqrt(bound * bound + 4))
    while True:
        u, state = _uniform(state)
        v, state = _uniform(state)
        step = -math.log(u) / (bound + gap) - gap
        if v <= 1 - step * step / 2 or v <= math.exp(-step * step / 2):
            return step + gap, state


class Feeds(NamedTuple):
    """Cell c enters the lags of ``rows[offsets[c]:offsets[c + 1]]``, with those ``weights``."""

    offsets: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


class CellArrays(NamedTuple):
    """One equation's cells: the ``column`` of its y* among the moving ones, and each cell's row, limit and side."""

    equation: int
    column: int
    rows: np.ndarray
    limit: np.ndarray
    side: np.ndarray


class UnitArrays(NamedTuple):
    """Each row's unit, and each unit's stratum. Both are empty unless the unit effects are integrated out."""

    of_row: np.ndarray
    stratum: np.ndarray


class ChainArrays(NamedTuple):
    """What differs by chain, which is the first axis.

    A unit's residuals have precision P on each row, less H_k between any two of its rows. Raising a cell by δ moves
    its own row's residuals by δ × ``entry``, and those of the rows that it feeds by −δ × ``lag`` × weight.
    """

    residuals: np.ndarray  # (chains, G, n)
    precision: np.ndarray  # (chains, G, G): P
    shared: np.ndarray  # (chains, strata, G, G): H
    entry: np.ndarray  # (chains, G)
    lag: np.ndarray  # (chains,): λ
    seeds: np.ndarray  # (chains,), uniform


# Columns of the running sums. They share an array so that a neighbour's values lie in one cache line.
_PULL = 0  # (P e)_g of a row, or (H Σ_t e)_g of a unit, before any change in the lag
_LAG_CHANGE = 1  # in the row's lag, or in the sum of the unit's lags
_SHARED = 2  # H_gg of a unit

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class _Running(NamedTuple):
    """One chain's sums, which the sweep keeps up to date."""

    by_row: np.ndarray  # (n, 2)
    by_unit: np.ndarray  # (N, 3)
    unit_sums: np.ndarray  # (N, G): of the residuals, before any change in the lag


@_compiled
def _running_sums(chain: int, equation: int, units: UnitArrays, chains: ChainArrays) -> _Running:
    residuals = chains.residuals[chain]
    equations, rows = residuals.shape
    by_row = np.zeros((rows, 2))
    by_unit = np.zeros((len(units.stratum), 3))
    unit_sums = np.zeros((len(units.stratum), equations))
    for g in range(equations):
        for row in range(rows):
            by_row[row, _PULL] += chains.precision[chain, equation, g] * residuals[g, row]
        for row in range(len(units.of_row)):
            unit_sums[units.of_row[row], g] += residuals[g, row]
    for unit, stratum in enumerate(units.stratum):
        by_unit[unit, _SHARED] = chains.shared[chain, stratum, equation, equation]
        for g in range(equations):
            by_unit[unit, _PULL] += chains.shared[chain, stratum, equation, g] * unit_sums[unit, g]
    return _Running(by_row, by_unit, unit_sums)


@_compiled
def _sweep_chain(
    chain: int, moving: np.ndarray, cells: CellArrays, feeds: Feeds, units: UnitArrays, chains: ChainArrays
) -> None:
    """Each cell is normal given the rest, with precision ``curvature``, around its value less score/curvature."""
    equation = cells.equation
    y = moving[chain, cells.column]
    residuals = chains.residuals[chain]
    entry = chains.entry[chain]
    lag = chains.lag[chain]
    precision = chains.precision[chain, equation, equation]
    own = (chains.precision[chain] * entry).sum(axis=1)  # P × entry
    own_shared = (chains.shared[chain] * entry).sum(axis=2)  # H_k × entry
    own_precision = (own * entry).sum()
    has_units = len(units.stratum) > 0
    by_row, by_unit, unit_sums = _running_sums(chain, equation, units, chains)
    state = np.uint64(chains.seeds[chain] * 2.0**53)

    for cell, row in enumerate(cells.rows):
        first = np.uint64(feeds.offsets[cell])
        last = np.uint64(feeds.offsets[cell + 1])

        # The cell's own row, and its unit's other rows.
        score = -lag * by_row[row, _LAG_CHANGE] * own[equation]
        curvature = own_precision
        for g in range(len(entry)):
            score += own[g] * residuals[g, row]
        if has_units:
            unit = units.of_row[row]
            stratum = units.stratum[unit]
            score += lag * by_unit[unit, _LAG_CHANGE] * own_shared[stratum, equation]
            for g in range(len(entry)):
                score -= own_shared[stratum, g] * unit_sums[unit, g]
                curvature -= own_shared[stratum, g] * entry[g]

        # The rows whose lags it enters.
        fed_score = 0.0
        fed_curvature = 0.0
        for link in range(first, last):
            fed = feeds.rows[link]
            pull = by_row[fed, _PULL] - lag * precision * by_row[fed, _LAG_CHANGE]
            net_precision = precision
            if has_units:
                fed_unit = np.uint64(units.of_row[fed])
                pull -= by_unit[fed_unit, _PULL] - lag * by_unit[fed_unit, _SHARED] * by_unit[fed_unit, _LAG_CHANGE]
                net_precision -= by_unit[fed_unit, _SHARED]
            fed_score += feeds.weights[link] * pull
            fed_curvature += feeds.weights[link] ** 2 * net_precision
        score -= lag * fed_score
        curvature += lag * lag * fed_curvature

        mean = y[row] - score / curvature
        root = math.sqrt(curvature)
        depth, state = excess(cells.side[cell] * (cells.limit[cell] - mean) * root, state)
        value = cells.limit[cell] + cells.side[cell] * depth / root
        change = value - y[row]
        y[row] = value

        by_row[row, _PULL] += change * own[equation]
        for link in range(first, last):
            by_row[feeds.rows[link], _LAG_CHANGE] += feeds.weights[link] * change
        if has_units:
            unit = units.of_row[row]
            by_unit[unit, _PULL] += change * own_shared[units.stratum[unit], equation]
            for g in range(len(entry)):
                unit_sums[unit, g] += change * entry[g]
            for link in range(first, last):
                by_unit[np.uint64(units.of_row[feeds.rows[link]]), _LAG_CHANGE] += feeds.weights[link] * change
    if len(feeds.rows):
        for row in range(len(y)):
            moving[chain, cells.column + 1, row] += by_row[row, _LAG_CHANGE]


@_compiled
def sweep_cells(moving: np.ndarray, cells: CellArrays, feeds: Feeds, units: UnitArrays, chains: ChainArrays) -> None:
    """Redraw every cell of every chain in place, and update the lag beside it."""
    for chain in range(len(moving)):
        _sweep_chain(chain, moving, cells, feeds, units, chains)
