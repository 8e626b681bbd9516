"""The concentrated Gaussian likelihood of B(ρ)(A(λ)y − Xβ) = μ + ν, and its maximum.

The data enter through a few small Gram matrices. Each log-determinant is exact, and costs one factorisation for each
coefficient at each of a handful of points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.optimize import Optimum, autograd_derivatives, maximize
from spatialpyro.linalg.eigen import is_admissible, lowest_real_eigenvalue, stability_radius
from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.logdet import exact_with_gradient
from spatialpyro.linalg.operators import PeriodOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.traces import Matrix

_EDGE = 1 - 1e-5
_LARGEST_RATIO = 30.0  # of log(1 + σ_μ²/σ_ν²)


@dataclass(frozen=True)
class Likelihood:
    """y (n,), the exogenous x (n, k), the filters A and B, and the units if they have random effects.

    ``periods`` is T if the rows are the T − 1 orthonormal deviations from fixed effects.
    """

    y: Tensor
    x: Tensor
    lag: Filter
    error: Filter
    units: Units | None = None
    periods: int | None = None

    def without_fixed_effects(self, periods: int) -> Likelihood:
        """The transformation of Lee and Yu (2010), for a balanced panel with constant weights."""
        steps = np.arange(1, periods)[:, None]
        helmert = (np.tri(periods - 1, periods) - steps * np.eye(periods - 1, periods, 1)) / np.sqrt(
            steps * (steps + 1)
        )
        joined = torch.cat([self.y[:, None], self.x], 1)
        joined = (tensor(helmert, joined.device) @ joined.view(periods, -1)).view(-1, joined.shape[1])
        shorter = {
            id(W): PeriodOperator([W.blocks[0]] * (periods - 1)) for W in self.lag.matrices + self.error.matrices
        }
        lag, error = (
            Filter([replace(link, operator=shorter[id(link.operator)]) for link in spatial.links], len(joined))
            for spatial in (self.lag, self.error)
        )
        return Likelihood(joined[:, 0], joined[:, 1:], lag, error, None, periods)


@dataclass(frozen=True)
class Maximum:
    """The estimates. ``ratio`` is σ_μ²/σ_ν², and ``at_bound`` covers (λ, ρ)."""

    slopes: Tensor
    lags: Tensor
    rho: Tensor
    variance: float
    ratio: float
    loglik: float
    at_bound: list[bool]
    converged: bool


class _Determinant:
    """One filter's exact log|·| and gradient, with a Hessian that starts from −tr(W_j W_k) and learns from secants."""

    def __init__(self, spatial: Filter) -> None:
        self.spatial = spatial
        self.operators = spatial.matrices
        self.known: dict[bytes, tuple[float, np.ndarray]] = {}
        self.origin = np.zeros((len(self.operators),) * 2)
        for pencil, periods in spatial.pencils if self.operators else []:
            blocks = [Matrix.of(block) for _, _, block in pencil.terms if block is not None]
            self.origin -= len(periods) * np.array([[a.inner(b.transposed()) for a in blocks] for b in blocks])
        self.restart()

    def restart(self) -> None:
        self.hessian = self.origin.copy()
        self.last = (np.zeros(len(self.origin)), np.zeros(len(self.origin)))

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if point.tobytes() not in self.known:
            admissible = is_admissible(point, self.operators)
            self.known[point.tobytes()] = exact_with_gradient(self.spatial, point) if admissible else (-math.inf, point)
        return self.known[point.tobytes()]

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = self.at(point)[1]
        step = point - self.last[0]
        miss = gradient - self.last[1] - self.hessian @ step
        if abs(miss @ step) > 1e-8 * np.linalg.norm(miss) * np.linalg.norm(step) > 0:
            self.hessian = self.hessian + np.outer(miss, miss) / (miss @ step)
        self.last = (point.copy(), gradient)
        return gradient, self.hessian


