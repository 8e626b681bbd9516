"""Covariances of sums of scores: robust, clustered and spatial."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units


@dataclass(frozen=True)
class Meat:
    """Σ_ab K_ab s_a s_b′ over the scores' sums s by ``groups`` (or by row), with K = I + ``kernel`` (Conley 1999).

    With a ``second`` grouping, it is the sum of those by each, less that by their cells (Cameron, Gelbach and Miller
    2011).
    """

    groups: Units | None = None
    kernel: Operator | None = None
    second: Units | None = None

    @cached_property
    def parts(self) -> list[tuple[float, Units]]:
        """The groupings whose sums make it up, with their signs."""
        if self.groups is None or self.second is None:
            return [] if self.groups is None else [(1.0, self.groups)]
        cells = torch.unique(self.groups.codes * self.second.count + self.second.codes, return_inverse=True)[1]
        return [(1.0, self.groups), (1.0, self.second), (-1.0, Units.from_codes(cells))]

    def __call__(self, scores: Tensor) -> Tensor:
        if self.second is not None:
            return torch.stack([sign * Meat(groups)(scores) for sign, groups in self.parts]).sum(0)
        sums = scores if self.groups is None else self.groups.sums(scores)
        return sums.T @ (sums if self.kernel is None else sums + self.kernel @ sums)


def without_negative_part(covariance: Tensor, scale: Tensor) -> tuple[Tensor, bool]:
    """The covariance with negative eigenvalues at zero, in units of ``scale``; and whether it had any."""
    values, vectors = torch.linalg.eigh(covariance / scale[:, None] / scale)
    if values[0] >= -1e-10 * values[-1]:
        return covariance, False
    return (vectors * values.clamp(min=0)) @ vectors.T * scale[:, None] * scale, True


def with_leading_block(joint: Tensor, block: Tensor) -> Tensor:
    """Replace a joint covariance's leading block. Its canonical correlations are kept, so it stays valid."""
    leading = slice(0, len(block))
    rest = slice(len(block), None)
    result = torch.block_diag(block, joint[rest, rest])
    old = torch.linalg.cholesky_ex(joint[leading, leading])
    new = torch.linalg.cholesky_ex(block)
    cross = new.L @ torch.linalg.solve_triangular(old.L, joint[leading, rest], upper=False)
    result[leading, rest] = torch.where((old.info == 0) & (new.info == 0), cross, 0.0)
    result[rest, leading] = result[leading, rest].T
    return result


def with_trailing_block(joint: Tensor, block: Tensor) -> Tensor:
    """The same for its trailing block."""
    return with_leading_block(joint.flip(0, 1), block.flip(0, 1)).flip(0, 1)
