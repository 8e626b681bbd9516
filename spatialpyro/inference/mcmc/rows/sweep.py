"""The single-site sweep over the latent values (Geweke 1991), given the unit effects, in numba.

Values that share a neighbour are dependent, so each draw must see all before it. A value reaches the errors through
channels: its own row, and each lag of its outcome. Raising it by δ moves a row's errors by δ × its weight in that row ×
the channel's loadings.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import compiled, inner, part
from spatialpyro.inference.mcmc.chain import NOT_LATENT, Chain, Compressed, UnitGroups
from spatialpyro.inference.mcmc.rows.compiled import loadings_of
from spatialpyro.inference.mcmc.steps.draws import truncated_normal
from spatialpyro.inference.mcmc.steps.small import add_to, dot, inverted, product

MOSTLY = 0.75  # the share of a unit's rows that must be latent for them to be shifted together
_MARGIN = 4.0  # in a value's conditional standard deviations
_WITHOUT_MARGIN = 0.2  # the share of the sweeps that shift a second time, without a margin


class _Outcome(NamedTuple):
    """What a sweep over one outcome works on. Errors are multiplied by the ``roots`` of their rows' weights.

    Attributes:
        by_row: (n, 2 × channels): each channel's loadings′ Σ⁻¹ ν before the sweep, and then each channel's change
            since. They share an array so that a neighbour's values lie in one cache line.
        loadings: (channels, G).
        coupling: (channels, channels): loadings Σ⁻¹ loadings′.
    """

    y: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    roots: np.ndarray
    feeds: Compressed
    overlaps: np.ndarray
    by_row: np.ndarray
    loadings: np.ndarray
    coupling: np.ndarray


@part
def _begin(columns: np.ndarray, chain: Chain) -> _Outcome:
    rows = chain.rows
    roots, feeds, overlaps, by_row = chain.weighted
    errors = rows.errors
    equations = len(errors)
    channels = len(columns)
    of_columns = loadings_of(chain)
    loadings = np.zeros((channels, equations))
    for p in range(channels):
        for g in range(equations if columns[p] >= 0 else 0):
            loadings[p, g] = of_columns[g, columns[p]]
    weighted = product(loadings, inverted(chain.state.covariances[0]).inverse)
    coupling = np.zeros((channels, channels))
    for p in range(channels):
        for q in range(channels):
            coupling[p, q] = dot(weighted[p], loadings[q])
        first = weighted[p, 0]
        for row in range(len(roots)):
            by_row[row, p] = first * roots[row] * errors[0, row]
            by_row[row, channels + p] = 0.0
        for g in range(1, equations):
            factor = weighted[p, g]
            for row in range(len(roots)):
                by_row[row, p] += factor * roots[row] * errors[g, row]
    y = rows.varying[columns[0]]
    return _Outcome(y, chain.links.rows, rows.lower, rows.upper, roots, feeds, overlaps, by_row, loadings, coupling)


@part
def _finish(columns: np.ndarray, own: _Outcome, is_last: bool, chain: Chain) -> None:
    """Pass the channels' changes on to the lags and, if another outcome follows, to the errors."""
    errors = chain.rows.errors
    channels = len(columns)
    change = np.empty(len(own.roots))
    for p in range(1 if is_last else 0, channels):
        for row in range(len(change)):
            change[row] = own.by_row[row, channels + p] / own.roots[row]
        for g in range(0 if is_last else len(errors)):
            add_to(errors[g], own.loadings[p, g], change)
        if p and columns[p] >= 0:
            add_to(chain.rows.varying[columns[p]], 1.0, change)


@inner
def _slope(own: _Outcome, row: int, channel: int, channels: int) -> float:
    """Of ν′Σ⁻¹ν/2, in one row's value of one channel."""
    total = own.by_row[row, channel]
    for q in range(channels):
        total += own.coupling[channel, q] * own.by_row[row, channels + q]
    return total


@inner
def _lag_score(own: _Outcome, value: int, channels: int) -> float:
    """The slope in a latent value, through the rows whose lags it enters."""
    offsets, fed, weights = own.feeds
    score = 0.0
    for lag in range(channels - 1):
        place = np.uint64(value * (channels - 1) + lag)
        for entry in range(offsets[place], offsets[place + np.uint64(1)]):
            score += weights[entry] * _slope(own, fed[entry], lag + 1, channels)
    return score


@inner
def _feed(own: _Outcome, value: int, change: float, channels: int) -> None:
    """Record a latent value's change in the lags that it enters."""
    offsets, fed, weights = own.feeds
    for lag in range(channels - 1):
        place = np.uint64(value * (channels - 1) + lag)
        for entry in range(offsets[place], offsets[place + np.uint64(1)]):
            own.by_row[fed[entry], np.uint64(channels + 1 + lag)] += weights[entry] * change


@inner
def _curvature(own: _Outcome, value: int, first_channel: int, channels: int) -> float:
    total = 0.0
    for p in range(first_channel, channels):
        for q in range(p, channels):
            total += own.coupling[p, q] * own.overlaps[value, p, q]
    return total


