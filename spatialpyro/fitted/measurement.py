"""From the latent outcomes to what is reported of them: a clipped outcome's expectation, or a class's probability."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialpyro.fitted.censoring import Clipped

STUDENT_MIXTURE = "The Student errors that reach a row are taken to share one weight, an approximation."
_NODES = 20  # of the quadrature over a Student error's weight


class Reported(NamedTuple):
    """One reported quantity of an ``equation``: its expectation, or the probability of the class ``code``."""

    name: str
    equation: int
    code: int | None = None


@dataclass(frozen=True)
class Measurement:
    """How the outcomes are observed, at some parameter values.

    Attributes:
        low: (G, rows or 1): the lower limits.
        high: The upper ones.
        covariances: (draws, 1 or 2, G, G): Σ, and V if there are unit effects.
        edges: For each discrete equation, its (draws, classes − 1) thresholds.
        df: (draws,): the degrees of freedom of Student errors.
    """

    reported: tuple[Reported, ...]
    low: np.ndarray
    high: np.ndarray
    covariances: np.ndarray
    edges: Mapping[int, np.ndarray] = field(default_factory=dict)
    df: np.ndarray | None = None

    @property
    def equations(self) -> list[int]:
        """The equation of each reported quantity."""
        return [one.equation for one in self.reported]

    def at(self, draws: np.ndarray) -> Measurement:
        """For some of the parameter values."""
        edges = {g: values[draws] for g, values in self.edges.items()}
        return replace(
            self, covariances=self.covariances[draws], edges=edges, df=None if self.df is None else self.df[draws]
        )

    def mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The (nodes, draws) factors of Σ in a mixture of normals that stands for the errors, and the nodes' shares."""
        if self.df is None:
            return np.ones((1, len(self.covariances))), np.ones(1)
        points, shares = np.polynomial.legendre.leggauss(_NODES)
        return self.df / 2 / special.gammaincinv(self.df / 2, (points[:, None] + 1) / 2), shares / 2


@dataclass(frozen=True)
class Measured:
    """y* has the (draws, G, n) ``latent_mean``, and is a mixture of normals with these ``shares`` and (nodes, …)
    ``sds``.

    Results are (draws, reported, n).
    """

    measurement: Measurement
    latent_mean: np.ndarray
    sds: np.ndarray
    shares: np.ndarray

    def _clipped(self, g: int) -> Clipped:
        return Clipped(self.latent_mean[:, g], self.sds[:, :, g], self.measurement.low[g], self.measurement.high[g])

    def _class_ends(self, g: int, code: int) -> np.ndarray:
        """(2, nodes, draws, n): a class's thresholds, in standard deviations from the mean."""
        edges = np.pad(self.measurement.edges[g], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return (edges[:, code : code + 2].T[:, None, :, None] - self.latent_mean[:, g]) / self.sds[:, :, g]

    def _mixed(self, by_node: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.tensordot(self.shares, values, 1) for values in by_node], 1)

    @cached_property
    def expectation(self) -> np.ndarray:
        """Of each reported quantity."""
        return self._mixed(
            [
                self._clipped(g).expectation if code is None else normal_mass(*self._class_ends(g, code))
                for _, g, code in self.measurement.reported
            ]
        )

    @property
    def slope(self) -> np.ndarray:
        """Of the `expectation` in the mean of y*."""
        slopes = []
        for _, g, code in self.measurement.reported:
            if code is None:
                slopes.append(self._clipped(g).uncensored)
            else:
                at_start, at_end = np.exp(-np.square(self._class_ends(g, code)) / 2) / np.sqrt(2 * np.pi)
                slopes.append((at_start - at_end) / self.sds[:, :, g])
        return self._mixed(slopes)

    @property
    def spread(self) -> np.ndarray:
        """The sd of the clipped outcome, or of the class's indicator."""
        squares = [
            normal_mass(*self._class_ends(g, code))
            if code is not None
            else np.square(self._clipped(g).spread) + np.square(self._clipped(g).expectation - self.expectation[:, r])
            for r, (_, g, code) in enumerate(self.measurement.reported)
        ]
        is_class = np.array([one.code is not None for one in self.measurement.reported])[:, None]
        return np.sqrt(np.maximum(self._mixed(squares) - is_class * np.square(self.expectation), 0))


def normal_mass(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Φ(end) − Φ(start), taken in the nearer tail."""
    sign = np.where(start > 0, -1.0, 1.0)
    return sign * (special.ndtr(sign * end) - special.ndtr(sign * start))
