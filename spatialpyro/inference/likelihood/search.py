"""Maximising a concentrated likelihood over its spatial parameters, with their determinants.

An exact log-determinant costs one factorisation for each coefficient, so it is taken at a handful of points only. One
large matrix enters by a series, which is lengthened until its error no longer matters. On a device several do too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.optimize import Optimum, maximize
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.batched import Nearby
from spatialpyro.linalg.logdet.determinant import exact_with_gradient
from spatialpyro.linalg.logdet.series import ALLOWED_EFFECT, EXACT, TraceSeries, next_level, trace_series
from spatialpyro.linalg.logdet.several import SeveralMatrices
from spatialpyro.linalg.operators.eigen import is_admissible, lowest_real_eigenvalue, stability_radius
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.linalg.traces.products import product_trace

_EDGE = 1 - 1e-5  # of the admissible interval
_FACTORISATIONS = 10  # real ones, that an exact search costs as much as
_LARGEST_RATIO = 30.0  # of log(1 + σ_μ²/σ_ν²)


@dataclass(frozen=True)
class Layout:
    """The blocks of θ = (λ, ρ, log(1 + σ_μ²/σ_ν²)). The last is empty without random effects."""

    lag_count: int
    error_count: int
    has_ratio: bool

    @property
    def lags(self) -> slice:
        """λ."""
        return slice(0, self.lag_count)

    @property
    def rho(self) -> slice:
        """ρ."""
        return slice(self.lag_count, self.spatial.stop)

    @property
    def spatial(self) -> slice:
        """λ and ρ."""
        return slice(0, self.lag_count + self.error_count)

    @property
    def ratio(self) -> slice:
        """log(1 + σ_μ²/σ_ν²)."""
        return slice(self.spatial.stop, self.size)

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.spatial.stop + self.has_ratio


class Profile(Protocol):
    """A likelihood without its spatial determinants, with β and σ_ν² concentrated out. θ may be a batch."""

    layout: Layout

    def value(self, theta: Tensor) -> Tensor:
        """The log-likelihood less log|A(λ)| and log|B(ρ)|."""

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Its gradient and Hessian."""


class LogDeterminant(NamedTuple):
    """log|·| at one point, and its gradient. The value is −∞ at a point that is not admissible."""

    value: float
    gradient: np.ndarray


class Determinant:
    """One filter's log|·| and gradient, with a Hessian that starts from −tr(W_j W_k) and learns from secants."""

    def __init__(self, spatial: Filter, device: torch.device, level: int) -> None:
        self.spatial = spatial
        self.device = device
        self.level = level
        self.operators = spatial.matrices
        self._known: dict[bytes, LogDeterminant] = {}
        self._nearby = Nearby(self.operators[0]) if len(self.operators) == 1 else None
        self.hessian_at_zero = np.zeros((len(self.operators), len(self.operators)))
        for pencil, periods in spatial.pencils if self.operators else []:
            blocks = [block for _, _, block in pencil.terms if block is not None]
            traces = [[product_trace(first, second) for first in blocks] for second in blocks]
            self.hessian_at_zero -= len(periods) * np.array(traces)
        self._several = None
        if level < EXACT and SeveralMatrices.suits(spatial, device):
            self._several = SeveralMatrices(spatial, -self.hessian_at_zero, device)
        self.restart()

    @property
    def is_exact(self) -> bool:
        """Whether no series stands in for its factorisations."""
        return self.series is None and self._several is None

    @property
    def series(self) -> TraceSeries | None:
        """That of a lone matrix, if it has one."""
        if len(self.operators) != 1:
            return None
        return trace_series(self.operators[0], None, self.level, _FACTORISATIONS, self.device)

    def effect(self, point: np.ndarray, errors: np.ndarray) -> float:
        """How far the series moves an estimate with these standard errors, in their units."""
        if self._several is not None and self._several.orders(point) < math.inf:
            first, second = self._several.by_probe_set(point)[:, 1:]
            return float(np.abs(first - second) @ errors / 2)
        series = self.series
        return 0.0 if series is None else series.effect(np.array([point - errors, point + errors]))

    def refine(self, point: np.ndarray) -> None:
        """Go on to a longer series, or to factorisations."""
        self.level = next_level(self.level, float(np.abs(point[0])) * stability_radius(self.operators[0]))
        self._several = None
        self._known.clear()

    def restart(self) -> None:
        """Forget the secants."""
        self._hessian = self.hessian_at_zero
        self._last_point = np.zeros(len(self.operators))
        self._last_gradient = np.zeros(len(self.operators))

    def at(self, point: np.ndarray) -> LogDeterminant:
        """The value and the gradient."""
        if point.tobytes() not in self._known:
            found = LogDeterminant(-math.inf, np.zeros_like(point))
            series = self.series
            if series is not None and abs(point[0]) * series.radius < 1:
                spectrum = series.spectrum
                found = LogDeterminant(float(spectrum.logdet(point[0])), np.array([spectrum.slope(point[0])]))
            elif self._several is not None and self._several.orders(point) < math.inf:
                means = self._several.by_probe_set(point).mean(0)
                found = LogDeterminant(float(means[0]), means[1:])
            elif self._nearby is not None and self._nearby.covers(point[0]):
                value, slope = self._nearby(point[0])
                found = LogDeterminant(value, np.array([slope]))
            elif is_admissible(point, self.operators):
                found = LogDeterminant(*exact_with_gradient(self.spatial, point))
            self._known[point.tobytes()] = found
        return self._known[point.tobytes()]

    def hessian(self, point: np.ndarray) -> np.ndarray:
        """The Hessian after a symmetric rank-one update along the step from the last point."""
        gradient = self.at(point).gradient
        step = point - self._last_point
        miss = gradient - self._last_gradient - self._hessian @ step
        if abs(miss @ step) > 1e-8 * np.linalg.norm(miss) * np.linalg.norm(step) > 0:
            self._hessian = self._hessian + np.outer(miss, miss) / (miss @ step)
        self._last_point = point.copy()
        self._last_gradient = gradient
        return self._hessian


