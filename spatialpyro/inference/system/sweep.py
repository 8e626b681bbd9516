"""The compiled single-site sweep over one equation's censored cells (Geweke 1991), for the CPU.

Cells that share a neighbour are dependent, so each draw must see all before it.
"""

from __future__ import annotations

import math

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


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def sweep_cells(
    moving: np.ndarray,
    column: int,
    equation: int,
    residuals: np.ndarray,
    precision: np.ndarray,
    shared: np.ndarray,
    entry: np.ndarray,
    lag: np.ndarray,
    units: np.ndarray,
    strata: np.ndarray,
    rows: np.ndarray,
    limit: np.ndarray,
    side: np.ndarray,
    offsets: np.ndarray,
    feeds: np.ndarray,
    weights: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Redraw every cell of every chain in place, and update the lag beside it.

    A unit's residuals have precision P on each row, less H_k between any two of its rows: ``precision`` is P and
    ``shared`` is H, which is empty if the unit effects are absent or already subtracted. Raising a cell by δ moves its
    own row's residuals by δ × ``entry``, and those of the rows that it feeds by −δ × ``lag`` × weight.
    """
    chains, equations, n = residuals.shape
    count = len(strata) if shared.shape[1] else 0
    by_row = np.empty((n, 2))  # (P e)_g, and the change in the lag so far
    by_unit = np.empty((count, 3))  # (H Σ_t e)_g, the change in the unit's summed lag, and H_gg
    sums = np.empty((count, equations))
    own_shared = np.empty((shared.shape[1], equations))
    own = np.empty(equations)
    for chain in range(chains):
        state = np.uint64(seeds[chain] * 2.0**53)
        e = residuals[chain]
        lam = lag[chain]
        c = entry[chain]
        y = moving[chain, column]
        p_gg = precision[chain, equation, equation]
        own_precision = 0.0
        by_row[:] = 0.0
        by_unit[:] = 0.0
        sums[:] = 0.0
        own_shared[:] = 0.0
        own[:] = 0.0
        for a in range(equations):
            for b in range(equations):
                own[a] += precision[chain, a, b] * c[b]
                for k in range(shared.shape[1]):
                    own_shared[k, a] += shared[chain, k, a, b] * c[b]
            own_precision += own[a] * c[a]
            for row in range(n):
                by_row[row, 0] += precision[chain, equation, a] * e[a, row]
            for row in range(n if count else 0):
                sums[units[row], a] += e[a, row]
        for unit in range(count):
            by_unit[unit, 2] = shared[chain, strata[unit], equation, equation]
            for a in range(equations):
                by_unit[unit, 0] += shared[chain, strata[unit], equation, a] * sums[unit, a]

        for cell in range(len(rows)):
            row = rows[cell]
            first = np.uint64(offsets[cell])
            last = np.uint64(offsets[cell + 1])
            score = -lam * by_row[row, 1] * own[equation]
            curvature = own_precision
            for a in range(equations):
                score += own[a] * e[a, row]
            fed = 0.0
            squares = 0.0
            if count:
                unit = units[row]
                k = strata[units[row]]
                score += lam * by_unit[unit, 1] * own_shared[k, equation]
                for a in range(equations):
                    score -= own_shared[k, a] * sums[unit, a]
                    curvature -= own_shared[k, a] * c[a]
                for link in range(first, last):
                    q = feeds[link]
                    w = weights[link]
                    u = np.uint64(units[feeds[link]])
                    fed += w * (
                        by_row[q, 0] - by_unit[u, 0] - lam * (p_gg * by_row[q, 1] - by_unit[u, 2] * by_unit[u, 1])
                    )
                    squares += w * w * (p_gg - by_unit[u, 2])
            else:
                for link in range(first, last):
                    q = feeds[link]
                    w = weights[link]
                    fed += w * (by_row[q, 0] - lam * p_gg * by_row[q, 1])
                    squares += w * w * p_gg
            curvature += lam * lam * squares
            mean = y[row] - (score - lam * fed) / curvature
            root = math.sqrt(curvature)
            depth, state = excess(side[cell] * (limit[cell] - mean) * root, state)
            value = limit[cell] + side[cell] * depth / root
            change = value - y[row]
            y[row] = value

            by_row[row, 0] += change * own[equation]
            for link in range(first, last):
                by_row[feeds[link], 1] += weights[link] * change
            if count:
                unit = units[row]
                by_unit[unit, 0] += change * own_shared[strata[unit], equation]
                for a in range(equations):
                    sums[unit, a] += change * c[a]
                for link in range(first, last):
                    by_unit[np.uint64(units[feeds[link]]), 1] += weights[link] * change
        for row in range(n if len(feeds) else 0):
            moving[chain, column + 1, row] += by_row[row, 1]
