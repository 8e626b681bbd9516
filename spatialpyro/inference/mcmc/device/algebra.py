"""Small linear algebra that never makes the host wait for a device. A run's draws are checked at its end."""

from __future__ import annotations

import torch
from torch import Tensor


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor."""
    return torch.linalg.cholesky_ex(matrix)[0]


def inverse(matrix: Tensor) -> Tensor:
    """Of square matrices."""
    return torch.linalg.inv_ex(matrix)[0]


def gaussian(precision: Tensor, linear: Tensor, normal: Tensor) -> Tensor:
    """A draw from N(precision⁻¹ linear, precision⁻¹); ``linear`` and ``normal`` have shape (..., k)."""
    root = cholesky(precision)
    half = torch.linalg.solve_triangular(root, linear[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half + normal[..., None], upper=True)[..., 0]
