"""How a target's outcomes are observed, as vectors that hold one outcome after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialpyro.formulas.observations import Observations
from spatialpyro.structure.families.base import Bounds, Family


@dataclass(frozen=True)
class Limited:
    """The outcomes' ``families``, at one value of their parameters, and the ``bounds`` of each y*."""

    families: Sequence[Family]
    bounds: Bounds

    @classmethod
    def exact(cls, observed: np.ndarray) -> Limited:
        """For one outcome without any limit."""
        return cls([Family()], Bounds(observed, observed))

    @classmethod
    def of(cls, families: Sequence[Family], observed: Observations) -> Limited:
        """For a system's rows."""

        def placed(side: np.ndarray) -> np.ndarray:
            return np.concatenate([family.placed(own).ravel() for family, own in zip(families, side.T, strict=True)])

        return cls(families, Bounds(placed(observed.lower), placed(observed.upper)))

    @property
    def is_nonlinear(self) -> np.ndarray:
        """Where the recorded value need not be y* itself."""
        rows = len(self.bounds.lower) // len(self.families)
        return np.concatenate([np.broadcast_to(family.is_limited, rows) for family in self.families])

    def recorded(self, positions: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected recorded values at some positions where y* is normal, and their slopes in the mean."""
        means = np.zeros(len(self.bounds.lower))
        sds = np.ones_like(means)
        means[positions] = mean
        sds[positions] = sd
        count = len(self.families)
        by_outcome = zip(self.families, np.split(means, count), np.split(sds, count), strict=True)
        moments = [family.moments(own[None], own_sd[None]) for family, own, own_sd in by_outcome]
        expectation = np.hstack([own.expectation for own in moments])
        slope = np.hstack([own.slope for own in moments])
        return expectation[0, positions], slope[0, positions]
