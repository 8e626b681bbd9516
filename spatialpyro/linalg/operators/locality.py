"""One period's weights with neighbours next to each other in memory, which makes products several times faster."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from spatialpyro.linalg.operators.base import Block, SparseOperator
from spatialpyro.linalg.tensors import indices

_CACHED_ROWS = 5000  # so few fit the processor's cache in any order
WIDTH = 16  # columns of a large sparse product that are taken at once


class Local:
    """A block's units in the reverse Cuthill-McKee order, if it is sparse and large, and otherwise as they are."""

    def __init__(self, block: Block) -> None:
        self._source = block
        self.is_reordered = isinstance(block, SparseOperator) and block.n > _CACHED_ROWS

    @classmethod
    def of(cls, block: Block) -> Local:
        """Made once for each block."""
        return block.cached(("local",), lambda: cls(block))

    @cached_property
    def order(self) -> np.ndarray:
        """The unit in each new place."""
        return self._banded if self.is_reordered else np.arange(self._source.n)

    @cached_property
    def _banded(self) -> np.ndarray:
        return csgraph.reverse_cuthill_mckee(self._source.to_sparse(), symmetric_mode=True).astype(np.int64)

    @cached_property
    def bandwidth(self) -> float:
        """How far apart a typical link's ends lie in the best order, which decides a factorisation's fill."""
        matrix = self._source.to_sparse()
        places = np.argsort(self._banded)
        entries = np.linspace(0, matrix.nnz - 1, min(matrix.nnz, 5000)).astype(int)
        rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
        return float(np.median(np.abs(places[rows] - places[matrix.indices[entries]]))) if matrix.nnz else 0.0

    @property
    def block(self) -> Block:
        """The weights in that order."""
        return self.arranged(self._source)

    def arranged(self, other: Block) -> Block:
        """Other weights of the same units, in that order."""
        return other.cached(("arranged", self), lambda: other.take(self.order)) if self.is_reordered else other

    def _order_on(self, device: torch.device) -> Tensor:
        return self._source.cached(("order", device), lambda: indices(self.order, device))

    def inward(self, x: Tensor, axis: int = 0) -> Tensor:
        """A new array with this axis in that order."""
        if not self.is_reordered:
            return x.clone(memory_format=torch.contiguous_format)
        return x.index_select(axis, self._order_on(x.device)).contiguous()

    def outward(self, x: Tensor, axis: int = 0) -> Tensor:
        """The inverse of `inward`."""
        return torch.empty_like(x).index_copy_(axis, self._order_on(x.device), x) if self.is_reordered else x

    def powers(self, x: Tensor, orders: int, radius: float, transpose: bool = False) -> Iterator[Tensor]:
        """(W/radius)^m x for m from 0 to ``orders``, in that order of the units. Each is overwritten by a later one."""
        block = self.block
        current = self.inward(x)
        spare = torch.empty_like(current)
        yield current
        for _ in range(orders):
            current, spare = block.apply_into(current, spare, transpose), current
            yield current if radius == 1 else current.div_(radius)
