"""The single-site sweep over the latent values (Geweke 1991), given the unit effects, in numba.

Values that share a neighbour are dependent, so each draw must see all before it. Those of one colour share none: their
conditionals are gathered, drawn at once, and their changes scattered. A value reaches the errors through
channels: its own row, and each lag of its outcome. Raising it by δ moves a row's errors by δ × its weight in that row ×
the channel's loadings. Errors that persist tie a period to the next, so the sweep then takes one period at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import compiled, inner, leaf, part
from spatialpyro.inference.mcmc.chain import DIAGONAL, NOT_LATENT, Chain, Compressed, UnitGroups
from spatialpyro.inference.mcmc.rows.compiled import loadings_of
from spatialpyro.inference.mcmc.rows.conditionals import (
    CHANGE,
    COUNT,
    CURVATURE,
    EXPECTED,
    LEAST,
    MOST,
    SCORE,
    bounded_change,
    draw_bounded,
    draw_counts,
)
from spatialpyro.inference.mcmc.rows.filters import apply_bands, filter_of
from spatialpyro.inference.mcmc.steps.elementary import exp
from spatialpyro.inference.mcmc.steps.small import add_to, dot, inverted, product

MOSTLY = 0.75  # the share of a unit's rows that must be latent for them to be shifted together
_MARGIN = 4.0  # in a value's conditional standard deviations
_WITHOUT_MARGIN = 0.2  # the share of the sweeps that shift a second time, without a margin; a count's only then


class _Outcome(NamedTuple):
    """What a sweep over one outcome works on. Q is the precision of the errors ν. Tables are flattened.

    Attributes:
        by_row: (n, 2 × channels): each channel's loadings′ Q ν before the sweep, and then each channel's change
            since. They share an array so that a neighbour's values lie in one cache line.
        loadings: (channels, G).
        coupling: (n, channels, channels): loadings Q loadings′ within each row. Rows that are not weighted share one
            matrix; functions then take a ``stride`` of zero.
        table: Room for one colour's conditionals.
    """

    y: np.ndarray
    rows: np.ndarray
    visits: np.ndarray
    turns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_count: bool
    is_enclosed: bool
    counts: np.ndarray
    exposure: np.ndarray
    feeds: Compressed
    overlaps: np.ndarray
    products: Compressed
    by_row: np.ndarray
    loadings: np.ndarray
    coupling: np.ndarray
    table: np.ndarray


@part
def _outcome(outcome: int, chain: Chain) -> _Outcome:
    columns = chain.outcomes.columns[outcome]
    rows = chain.rows
    links = chain.links
    by_row, coupling, table, _ = chain.room
    of_columns = loadings_of(chain)
    loadings = np.zeros((len(columns), len(rows.errors)))
    for p, column in enumerate(columns):
        for g in range(len(rows.errors) if column >= 0 else 0):
            loadings[p, g] = of_columns[g, column]
    y = rows.varying[columns[0]]
    return _Outcome(
        y,
        links.rows,
        links.visits,
        links.turns,
        rows.lower,
        rows.upper,
        chain.outcomes.is_count[outcome],
        chain.outcomes.is_enclosed[outcome],
        rows.counts,
        rows.exposure,
        links.feeds,
        links.overlaps.ravel(),
        links.products,
        by_row.ravel(),
        loadings,
        coupling.ravel(),
        table,
    )


@inner
def _add_column(table: np.ndarray, column: int, factor: float, values: np.ndarray) -> None:
    for row in range(len(table) if factor else 0):
        table[row, column] += factor * values[row]


@part
def _begin(own: _Outcome, start: int, end: int, chain: Chain) -> None:
    """Fill ``by_row`` and the ``coupling`` in a block of rows."""
    rows = chain.rows
    is_weighted = chain.panel.is_weighted
    channels, equations = own.loadings.shape
    precision = inverted(chain.state.covariances[0]).inverse
    by_row = chain.room.by_row[start:end]
    coupling = chain.room.coupling[start:end] if is_weighted else chain.room.coupling
    by_row.fill(0.0)
    coupling.fill(0.0)
    banded = np.empty(end - start if is_weighted else 0)
    for left in range(max(1, len(rows.own))):
        for h in range(equations):
            values = rows.errors[h, start:]
            diagonal = np.ones(1)
            if is_weighted:
                bands = rows.bands[left, filter_of(h, rows)]
                apply_bands(bands, rows.errors[h], chain.data, start, banded)
                values = banded
                diagonal = bands[DIAGONAL, start:]
            for p in range(channels):
                factor = 0.0
                for g in range(equations):
                    factor += own.loadings[p, g] * precision[g, h] * (filter_of(g, rows) == left)
                _add_column(by_row, p, factor, values)
                for q in range(channels):
                    _add_column(coupling, p * channels + q, factor * own.loadings[q, h], diagonal)


@part
def _finish(columns: np.ndarray, own: _Outcome, start: int, end: int, is_last: bool, chain: Chain) -> None:
    """Pass a block's changes on to the lags and, if another block or outcome follows, to the errors."""
    errors = chain.rows.errors
    channels = len(columns)
    by_row = chain.room.by_row[start:end]
    change = np.empty(len(by_row))
    for p in range(1 if is_last else 0, channels):
        for row in range(len(change)):
            change[row] = by_row[row, channels + p]
        for g in range(0 if is_last else len(errors)):
            add_to(errors[g, start:end], own.loadings[p, g], change)
        if p and columns[p] >= 0:
            add_to(chain.rows.varying[columns[p], start:end], 1.0, change)


