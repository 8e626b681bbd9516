"""A normal outcome that is clipped at its limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

_FAR = 1e4  # standard deviations that stand in for an infinite limit


@dataclass(frozen=True)
class Clipped:
    """y* ~ N(``mean``, ``sd``²), which is observed only between ``low`` and ``high``. The arrays broadcast."""

    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def _ends(self) -> np.ndarray:
        """The limits in standard deviations from the mean."""
        return np.stack([(self.low - self.mean) / self.sd, (self.high - self.mean) / self.sd])

    @cached_property
    def uncensored(self) -> np.ndarray:
        """The probability of lying between the limits, which is also the slope of `expectation` in the mean."""
        low, high = self._ends
        return special.ndtr(high) - special.ndtr(low)

    def _standard_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The first two moments of the clipped (y* − mean)/sd."""
        low, high = np.nan_to_num(self._ends, posinf=_FAR, neginf=-_FAR)
        at_low, at_high = np.exp(-np.square([low, high]) / 2) / np.sqrt(2 * np.pi)
        below = special.ndtr(low)
        above = special.ndtr(-high)
        first = at_low - at_high + low * below + high * above
        second = self.uncensored + low * at_low - high * at_high + low**2 * below + high**2 * above
        return first, second

    @property
    def expectation(self) -> np.ndarray:
        """Of the clipped outcome."""
        first, _ = self._standard_moments()
        return np.clip(self.mean + self.sd * first, self.low, self.high)

    @property
    def spread(self) -> np.ndarray:
        """The clipped outcome's standard deviation."""
        first, second = self._standard_moments()
        return self.sd * np.sqrt(np.maximum(second - first**2, 0))
