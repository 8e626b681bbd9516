"""The latent cells as the arrays of the compiled sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.compiled.cells import MOSTLY, NO_CELL, CellArrays, UnitGroups
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host

_STRETCH = 1024  # cells whose data stay in the cache together


def joined(parts: Sequence[Any], kind: type) -> np.ndarray:
    """Vectors end to end, as one of this type even if there are none."""
    return np.concatenate([np.zeros(0), *parts]).astype(kind)


def _starts(lengths: Any, kind: type = np.int64) -> np.ndarray:
    return np.r_[0, np.cumsum(lengths)].astype(kind)


def cell_arrays(outcomes: Sequence[Cells], rows: int) -> CellArrays:
    """For the cells of these outcomes, among so many rows."""
    lags = max([1, *(len(cells.lags) for cells in outcomes)])
    columns = np.full((len(outcomes), 1 + lags), -1)
    by_cell = [sp.csr_array((0, rows))]
    for number, cells in enumerate(outcomes):
        count = len(cells.rows)
        columns[number, : 1 + len(cells.lags)] = range(cells.columns.start, cells.columns.stop)
        feeds = cells.feeds + [sp.csr_array((count, rows))] * (lags - len(cells.lags))
        interleaved = np.arange(lags * count).reshape(lags, count).T.ravel()
        by_cell.append(feeds[0] if lags == 1 else sp.vstack(feeds, format="csr")[interleaved])
    entries = sp.vstack(by_cell, format="csr")
    return CellArrays(
        columns=columns,
        starts=_starts([len(cells.rows) for cells in outcomes]),
        visits=_visits(outcomes, np.diff(entries.indptr[::lags])),
        rows=joined([host(cells.rows) for cells in outcomes], np.uint32),
        places=joined([host(cells.places) for cells in outcomes], np.int64),
        offsets=entries.indptr.astype(np.uint64),
        fed=entries.indices.astype(np.uint32),
        weights=entries.data,
        overlaps=_overlaps(outcomes, 1 + lags, np.ones(rows)),
    )


def _visits(outcomes: Sequence[Cells], lengths: np.ndarray) -> np.ndarray:
    """Within each stretch of an outcome's cells, by their numbers of entries, which the processor then foresees."""
    numbers = joined([np.full(len(cells.rows), number) for number, cells in enumerate(outcomes)], np.int64)
    return np.lexsort([lengths, np.arange(len(lengths)) // _STRETCH, numbers]).astype(np.uint32)


def weighted_cells(arrays: CellArrays, outcomes: Sequence[Cells], roots: np.ndarray) -> CellArrays:
    """The same cells, if each row's errors are multiplied by its entry of ``roots``."""
    overlaps = _overlaps(outcomes, arrays.columns.shape[1], roots**2)
    return arrays._replace(weights=arrays.weights * roots[arrays.fed], overlaps=overlaps)


def _overlaps(outcomes: Sequence[Cells], channels: int, weights: np.ndarray) -> np.ndarray:
    parts = [np.zeros((0, channels, channels))]
    for cells in outcomes:
        parts.append(np.zeros((len(cells.rows), channels, channels)))
        for (p, q), products in cells.overlaps.items():
            parts[-1][:, p, q] = parts[-1][:, q, p] = products @ weights
    return np.concatenate(parts)


def unit_groups(outcomes: Sequence[Cells], units: Units | None) -> UnitGroups:
    """The units whose cells are worth shifting together."""
    codes = np.zeros(0, dtype=np.int64) if units is None else host(units.codes)
    sizes = np.bincount(codes)
    by_unit = np.argsort(codes, kind="stable")
    chosen_units = []
    member_rows = []
    member_cells = []
    start = 0
    for cells in outcomes:
        cell_of_row = np.full(len(codes), NO_CELL)
        if units is not None:
            cell_of_row[host(cells.rows)] = start + np.arange(len(cells.rows))
        start += len(cells.rows)
        is_chosen = np.bincount(codes, cell_of_row != NO_CELL) >= MOSTLY * sizes
        chosen_units.append(np.flatnonzero(is_chosen))
        member_rows.append(by_unit[is_chosen[codes[by_unit]]])
        member_cells.append(cell_of_row[member_rows[-1]])
    return UnitGroups(
        starts=_starts([len(chosen) for chosen in chosen_units]),
        units=joined(chosen_units, np.int64),
        offsets=_starts(sizes[joined(chosen_units, np.int64)]),
        rows=joined(member_rows, np.int64),
        cells=joined(member_cells, np.int64),
    )