@inner
def _at(row: int, width: int, column: int) -> int:
    """The place in a flattened table. It is unsigned, which spares the check for an index from the end."""
    return np.uint64(row * width + column)  # type: ignore[return-value]


@inner
def _slope(own: _Outcome, row: int, channel: int, channels: int, stride: int) -> float:
    """Of ν′Qν/2, in one row's value of one channel."""
    total = own.by_row[_at(row, 2 * channels, channel)]
    for q in range(channels):
        coupling = own.coupling[_at(row * stride, channels * channels, channel * channels + q)]
        total += coupling * own.by_row[_at(row, 2 * channels, channels + q)]
    return total


@inner
def _lag_score(own: _Outcome, turn: int, channels: int, stride: int) -> float:
    """The slope in a latent value, through the rows whose lags it enters."""
    offsets, fed, weights = own.feeds
    score = 0.0
    for lag in range(channels - 1):
        place = np.uint64(turn * (channels - 1) + lag)
        for entry in range(offsets[place], offsets[place + np.uint64(1)]):
            score += weights[entry] * _slope(own, fed[entry], lag + 1, channels, stride)
    return score


@inner
def _feed(own: _Outcome, turn: int, change: float, channels: int) -> None:
    """Record a latent value's change in the lags that it enters."""
    offsets, fed, weights = own.feeds
    for lag in range(channels - 1):
        place = np.uint64(turn * (channels - 1) + lag)
        for entry in range(offsets[place], offsets[place + np.uint64(1)]):
            own.by_row[_at(fed[entry], 2 * channels, channels + 1 + lag)] += weights[entry] * change


@inner
def _curvature(own: _Outcome, turn: int, first_channel: int, channels: int, stride: int) -> float:
    offsets, rows, products = own.products
    total = 0.0
    for p in range(first_channel, channels):
        for q in range(p, channels):
            if not stride:
                total += own.coupling[p * channels + q] * own.overlaps[_at(turn, channels * channels, p * channels + q)]
                continue
            place = np.uint64((turn * channels + p) * channels + q)
            for entry in range(offsets[place], offsets[place + np.uint64(1)]):
                total += own.coupling[_at(rows[entry], channels * channels, p * channels + q)] * products[entry]
    return total


@inner
def _gather(own: _Outcome, first: int, end: int, channels: int, stride: int) -> None:
    """Fill the table with the conditionals of the values from one turn to another."""
    table = own.table
    for k in range(end - first):
        value = own.visits[np.uint64(first + k)]
        row = own.rows[value]
        table[SCORE, k] = _slope(own, row, 0, channels, stride) + _lag_score(own, first + k, channels, stride)
        table[CURVATURE, k] = _curvature(own, first + k, 0, channels, stride)
        table[LEAST, k] = own.lower[value] - own.y[row]
        table[MOST, k] = own.upper[value] - own.y[row]


@inner
def _scatter(own: _Outcome, first: int, end: int, channels: int) -> None:
    """Carry out the table's changes."""
    y = own.y
    for k in range(end - first):
        value = own.visits[np.uint64(first + k)]
        row = own.rows[value]
        change = own.table[CHANGE, k]
        y[row] = min(max(y[row] + change, own.lower[value]), own.upper[value])
        own.by_row[_at(row, 2 * channels, channels)] += change
        _feed(own, first + k, change, channels)


