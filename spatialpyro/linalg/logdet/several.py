"""log|I − Σ_j φ_j W_j| and its gradient from products alone, for a device, which cannot factorise.

With A = Σ_j φ_j W_j it is −Σ_m tr(A^m)/m. The first two traces are exact. The others come from two independent sets of
coloured probes, which stay the same at every φ, so that the estimate is as smooth as the determinant.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.filters.neumann import terms_needed
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.linalg.operators.locality import Local
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.traces.probes import make_probes

_COLOURS = 32
_TOLERANCE = 1e-5  # of a bound on the last term, which the traces lie far below


class SeveralMatrices:
    """For one equation's filter, whose tr(W_j W_k) are the ``pairs``."""

    def __init__(self, spatial: Filter, pairs: np.ndarray, device: torch.device) -> None:
        self.spatial = spatial
        self.device = device
        self._singles = np.array([matrix.diagonal().sum() for matrix in spatial.matrices])
        self._pairs = pairs
        self._probes = {pencil: make_probes(pencil, _COLOURS) for pencil, _ in spatial.pencils}

    @staticmethod
    def suits(spatial: Filter, device: torch.device) -> bool:
        """Small matrices and group sums are factorised in no time."""
        blocks = (block for matrix in spatial.matrices for block in matrix.blocks)
        is_plain = not any(isinstance(block, GroupOperator) for block in blocks)
        return device.type != "cpu" and len(spatial.matrices) > 1 and spatial.is_large and is_plain

    def orders(self, point: np.ndarray) -> float:
        """How many the series needs there; infinitely many near the edge of the region."""
        return terms_needed(float(self.spatial.bound.size(tensor(point))), _TOLERANCE)

    def by_probe_set(self, point: np.ndarray) -> np.ndarray:
        """(2, 1 + d): the value and then the gradient, by each set of probes."""
        slopes = self._singles + self._pairs @ point
        found = -np.tile(np.r_[point @ (self._singles + slopes) / 2, slopes], (2, 1))
        for pencil, periods in self.spatial.pencils:
            for number in range(2):
                for columns in self._probes[pencil].resigned(number).placed(pencil.rows * len(slopes), self.device):
                    found[number] -= len(periods) * host(self._later_orders(pencil, point, columns))
        return found

    def _later_orders(self, pencil: Pencil, point: np.ndarray, columns: Tensor) -> Tensor:
        """Σ z′A^m z/m from the third order on, and its derivatives, which are carried along with the powers."""
        given = [block for _, _, block in pencil.terms if block is not None]
        local = Local.of(given[0])
        blocks = [local.arranged(block) for block in given]
        columns = local.inward(columns)
        powers = columns.new_zeros((len(columns), 1 + len(blocks), columns.shape[1]))
        powers[:, 0] = columns
        lagged = torch.empty_like(powers)
        sums = torch.zeros_like(powers)
        for m in range(1, math.ceil(self.orders(point)) + 3):
            following = torch.zeros_like(powers)
            for j, block in enumerate(blocks):
                block.apply_into(powers.flatten(1), lagged.flatten(1))
                following.add_(lagged, alpha=float(point[j]))
                following[:, 1 + j] += lagged[:, 0]
            powers = following
            if m > 2:
                sums.add_(powers, alpha=1 / m)
        return (sums * columns[:, None]).sum((0, 2))
