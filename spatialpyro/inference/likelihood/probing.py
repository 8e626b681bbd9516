"""Probe vectors for the traces in a likelihood's scores and in their covariance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.filters.costs import LARGE_ROWS
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.series import LADDER
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import CPU, tensor
from spatialpyro.linalg.traces.probes import Probes, distant_colours, make_probes
from spatialpyro.progress import tracked

EXACT_ROWS_OF_TRACES = 1500
PROBES = 16  # in each of two independent sets, whose difference measures the error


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


def probe_columns(probes: Probes, device: torch.device = CPU) -> Iterator[Tensor]:
    """The probes as tensors, a few columns at a time."""
    chunks = probes.chunks(len(probes.colours))
    return (tensor(chunk, device) for chunk in tracked(chunks, "Standard errors"))