@leaf
def _draw_colour(own: _Outcome, first: int, end: int, stride: int, rng: np.random.Generator) -> None:
    table = own.table
    visits = own.visits[first:end]
    channels = len(own.loadings)
    if channels == 2 and not stride:  # constants let the compiler unroll the loops over the channels
        _gather(own, first, end, 2, 0)
    elif channels == 2:
        _gather(own, first, end, 2, 1)
    elif channels == 3:
        _gather(own, first, end, 3, stride)
    else:
        _gather(own, first, end, channels, stride)
    if own.is_count:
        for k in range(len(visits)):
            table[COUNT, k] = own.counts[visits[k]]
            table[EXPECTED, k] = own.exposure[visits[k]] * exp(own.y[own.rows[visits[k]]])
        draw_counts(table, len(visits), rng)
    elif len(visits) == 1:
        table[CHANGE, 0] = bounded_change(table[SCORE, 0], table[CURVATURE, 0], table[LEAST, 0], table[MOST, 0], rng)
    else:
        draw_bounded(table, len(visits), own.is_enclosed, rng)
    if channels == 2:
        _scatter(own, first, end, 2)
    else:
        _scatter(own, first, end, channels)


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
    channels = len(own.loadings)
    stride = int(len(own.coupling) > channels * channels)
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
    count = 0.0
    expected = 0.0
    for member in members:
        row = groups.rows[member]
        value = groups.values[member]
        if _is_clear(own, value, row, margin):
            score += _lag_score(own, own.turns[value], channels, stride)
            curvature += _curvature(own, own.turns[value], 1, channels, stride)
            least = max(least, own.lower[value] + margin - y[row])
            most = min(most, own.upper[value] - margin - y[row])
            if own.is_count:
                count += own.counts[value]
                expected += own.exposure[value] * exp(y[row])
        else:
            score -= _slope(own, row, 0, channels, stride)
            curvature += own.coupling[_at(row * stride, channels * channels, 0)]
    if own.is_count:
        own.table[SCORE, 0] = score
        own.table[CURVATURE, 0] = curvature
        own.table[COUNT, 0] = count
        own.table[EXPECTED, 0] = expected
        draw_counts(own.table, 1, rng)
        change = own.table[CHANGE, 0]
    else:
        change = bounded_change(score, curvature, least, most, rng)
    add_to(effect, change, own.loadings[0])
    for member in members:
        row = groups.rows[member]
        value = groups.values[member]
        if _is_clear(own, value, row, margin):
            y[row] = min(max(y[row] + change, own.lower[value]), own.upper[value])
            _feed(own, own.turns[value], change, channels)
        else:
            own.by_row[_at(row, 2 * channels, channels)] -= change


@part
def _shift_units(outcome: int, own: _Outcome, chain: Chain) -> None:
    groups = chain.groups
    effects = chain.rows.effects
    rng = chain.rng
    of_prior = product(own.loadings, inverted(chain.state.covariances[-1]).inverse)[0]
    precision = dot(product(own.loadings, inverted(chain.state.covariances[0]).inverse)[0], own.loadings[0])
    is_extra = rng.random() < _WITHOUT_MARGIN
    for repeat in range(int(own.is_count), 1 + is_extra):
        margin = 0.0 if repeat else _MARGIN / math.sqrt(precision)
        for group in range(groups.starts[outcome], groups.starts[outcome + 1]):
            _shift_unit(own, groups, group, effects[groups.units[group]], of_prior, margin, rng)


@compiled
def sweep(chain: Chain) -> None:
    outcomes = chain.outcomes
    count = len(outcomes.columns)
    links = chain.links
    rng = chain.rng
    stride = int(chain.panel.is_weighted)
    blocks = len(links.block_rows) - 1
    for outcome in range(count):
        own = _outcome(outcome, chain)
        for block in range(blocks):
            start = links.block_rows[block]
            end = links.block_rows[block + 1]
            _begin(own, start, end, chain)
            for colour in range(links.block_colours[outcome, block], links.block_colours[outcome, block + 1]):
                _draw_colour(own, links.colours[colour], links.colours[colour + 1], stride, rng)
            if len(chain.groups.units):
                _shift_units(outcome, own, chain)
            _finish(outcomes.columns[outcome], own, start, end, (outcome, block) == (count - 1, blocks - 1), chain)
