"""A binary or an ordered outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

from spatialpyro.linalg.tensors import tensor
from spatialpyro.structure.families.base import Bounds, Family, Feature, Moments, Quantity, share_at


@dataclass(frozen=True)
class Ordinal(Family):
    """y is the value of the class between whose thresholds y* lies.

    Attributes:
        labels: Of the classes, from the lowest.
        values: What is recorded for each.
        thresholds: (draws, classes − 1), with the first at zero. The nominal ones are 0, 1, 2, …
    """

    labels: Sequence[str]
    values: np.ndarray
    thresholds: Any

    @property
    def is_limited(self) -> bool:
        return True

    def at(self, draws: np.ndarray) -> Ordinal:
        return replace(self, thresholds=self.thresholds[draws])

    def at_mean(self) -> Ordinal:
        return replace(self, thresholds=self.thresholds.mean(0, keepdims=True))

    def bounds(self, y: np.ndarray) -> Bounds:
        codes = (y[..., None] == self.values).argmax(-1)
        return Bounds(np.where(codes > 0, codes - 1.0, -np.inf), np.where(codes < len(self.values) - 1, codes, np.inf))

    def placed(self, nominal: np.ndarray) -> np.ndarray:
        is_finite = np.isfinite(nominal)
        return np.where(is_finite, self.thresholds[:, np.where(is_finite, nominal, 0).astype(int)], nominal)

    def measure(self, latent: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        codes = (latent[..., None] > tensor(self.thresholds, latent.device)[..., None, :]).sum(-1)
        return tensor(self.values, latent.device)[codes]

    def quantities(self, name: str) -> list[Quantity]:
        """A binary outcome's is the probability of its upper class, and an ordered one has one for each class."""
        if len(self.labels) == 2:
            return [Quantity(name, 1)]
        return [Quantity(f"{name} = {label}", code) for code, label in enumerate(self.labels)]

    def moments(self, mean: np.ndarray, sd: np.ndarray, code: int | None = None) -> Moments:
        edges = np.pad(self.thresholds, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        if code is not None:
            return _Indicator(mean, sd, edges[:, code, None], edges[:, code + 1, None])
        return _Value(mean, sd, self.values, [self.moments(mean, sd, own) for own in range(len(self.values))])

    def interval(self, latent: Bounds, expectation: np.ndarray, level: float) -> Bounds:
        """The outcome of a class is zero or one."""
        return Bounds(1.0 * (expectation > (1 + level) / 2), 1.0 * (expectation >= (1 - level) / 2))

    def features(self) -> dict[str, Feature]:
        pairs = zip(self.labels, self.values, strict=True)
        return {f"share of {label}": partial(share_at, value) for label, value in pairs}


class _Indicator(Moments):
    """Of lying between two thresholds."""

    def __init__(self, mean: np.ndarray, sd: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
        super().__init__(mean, sd)
        self.start = (start - mean) / sd
        self.end = (end - mean) / sd

    @cached_property
    def expectation(self) -> np.ndarray:  # type: ignore[override]
        sign = np.where(self.start > 0, -1.0, 1.0)  # so that it is taken in the nearer tail
        return sign * (special.ndtr(sign * self.end) - special.ndtr(sign * self.start))

    @property
    def slope(self) -> np.ndarray:
        return (np.exp(-np.square(self.start) / 2) - np.exp(-np.square(self.end) / 2)) / np.sqrt(2 * np.pi) / self.sd

    @property
    def variance(self) -> np.ndarray:
        return self.expectation * (1 - self.expectation)


class _Value(Moments):
    """Of the recorded value, from those of each class's indicator."""

    def __init__(self, mean: np.ndarray, sd: np.ndarray, values: np.ndarray, indicators: list[Moments]) -> None:
        super().__init__(mean, sd)
        self.values = values
        self.indicators = indicators

    def _mean_of(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(values, [indicator.expectation for indicator in self.indicators], 1)

    @property
    def expectation(self) -> np.ndarray:
        return self._mean_of(self.values)

    @property
    def slope(self) -> np.ndarray:
        return np.tensordot(self.values, [indicator.slope for indicator in self.indicators], 1)

    @property
    def variance(self) -> np.ndarray:
        return self._mean_of(self.values**2) - self.expectation**2
