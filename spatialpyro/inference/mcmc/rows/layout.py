"""A problem's rows as the arrays of the compiled passes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spatialpyro.inference.mcmc.chain import NOT_LATENT, Compressed, Data, Links, UnitGroups, Weighted
from spatialpyro.inference.mcmc.layout import Layout, joined, plain, starts
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.rows.sweep import MOSTLY
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host

_SPARSE = 0.15  # the share of a column's entries that are not zero, below which only those are visited
_STRETCH = 1024  # latent values whose data stay in the cache together


class RowLayout(NamedTuple):
    """The fields of `Chain` with the same names. ``weighted`` is for weights of one."""

    data: Data
    links: Links
    weighted: Weighted
    groups: UnitGroups

    @classmethod
    def of(cls, problem: Problem, layout: Layout, shifts_units: bool) -> RowLayout:
        """It has no rows if the passes run in torch.

        The shift of a unit's latent values takes them to share no row, which errors that last would break.
        """
        rows = problem.rows if problem.has_compiled_rows else 0
        outcomes = problem.latent if rows else []
        channels = layout.outcomes.columns.shape[1]
        feeds = _feeds(outcomes, channels - 1, rows)
        products = _products(outcomes, channels, rows)
        links = Links(
            visits=_visits(outcomes, np.diff(feeds.indptr[:: channels - 1])),
            rows=joined([latent.rows for latent in outcomes], np.uint32),
            places=joined([latent.places for latent in outcomes], np.int64),
            feeds=_compressed(feeds),
            products=_compressed(products if problem.system.has_weights else products[:0]),
        )
        overlaps = (products @ np.ones(rows)).reshape(-1, channels, channels)
        weighted = Weighted(np.ones(rows), links.feeds, overlaps, np.empty((rows if outcomes else 0, 2 * channels)))
        units = problem.units if shifts_units and not problem.error_periods else None
        return cls(_data(problem, layout, rows), links, weighted, _unit_groups(outcomes, units))

    def weighted_copy(self, has_weights: bool) -> Weighted:
        """For one chain, with its own copy of what it changes."""
        roots, feeds, overlaps, by_row = self.weighted
        if not has_weights:
            return Weighted(roots, feeds, overlaps, np.empty_like(by_row))
        return Weighted(
            roots.copy(), feeds._replace(values=feeds.values.copy()), overlaps.copy(), np.empty_like(by_row)
        )


def _compressed(matrix: Any) -> Compressed:
    return Compressed(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float))


def _data(problem: Problem, layout: Layout, rows: int) -> Data:
    values = host(problem.staying.columns[:, :rows])
    is_sparse = np.count_nonzero(values, axis=1) < _SPARSE * rows
    sums = problem.staying.sums
    return Data(
        dense=np.ascontiguousarray(values[~is_sparse]),
        dense_columns=layout.varying + np.flatnonzero(~is_sparse),
        sparse=_compressed(sp.csr_array(values[is_sparse])),
        sparse_columns=layout.varying + np.flatnonzero(is_sparse),
        sums=np.zeros((len(values), 0)) if sums is None else plain(sums[:, :rows]),
        observed=plain(problem.columns.observed[:, :rows]),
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


def _visits(outcomes: Sequence[LatentOutcome], lengths: np.ndarray) -> np.ndarray:
    """Within each stretch of an outcome's values, by their numbers of entries, which the processor then foresees."""
    numbers = joined([np.full(len(latent.rows), number) for number, latent in enumerate(outcomes)], np.int64)
    return np.lexsort([lengths, np.arange(len(lengths)) // _STRETCH, numbers]).astype(np.uint32)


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