@inner
def _draw_change(score: float, curvature: float, least: float, most: float, rng: np.random.Generator) -> float:
    """From the density ∝ exp(−score δ − curvature δ²/2) between two bounds."""
    sd = 1 / math.sqrt(curvature)
    root = curvature * sd
    shift = score * sd
    return (truncated_normal(least * root + shift, most * root + shift, rng) - shift) * sd


@inner
def _draw_each(own: _Outcome, visits: np.ndarray, channels: int, rng: np.random.Generator) -> None:
    """Draw each latent value given all others."""
    y = own.y
    for value in visits:
        row = own.rows[value]
        score = own.roots[row] * _slope(own, row, 0, channels) + _lag_score(own, value, channels)
        lower = own.lower[value]
        upper = own.upper[value]
        change = _draw_change(score, _curvature(own, value, 0, channels), lower - y[row], upper - y[row], rng)
        y[row] = min(max(y[row] + change, lower), upper)
        own.by_row[row, channels] += own.roots[row] * change
        _feed(own, value, change, channels)


@inner
def _is_clear(own: _Outcome, value: int, row: int, margin: float) -> bool:
    """Whether a row has a latent value that lies further than the margin from its bounds."""
    return value != NOT_LATENT and own.lower[value] + margin < own.y[row] < own.upper[value] - margin


@inner
def _shift_unit(
    own: _Outcome,
    groups: UnitGroups,
    group: int,
    effect: np.ndarray,
    of_prior: np.ndarray,
    margin: float,
    rng: np.random.Generator,
) -> None:
    """Shift a unit's latent values together with its ``effect``, which leaves their own errors as they are.

    A unit that is censored in most periods otherwise moves by only σ/√T in a sweep. One value at its bound would hold
    all others back, so it takes only those that are clear of their bounds by a ``margin``, and keeps them so.
    ``of_prior`` is V⁻¹ × the own row's loadings.
    """
    y = own.y
    channels = len(own.coupling)
    members = range(groups.offsets[group], groups.offsets[group + 1])
    clear = 0
    for member in members:
        clear += _is_clear(own, groups.values[member], groups.rows[member], margin)
    if clear < MOSTLY * len(members):
        return
    score = dot(of_prior, effect)
    curvature = dot(of_prior, own.loadings[0])
    least = -math.inf
    most = math.inf
    for member in members:
        row = groups.rows[member]
        value = groups.values[member]
        if _is_clear(own, value, row, margin):
            score += _lag_score(own, value, channels)
            curvature += _curvature(own, value, 1, channels)
            least = max(least, own.lower[value] + margin - y[row])
            most = min(most, own.upper[value] - margin - y[row])
        else:
            score -= own.roots[row] * _slope(own, row, 0, channels)
            curvature += own.roots[row] ** 2 * own.coupling[0, 0]
    change = _draw_change(score, curvature, least, most, rng)
    add_to(effect, change, own.loadings[0])
    for member in members:
        row = groups.rows[member]
        value = groups.values[member]
        if _is_clear(own, value, row, margin):
            y[row] = min(max(y[row] + change, own.lower[value]), own.upper[value])
            _feed(own, value, change, channels)
        else:
            own.by_row[row, channels] -= own.roots[row] * change


@part
def _shift_units(outcome: int, own: _Outcome, chain: Chain) -> None:
    groups = chain.groups
    effects = chain.rows.effects
    rng = chain.rng
    of_prior = product(own.loadings, inverted(chain.state.covariances[-1]).inverse)[0]
    for repeat in range(1 + (rng.random() < _WITHOUT_MARGIN)):
        margin = 0.0 if repeat else _MARGIN / math.sqrt(own.coupling[0, 0])
        for group in range(groups.starts[outcome], groups.starts[outcome + 1]):
            _shift_unit(own, groups, group, effects[groups.units[group]], of_prior, margin, rng)


@compiled
def sweep(chain: Chain) -> None:
    outcomes = chain.outcomes
    count, channels = outcomes.columns.shape
    for outcome in range(count):
        own = _begin(outcomes.columns[outcome], chain)
        visits = chain.links.visits[outcomes.starts[outcome] : outcomes.starts[outcome + 1]]
        if channels == 2:  # a constant lets the compiler unroll the loops over the channels
            _draw_each(own, visits, 2, chain.rng)
        elif channels == 3:
            _draw_each(own, visits, 3, chain.rng)
        else:
            _draw_each(own, visits, channels, chain.rng)
        if len(chain.groups.units):
            _shift_units(outcome, own, chain)
        _finish(outcomes.columns[outcome], own, outcome == count - 1, chain)


@compiled
def reweigh(chain: Chain) -> None:
    """Bring the chain's `Weighted` up to date with the rows' weights."""
    weights = chain.rows.weights
    links = chain.links
    roots, feeds, overlaps, _ = chain.weighted
    for row in range(len(weights)):
        roots[row] = math.sqrt(weights[row])
    for entry in range(len(feeds.values)):
        feeds.values[entry] = links.feeds.values[entry] * roots[feeds.indices[entry]]
    offsets, rows, products = links.products
    flat = overlaps.ravel()
    for k in range(len(flat)):
        total = 0.0
        for entry in range(offsets[k], offsets[k + 1]):
            total += products[entry] * weights[rows[entry]]
        flat[k] = total
