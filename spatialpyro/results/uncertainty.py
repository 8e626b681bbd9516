"""Carrying the parameters' uncertainty over to any function of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

_STEP = 1e-3  # in standard errors


@dataclass(frozen=True)
class Posterior:
    """Evaluate the function at these draws, and summarise it by its mean, sd and equal-tailed interval."""

    points: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The weights of the points in the estimate."""
        return np.full(len(self.points), 1 / len(self.points))

    @property
    def method(self) -> str:
        """For the summary."""
        return f"posterior means, sds and intervals from {len(self.points):,} draws"

    def summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """Statistics of values whose first axis runs over the points."""
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return {"": values.mean(0), "se": values.std(0, ddof=1), "lower": lower, "upper": upper}


class DeltaMethod:
    """Evaluate the function at the estimate and at small steps from it along each parameter."""

    method = "estimates with delta-method standard errors"

    def __init__(self, estimate: np.ndarray, covariance: np.ndarray, nonlinear: Sequence[int]) -> None:
        """The function is linear in each parameter that is not ``nonlinear``."""
        errors = np.sqrt(covariance.diagonal())
        order = np.argsort(np.isin(np.arange(len(estimate)), nonlinear), kind="stable")  # equal spillovers in a run
        self._order = order[errors[order] > 0]
        steps = _STEP * np.diag(errors)[self._order]
        self.points = np.vstack([estimate, (estimate + np.stack([steps, -steps], 1)).reshape(-1, len(estimate))])
        self._correlation = covariance[np.ix_(self._order, self._order)] / np.outer(*[errors[self._order]] * 2)
        self.weights = (np.arange(len(self.points)) == 0).astype(float)

    def summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """Statistics of values whose first axis runs over the points."""
        slopes = (values[1::2] - values[2::2]) / (2 * _STEP)
        errors = np.sqrt(np.maximum((slopes * np.tensordot(self._correlation, slopes, 1)).sum(0), 0))
        margin = stats.norm.ppf((1 + level) / 2) * errors
        return {"": values[0], "se": errors, "lower": values[0] - margin, "upper": values[0] + margin}
