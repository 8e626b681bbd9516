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
    k = len(block)
    result = torch.block_diag(block, joint[k:, k:])
    (old, old_failed) = torch.linalg.cholesky_ex(joint[:k, :k])
    (new, new_failed) = torch.linalg.cholesky_ex(block)
    if not old_failed and not new_failed:
        result[:k, k:] = new @ torch.linalg.solve_triangular(old, joint[:k, k:], upper=False)
        result[k:, :k] = result[:k, k:].T
    return result
