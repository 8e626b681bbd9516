"""Sums and means by unit: the one within transform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.linalg.operators.base import Operator, distinct_blocks

_CELLS = 500_000  # cross-products held at once


@dataclass(frozen=True)
class Units:
    """The unit of each of n rows, numbered from 0, and each unit's number of rows T_i. Rows are on axis −2."""

    codes: Tensor
    sizes: Tensor

    @classmethod
    def from_codes(cls, codes: Tensor) -> Units:
        """Count the rows of each unit."""
        return cls(codes, torch.bincount(codes).to(torch.float64))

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
        return Units(self.codes.to(device), self.sizes.to(device))

    def sums(self, x: Tensor) -> Tensor:
        """(..., N, k): sums over each unit's rows."""
        return x.new_zeros((*x.shape[:-2], self.count, x.shape[-1])).index_add(-2, self.codes, x)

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
        return x.index_select(-2, self.codes)

    def between(self, x: Tensor) -> Tensor:
        """Q1 x: each row's unit mean."""
        return self.expand(self.means(x))

    def within(self, x: Tensor, share: Tensor | None = None) -> Tensor:
        """Q0 x or, given each unit's θ_i, the quasi-demeaned x_it − θ_i x̄_i."""
        means = self.means(x)
        return x - self.expand(means if share is None else share[..., None] * means)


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
