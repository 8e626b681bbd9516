"""Carrying the parameters' uncertainty over to any function of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.options import check_level

_STEP = 1e-3  # in standard errors


def critical_value(level: float, df: float = math.inf) -> float:
    """Of a two-sided interval, from Student's t, which with infinite ``df`` is the normal distribution."""
    check_level(level)
    return float(stats.t.ppf((1 + level) / 2, df))


class Estimates(NamedTuple):
    """A function's value, its standard error or posterior sd, and its interval."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def normal(cls, estimate: np.ndarray, se: np.ndarray, level: float, df: float = math.inf) -> Estimates:
        """With the interval of a normal distribution, or of Student's t with finite ``df``."""
        margin = critical_value(level, df) * se
        return cls(estimate, se, estimate - margin, estimate + margin)

    def table(self, index: Any, estimate: str = "estimate", se: str = "se") -> pd.DataFrame:
        """One row per value, with these names for the first two columns."""
        names = [estimate, se, "lower", "upper"]
        return pd.DataFrame({name: np.ravel(values) for name, values in zip(names, self, strict=True)}, index)


def evenly_spaced(total: int, count: int) -> np.ndarray:
    """The numbers of at most ``count`` of so many draws."""
    return np.linspace(0, total - 1, min(count, total)).astype(int)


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

    def summarise(self, values: np.ndarray, level: float) -> Estimates:
        """Statistics of values whose first axis runs over the points."""
        check_level(level)
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return Estimates(values.mean(0), values.std(0, ddof=1), lower, upper)


class DeltaMethod:
    """Evaluate the function at the estimate, and then at a small step up and a small step down each parameter."""

    method = "estimates with delta-method standard errors"

    def __init__(
        self, estimate: np.ndarray, covariance: np.ndarray, costly: Sequence[int], df: float = math.inf
    ) -> None:
        """The ``costly`` parameters are stepped last, so that the points at which they are unchanged form one run.

        Intervals take Student's t with ``df``.
        """
        self.df = df
        errors = np.sqrt(covariance.diagonal())
        order = np.argsort(np.isin(np.arange(len(estimate)), costly), kind="stable")
        order = order[errors[order] > 0]
        steps = _STEP * np.diag(errors)[order]
        stepped = estimate + np.stack([steps, -steps], 1)
        self.points = np.vstack([estimate, stepped.reshape(-1, len(estimate))])
        self.weights = (np.arange(len(self.points)) == 0).astype(float)
        self._correlation = covariance[np.ix_(order, order)] / np.outer(errors[order], errors[order])

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        left, right = ((values[1::2] - values[2::2]) / (2 * _STEP) for values in (first, second))
        return (left * np.tensordot(self._correlation, right, 1)).sum(0)

    def summarise(self, values: np.ndarray, level: float) -> Estimates:
        """Statistics of values whose first axis runs over the points."""
        return Estimates.normal(values[0], np.sqrt(np.maximum(self._covariance(values, values), 0)), level, self.df)

    def summarise_ratio(self, values: np.ndarray, denominators: np.ndarray, level: float) -> Estimates:
        """With the interval of Fieller (1954), for (points, k) values that are something divided by ``denominators``.

        It holds the f for which numerator − f × denominator is not significantly different from zero, and is unbounded
        if the denominator is not.
        """
        plain = self.summarise(values, level)
        critical = critical_value(level, self.df) ** 2
        relative = (denominators / denominators[0])[:, None]
        certainty = 1 - critical * self._covariance(relative, relative)
        if certainty <= 0:
            return plain._replace(
                lower=np.where(plain.se > 0, -np.inf, plain.lower), upper=np.where(plain.se > 0, np.inf, plain.upper)
            )
        shift = -critical * self._covariance(values, relative) / certainty
        margin = np.sqrt(shift**2 + critical * plain.se**2 / certainty)
        return plain._replace(lower=plain.estimate + shift - margin, upper=plain.estimate + shift + margin)
