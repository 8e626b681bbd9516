"""Orthonormal bases, and finding collinear columns."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import eye, host

TOLERANCE = 1e-7


def _gram_triangle(x: Tensor) -> Tensor | None:
    """R from the Cholesky factor of x′x, which is several times faster than reflections, if x is well conditioned."""
    gram = x.T @ x
    sizes = gram.diagonal().sqrt()
    root, failed = torch.linalg.cholesky_ex(gram / sizes[:, None] / sizes, upper=True)
    # Whether the factorisation of a singular matrix fails is up to rounding, so the steps must not depend on it.
    is_sound = (failed == 0) & root.isfinite().all()
    smallest = torch.linalg.svdvals(torch.where(is_sound, root, 0.0))[-1]
    return root * sizes if smallest > 1e-5 else None


def tall_qr(x: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R of a matrix with many rows. A second Cholesky pass restores the digits that the first one loses."""
    first = _gram_triangle(x) if len(x) > 1000 and x.shape[1] else None
    if first is None:
        return torch.linalg.qr(x)
    identity = eye(x.shape[1], x)
    rough = x @ torch.linalg.solve_triangular(first, identity, upper=True)
    second = torch.linalg.cholesky(rough.T @ rough, upper=True)
    return rough @ torch.linalg.solve_triangular(second, identity, upper=True), second @ first


def basis_of(x: Tensor, kept: list[int]) -> Tensor:
    """The Q of these `independent` columns."""
    return tall_qr(x if len(kept) == x.shape[1] else x[:, kept])[0]


def dependencies(x: Tensor, norms: Tensor | None = None, tolerance: float = TOLERANCE) -> dict[int, list[int]]:
    """Map each column that earlier columns span to those it is made of; a zero column maps to an empty list.

    A column counts as spanned if what is left of it is below ``tolerance`` times its norm. After a transform that
    may wipe a column out, pass the ``norms`` from before the transform.
    """
    if x.shape[1] == 0:
        return {}
    quick = _gram_triangle(x)
    triangle = host(torch.linalg.qr(x, mode="r")[1] if quick is None else quick)
    sizes = np.linalg.norm(triangle, axis=0)
    vanished = sizes <= (0.0 if norms is None else 1e-10 * host(norms))
    columns = np.where(vanished, 0.0, triangle / np.where(vanished, 1.0, sizes))
    kept: list[int] = []
    found = {}
    basis = np.zeros((len(columns), 0))
    for j, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > tolerance:
            kept.append(j)
            basis = np.c_[basis, rest / np.linalg.norm(rest)]
        else:
            shares = np.linalg.lstsq(columns[:, kept], column, rcond=None)[0] if kept else np.zeros(0)
            found[j] = [kept[i] for i in np.flatnonzero(np.abs(shares) > 1e-5)]
    return found


def independent(x: Tensor, norms: Tensor | None = None) -> list[int]:
    """The columns that no earlier ones span."""
    dependent = dependencies(x, norms)
    return [j for j in range(x.shape[1]) if j not in dependent]


def spanned_columns(matrices: Tensor) -> Tensor:
    """For a batch of tall matrices, a mask of the columns that earlier ones span."""
    left = torch.linalg.qr(matrices, mode="r")[1].diagonal(dim1=-2, dim2=-1).abs()
    return left <= TOLERANCE * matrices.norm(dim=-2)
