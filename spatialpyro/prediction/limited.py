"""How a target's outcomes are observed, as vectors that hold one outcome after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialpyro.formulas.observations import Observations
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.families.base import Bounds, Family, Records


@dataclass(frozen=True)
class Limited:
    """The outcomes' ``families``, at one value of their parameters, the ``bounds`` of each y*, and its record."""

    families: Sequence[Family]
    bounds: Bounds
    y: np.ndarray

    @classmethod
    def exact(cls, observed: np.ndarray) -> Limited:
        """For one outcome without any limit."""
        return cls([Family()], Bounds(observed, observed), observed)

    @classmethod
    def of(cls, families: Sequence[Family], observed: Observations) -> Limited:
        """For a system's rows."""

        def placed(side: np.ndarray) -> np.ndarray:
            return np.concatenate([family.placed(own).ravel() for family, own in zip(families, side.T, strict=True)])

        return cls(families, Bounds(placed(observed.lower), placed(observed.upper)), observed.y.T.ravel())

    @property
    def is_nonlinear(self) -> np.ndarray:
        """Where the recorded value need not be y* itself."""
        rows = len(self.bounds.lower) // len(self.families)
        return np.concatenate([np.broadcast_to(family.is_limited, rows) for family in self.families])

    def given(self, positions: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of y* at some positions where it is normal, given its records there."""
        found = np.empty((2, len(positions)))
        outcomes, rows = np.divmod(positions, len(self.y) // len(self.families))
        for g, family in enumerate(self.families):
            own = outcomes == g
            records = Records(*(tensor(part[positions[own]]) for part in (self.y, *self.bounds)))
            moments = family.among(rows[own]).given(tensor(mean[own]), tensor(np.sqrt(variance[own])), records)
            found[:, own] = list(map(host, moments))
        return found[0], np.maximum(found[1], 1e-8 * variance)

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
