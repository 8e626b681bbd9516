"""Sparing a costly function of the spillovers most of its evaluations over many draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spatialpyro.fitted.routes import FEWEST_DRAWS, TooCostly
from spatialpyro.linalg.surface import Surface, fit_surface
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.progress import tracked

_TOLERANCE = 5e-4
_CORE = 0.95  # the share of the points, nearest their centre, that a second attempt interpolates
_MOST_POINTS = 220
_MOST_BYTES = 1e9


class Interpolated:
    """A smooth function of the spillovers at each of many points: interpolated if that checks out, else exact."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        points: np.ndarray,
        axes: tuple[int, ...],
        affordable: float = np.inf,
    ) -> None:
        """Errors are measured against the largest value seen along ``axes``.

        It raises `TooCostly` if more than the ``affordable`` number of points would need an exact value.
        """
        self.function = function
        self.points = points
        self._last: tuple[bytes, np.ndarray] | None = None
        self._scale = np.abs(self._exact(points[0])).max(axes, keepdims=True)
        self.surface: Surface | None = None

        def tolerance(value: np.ndarray) -> np.ndarray:
            self._scale = np.maximum(self._scale, np.abs(value).max(axes, keepdims=True))
            return _TOLERANCE * self._scale + 1e-14 * self._scale.max() + 1e-300

        budget = int(min(_MOST_POINTS, len(points) / 4, affordable, _MOST_BYTES / self._exact(points[0]).nbytes))
        self.covered = np.zeros(len(points), dtype=bool)
        if len(np.unique(points, axis=0)) >= FEWEST_DRAWS:
            self._interpolate(tolerance, budget)
        if len(np.unique(points[~self.covered], axis=0)) > affordable:
            raise TooCostly(int(affordable))

    def _interpolate(self, tolerance: Callable[[np.ndarray], np.ndarray], budget: int) -> None:
        points = self.points
        # A few draws near the region's edge can defeat any polynomial. They are then evaluated exactly.
        scaled = (points - points.mean(0)) / (points.std(0) + 1e-300)
        leverage = np.square(np.linalg.svd(scaled, full_matrices=False)[0]).sum(1)
        for share, allowed in ((1.0, budget // 2), (_CORE, budget)):
            core = leverage <= np.quantile(leverage, share)
            surface = fit_surface(self.function, np.unique(points[core], axis=0), tolerance, allowed)
            if surface is not None and surface.error <= 1:
                self.surface = surface
                self.covered = core
                return

    def _exact(self, point: np.ndarray) -> np.ndarray:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = (point.tobytes(), self.function(point))
        return self._last[1]

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The values at some of the points."""
        points = self.points[numbers]
        if self.surface is None:
            return np.stack([self._exact(point) for point in tracked(points, "Multipliers")])
        values = host(self.surface(tensor(points)))
        for index in tracked(np.flatnonzero(~self.covered[numbers]), "Multipliers"):
            values[index] = self._exact(points[index])
        return values

    @property
    def error(self) -> float:
        """The largest relative error at held-out points; zero if nothing is interpolated."""
        return 0.0 if self.surface is None else self.surface.error * _TOLERANCE
