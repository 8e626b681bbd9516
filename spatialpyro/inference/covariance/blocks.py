"""Keeping a covariance valid when it is put together from parts."""

from __future__ import annotations

import torch
from torch import Tensor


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
