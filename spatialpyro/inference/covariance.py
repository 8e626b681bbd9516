"""Covariances of sums of scores: robust, clustered and spatial."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.panel import Units


@dataclass(frozen=True)
class Meat:
    """Σ_ab K_ab s_a s_b′ over the scores' sums s by ``groups`` (or by row), with K = I + ``kernel`` (Conley 1999)."""

    groups: Units | None = None
    kernel: Operator | None = None

    def __call__(self, scores: Tensor) -> Tensor:
        sums = scores if self.groups is None else self.groups.sums(scores)
        return sums.T @ (sums if self.kernel is None else sums + self.kernel @ sums)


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
