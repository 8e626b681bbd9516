"""The one solver of quadratic moments: it minimises m′ weights m in ρ, with the variances concentrated out."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.moments.quadratic import Moments
from spatialpyro.inference.optimize import maximize
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.tensors import eye, tensor

BOUND = 0.999  # on |ρ| r(M)
_GRID_POINTS = {1: 39, 2: 9, 3: 5, 4: 5}  # along each axis, by the number of matrices


@dataclass(frozen=True)
class Solution:
    """ρ, the variance in each panel space, and the matrix that maps the moments' sampling error to ρ's."""

    rho: Tensor
    variances: Tensor
    gain: Tensor
    converged: Tensor


class _Evaluated(NamedTuple):
    """The forms' values (..., moments, 1), and their Jacobian in ρ."""

    values: Tensor
    jacobian: Tensor


def _evaluated(coefficients: Tensor, rho: Tensor) -> _Evaluated:
    vector = pad(-rho, (1, 0), value=1.0)
    half = (coefficients @ vector[..., None, :, None])[..., 0]
    return _Evaluated(half @ vector[..., None], -2 * half[..., 1:])


def _variance_map(moments: Moments, weights: Tensor) -> Tensor:
    """From the forms' values to the variances that fit them best."""
    loadings = moments.loadings
    return torch.linalg.solve(loadings.T @ weights @ loadings, loadings.T @ weights)


def _net_weights(moments: Moments, weights: Tensor) -> Tensor:
    """The weights that are left once the variances are fitted."""
    return weights - weights @ moments.loadings @ _variance_map(moments, weights)


def moment_gain(moments: Moments, coefficients: Tensor, rho: Tensor, weights: Tensor) -> Tensor:
    """The matrix that maps the moments' sampling error to that of ρ."""
    jacobian = _evaluated(coefficients, rho).jacobian
    weighted = jacobian.mT @ _net_weights(moments, weights)
    return -torch.linalg.solve_ex(weighted @ jacobian, weighted)[0]


def solve_moments(moments: Moments, coefficients: Tensor, weights: Tensor | None = None) -> Solution:
    """The estimate for one set of ``coefficients``, or for a batch. Without ``weights`` all moments count alike."""
    if weights is None:
        weights = eye(len(moments.forms), coefficients)
    net = _net_weights(moments, weights)
    net = net / net.abs().max().clamp(min=1e-300)
    scaled = coefficients / coefficients.abs().amax((-3, -2, -1), keepdim=True).clamp(min=1e-300)

    def value(rho: Tensor) -> Tensor:
        values = _evaluated(scaled, rho).values
        return -0.5 * (values * (net @ values)).sum((-2, -1))

    def derivatives(rho: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobian = _evaluated(scaled, rho)
        pull = net @ values
        curvature = jacobian.mT @ net @ jacobian + 2 * (pull[..., None] * scaled[..., 1:, 1:]).sum(-3)
        return -(jacobian.mT @ pull)[..., 0], -curvature

    batch = coefficients.shape[:-3]
    count = len(moments.operators)
    bounds = tensor([BOUND / stability_radius(operator) for operator in moments.operators], moments.device)
    rho = coefficients.new_zeros((*batch, count))
    converged = torch.ones(batch, dtype=torch.bool, device=moments.device)
    # The objective is a quartic with several minima. Without spare moments, the root nearest zero is wanted.
    if len(moments.forms) > count + moments.loadings.shape[1] and count in _GRID_POINTS:
        axis = np.linspace(-0.95, 0.95, _GRID_POINTS[count])
        stable = [point for point in itertools.product(axis, repeat=count) if np.abs(point).sum() < 1]
        grid = tensor(stable, moments.device) * bounds
        rho = grid[value(grid.view(len(grid), *[1] * len(batch), count)).argmax(0)]
    if count:
        best = maximize(value, derivatives, rho, -bounds, bounds, tolerance=1e-22)
        rho = best.point
        converged = best.converged
    variances = (_variance_map(moments, weights) @ _evaluated(coefficients, rho).values)[..., 0]
    return Solution(rho, variances, moment_gain(moments, coefficients, rho, weights), converged)


def optimal_weights(covariance: Tensor) -> Tensor:
    """The inverse of the moments' covariance. Moments that repeat others, as for equal groups, get no weight."""
    scale = covariance.diagonal().clamp(min=1e-12 * covariance.diagonal().max()).rsqrt()
    if not scale.isfinite().all():
        raise IdentificationError("The residuals are zero, so the spatial error is not identified. Leave out error=.")
    return scale[:, None] * torch.linalg.pinv(scale[:, None] * covariance * scale, hermitian=True, rtol=1e-11) * scale
