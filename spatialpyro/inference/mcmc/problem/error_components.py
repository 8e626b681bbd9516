"""The error components of a panel, within and between units, in which its errors are independent.

Component k has the covariance Σ + T_k V. The first holds the deviations from unit means, with T_0 = 0. Each other one
holds the means of the units that have T_k periods. Without unit effects there is only the first.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor


class ErrorComponents:
    """On one device. Units are renumbered by their number of periods, which makes each component a slice.

    Attributes:
        units: Under the new numbers; None without unit effects.
        unit_order: The new number of each unit.
        members: The units in each component that holds means.
        typical_periods: The harmonic mean of the units' numbers of periods.
        periods: (components,), the T_k.
        counts: (components,), how many independent errors each holds.
    """

    def __init__(self, units: Units | None, rows: int, device: torch.device) -> None:
        self.units: Units | None = None
        self.members: list[slice] = []
        self._periods = np.zeros(1)
        counts = np.array([rows])
        if units is not None:
            sizes = host(units.sizes)
            new_number = np.argsort(np.argsort(sizes, kind="stable"))
            codes = new_number[host(units.codes)]
            distinct, members = np.unique(sizes, return_counts=True)
            self.units = Units.from_codes(indices(codes)).to(device)
            self.unit_order = indices(new_number, device)
            self.members = [slice(end - size, end) for size, end in zip(members, np.cumsum(members), strict=True)]
            self.typical_periods = float(1 / np.mean(1 / sizes))
            self._periods = np.r_[0, distinct]
            counts = np.r_[rows - len(sizes), members]
        self.periods = tensor(self._periods, device)
        self.counts = tensor(counts, device)

    def unit_sums(self, columns: Tensor) -> Tensor:
        """From (..., n) to (..., N)."""
        assert self.units is not None
        if self.units.is_grid:
            return columns.unflatten(-1, (-1, self.units.count)).sum(-2)
        return columns.new_zeros((*columns.shape[:-1], self.units.count)).index_add_(-1, self.units.codes, columns)

    def summed(self, columns: Tensor) -> Summed:
        """Columns (..., k, n), ready for `gram`."""
        return Summed(columns, None if self.units is None else self.unit_sums(columns))

    def gram(self, left: Summed, right: Summed) -> Tensor:
        """(..., components, left's columns, right's columns): the cross-products in each component."""
        total = left.columns @ right.columns.mT
        if left.sums is None or right.sums is None:
            return total[..., None, :, :]
        between = [
            left.sums[..., members] @ right.sums[..., members].mT / periods
            for members, periods in zip(self.members, self._periods[1:].tolist(), strict=True)
        ]
        within = total - reduce(torch.add, between)
        return torch.stack([within, *between], -3)


class Summed(NamedTuple):
    """Columns, and their sums by unit if there are unit effects."""

    columns: Tensor
    sums: Tensor | None
