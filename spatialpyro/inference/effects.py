"""The reduced form y* = L(φ)⁻¹(Xβ + errors): predictions and the effects of regressors, for many parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.multipliers import Multipliers, Shock
from spatialpyro.linalg.surface import Surface, fit_surface
from spatialpyro.linalg.tensors import host, tensor

_TOLERANCE = 5e-4
_CORE = 0.95  # the share of the points, nearest their centre, that a second attempt interpolates
_MOST_POINTS = 220
_MOST_BYTES = 1e9


@dataclass(frozen=True)
class ReducedForm:
    """Where the entries of a parameter vector θ act.

    ``spillovers`` holds the position in θ of each of the filter's links, and ``slopes`` the position, equation and
    column of ``x`` of each other coefficient.
    """

    spatial: Filter
    spillovers: tuple[int, ...]
    x: Tensor
    slopes: tuple[tuple[int, int, int], ...]

    def linear(self, parameters: Tensor) -> Tensor:
        """Xβ, of shape (..., n, G)."""
        places = np.zeros((parameters.shape[-1], self.x.shape[1], self.spatial.equations))
        for position, equation, column in self.slopes:
            places[position, column, equation] = 1
        return self.x.to(parameters) @ torch.tensordot(parameters, tensor(places).to(parameters), 1)

    def solve(self, parameters: Tensor, errors: Tensor | float = 0.0) -> Tensor:
        """L⁻¹(Xβ + errors)."""
        return self.spatial.solve(parameters[..., list(self.spillovers)], self.linear(parameters) + errors)


class Emulated:
    """A smooth function of the spillovers at each of many points: interpolated if that checks out, else exact."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axes: tuple[int, ...]) -> None:
        """Errors are measured against the largest value seen along ``axes``."""
        self.function = function
        self.points = points
        self._last: tuple[bytes, np.ndarray] | None = None
        self._scale = np.abs(self._exact(points[0])).max(axes, keepdims=True)
        self.surface: Surface | None = None

        def tolerance(value: np.ndarray) -> np.ndarray:
            self._scale = np.maximum(self._scale, np.abs(value).max(axes, keepdims=True))
            return _TOLERANCE * self._scale + 1e-14 * self._scale.max() + 1e-300

        budget = int(min(_MOST_POINTS, len(points) / 4, _MOST_BYTES / self._exact(points[0]).nbytes))
        self.covered = np.zeros(len(points), dtype=bool)
        if len(np.unique(points, axis=0)) < 50:
            return
        # A few draws near the region's edge can defeat any polynomial. They are then evaluated exactly.
        scaled = (points - points.mean(0)) / (points.std(0) + 1e-300)
        leverage = np.square(np.linalg.svd(scaled, full_matrices=False)[0]).sum(1)
        for share, allowed in ((1.0, budget // 2), (_CORE, budget)):
            core = leverage <= np.quantile(leverage, share)
            surface = fit_surface(function, np.unique(points[core], axis=0), tolerance, allowed)
            if surface is not None and surface.error <= 1:
                self.surface = surface
                self.covered = core
                return

    def _exact(self, point: np.ndarray) -> np.ndarray:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = (point.tobytes(), self.function(point))
        return self._last[1]

    def __getitem__(self, index: int) -> np.ndarray:
        point = self.points[index]
        return host(self.surface(tensor(point))) if self.surface and self.covered[index] else self._exact(point)

    def stacked(self) -> np.ndarray:
        """The values at all points."""
        if self.surface is None:
            return np.stack([self._exact(point) for point in self.points])
        values = host(self.surface(tensor(self.points)))
        for index in np.flatnonzero(~self.covered):
            values[index] = self._exact(self.points[index])
        return values

    @property
    def error(self) -> float:
        """The largest relative error at held-out points; zero if nothing is interpolated."""
        return 0.0 if self.surface is None else self.surface.error * _TOLERANCE


@dataclass(frozen=True)
class Censoring:
    """The limits (G,), and for each parameter value the errors' total covariance Σ + V."""

    low: np.ndarray
    high: np.ndarray
    covariances: np.ndarray


class Effects:
    """Multipliers of unit shocks at each row of ``parameters``; with ``censoring``, on the observed expectation.

    ∂E[y_r]/∂x is the latent effect times the probability that y*_r lies within its limits.
    """

    def __init__(
        self, form: ReducedForm, shocks: list[Shock], parameters: np.ndarray, censoring: Censoring | None = None
    ) -> None:
        self.form = form
        self.parameters = parameters
        self.censoring = censoring
        self.multipliers = Multipliers(form.spatial, shocks)
        self.points = parameters[:, list(form.spillovers)]
        self.emulations: list[Emulated] = []

    def _emulated(self, function: Callable[[np.ndarray], np.ndarray], axes: tuple[int, ...]) -> Emulated:
        self.emulations.append(Emulated(function, self.points, axes))
        return self.emulations[-1]

    @cached_property
    def _by_row(self) -> Emulated:
        return self._emulated(self.multipliers, (0, 3))

    @cached_property
    def _variances(self) -> Emulated:
        return self._emulated(self.multipliers.variances, (1, 2, 3))

    def averages(self) -> np.ndarray:
        """(values, 2, shocks, G): the mean diagonal, and the mean row sum."""
        if self.censoring is None:
            return self._emulated(lambda point: self.multipliers(point)[:2].mean(-1), (0,)).stacked()
        return np.stack([(self._by_row[s][:2] * self._uncensored(s)).mean(-1) for s in range(len(self.points))])

    def by_row(self) -> Iterator[np.ndarray]:
        """For each parameter value, (3, shocks, G, n): direct, received and emitted effects."""
        for s in range(len(self.points)):
            sums = self._by_row[s].copy()
            if self.censoring is not None:
                share = self._uncensored(s)
                sums[:2] *= share
                sums[2] = self._emitted(s, share)
            sums[1:] -= sums[0]
            yield sums

    def _emitted(self, s: int, share: np.ndarray) -> np.ndarray:
        sides = np.einsum("gn,gh->gnh", share, np.eye(len(share)))
        back = self.form.spatial.solve_transposed(tensor(self.points[s]), tensor(sides))
        columns = []
        for shock in self.multipliers.shocks:
            column = back[..., shock.equation].T
            for lag in shock.lags:
                column = lag.apply(column, transpose=True)
            columns.append(host(column.T))
        return np.stack(columns)

    def _standardised(self, s: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The mean and sd of y*, and the limits in those units, each (G, n)."""
        assert self.censoring is not None
        mean = host(self.form.solve(tensor(self.parameters[s]))).T
        sd = np.sqrt(np.einsum("gabn,ab->gn", self._variances[s], self.censoring.covariances[s]))
        return mean, sd, (self.censoring.low[:, None] - mean) / sd, (self.censoring.high[:, None] - mean) / sd

    def _uncensored(self, s: int) -> np.ndarray:
        _, _, a, b = self._standardised(s)
        return norm.cdf(b) - norm.cdf(a)

    def expectation(self, s: int) -> np.ndarray:
        """(G, n): the mean of the clipped outcome."""
        assert self.censoring is not None
        mean, sd, a, b = self._standardised(s)
        low, high = (
            np.nan_to_num(limit, posinf=0, neginf=0)[:, None] for limit in (self.censoring.low, self.censoring.high)
        )
        inside = mean * (norm.cdf(b) - norm.cdf(a)) + sd * (norm.pdf(a) - norm.pdf(b))
        return inside + low * norm.cdf(a) + high * norm.sf(b)

    def probing_error(self) -> tuple[float, float]:
        """The probes' relative error in a mean diagonal and in one row's, from two sets of signs."""
        first, second = (self.multipliers(self.points.mean(0), resign)[0] for resign in (0, 1))
        scale = np.maximum(np.abs(first.mean(-1)).max(-1), 1e-300)[:, None]
        by_row = np.sqrt(np.square(first - second).mean(-1) / 2) / scale
        overall = np.abs((first - second).mean(-1)) / scale
        return float(max(overall.max(), by_row.max() / np.sqrt(first.shape[-1]))), float(by_row.max())
