"""What every outcome family answers, and the family of outcomes that are seen as they are."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.normal import log_mass, truncated_moments
from spatialpyro.linalg.tensors import tensor

Feature = Callable[[np.ndarray], Any]  # of (replicas, n) recorded values, with NaN where they are not seen


class Bounds(NamedTuple):
    """The least and the most that y* can be. They are equal where it is seen exactly."""

    lower: np.ndarray
    upper: np.ndarray


class Records(NamedTuple):
    """One outcome's recorded values ``y``, and the bounds that they give y* at a family's own parameters."""

    y: Tensor
    lower: Tensor
    upper: Tensor

    def among(self, rows: Any) -> Records:
        """Those of some rows."""
        return Records(*(part[..., rows] for part in self))


class Quantity(NamedTuple):
    """What is reported of an outcome: its expectation or, given the ``code`` of a class, that class's probability."""

    name: str
    code: int | None = None


class Moments:
    """Of a quantity, if y* is normal with this ``mean`` and ``sd``. These are the moments of y* itself."""

    def __init__(self, mean: np.ndarray, sd: np.ndarray) -> None:
        self.mean = mean
        self.sd = sd

    @property
    def expectation(self) -> np.ndarray:
        """Over y*."""
        return self.mean + 0 * self.sd

    @property
    def slope(self) -> np.ndarray:
        """Of the `expectation` in the mean of y*."""
        return np.ones(np.broadcast_shapes(self.mean.shape, self.sd.shape))

    @property
    def variance(self) -> np.ndarray:
        """Over y*."""
        return np.square(self.sd) + 0 * self.mean


class Family:
    """One outcome in some rows. This base is the exact family, y = y*.

    Arrays have the rows on their last axis. A family with parameters has a batch of them, and the draws then come
    before the rows.
    """

    @property
    def is_limited(self) -> np.ndarray | bool:
        """Whether the recorded value can differ from y*, in all rows or in each."""
        return False

    def at(self, draws: np.ndarray) -> Family:
        """For some of the parameter values."""
        return self

    def among(self, rows: np.ndarray) -> Family:
        """For some of the rows."""
        return self

    def at_mean(self) -> Family:
        """For one value, the parameters' mean."""
        return self

    def bounds(self, y: np.ndarray) -> Bounds:
        """What recorded values say of y*. The sampler draws it between these, at the nominal parameters."""
        return Bounds(y, y)

    def placed(self, nominal: np.ndarray) -> np.ndarray:
        """One side of the `bounds`, at this family's own parameters."""
        return nominal

    def records(self, y: np.ndarray, nominal: Bounds) -> Records:
        """From the recorded values and their nominal bounds."""
        return Records(tensor(y), *(tensor(self.placed(side)) for side in nominal))

    def measure(self, latent: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """The recorded values that these y* give: a replica. Without ``rng``, any noise is from torch's generator."""
        return latent

    def log_prob(self, latent: Tensor, y: Tensor) -> Tensor:
        """Of recorded values given y* within their bounds. It is zero unless the measurement has noise."""
        return torch.zeros_like(latent)

    def log_likelihood(self, mean: Tensor, sd: Tensor, records: Records) -> Tensor:
        """(..., n): the log density of each exact value and the log probability of any other, if y* is normal."""
        _, lower, upper = records
        start = (lower - mean) / sd
        density = -sd.log() - (start.square() + math.log(2 * math.pi)) / 2
        latent = (lower < upper).reshape(-1, start.shape[-1]).any(0).nonzero()[:, 0]
        end = (upper[..., latent] - mean[..., latent]) / sd[..., latent]
        return density.index_copy_(-1, latent, log_mass(start[..., latent], end))

    def given(self, mean: Tensor, sd: Tensor, records: Records) -> tuple[Tensor, Tensor]:
        """The mean and the variance of a normal y*, given its records."""
        _, lower, upper = records
        is_exact = lower == upper
        shift, variance = truncated_moments((lower - mean) / sd, (upper - mean) / sd + is_exact)
        return torch.where(is_exact, lower, mean + sd * shift), torch.where(is_exact, 0.0, sd.square() * variance)

    def quantities(self, name: str) -> list[Quantity]:
        """What is reported of an outcome with this name."""
        return [Quantity(name)]

    def moments(self, mean: np.ndarray, sd: np.ndarray, code: int | None = None) -> Moments:
        """Those of the recorded value, or of the quantity with this ``code``."""
        return Moments(mean, sd)

    def interval(self, latent: Bounds, expectation: np.ndarray, level: float) -> Bounds:
        """A quantity's predictive interval, from that of y* and from its own expectation."""
        return latent

    def features(self) -> dict[str, Feature]:
        """What a predictive check compares between the data and their replicas."""
        return {"sd": partial(np.nanstd, axis=-1)}


def share_at(value: np.ndarray | float, y: np.ndarray) -> np.ndarray:
    """A `Feature`: the share of the known values that equal this one."""
    return (y == value).sum(-1) / np.isfinite(y).sum(-1)
