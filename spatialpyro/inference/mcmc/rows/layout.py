"""A problem's rows as the arrays of the compiled passes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spatialpyro.inference.mcmc.chain import NOT_LATENT, Compressed, Data, Links, Room, UnitGroups
from spatialpyro.inference.mcmc.layout import Layout, joined, plain, starts
from spatialpyro.inference.mcmc.problem.colours import UNCOLOURED, colours_of
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.rows.conditionals import LANES, TABLE_ROWS
from spatialpyro.inference.mcmc.rows.sweep import MOSTLY
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host

_SPARSE = 0.15  # the share of a column's entries that are not zero, below which only those are visited
_STRETCH = 3000  # latent values whose data stay in the cache together


class RowLayout(NamedTuple):
    """The fields of `Chain` with the same names."""

    data: Data
    links: Links
    groups: UnitGroups

    @classmethod
    def of(cls, problem: Problem, layout: Layout, shifts_units: bool) -> RowLayout:
        """It has no rows if the passes run in torch.

        The shift of a unit's latent values takes them to share no row, which errors that last, or a time lag, would
        break.
        """
        rows = problem.rows if problem.has_compiled_rows else 0
        outcomes = problem.latent if rows else []
        channels = layout.outcomes.columns.shape[1]
        feeds = _feeds(outcomes, channels - 1, rows)
        products = _products(outcomes, channels, rows)
        block_rows = _blocks(problem, rows)
        firsts = layout.outcomes.starts
        block_values = [firsts[k] + np.searchsorted(host(one.rows), block_rows) for k, one in enumerate(outcomes)]
        colours = joined([colours_of(latent.reach) for latent in outcomes], np.int64)
        visits, runs = _visits(joined(block_values, np.int64), colours, np.diff(feeds.indptr[:: channels - 1]))
        feeds = _in_turn(feeds, visits)
        products = _in_turn(products, visits)
        links = Links(
            visits=visits,
            turns=plain(np.argsort(visits), np.uint32),
            colours=runs,
            rows=joined([latent.rows for latent in outcomes], np.uint32),
            places=joined([latent.places for latent in outcomes], np.int64),
            feeds=_compressed(feeds),
            overlaps=(products @ np.ones(rows)).reshape(-1, channels, channels),
            products=_compressed(products if problem.system.is_weighted else products[:0]),
            block_rows=block_rows,
            block_colours=plain(np.searchsorted(runs, block_values), np.int64).reshape(-1, len(block_rows)),
            gains=_gains(outcomes, channels),
        )
        units = problem.units if shifts_units and not (problem.error_periods or problem.system.latent_lags) else None
        return cls(_data(problem, layout, rows), links, _unit_groups(outcomes, units))

    def room(self, is_weighted: bool, slopes: int) -> Room:
        """For one chain."""
        values, channels, _ = self.links.overlaps.shape
        rows = self.links.block_rows[-1] if values else 0
        table = np.ones((TABLE_ROWS, _STRETCH + LANES))
        return Room(
            np.empty((rows, 2 * channels)), np.empty((rows if is_weighted else 1, channels**2)), table, np.zeros(slopes)
        )


def _blocks(problem: Problem, rows: int) -> np.ndarray:
    """Where the blocks begin within which no latent value meets another through the errors' persistence."""
    history = problem.history
    return starts(history.period_sizes if history and rows else [rows])


def _compressed(matrix: Any) -> Compressed:
    return Compressed(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float))


def _data(problem: Problem, layout: Layout, rows: int) -> Data:
    values = host(problem.staying.columns[:, :rows])
    is_sparse = np.count_nonzero(values, axis=1) < _SPARSE * rows
    sums = problem.staying.sums
    sparse = sp.csr_array(values[is_sparse])
    sparse_columns = layout.varying + np.flatnonzero(is_sparse)
    by_row = _compressed(sp.csr_array(sparse.T if problem.system.is_weighted and sparse.nnz else (0, 1)))
    model = problem.system.row_errors
    history = problem.history

    def in_time(name: str) -> np.ndarray:
        return plain(getattr(history, name)[:rows] if history else [], np.uint32)

    return Data(
        dense=np.ascontiguousarray(values[~is_sparse]),
        dense_columns=layout.varying + np.flatnonzero(~is_sparse),
        sparse=_compressed(sparse),
        sparse_columns=sparse_columns,
        sums=np.zeros((len(values), 0)) if sums is None else plain(sums[:, :rows]),
        observed=plain(problem.columns.observed[:, :rows]),
        sparse_by_row=by_row._replace(indices=plain(sparse_columns[by_row.indices], np.uint32)),
        variance_terms=plain(model.terms[:rows].T) if model else np.zeros((0, 0)),
        previous=in_time("previous"),
        following=in_time("following"),
        gaps=in_time("gaps"),
    )


