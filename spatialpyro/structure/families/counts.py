"""A count that is Poisson given its latent log rate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.families.base import Bounds, Family, Feature, Moments, Records, share_at

_LARGEST_MEAN = 1e15  # a wide prior gives rates that no integer holds
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_GRID = np.linspace(-12, 6, 55)  # in standard deviations, for the distribution function


@dataclass(frozen=True)
class Poisson(Family):
    """y has the mean ``exposure`` × exp(y*). The exposure has the shape (n,)."""

    exposure: np.ndarray

    @property
    def is_limited(self) -> bool:
        return True

    def among(self, rows: np.ndarray) -> Poisson:
        return Poisson(self.exposure[rows])

    def bounds(self, y: np.ndarray) -> Bounds:
        return Bounds(np.full(y.shape, -np.inf), np.full(y.shape, np.inf))

    def measure(self, latent: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        means = (tensor(self.exposure, latent.device) * latent.clamp(max=100).exp()).clamp(max=_LARGEST_MEAN)
        return torch.poisson(means) if rng is None else tensor(rng.poisson(host(means)), latent.device)

    def log_prob(self, latent: Tensor, y: Tensor) -> Tensor:
        exposure = tensor(self.exposure, latent.device)
        return y * latent - exposure * latent.exp() + (torch.xlogy(y, exposure) - torch.lgamma(y + 1))

    def _quadrature(self, mean: Tensor, sd: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes around the mode of y* given the count, on a first axis, and the log of each one's part of p(y)."""
        y = y.nan_to_num()
        variance = host(sd.square())
        without_mean = host(mean) + host(y) * variance
        with np.errstate(divide="ignore"):
            pull = special.wrightomega(np.log(self.exposure * variance) + without_mean)
        width = tensor(np.sqrt(variance / (1 + pull)))
        shape = (-1,) + (1,) * width.ndim
        nodes = tensor(without_mean - pull) + width * tensor(_NODES).view(shape)
        log_weights = tensor(np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2).view(shape) + (width / sd).log()
        return nodes, log_weights - ((nodes - mean) / sd).square() / 2 + self.log_prob(nodes, y)

    def log_likelihood(self, mean: Tensor, sd: Tensor, records: Records) -> Tensor:
        return torch.where(records.y.isnan(), 0.0, self._quadrature(mean, sd, records.y)[1].logsumexp(0))

    def given(self, mean: Tensor, sd: Tensor, records: Records) -> tuple[Tensor, Tensor]:
        nodes, parts = self._quadrature(mean, sd, records.y)
        shares = parts.softmax(0)
        centre = (shares * nodes).sum(0)
        return centre, (shares * (nodes - centre).square()).sum(0)

    def moments(self, mean: np.ndarray, sd: np.ndarray, code: int | None = None) -> Moments:
        return _Mixed(mean, sd, self.exposure)

    def interval(self, latent: Bounds, expectation: np.ndarray, level: float) -> Bounds:
        """Whole numbers, between which the count lies with at least that probability."""
        sd = (latent.upper - latent.lower) / 2 / special.ndtri((1 + level) / 2)
        with np.errstate(divide="ignore"):
            mean = (latent.upper + latent.lower) / 2 + np.log(self.exposure)
        return Bounds(_quantile((1 - level) / 2, mean, sd), _quantile((1 + level) / 2, mean, sd))

    def features(self) -> dict[str, Feature]:
        return {"share of zeros": partial(share_at, 0.0), "largest count": partial(np.nanmax, axis=-1)} | (
            super().features()
        )


class _Mixed(Moments):
    """Of a Poisson variable whose mean is lognormal."""

    def __init__(self, mean: np.ndarray, sd: np.ndarray, exposure: np.ndarray) -> None:
        super().__init__(mean, sd)
        self.exposure = exposure

    @cached_property
    def expectation(self) -> np.ndarray:  # type: ignore[override]
        return self.exposure * np.exp(self.mean + np.square(self.sd) / 2)

    @property
    def slope(self) -> np.ndarray:
        return self.expectation

    @property
    def variance(self) -> np.ndarray:
        return self.expectation + np.square(self.expectation) * np.expm1(np.square(self.sd))


def _at_most(counts: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """P(y ≤ count), if log E[y] is normal. That is the chance that it lies below the log of a Gamma(count + 1).

    The sum runs over the narrower of those two variables, beside which the other's distribution is smooth.
    """
    shape = counts + 1
    grid = _GRID[:, None]
    of_normal = np.average(special.gammaincc(shape, np.exp(mean + sd * grid)), 0, np.exp(-(_GRID**2) / 2))
    gaps = grid / np.sqrt(shape)
    of_gamma = np.average(special.ndtr((np.log(shape) + gaps - mean) / sd), 0, np.exp(shape * (gaps - np.expm1(gaps))))
    return np.where(shape * np.square(sd) < 1, of_normal, of_gamma)


def _quantile(share: float, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """By bisection."""
    below = np.full(mean.shape, -1.0)
    above = np.ceil(2 * np.exp(mean + 7 * sd).clip(max=_LARGEST_MEAN)) + 60
    while len(rows := np.flatnonzero(above - below > 1)):
        middle = (below[rows] + above[rows]) // 2
        is_enough = _at_most(middle, mean[rows], sd[rows]) >= share
        above[rows[is_enough]] = middle[is_enough]
        below[rows[~is_enough]] = middle[~is_enough]
    return above
