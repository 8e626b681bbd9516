"""The latent cells as the arrays of the compiled sweep."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.compiled.cells import MOSTLY, NO_CELL, CellArrays, UnitGroups
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host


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
    overlaps = [np.zeros((0, 1 + lags, 1 + lags))]
    for number, cells in enumerate(outcomes):
        count = len(cells.rows)
        columns[number, : 1 + len(cells.lags)] = range(cells.columns.start, cells.columns.stop)
        feeds = cells.feeds + [sp.csr_array((count, rows))] * (lags - len(cells.lags))
        interleaved = np.arange(lags * count).reshape(lags, count).T.ravel()
        by_cell.append(feeds[0] if lags == 1 else sp.vstack(feeds, format="csr")[interleaved])
        own = sp.csr_array((np.ones(count), host(cells.rows), np.arange(count + 1)), shape=(count, rows))
        overlaps.append(_overlaps([own, *feeds]))
    entries = sp.vstack(by_cell, format="csr")
    return CellArrays(
        columns=columns,
        starts=_starts([len(cells.rows) for cells in outcomes]),
        rows=joined([host(cells.rows) for cells in outcomes], np.int64),
        places=joined([host(cells.places) for cells in outcomes], np.int64),
        offsets=entries.indptr.astype(np.uint64),
        fed=entries.indices.astype(np.uint32),
        weights=entries.data,
        overlaps=np.concatenate(overlaps),
    )


def _overlaps(channels: list[Any]) -> np.ndarray:
    overlaps = np.zeros((channels[0].shape[0], len(channels), len(channels)))
    for p, q in itertools.combinations_with_replacement(range(len(channels)), 2):
        overlaps[:, p, q] = overlaps[:, q, p] = channels[p].multiply(channels[q]).sum(axis=1)
    return overlaps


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