@dataclass(frozen=True)
class Bounds:
    """The box in which θ is sought."""

    low: Tensor
    high: Tensor

    def pressed_below(self, theta: Tensor) -> Tensor:
        """Which coordinates lie on their lower bound."""
        return theta <= self.low * _EDGE

    def pressed(self, theta: Tensor) -> Tensor:
        """Which coordinates lie on either bound."""
        return self.pressed_below(theta) | (theta >= self.high * _EDGE)


class SecondMaximum(NamedTuple):
    """The (λ, ρ) of the next highest local maximum, and how much lower its log-likelihood is."""

    spatial: np.ndarray
    gap: float


class Search:
    """The maximum of ``profile`` + ``share`` × (log|A(λ)| + log|B(ρ)|) over the admissible region.

    `maximum` also sets ``series_effect`` and ``second``.
    """

    def __init__(
        self, profile: Profile, lag: Filter, error: Filter, device: torch.device, share: float = 1.0, level: int = EXACT
    ) -> None:
        """Below the ``level`` `EXACT`, a large matrix may enter by a series."""
        self.profile = profile
        self.layout = profile.layout
        self.lag = Determinant(lag, device, level)
        self.error = Determinant(error, device, level)
        self.share = share
        self.series_effect = 0.0
        self.second: SecondMaximum | None = None
        self.device = device
        self._blocks = [(self.lag, self.layout.lags), (self.error, self.layout.rho)]
        edges = [_EDGE / stability_radius(matrix) for matrix in lag.matrices + error.matrices]
        low = [-edge for edge in edges] + [0.0] * self.layout.has_ratio
        high = edges + [_LARGEST_RATIO] * self.layout.has_ratio
        self.bounds = Bounds(tensor(low, device), tensor(high, device))
        self._nearness = 0.05 * self.bounds.high.clamp(max=1)  # within which two modes count as one

    def maximum(self) -> Optimum:
        """Search, and widen ``bounds`` if the search asks for it."""
        if not self.layout.size:
            empty = self.bounds.low
            return Optimum(empty, self.profile.value(empty), remaining=empty, converged=empty.new_ones(()))
        best = self._climb()
        while self._refine(best.point):
            best = self._climb()
        return self._climb() if self._widen(best.point) else best

    def _refine(self, theta: Tensor) -> bool:
        """Measure the series' effect at a maximum, and refine those whose effect is too large."""
        self.series_effect = 0.0
        if all(determinant.is_exact for determinant, _ in self._blocks):
            return False
        _, hessian = self._derivatives(theta)
        errors = np.sqrt(np.abs(np.linalg.pinv(host(hessian), hermitian=True).diagonal()))
        effects = [determinant.effect(host(theta[block]), errors[block]) for determinant, block in self._blocks]
        self.series_effect = math.hypot(*effects)
        if self.series_effect <= ALLOWED_EFFECT:
            return False
        determinant, block = self._blocks[int(np.argmax(effects))]
        determinant.refine(host(theta[block]))
        return True

    def _widen(self, theta: Tensor) -> bool:
        """A lone matrix admits values down to the inverse of its lowest eigenvalue, which is costly and seldom
        needed."""
        is_pressed = self.bounds.pressed_below(theta)
        low = self.bounds.low.clone()
        for determinant, block in self._blocks:
            if len(determinant.operators) == 1 and is_pressed[block.start]:
                (matrix,) = determinant.operators
                low[block] = _EDGE / min(lowest_real_eigenvalue(matrix), -1e-2 * stability_radius(matrix))
        has_changed = not torch.equal(low, self.bounds.low)
        self.bounds = Bounds(low, self.bounds.high)
        return has_changed

    def _climb(self) -> Optimum:
        """Find the modes with second-order determinants, which cost nothing, and then refine each with exact ones."""
        found = []
        for mode in self._rough_modes():
            while not self.value(mode).isfinite() and mode[self.layout.spatial].abs().sum() > 1e-6:
                mode[self.layout.spatial] *= 0.8
            self.lag.restart()
            self.error.restart()
            found.append(maximize(self.value, self._derivatives, mode, self.bounds.low, self.bounds.high, 1e-10))
        best, *others = sorted(found, key=lambda optimum: -float(optimum.value))
        self.second = self._second(best, others)
        return best

    def _second(self, best: Optimum, others: Sequence[Optimum]) -> SecondMaximum | None:
        spatial = self.layout.spatial
        for other in others:
            is_apart = (other.point - best.point).abs() > self._nearness
            if other.converged and is_apart[spatial].any():
                return SecondMaximum(host(other.point[spatial]), float(best.value - other.value))
        return None

    def _rough_modes(self) -> list[Tensor]:
        curvature = self._placed([determinant.hessian_at_zero for determinant, _ in self._blocks])

        def value(theta: Tensor) -> Tensor:
            return self.profile.value(theta) + 0.5 * (theta @ curvature * theta).sum(-1)

        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            gradient, hessian = self.profile.derivatives(theta)
            return gradient + theta @ curvature, hessian + curvature

        modes = maximize(
            value, derivatives, self._starts(), 0.95 * self.bounds.low, 0.95 * self.bounds.high, 1e-3
        ).point
        nearness = self._nearness
        return [mode.clone() for j, mode in enumerate(modes) if not ((modes[:j] - mode).abs() < nearness).all(1).any()]

    def _starts(self) -> Tensor:
        """A lag and an error can stand in for each other, and so can a lag and large unit effects."""
        layout = self.layout
        splits = [(0.0, 0.0)]  # the shares of their ranges at which the lags and the errors begin
        if layout.lag_count and layout.error_count:
            splits += [(0.7, -0.4), (-0.4, 0.7)]
        starts = []
        for (of_lags, of_errors), ratio in itertools.product(splits, [0.3, 4.0] if layout.has_ratio else [0.0]):
            start = self.bounds.high.clone()
            start[layout.lags] *= of_lags / max(layout.lag_count, 1)
            start[layout.rho] *= of_errors / max(layout.error_count, 1)
            start[layout.ratio] = ratio
            starts.append(start)
        return torch.stack(starts)

    def _placed(self, hessians: Sequence[np.ndarray]) -> Tensor:
        """The determinants' Hessians, as they enter that of θ."""
        whole = np.zeros((self.layout.size, self.layout.size))
        for hessian, (_, block) in zip(hessians, self._blocks, strict=True):
            whole[block, block] = self.share * hessian
        return tensor(whole, self.device)

    def value(self, theta: Tensor) -> Tensor:
        """The log-likelihood at one θ."""
        logdet = sum(determinant.at(host(theta[block])).value for determinant, block in self._blocks)
        return self.profile.value(theta) + self.share * logdet

    def _derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = self.profile.derivatives(theta)
        slopes = np.zeros(self.layout.size)
        hessians = []
        for determinant, block in self._blocks:
            point = host(theta[block])
            slopes[block] = self.share * determinant.at(point).gradient
            hessians.append(determinant.hessian(point))
        return gradient + tensor(slopes, self.device), hessian + self._placed(hessians)


def concentrated_normal(squares: Tensor, rows: int) -> Tensor:
    """The log density of ``rows`` normal errors with this sum of squares, at the variance that is best for them."""
    return -rows / 2 * ((2 * math.pi * squares / rows).log() + 1)
