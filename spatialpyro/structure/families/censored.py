"""An outcome that is clipped at its limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special
from torch import Tensor

from spatialpyro.linalg.tensors import tensor
from spatialpyro.structure.families.base import Bounds, Family, Feature, Moments, share_at

_FAR = 1e4  # standard deviations that stand in for an infinite limit


@dataclass(frozen=True)
class Censored(Family):
    """y = clip(y*, low, high), with limits of shape (n,). An infinite limit is none."""

    low: np.ndarray
    high: np.ndarray

    @property
    def is_limited(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def among(self, rows: np.ndarray) -> Censored:
        return Censored(self.low[rows], self.high[rows])

    def bounds(self, y: np.ndarray) -> Bounds:
        return Bounds(np.where(y <= self.low, -np.inf, y), np.where(y >= self.high, np.inf, y))

    def measure(self, latent: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        return latent.clamp(tensor(self.low, latent.device), tensor(self.high, latent.device))

    def moments(self, mean: np.ndarray, sd: np.ndarray, code: int | None = None) -> Moments:
        return _Clipped(mean, sd, self)

    def interval(self, latent: Bounds, expectation: np.ndarray, level: float) -> Bounds:
        return Bounds(*np.clip(latent, self.low, self.high))

    def features(self) -> dict[str, Feature]:
        limits = {"lower": self.low, "upper": self.high}
        shares: dict[str, Feature] = {
            f"share at the {side} limit": partial(share_at, limit)
            for side, limit in limits.items()
            if np.isfinite(limit).any()
        }
        return shares | super().features()


class _Clipped(Moments):
    def __init__(self, mean: np.ndarray, sd: np.ndarray, family: Censored) -> None:
        super().__init__(mean, sd)
        self.family = family
        self._ends = np.stack([(family.low - mean) / sd, (family.high - mean) / sd])  # in standard deviations

    @cached_property
    def slope(self) -> np.ndarray:  # type: ignore[override]
        """The probability of lying between the limits."""
        low, high = self._ends
        return special.ndtr(high) - special.ndtr(low)

    @cached_property
    def _standard(self) -> tuple[np.ndarray, np.ndarray]:
        """The first two moments of the clipped (y* − mean)/sd."""
        low, high = np.nan_to_num(self._ends, posinf=_FAR, neginf=-_FAR)
        at_low, at_high = np.exp(-np.square([low, high]) / 2) / np.sqrt(2 * np.pi)
        below = special.ndtr(low)
        above = special.ndtr(-high)
        first = at_low - at_high + low * below + high * above
        second = self.slope + low * at_low - high * at_high + low**2 * below + high**2 * above
        return first, second

    @property
    def expectation(self) -> np.ndarray:
        first, _ = self._standard
        return np.clip(self.mean + self.sd * first, self.family.low, self.family.high)

    @property
    def variance(self) -> np.ndarray:
        first, second = self._standard
        return np.square(self.sd) * np.maximum(second - first**2, 0)
