"""Probe vectors P with PP′ ≈ I, for the diagonal of a matrix that is known only through its products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from spatialpyro.linalg.factor import Pencil

_CELLS = 2_000_000  # entries of a block of columns held at once
EXACT_ROWS = 1000  # up to here, and for dense weights up to four times as many, the probes are the identity


@dataclass(frozen=True)
class Probes:
    """Row i has the entry ``signs[i]`` in column ``colours[i]``, and zeros elsewhere.

    diag(A) ≈ rowsum(P ∘ AP) is unbiased, and its error for row i is a sum of the A_ij over the rows j of the same
    colour. Those are chosen far apart, where a spatial multiplier has died away.
    """

    colours: np.ndarray
    signs: np.ndarray

    @property
    def count(self) -> int:
        """The number of columns."""
        return int(self.colours.max(initial=-1)) + 1

    @property
    def is_exact(self) -> bool:
        """Whether each row has a column of its own."""
        return self.count == len(self.colours)

    def columns(self, start: int, stop: int) -> np.ndarray:
        """Some columns of P."""
        return self.signs[:, None] * (self.colours[:, None] == np.arange(start, min(stop, self.count)))

    def chunks(self, height: int) -> Iterator[np.ndarray]:
        """All columns of P, so few at a time that as many columns of this ``height`` are a small array."""
        width = max(1, _CELLS // height)
        return (self.columns(start, start + width) for start in range(0, self.count, width))

    def resigned(self, seed: int) -> Probes:
        """The same colours with independent signs, to measure the error."""
        return Probes(self.colours, np.random.default_rng([1, seed]).choice([-1.0, 1.0], len(self.signs)))


def make_probes(pencil: Pencil, count: int | None = None) -> Probes:
    """``count`` probes for one period; by default enough for each row's own diagonal entry."""
    n = pencil.rows
    if n <= (count or EXACT_ROWS * (4 if pencil.is_dense else 1)):
        return Probes(np.arange(n), np.ones(n))
    if pencil.is_dense:
        colours = np.random.default_rng(0).permutation(n) % (count or EXACT_ROWS)
    else:
        colours = distant_colours(pencil.graph(), n, count or (192 if n <= 20_000 else 64))
    return Probes(colours, np.ones(n)).resigned(0)


def distant_colours(graph: Any, rows: int, count: int) -> np.ndarray:
    """``count`` colours for the first ``rows`` nodes of a CSR graph, such that close nodes differ."""
    return _distant_colours(graph.indptr, graph.indices, rows, count)


@numba.njit(cache=True, nogil=True)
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
