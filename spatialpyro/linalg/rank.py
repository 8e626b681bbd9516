"""Finding collinear columns."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import host

TOLERANCE = 1e-7


def dependencies(x: Tensor, norms: Tensor | None = None, tolerance: float = TOLERANCE) -> dict[int, list[int]]:
    """Map each column that earlier columns span to those it is made of; a zero column maps to an empty list.

    A column counts as spanned if what is left of it is below ``tolerance`` times its norm. After a transform that
    may wipe a column out, pass the ``norms`` from before the transform.
    """
    if x.shape[1] == 0:
        return {}
    triangle = host(torch.linalg.qr(x, mode="r")[1])
    sizes = np.linalg.norm(triangle, axis=0)
    vanished = sizes <= (0.0 if norms is None else 1e-10 * host(norms))
    columns = np.where(vanished, 0.0, triangle / np.where(vanished, 1.0, sizes))
    kept: list[int] = []
    found, basis = {}, np.zeros((len(columns), 0))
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
