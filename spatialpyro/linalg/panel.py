"""Sums and means by unit: the one within transform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.operators.base import Operator, distinct_blocks
from spatialpyro.linalg.tensors import host

_CELLS = 500_000  # cross-products held at once


@dataclass(frozen=True)
class Units:
    """The unit of each of n rows, numbered from 0, and each unit's number of rows T_i. Rows are on axis −2.

    In a balanced panel the rows go through all units again and again. Its sums then need no index.
    """

    codes: Tensor
    sizes: Tensor
    is_grid: bool = False

    @classmethod
    def from_codes(cls, codes: Tensor) -> Units:
        """Count the rows of each unit."""
        sizes = torch.bincount(codes).to(torch.float64)
        is_divided = codes.is_cpu and len(codes) > 0 and len(codes) % len(sizes) == 0
        is_grid = is_divided and bool((host(codes).reshape(-1, len(sizes)) == np.arange(len(sizes))).all())
        return cls(codes, sizes, is_grid)

    @classmethod
    def whole(cls, rows: int) -> Units:
        """So many rows as one group, on the host."""
        return cls.from_codes(torch.zeros(rows, dtype=torch.long, device="cpu"))

    @property
    def count(self) -> int:
        """N."""
        return len(self.sizes)

    def to(self, device: torch.device) -> Units:
        """A copy on ``device``."""
        return Units(self.codes.to(device), self.sizes.to(device), self.is_grid)

    def sums(self, x: Tensor) -> Tensor:
        """(..., N, k): sums over each unit's rows."""
        if self.is_grid:
            return x.unflatten(-2, (len(self.codes) // self.count, self.count)).sum(-3)
        sums = x.new_zeros((*x.shape[:-2], self.count, x.shape[-1]))
        if x.ndim > 2:  # along a middle axis, index_add takes one call for each row
            return sums.scatter_add(-2, self.codes[:, None].expand(x.shape), x)
        return sums.index_add(-2, self.codes, x)

    def products(self, left: Tensor, right: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some units at a time, with each one's left′ right over its rows."""
        order = self.codes.argsort(stable=True)
        sizes = self.sizes.long()
        starts = sizes.cumsum(0) - sizes
        chunk = max(1, _CELLS // max(1, left.shape[1], right.shape[1]) ** 2)
        for size in sizes.unique().tolist():
            for members in (sizes == size).nonzero()[:, 0].split(chunk):
                rows = order[starts[members, None] + torch.arange(size, device=order.device)]
                yield members, left[rows].mT @ right[rows]

    def means(self, x: Tensor) -> Tensor:
        """(..., N, k): means over each unit's rows."""
        return self.sums(x) / self.sizes[:, None].to(x.dtype)

    def expand(self, x: Tensor) -> Tensor:
        """From one row per unit to one per observation."""
        if self.is_grid:
            return x.tile(len(self.codes) // self.count, 1)
        return x.index_select(-2, self.codes)

    def between(self, x: Tensor) -> Tensor:
        """Q1 x: each row's unit mean."""
        return self.expand(self.means(x))

    def within(self, x: Tensor, share: Tensor | None = None) -> Tensor:
        """Q0 x or, given each unit's θ_i, the quasi-demeaned x_it − θ_i x̄_i."""
        means = self.means(x)
        return x - self.expand(means if share is None else share[..., None] * means)


def renumbered(codes: np.ndarray) -> np.ndarray:
    """Codes from 0 up, in the same order, without those that no row has."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def commutes(operators: Sequence[Operator], units: Units) -> bool:
    """Whether Q0 commutes with the matrices: the panel is balanced, and they are the same in every period."""

    def is_constant(operator: Operator) -> bool:
        first, *others = (block for block, _ in distinct_blocks(operator))
        probe = torch.linspace(1, 2, first.n, dtype=torch.float64, device="cpu").exp().sin()
        return all(
            block.n == first.n and torch.allclose(block @ probe, first @ probe, 1e-12, 1e-14) for block in others
        )

    balanced = all(len(units.codes) == len(operator.blocks) * units.count for operator in operators)
    return balanced and all(map(is_constant, operators))
