"""Probe vectors P with PP′ ≈ I, for the diagonal of a matrix that is known only through its products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.compiling import compiled
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import Block, SparseOperator
from spatialpyro.linalg.operators.locality import WIDTH, Local
from spatialpyro.linalg.tensors import indices, tensor
from spatialpyro.progress import tracked

_CELLS = 2_000_000  # entries of a block of columns held at once
_DEVICE_CELLS = 8_000_000
EXACT_ROWS = 1000  # up to here, and for dense weights up to four times as many, the probes are the identity


@dataclass(frozen=True)
class Probes:
    """Row i has the entry ``signs[i]`` in column ``colours[i]``, and zeros elsewhere.

    diag(A) ≈ rowsum(P ∘ AP) is unbiased, and its error for row i is a sum of the A_ij over the rows j of the same
    colour. Those are chosen far apart, where a spatial multiplier has died away.
    """

    colours: np.ndarray
    signs: np.ndarray

    @cached_property
    def count(self) -> int:
        """The number of columns."""
        return int(self.colours.max(initial=-1)) + 1

    @property
    def is_exact(self) -> bool:
        """Whether each row has a column of its own."""
        return self.count == len(self.colours)

    def columns(self, start: int, stop: int) -> np.ndarray:
        """Some columns of P."""
        columns = np.zeros((len(self.colours), min(stop, self.count) - start))
        rows = np.flatnonzero((self.colours >= start) & (self.colours < stop))
        columns[rows, self.colours[rows] - start] = self.signs[rows]
        return columns

    def chunks(self, height: int) -> Iterator[np.ndarray]:
        """All columns of P, so few at a time that as many columns of this ``height`` are a small array."""
        width = max(4, _CELLS // height)
        return (self.columns(start, start + width) for start in range(0, self.count, width))

    def placed(self, height: int, device: torch.device) -> Iterator[Tensor]:
        """`chunks` as tensors, made on the device."""
        width = max(4, _CELLS // height) if device.type == "cpu" else max(4, _DEVICE_CELLS // height)
        colours = indices(self.colours, device)[:, None]
        signs = tensor(self.signs, device)[:, None]
        for start in range(0, self.count, width):
            yield signs * (colours == torch.arange(start, min(start + width, self.count), device=device))

    def resigned(self, seed: int) -> Probes:
        """The same colours with independent signs, to measure the error."""
        return Probes(self.colours, np.random.default_rng([1, seed]).choice([-1.0, 1.0], len(self.signs)))


def make_probes(pencil: Pencil, count: int | None = None) -> Probes:
    """``count`` probes for one period; by default enough for each row's own diagonal entry."""
    n = pencil.rows
    count = probe_count(pencil, count)
    if count == n:
        return Probes(np.arange(n), np.ones(n))
    first, *others = {id(block): block for _, _, block in pencil.terms if block is not None}.values() or [None]
    if pencil.is_dense:
        colours = np.random.default_rng(0).permutation(n) % count
    elif isinstance(first, SparseOperator) and not others:
        colours = _block_colours(first, count)
    else:
        colours = distant_colours(pencil.graph(), n, count)
    return Probes(colours, np.ones(n)).resigned(0)


def probe_count(pencil: Pencil, count: int | None = None) -> int:
    """How many columns `make_probes` gives."""
    n = pencil.rows
    if n <= (count or EXACT_ROWS * (4 if pencil.is_dense else 1)):
        return n
    return count or (EXACT_ROWS if pencil.is_dense else 192 if n <= 20_000 else 64)


def _block_colours(block: SparseOperator, count: int) -> np.ndarray:
    """Found once. Where the rows are many, the links are followed one way only, in the order that keeps them close."""
    local = Local.of(block)

    def find() -> np.ndarray:
        links = local.block.to_sparse()
        colours = np.empty(block.n, dtype=np.int64)
        colours[local.order] = distant_colours(
            links if local.is_reordered else abs(links) + abs(links).T, block.n, count
        )
        return colours

    return block.cached(("colours", count), find)


def probed_powers(
    local: Local, probes: Probes, orders: int, radius: float, device: torch.device, through: Sequence[Block] = ()
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Parts of the diagonals of (W/radius)^m M for m up to ``orders``, as (m, rows, values); M is the product of
    ``through``."""
    colours = indices(probes.colours, device)
    signs = tensor(probes.signs, device)
    order = indices(local.order, device)
    width = WIDTH if local.is_reordered else max(WIDTH, _CELLS // len(order))
    require_memory(40 * width * len(order), "Probing these weights", "Use fewer units.", device)
    by_colour = np.argsort(probes.colours[local.order], kind="stable")
    ends = np.searchsorted(probes.colours[local.order][by_colour], np.arange(0, probes.count + width, width))
    for number, start in enumerate(range(0, probes.count, width)):
        places = indices(np.sort(by_colour[ends[number] : ends[number + 1]]), device)
        rows = order[places]
        own = colours[rows] - start
        columns = signs.new_zeros((len(order), min(width, probes.count - start)))
        columns[rows, own] = row_signs = signs[rows]
        for block in reversed(through):
            columns = block @ columns
        entries = places * columns.shape[1] + own
        powers = local.powers(columns, orders, radius)
        label = f"Sparse products, part {number + 1} of {len(ends) - 1}"
        for m, power in enumerate(tracked(powers, label, orders + 1)):
            yield m, rows, power.take(entries) * row_signs


def distant_colours(graph: Any, rows: int, count: int) -> np.ndarray:
    """``count`` colours for the first ``rows`` nodes of a CSR graph, such that close nodes differ."""
    return _distant_colours(graph.indptr, graph.indices, rows, count)


@compiled
def _distant_colours(offsets: np.ndarray, links: np.ndarray, rows: int, count: int) -> np.ndarray:
    """Give each row in turn the colour that a breadth-first search from it meets last."""
    nodes = len(offsets) - 1
    colours = np.full(nodes, -1)
    visited = np.full(nodes, -1)
    met = np.full(count, -1)
    queue = np.empty(nodes, np.int64)
    for row in range(rows):
        queue[0] = row
        visited[row] = row
        head = 0
        tail = 1
        distinct = 0
        while head < tail and distinct < count - 1 and tail < 4 * count:
            for link in range(offsets[queue[head]], offsets[queue[head] + 1]):
                node = links[link]
                if visited[node] != row and distinct < count - 1:
                    visited[node] = row
                    queue[tail] = node
                    tail += 1
                    if colours[node] >= 0 and met[colours[node]] != row:
                        met[colours[node]] = row
                        distinct += 1
            head += 1
        colour = row % count
        while met[colour] == row:
            colour = (colour + 1) % count
        colours[row] = colour
    return colours[:rows]
