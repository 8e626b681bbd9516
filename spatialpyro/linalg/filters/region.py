"""The set of spillover coefficients for which a system is stable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Region:
    """{φ : size(φ) < 1}. The size is homogeneous in φ, so any ray from zero leaves the region exactly once.

    Without ``eigenvalues`` the size is a bound that ignores signs: the spectral radius or, with ``by_rows``, the
    largest row sum of A = Σ_j |φ_j| loadings_j. With them it is the largest spectral radius of
    Σ_j φ_j ω_j loadings_j over their rows ω, or the largest entry of A's diagonal if that is more.

    Attributes:
        loadings: (d, G, G): where each link enters, times the spectral radius of its matrix.
        eigenvalues: (points, d, 2): the real and imaginary parts of each link's eigenvalue, over that radius.
    """

    loadings: Tensor
    by_rows: bool = False
    eigenvalues: Tensor | None = None

    @classmethod
    def joined(cls, regions: Sequence[Region]) -> Region:
        """That of several φ end to end. The later ones join the first as further equations, and have no feedback."""
        blanks = [region.loadings.new_zeros(region.loadings.shape[1:]) for region in regions]
        loadings = [
            torch.block_diag(*blanks[:k], own, *blanks[k + 1 :])
            for k, region in enumerate(regions)
            for own in region.loadings
        ]
        first = regions[0]
        if not loadings:
            return first
        eigenvalues = first.eigenvalues
        if eigenvalues is not None:  # the diagonal alone bounds the later ones
            eigenvalues = pad(eigenvalues, (0, 0, 0, len(loadings) - len(first.loadings)))
        return cls(torch.stack(loadings), first.by_rows, eigenvalues)

    def matrix(self, spillovers: Tensor) -> Tensor:
        """A, of shape (..., G, G)."""
        return self._placed(spillovers.abs())

    def _placed(self, values: Tensor) -> Tensor:
        loadings = self.loadings.to(values)
        return (values @ loadings.flatten(1)).unflatten(-1, loadings.shape[1:])

    def size(self, spillovers: Tensor) -> Tensor:
        """The measure of φ, of shape (...)."""
        matrix = self.matrix(spillovers)
        if self.by_rows or matrix.shape[-1] == 1:
            return matrix.sum(-1).amax(-1)
        if self.eigenvalues is None:
            return _spectral_radius(matrix)
        parts = (self._placed(spillovers[..., None, :] * part) for part in self.eigenvalues.to(spillovers).unbind(-1))
        radii = _spectral_radius(torch.complex(*parts))
        return torch.cat([radii, matrix.diagonal(dim1=-2, dim2=-1)], -1).amax(-1)

    def contains(self, spillovers: Tensor) -> Tensor:
        """Whether size(φ) < 1. For a nonnegative A that holds just when all leading minors of I − A are positive."""
        equations = self.loadings.shape[-1]
        if self.by_rows or equations <= 2 or self.eigenvalues is not None:
            return self.size(spillovers.detach()) < 1
        rest = torch.eye(equations, dtype=spillovers.dtype, device=spillovers.device) - self.matrix(spillovers)
        inside = rest[..., 0, 0] > 0
        for _ in range(equations - 1):
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / rest[..., :1, :1]
            inside = inside & (rest[..., 0, 0] > 0)
        return inside


def _spectral_radius(matrix: Tensor) -> Tensor:
    """Of nonnegative or of complex matrices."""
    if matrix.shape[-1] == 2:
        a, b, c, d = matrix.flatten(-2).unbind(-1)
        root = ((a - d).square() / 4 + b * c + 1e-30).sqrt()
        return torch.maximum(((a + d) / 2 + root).abs(), ((a + d) / 2 - root).abs())
    values = torch.linalg.eigvals(matrix.detach().nan_to_num(1e30, 1e30, -1e30))
    radius, place = values.abs().max(-1, keepdim=True)
    if not matrix.requires_grad:
        return radius[..., 0]
    return _with_gradient(matrix, values.gather(-1, place) if matrix.is_complex() else radius).abs()


def _with_gradient(matrix: Tensor, eigenvalue: Tensor) -> Tensor:
    """Attach the derivative u′ dA v / u′v, which stays finite where other eigenvalues of A coincide."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    resolvent = torch.linalg.inv((eigenvalue[..., None] * (1 + 1e-9) + 1e-12) * identity - matrix.detach())
    projector = resolvent / resolvent.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return eigenvalue[..., 0] + (projector.mT * (matrix - matrix.detach())).sum((-2, -1))
