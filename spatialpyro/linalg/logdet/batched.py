"""log|I − ρW| at many real ρ from one symbolic analysis, with all of them in the processor's vector lanes.

There is no pivoting, which is stable if W has no negative entry and |ρ| r < 1.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from spatialpyro.compiling import compiled, inner
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.operators.base import Block, Operator, SparseOperator, distinct_blocks
from spatialpyro.linalg.operators.eigen import stability_radius, symmetric_form
from spatialpyro.linalg.selected import factor_pattern
from spatialpyro.progress import tracked

_MOST_ENTRIES = 1_000_000  # of a factor; a larger one leaves the cache, and supernodes are faster
_LANES = 16
_NEAR_EDGE = 0.99


class _Pattern(NamedTuple):
    """A factor's by columns, with W's entries there and on its diagonal.

    ``by_row`` lists the entries row by row, each row from its place in ``row_offsets``.
    ``sides`` is (1, entries) for weights that are similar to a symmetric matrix. Otherwise a second row has the
    entries at their mirror images.
    """

    offsets: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    by_row: np.ndarray
    row_offsets: np.ndarray
    sides: np.ndarray
    diagonal: np.ndarray


class Determinants:
    """Those of one period's weights."""

    def __init__(self, block: Block) -> None:
        self._pencil = Pencil([(0, 0, block)], block.n, 1)
        self._block = block

    @cached_property
    def _pattern(self) -> _Pattern | None:
        block = self._block
        if not isinstance(block, SparseOperator) or self._pencil.is_dense or block.matrix.min() < 0:
            return None
        order = np.argsort(self._pencil.places)
        symmetric = symmetric_form(block.matrix)
        matrix = (block.matrix if symmetric is None else symmetric.matrix)[order][:, order]
        offsets, rows = factor_pattern(sp.csr_array(matrix + matrix.T))
        if not 0 < len(rows) <= _MOST_ENTRIES:
            return None
        columns = np.repeat(np.arange(len(order)), np.diff(offsets))
        sides = [matrix[rows, columns], matrix[columns, rows]] if symmetric is None else [matrix[rows, columns]]
        numbers = sp.csc_array((np.arange(len(rows)), rows, offsets), shape=matrix.shape).tocsr()
        return _Pattern(
            offsets=offsets,
            rows=rows,
            columns=columns,
            by_row=numbers.data,
            row_offsets=numbers.indptr.astype(np.int64),
            sides=np.array(sides),
            diagonal=matrix.diagonal(),
        )

    @property
    def is_batched(self) -> bool:
        """Whether real values share one elimination."""
        return self._pattern is not None

    def __call__(self, rhos: np.ndarray) -> np.ndarray:
        """At real or complex ρ."""
        is_batched = (rhos.imag == 0) & self.is_batched
        found = np.empty(len(rhos))
        for k in tracked(np.flatnonzero(~is_batched), "Factorising"):
            found[k] = self._pencil.factor(np.real_if_close(rhos[k : k + 1])).logdet()
        if self._pattern is not None and is_batched.any():
            sides = self._pattern.sides
            diagonal = self._pattern.diagonal
            real = rhos[is_batched].real
            lanes = np.resize(real, (-(-len(real) // _LANES), _LANES))
            room = np.empty((*sides.T.shape, _LANES))
            pivots = np.empty((len(lanes), len(diagonal), _LANES))
            for own, values in zip(pivots, lanes, strict=True):
                np.subtract(1, np.outer(diagonal, values), out=own)
                np.multiply(sides.T[..., None], -values, out=room)
                _eliminate(self._pattern, room, own)
            found[is_batched] = np.log(pivots).sum(1).ravel()[: len(real)]
        return found


class Nearby:
    """An operator's log|I − ρW| and its slope, to rounding, from polynomials on short intervals within |ρ| r < 1."""

    def __init__(self, operator: Operator) -> None:
        self._radius = stability_radius(operator)
        self._parts = [(Determinants(block), repeats) for block, repeats in distinct_blocks(operator)]
        self._pieces: list[Chebyshev] = []

    def covers(self, rho: float) -> bool:
        """Whether it is the faster way to this ρ."""
        return abs(rho) * self._radius < _NEAR_EDGE and all(logdets.is_batched for logdets, _ in self._parts)

    def __call__(self, rho: float) -> tuple[float, float]:
        piece = next((piece for piece in self._pieces if piece.domain[0] <= rho <= piece.domain[1]), None)
        if piece is None:
            reach = (1 / self._radius - abs(rho)) / 4  # no singularity is nearer than four times this
            piece = Chebyshev.interpolate(self._exact, _LANES - 1, [rho - reach, rho + reach])
            self._pieces.append(piece)
        return float(piece(rho)), float(piece.deriv()(rho))

    def _exact(self, rhos: Any) -> Any:
        return sum(repeats * logdets(rhos) for logdets, repeats in self._parts)


@inner
def _take(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for lane in range(_LANES):  # a constant count, without which so short a loop would not be vectorised
        target[lane] -= first[lane] * second[lane]


@inner
def _divide(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for lane in range(_LANES):
        target[lane] = first[lane] / second[lane]


@compiled
def _eliminate(pattern: _Pattern, entries: np.ndarray, pivots: np.ndarray) -> None:
    """In place, each column from the earlier ones with an entry in its row. ``entries`` is (entries, sides, lanes)."""
    offsets = pattern.offsets
    rows = pattern.rows
    sides = entries.shape[1]
    mirrored = np.empty((sides, _LANES))
    places = np.empty(len(pivots), np.uint64)
    for column in range(len(pivots)):
        for entry in range(offsets[column], offsets[column + 1]):
            places[rows[entry]] = entry
        for entry in pattern.by_row[pattern.row_offsets[column] : pattern.row_offsets[column + 1]]:
            earlier = pattern.columns[entry]
            for side in range(sides):
                _divide(mirrored[side], entries[entry, sides - 1 - side], pivots[earlier])
            _take(pivots[column], entries[entry, 0], mirrored[0])
            for side in range(sides):
                _update(entries, side, entry + 1, offsets[earlier + 1], rows, places, mirrored[side])


@inner
def _update(
    entries: np.ndarray, side: int, first: int, end: int, rows: np.ndarray, places: np.ndarray, factors: np.ndarray
) -> None:
    for other in range(first, end):
        _take(entries[places[np.uint64(rows[other])], side], entries[np.uint64(other), side], factors)