class _Profile:
    """The likelihood without its determinants, in θ = (λ, ρ, log(1 + σ_μ²/σ_ν²)), with β and σ_ν² concentrated out."""

    def __init__(self, model: Likelihood) -> None:
        self.lags = len(model.lag.links)
        self.errors = len(model.error.links)
        self.rows = len(model.y)
        # X is made orthonormal and taken out of the outcomes first, so that the Gram matrices lose no digits.
        basis, self.triangle = torch.linalg.qr(model.x)
        outcomes = torch.stack([*(W @ model.y for W in model.lag.matrices), model.y], 1)
        self.explained = basis.T @ outcomes
        z = torch.cat([basis, outcomes - basis @ self.explained], 1)
        z = torch.cat([z, *(M @ z for M in model.error.matrices)], 1)
        self.k = basis.shape[1]
        grams = [z.T @ z]
        self.sizes = z.new_zeros(1)
        self.counts = z.new_zeros(1)
        if (units := model.units) is not None:
            sizes, counts = units.sizes.unique(return_counts=True)
            means = units.means(z)
            demeaned = units.within(z)
            grams = [demeaned.T @ demeaned, *(size * (part := means[units.sizes == size]).T @ part for size in sizes)]
            self.sizes = torch.cat([self.sizes, sizes])
            self.counts = torch.cat([self.counts, counts])
        width = self.k + self.lags + 1
        self.grams = (
            torch.stack(grams)
            .view(len(grams), self.errors + 1, width, self.errors + 1, width)
            .transpose(2, 3)
            .contiguous()
        )

    def parts(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients on X's basis, the weighted sum of squares, and log|Ω/σ_ν²|."""
        lags, rho, ratio = theta.tensor_split([self.lags, self.lags + self.errors], -1)
        inflation = 1 + self.sizes * ratio.expm1().sum(-1, keepdim=True)
        v = torch.nn.functional.pad(-rho, (1, 0), value=1.0)
        w = torch.nn.functional.pad(-lags, (0, 1), value=1.0)
        weights = v[..., None, :, None] * v[..., None, None, :] / inflation[..., None, None]
        gram = torch.tensordot(weights, self.grams, 3)
        k = self.k
        w = w[..., None]
        cross = gram[..., :k, k:] @ w
        shift = torch.linalg.solve_ex(gram[..., :k, :k], cross)[0]
        squares = w.mT @ gram[..., k:, k:] @ w - cross.mT @ shift
        return (self.explained @ w + shift)[..., 0], squares[..., 0, 0], inflation.log() @ self.counts

    def __call__(self, theta: Tensor) -> Tensor:
        _, squares, logdet = self.parts(theta)
        return -0.5 * (self.rows * ((2 * math.pi * squares / self.rows).log() + 1) + logdet)


def _climb(profile: _Profile, determinants: list[_Determinant], low: Tensor, high: Tensor) -> Optimum:
    """Find the modes with second-order determinants, which cost nothing, and then refine each with exact ones."""
    places = [slice(0, profile.lags), slice(profile.lags, profile.lags + profile.errors)]
    d = profile.lags + profile.errors

    def padded(blocks: list[np.ndarray]) -> Tensor:
        return torch.block_diag(*(tensor(block, low.device) for block in blocks), low.new_zeros((len(low) - d,) * 2))

    curvature = padded([part.origin for part in determinants])

    def rough(theta: Tensor) -> Tensor:
        return profile(theta) + 0.5 * (theta @ curvature * theta).sum(-1)

    def value(theta: Tensor) -> Tensor:
        return profile(theta) + sum(
            part.at(host(theta[place]))[0] for part, place in zip(determinants, places, strict=True)
        )

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = autograd_derivatives(profile, theta)
        slopes, blocks = zip(
            *(part.derivatives(host(theta[p])) for part, p in zip(determinants, places, strict=True)), strict=True
        )
        return gradient + tensor(np.concatenate([*slopes, np.zeros(len(low) - d)]), low.device), hessian + padded(
            list(blocks)
        )

    # A lag and an error can stand in for each other, and so can a lag and large unit effects.
    shares = [(0.0, 0.0), (0.7, -0.4), (-0.4, 0.7)] if profile.lags and profile.errors else [(0.0, 0.0)]
    ratios = [[0.3], [4.0]] if len(low) > d else [[]]
    sizes = (profile.lags, profile.errors)
    spatial = [np.repeat(np.divide(pair, np.maximum(sizes, 1)), sizes) * host(high[:d]) for pair in shares]
    starts = tensor([[*point, *ratio] for point in spatial for ratio in ratios], low.device)
    modes = maximize(
        rough, lambda theta: autograd_derivatives(rough, theta), starts, 0.95 * low, 0.95 * high, 1e-3
    ).point
    found = []
    for j, mode in enumerate(modes):
        if (modes[:j] - mode).abs().lt(0.05 * high.clamp(max=1)).all(1).any():
            continue
        while not value(mode).isfinite() and mode[:d].abs().sum() > 1e-6:
            mode = torch.cat([0.8 * mode[:d], mode[d:]])
        for part in determinants:
            part.restart()
        found.append(maximize(value, derivatives, mode, low, high, 1e-10))
    return max(found, key=lambda optimum: float(optimum.value))


def maximum(model: Likelihood) -> Maximum:
    """Maximise over the admissible region."""
    profile = _Profile(model)
    determinants = [_Determinant(model.lag), _Determinant(model.error)]
    device = model.y.device
    edges = [_EDGE / stability_radius(W) for part in determinants for W in part.operators]
    random = model.units is not None
    low = tensor([-e for e in edges] + [0.0] * random, device)
    high = tensor(edges + [_LARGEST_RATIO] * random, device)
    d = len(edges)
    best = Optimum(low, profile(low), low, low.new_ones(()))
    if len(low):
        best = _climb(profile, determinants, low, high)
        # A lone matrix admits values down to the inverse of its lowest eigenvalue, which is costly and seldom needed.
        lone = [
            (j, part.operators[0])
            for j, part in zip((0, profile.lags), determinants, strict=True)
            if len(part.operators) == 1
        ]
        if pressed := [(j, W) for j, W in lone if best.point[j] <= low[j] * _EDGE]:
            for j, W in pressed:
                low[j] = _EDGE / min(lowest_real_eigenvalue(W), -1e-2 * stability_radius(W))
            best = _climb(profile, determinants, low, high)
    theta = best.point
    rotated, squares, _ = profile.parts(theta)
    return Maximum(
        slopes=torch.linalg.solve_triangular(profile.triangle, rotated[:, None], upper=True)[:, 0],
        lags=theta[: profile.lags],
        rho=theta[profile.lags : d],
        variance=float(squares) / profile.rows,
        ratio=float(theta[d:].expm1().sum()),
        loglik=float(best.value),
        at_bound=((theta <= low * _EDGE) | (theta >= high * _EDGE))[:d].tolist(),
        converged=bool(best.converged),
    )
