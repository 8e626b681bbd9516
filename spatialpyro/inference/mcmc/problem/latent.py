"""One outcome's latent values, and the lags through which they reach other rows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.inference.mcmc.problem.definition import Counts
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, indices, tensor


@dataclass(frozen=True)
class Lag:
    """An outcome after these ``operators``, in order, plus what rows outside the sample have ``outside`` to it."""

    operators: tuple[Operator, ...]
    outside: Tensor | None = None

    def change(self, y: Tensor) -> Tensor:
        """Its linear part, for (..., n) values."""
        return reduce(lambda values, operator: operator @ values, self.operators, y[..., None])[..., 0]

    def __call__(self, y: Tensor) -> Tensor:
        return self.change(y) if self.outside is None else self.change(y) + self.outside.to(y)


class Entries(NamedTuple):
    """Every pair of a value and a row that it reaches, with the pair's weight in y* and in each lag."""

    values: Tensor
    rows: Tensor
    weights: Tensor  # (1 + lags, entries)


@dataclass(frozen=True)
class LatentOutcome:
    """One equation's latent values.

    Attributes:
        column: Of y* in Z. Its ``lags`` follow.
        entered: The equations that any of the lags enters.
        all_rows: n.
        lower: Each value's lower bound.
        upper: Its upper bound.
        places: Each value's number among all latent values, in row-major order.
        counts: If it is a count. All its rows are then latent.
    """

    equation: int
    column: int
    lags: tuple[Lag, ...]
    entered: tuple[int, ...]
    all_rows: int
    rows: Tensor
    lower: Tensor
    upper: Tensor
    places: Tensor
    counts: Counts | None

    @property
    def columns(self) -> slice:
        """Of y* and its lags."""
        return slice(self.column, self.column + 1 + len(self.lags))

    @cached_property
    def is_enclosed(self) -> bool:
        """Whether any value has two bounds."""
        return bool((self.lower.isfinite() & self.upper.isfinite()).any())

    def refresh_lags(self, moving: Tensor) -> None:
        """Bring the lags of y* up to date, in place."""
        for column, lag in enumerate(self.lags, self.column + 1):
            moving[:, column] = lag(moving[:, self.column])

    @cached_property
    def feeds(self) -> list[Any]:
        """For each lag, a sparse (values, n) matrix with each value's weight in the rows that it enters."""
        feeds = []
        for lag in self.lags:
            first, *later = (operator.to_sparse() for operator in lag.operators)
            matrix = reduce(lambda inner, outer: outer @ inner, later, first[:, host(self.rows)])
            feeds.append(sp.csr_array(matrix.T))
        return feeds

    @cached_property
    def _own(self) -> Any:
        count = len(self.rows)
        return sp.csr_array((np.ones(count), host(self.rows), np.arange(count + 1)), shape=(count, self.all_rows))

    @property
    def reach(self) -> Any:
        """A sparse (values, n) matrix with an entry for every row that a value enters."""
        return sum(map(abs, self.feeds), self._own)

    @cached_property
    def overlaps(self) -> dict[tuple[int, int], Any]:
        """For each pair of channels, the own row and then the lags: the products of a value's weights in each row."""
        channels = [self._own, *self.feeds]
        pairs = itertools.combinations_with_replacement(range(len(channels)), 2)
        return {(p, q): sp.csr_array(channels[p].multiply(channels[q])) for p, q in pairs}

    @cached_property
    def entries(self) -> Entries:
        """The same on the device, with each value's own row."""
        own = np.arange(len(self.rows))
        parts = [feed.tocoo() for feed in self.feeds]
        values = np.concatenate([own, *(part.row for part in parts)])
        rows = np.concatenate([host(self.rows), *(part.col for part in parts)])
        width = int(rows.max()) + 1
        pairs, places = np.unique(values.astype(np.int64) * width + rows, return_inverse=True)
        weights = np.zeros((1 + len(parts), len(pairs)))
        channels = np.repeat(np.arange(len(weights)), [len(own), *(part.nnz for part in parts)])
        weights[channels, places] = np.concatenate([np.ones(len(own)), *(part.data for part in parts)])
        device = self.rows.device
        return Entries(indices(pairs // width, device), indices(pairs % width, device), tensor(weights, device))
