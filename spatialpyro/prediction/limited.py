"""How a target's outcomes are observed, cell by cell, one outcome after another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from spatialpyro.fitted.censoring import Clipped
from spatialpyro.formulas.design.design import Design


@dataclass(frozen=True)
class Limited:
    """The cells' censoring limits and the bounds of their y*, and each discrete equation's thresholds and class
    values."""

    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    equations: np.ndarray
    classes: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def exact(cls, observed: np.ndarray) -> Limited:
        """For outcomes without any limit."""
        unbounded = np.full(len(observed), np.inf)
        return cls(-unbounded, unbounded, observed, observed, np.zeros(len(observed), dtype=int))

    @classmethod
    def of(cls, design: Design, edges: Mapping[int, np.ndarray]) -> Limited:
        """For a system's rows of the extended sample, with these thresholds by equation."""
        specification = design.specification
        _, low, high, lower, upper = (part.T.copy() for part in design.observations)
        classes = {}
        for g, own in edges.items():
            classes[g] = (own, np.array(specification.classes[specification.outcomes[g]].values))
            for side in (lower[g], upper[g]):
                side[np.isfinite(side)] = own[side[np.isfinite(side)].astype(int)]
        equations = np.repeat(np.arange(len(low)), low.shape[1])
        return cls(low.ravel(), high.ravel(), lower.ravel(), upper.ravel(), equations, classes)

    @property
    def is_nonlinear(self) -> np.ndarray:
        """Which cells' observed values are not y* itself."""
        return np.isfinite(self.low) | np.isfinite(self.high) | np.isin(self.equations, list(self.classes))

    def observed(self, cells: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected observed value of some cells whose y* is normal, and its slope in the mean."""
        clipped = Clipped(mean, sd, self.low[cells], self.high[cells])
        expectation = clipped.expectation
        slope = clipped.uncensored
        for g, (edges, values) in self.classes.items():
            own = self.equations[cells] == g
            beyond = (mean[own, None] - edges) / sd[own, None]
            expectation[own] = values[0] + special.ndtr(beyond) @ np.diff(values)
            slope[own] = stats.norm.pdf(beyond) @ np.diff(values) / sd[own]
        return expectation, slope
