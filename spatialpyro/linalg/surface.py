"""Polynomial interpolation of a costly smooth function over a cloud of points, such as posterior draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.progress import tracked

_CHECKS = 4
_DEGREES = 14


@dataclass(frozen=True)
class Surface:
    """An interpolating polynomial, and its largest error at held-out points in units of the tolerance."""

    centre: Tensor
    whitener: Tensor
    powers: Tensor  # (terms, d)
    inverse: Tensor  # from monomials to the weights of the interpolation points
    values: Tensor  # (terms, ...)
    error: float

    def __call__(self, points: Tensor) -> Tensor:
        """The polynomial, of shape (..., *value shape)."""
        whitened = (points - self.centre.to(points)) @ self.whitener.to(points)  # the cloud fills the unit ball
        weights = _monomials(whitened, self.powers.to(whitened.device)) @ self.inverse.to(whitened)
        return torch.tensordot(weights, self.values.to(whitened), 1)


def fit_surface(
    function: Callable[[np.ndarray], np.ndarray],
    cloud: np.ndarray,
    tolerance: Callable[[np.ndarray], np.ndarray | float],
    budget: int,
) -> Surface | None:
    """Raise the degree until the error is within ``tolerance(exact value)``, or ``budget`` evaluations are spent.

    The interpolation points are the cloud's discrete Leja points, so each degree reuses those before it. The points
    that the next degree would add lie where the error is greatest, and serve as the check. The result is the best
    surface found (it met the tolerance if ``error <= 1``), or None if the cloud is too small for any.
    """
    centre = cloud.mean(axis=0)
    scale = cloud.std(axis=0)
    scale[scale == 0] = 1.0
    _, spread, axes = np.linalg.svd((cloud - centre) / scale, full_matrices=False)
    kept = spread > 1e-9 * spread[0]
    whitener = axes[kept].T / spread[kept] / scale[:, None]
    whitener /= np.linalg.norm((cloud - centre) @ whitener, axis=1).max() or 1.0
    whitened = tensor((cloud - centre) @ whitener)
    dimension = int(kept.sum())

    known: dict[int, np.ndarray] = {}
    best = None
    for degree in range(1, _DEGREES + 1):
        terms = comb(dimension + degree, degree)
        if dimension == 0 or terms + _CHECKS > min(budget, len(cloud) // 2):
            break
        powers = _powers(dimension, terms + _CHECKS)
        monomials = host(_monomials(whitened, powers))
        order = np.argsort(scipy.linalg.lu(monomials, p_indices=True)[0])[: terms + _CHECKS]
        known.update({i: function(cloud[i]) for i in tracked([i for i in order if i not in known], "Interpolating")})
        inverse = np.linalg.pinv(monomials[order[:terms], :terms], rcond=1e-14)
        values = np.stack([known[i] for i in order[:terms]])
        misses = [
            np.abs(np.tensordot(monomials[i, :terms] @ inverse, values, 1) - known[i]) / tolerance(known[i])
            for i in order[terms:]
        ]
        error = float(max(miss.max() for miss in misses))
        if best is None or error < best.error:
            best = Surface(tensor(centre), tensor(whitener), powers[:terms], tensor(inverse), tensor(values), error)
        if error <= 1:
            break
    return best


def _powers(dimension: int, count: int) -> Tensor:
    """The exponents of the first ``count`` monomials, by rising degree."""
    found: list[np.ndarray] = []
    degree = 0
    while len(found) < count:
        for axes in combinations_with_replacement(range(dimension), degree):
            found.append(np.bincount(np.array(axes, dtype=int), minlength=dimension))
        degree += 1
    return indices(found[:count])


def _monomials(points: Tensor, powers: Tensor) -> Tensor:
    ladder = torch.cat([torch.ones_like(points)[..., None], points[..., None].expand(*points.shape, _DEGREES + 4)], -1)
    axes = torch.arange(points.shape[-1], device=points.device)
    return ladder.cumprod(-1)[..., axes, powers].prod(-1)