def _feeds(outcomes: Sequence[LatentOutcome], lags: int, rows: int) -> Any:
    parts = [sp.csr_array((0, rows))]
    for latent in outcomes:
        count = len(latent.rows)
        feeds = latent.feeds + [sp.csr_array((count, rows))] * (lags - len(latent.lags))
        interleaved = np.arange(lags * count).reshape(lags, count).T.ravel()
        parts.append(feeds[0] if lags == 1 else sp.vstack(feeds, format="csr")[interleaved])
    return sp.vstack(parts, format="csr")


def _products(outcomes: Sequence[LatentOutcome], channels: int, rows: int) -> Any:
    parts = [sp.csr_array((0, rows))]
    for latent in outcomes:
        count = len(latent.rows)
        none = sp.csr_array((count, rows))
        by_pair = [
            latent.overlaps.get((p, q), none) * (1 if p == q else 2) for p in range(channels) for q in range(channels)
        ]
        interleaved = np.arange(len(by_pair) * count).reshape(-1, count).T.ravel()
        parts.append(sp.vstack(by_pair, format="csr")[interleaved])
    return sp.vstack(parts, format="csr")


def _gains(outcomes: Sequence[LatentOutcome], channels: int) -> np.ndarray:
    """For any positive x, the largest entry of |W|x / x is such a bound. A time lag's radius is zero."""
    gains = np.zeros((len(outcomes), channels))
    for number, latent in enumerate(outcomes):
        for channel, feed in enumerate(latent.feeds if latent.counts else (), 1):
            weights = abs(feed.T)
            x = np.ones(latent.all_rows)
            for _ in range(30):
                x = (x + weights @ x) / x.max()
            gains[number, channel] = (weights @ x / x).max() if sp.triu(weights).nnz else 0.0
    return gains


def _visits(block_values: np.ndarray, colours: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their order, and where its runs begin.

    A stretch of a block's values goes by colour, and then by their numbers of entries, which the processor foresees.
    """
    values = np.arange(len(colours))
    blocks = np.searchsorted(block_values, values, side="right")
    stretches = (values - block_values[blocks - 1]) // _STRETCH
    keys = np.stack([colours, stretches, blocks])
    visits = np.lexsort([lengths, *keys])
    is_first = np.diff(keys[:, visits], prepend=-1).any(0) | (colours[visits] == UNCOLOURED)
    return visits.astype(np.uint32), np.append(np.flatnonzero(is_first), len(visits))


def _in_turn(matrix: Any, visits: np.ndarray) -> Any:
    """With each value's rows in the order of the visits, so that a sweep reads it from end to end."""
    each = matrix.shape[0] // max(1, len(visits))
    return matrix[(each * visits.astype(np.int64)[:, None] + np.arange(each)).ravel()]


def _unit_groups(outcomes: Sequence[LatentOutcome], units: Units | None) -> UnitGroups:
    codes = np.zeros(0, dtype=np.int64) if units is None or not outcomes else host(units.codes)
    sizes = np.bincount(codes)
    by_unit = np.argsort(codes, kind="stable")
    chosen_units = []
    member_rows = []
    member_values = []
    start = 0
    for latent in outcomes:
        value_of_row = np.full(len(codes), NOT_LATENT)
        if units is not None:
            value_of_row[host(latent.rows)] = start + np.arange(len(latent.rows))
        start += len(latent.rows)
        is_chosen = np.bincount(codes, value_of_row != NOT_LATENT) >= MOSTLY * sizes
        chosen_units.append(np.flatnonzero(is_chosen))
        member_rows.append(by_unit[is_chosen[codes[by_unit]]])
        member_values.append(value_of_row[member_rows[-1]])
    return UnitGroups(
        starts=starts([len(chosen) for chosen in chosen_units]),
        units=joined(chosen_units, np.int64),
        offsets=starts(sizes[joined(chosen_units, np.int64)]),
        rows=joined(member_rows, np.int64),
        values=joined(member_values, np.int64),
    )
