"""Probe vectors for the traces in a likelihood's scores and in their covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.linalg.filters.costs import LARGE_ROWS
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.series import LADDER
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import CPU
from spatialpyro.linalg.traces.probes import Probes, distant_colours, make_probes
from spatialpyro.progress import tracked

EXACT_ROWS_OF_TRACES = 1500
PROBES = 16  # in each of two independent sets, whose difference measures the error
_EXACT_CELLS = 4_000_000  # up to this many rows times probes, every effect, unit or cluster has a probe of its own
_FEW_UNITS = 300  # so few are not coloured by their distance
_COLOURS = 32  # of many effects


def row_probes(matrices: Sequence[Operator], rows: int) -> list[Probes]:
    """The identity as one set or, for many rows, two sets in which close rows never share a probe."""
    if rows <= EXACT_ROWS_OF_TRACES:
        return [Probes(np.arange(rows), np.ones(rows))]
    colours = np.arange(rows) % PROBES
    for pencil, periods in _pencils(matrices, rows):
        # Large weights have been coloured for their determinant already.
        own = make_probes(pencil, PROBES if pencil.rows < LARGE_ROWS else LADDER[0].colours).colours
        for shift, period in enumerate(periods):  # a unit's own periods get different colours
            colours[period] = (own + shift) % PROBES
    return [Probes(colours, np.ones(rows)).resigned(seed) for seed in (0, 1)]


def unit_colours(matrices: Sequence[Operator], unit_codes: np.ndarray, count: int) -> np.ndarray:
    """``count`` colours for the units, such that those which are close in any period differ."""
    units = int(unit_codes.max()) + 1
    nodes = units
    ends = []
    for pencil, periods in _pencils(matrices, len(unit_codes)):
        if not pencil.is_dense:
            links = pencil.graph().tocoo()
            groups = links.shape[0] - pencil.rows  # the nodes through which group sums pass
            node_of = np.r_[unit_codes[periods[0]], nodes + np.arange(groups)]
            ends.append(node_of[[links.row, links.col]])
            nodes += groups
    if not ends:
        return np.random.default_rng(0).permutation(units) % count
    sources, targets = np.concatenate(ends, axis=1)
    graph = sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(nodes, nodes))
    return distant_colours(graph, units, count)


def _pencils(matrices: Sequence[Operator], rows: int) -> list[tuple[Pencil, list[slice]]]:
    return Filter.of(matrices, rows).pencils if matrices else []


def probe_columns(probes: Probes, device: torch.device = CPU) -> Iterable[Tensor]:
    """The probes as tensors, a few columns at a time, with a bar."""
    return tracked(probes.placed(len(probes.colours), device), "Standard errors")


def period_probes(matrices: Sequence[Operator], rows: int) -> list[Probes]:
    """As `row_probes`, for a matrix that links no two periods, so that all periods can share the identity's columns."""
    if not matrices:
        return [Probes(np.full(rows, -1), np.ones(rows))]
    sizes = Filter.of(matrices, rows).period_sizes
    if max(sizes) > _FEW_UNITS and max(sizes) * rows > _EXACT_CELLS:
        return row_probes(matrices, rows)
    return [Probes(np.concatenate([np.arange(size) for size in sizes]), np.ones(rows))]


def cluster_probes(clusters: int, rows: int) -> list[Probes]:
    """The identity over the clusters as one set or, if they are many, two random sets."""
    if clusters <= 2 * PROBES or clusters * rows <= _EXACT_CELLS:
        return [Probes(np.arange(clusters), np.ones(clusters))]
    colours = np.random.default_rng(0).permutation(clusters) % (PROBES // 2)
    return [Probes(colours, np.ones(clusters)).resigned(seed) for seed in (0, 1)]


def effect_probes(model: QMLModel) -> tuple[Probes, list[Probes]]:
    """Probes for the effects that have one each, and two independent sets for the rest. Colour −1 is no probe."""
    basis = model.effects.basis
    rank = len(basis.owners)
    sizes = np.bincount(basis.owners)
    is_exact = (sizes <= 2 * _COLOURS) | (rank * model.rows <= _EXACT_CELLS)
    own = is_exact[basis.owners]
    exact = Probes(np.where(own, np.cumsum(own) - 1, -1), np.ones(rank))
    if own.all():
        return exact, []

    by_unit = unit_colours(model.matrices, model.unit_codes, _COLOURS)
    first_rows = basis.matrix.indices[basis.matrix.indptr[:-1]]
    last_rows = basis.matrix.indices[basis.matrix.indptr[1:] - 1]
    is_one_unit = model.unit_codes[first_rows] == model.unit_codes[last_rows]
    colours = np.full(rank, -1)
    for block, grouping in enumerate(np.flatnonzero(~is_exact)):
        members = np.flatnonzero(basis.owners == grouping)
        inside = np.arange(len(members))
        if is_one_unit[members].all():  # it takes its unit's colour, moved on if that unit has several such effects
            units = model.unit_codes[first_rows[members]]
            inside = by_unit[units] + _occurrences(units)
        colours[members] = block * _COLOURS + inside % _COLOURS
    return exact, [Probes(colours, np.ones(rank)).resigned(seed) for seed in (0, 1)]


def _occurrences(codes: np.ndarray) -> np.ndarray:
    """For each entry, how many before it have its code."""
    order = np.argsort(codes, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return counts
