"""The set of spillover coefficients for which a system is stable."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Region:
    """{φ : size(φ) < 1}, where the size is a measure of the G × G matrix A = Σ_j |φ_j| loadings_j.

    The measure is A's spectral radius or, with ``by_rows``, its largest row sum. Both are homogeneous in φ, so any
    ray from zero leaves the region exactly once.
    """

    loadings: Tensor  # (d, G, G)
    by_rows: bool = False

    def matrix(self, spillovers: Tensor) -> Tensor:
        """A, of shape (..., G, G)."""
        loadings = self.loadings.to(spillovers)
        return (spillovers.abs() @ loadings.flatten(1)).unflatten(-1, loadings.shape[1:])

    def size(self, spillovers: Tensor) -> Tensor:
        """The measure of φ, of shape (...)."""
        matrix = self.matrix(spillovers)
        if self.by_rows or matrix.shape[-1] == 1:
            return matrix.sum(-1).amax(-1)
        if matrix.shape[-1] == 2:
            a, b, c, d = matrix.flatten(-2).unbind(-1)
            return (a + d) / 2 + ((a - d).square() / 4 + b * c).clamp(min=1e-30).sqrt()
        radius = torch.linalg.eigvals(matrix.detach().nan_to_num(1e30, 1e30)).abs().amax(-1)
        return _with_perron_gradient(matrix, radius) if matrix.requires_grad else radius

    def contains(self, spillovers: Tensor) -> Tensor:
        """Whether size(φ) < 1. For a nonnegative A that holds just when all leading minors of I − A are positive."""
        equations = self.loadings.shape[-1]
        if self.by_rows or equations <= 2:
            return self.size(spillovers) < 1
        rest = torch.eye(equations, dtype=spillovers.dtype, device=spillovers.device) - self.matrix(spillovers)
        inside = rest[..., 0, 0] > 0
        for _ in range(equations - 1):
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / rest[..., :1, :1]
            inside = inside & (rest[..., 0, 0] > 0)
        return inside


def _with_perron_gradient(matrix: Tensor, radius: Tensor) -> Tensor:
    """Attach the derivative u′ dA v / u′v, which stays finite where other eigenvalues of A coincide."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    resolvent = torch.linalg.inv((radius[..., None, None] * (1 + 1e-9) + 1e-12) * identity - matrix.detach())
    projector = resolvent / resolvent.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return radius + (projector.mT * (matrix - matrix.detach())).sum((-2, -1))
