"""Censored spatial outcomes, through the latent values of their censored values."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.constraints import Limits
from spatialpyro.distributions.parameters import as_outcome, as_tensors
from spatialpyro.errors import DataError, SpatialError
from spatialpyro.explanations import explained


def limit_tensors(low: Any, high: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Limits as tensors. A list has one limit per equation, and None means no limit."""

    def filled(limit: Any, default: float) -> Tensor:
        if isinstance(limit, list | tuple):
            limit = [default if part is None else part for part in limit]
        return torch.as_tensor(default if limit is None else limit, dtype=like.dtype, device=like.device)

    return filled(low, -math.inf), filled(high, math.inf)


@explained
class LatentCells(TorchDistribution):
    """A flat site for the latent values of the values of ``observed`` that lie on a limit, in row-major order.

    Its ``log_prob`` is zero beyond the limits, since `CensoredSpatialNormal` supplies the values' density.
    ``sample`` gives a starting point beyond the limits, and is no draw from any prior.

    Args:
        observed: The outcome, of shape (n,) or (n, G).
        low: The lower limit, or one for each equation; None for no limit.
        high: The upper limit, likewise.
        batch_shape: That of the site.

    Example:
        >>> spp.distributions.LatentCells(torch.tensor([0.0, 1.5, 0.0]), low=0).event_shape
        torch.Size([2])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, observed: Tensor, low: Any = None, high: Any = None, batch_shape: Any = ()) -> None:
        (observed,) = as_tensors(observed)
        self.observed = observed
        (self.low, self.high) = limit_tensors(low, high, observed)
        if ((observed < self.low) | (observed > self.high)).any():
            raise DataError("Some observed values lie beyond their censoring limits. Check the limits.")
        below = observed <= self.low
        censored = below | (observed >= self.high)
        self._limit = observed[censored]
        self._below = below[censored]
        super().__init__(torch.Size(batch_shape), self._limit.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> LatentCells:
        return LatentCells(self.observed, self.low, self.high, batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        low = torch.where(self._below, -math.inf, self._limit)
        high = torch.where(self._below, self._limit, math.inf)
        return constraints.independent(Limits(low, high), 1)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.support.check(value).to(value.dtype).log()
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        distance = self._limit.new_empty(self._extended_shape(torch.Size(sample_shape))).exponential_()
        return self._limit + torch.where(self._below, -distance, distance)


@explained
class CensoredSpatialNormal(TorchDistribution):
    """y = clip(y*, low, high), where y* follows ``base``, a `SpatialNormal` or a `SpatialSystemNormal`.

    The likelihood of y alone is an integral over all censored values. So ``log_prob(y)`` is the joint density of y
    and ``latent``, the values of y* in those values, which the model samples from `LatentCells`. ``sample`` draws a
    new y* and clips it.

    Args:
        base: The latent outcome's distribution.
        low: The lower limit, or one for each equation; None for no limit.
        high: The upper limit, likewise.
        latent: (..., censored values). Without it, ``log_prob`` takes only values that touch no limit.

    Example:
        >>> from spatialpyro.distributions import CensoredSpatialNormal, LatentCells, SpatialNormal
        >>> W, y = spp.weights.ring(4).operator(), torch.tensor([0.0, 1.5, 0.0, 0.3])
        >>> def model():
        ...     rho = pyro.sample("rho", pyro.distributions.Uniform(-1.0, 1.0))
        ...     latent = pyro.sample("latent", LatentCells(y, low=0))
        ...     pyro.sample("y", CensoredSpatialNormal(SpatialNormal(0.0, rho, 1.0, W), low=0, latent=latent), obs=y)
        >>> bool(pyro.poutine.trace(model).get_trace().log_prob_sum().isfinite())
        True
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    has_rsample = True

    def __init__(
        self,
        base: Any,
        low: Any = None,
        high: Any = None,
        latent: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        batch = torch.broadcast_shapes(base.batch_shape, () if latent is None else latent.shape[:-1])
        self.base_dist = base.expand(batch)
        self.low = low
        self.high = high
        self.latent = latent
        super().__init__(batch, base.event_shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> CensoredSpatialNormal:
        base = self.base_dist.expand(batch_shape)
        return CensoredSpatialNormal(base, self.low, self.high, self.latent, self._validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(Limits(*limit_tensors(self.low, self.high, self.base_dist.loc)), self.event_dim)

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_outcome(value, self.base_dist.loc) if not value.is_floating_point() else value
        low, high = limit_tensors(self.low, self.high, value)  # in the value's own precision, where it meets them
        if self._validate_args and ((value < low) | (value > high)).any():
            raise DataError("Some observed values lie beyond their censoring limits. Check the limits.")
        flat = value.flatten(-self.event_dim)
        below = (value <= low).flatten(-self.event_dim)
        above = (value >= high).flatten(-self.event_dim)
        censored = below | above
        latent_count = 0 if self.latent is None else self.latent.shape[-1]
        if (censored.sum(-1) != latent_count).any():
            raise SpatialError(
                f"The value has {int(censored.sum(-1).max())} censored values, but latent has {latent_count}. "
                "Pass latent=pyro.sample('latent', LatentCells(value, low, high))."
            )
        if self.latent is None or not latent_count:
            return self.base_dist.log_prob(value)
        shape = torch.broadcast_shapes(flat.shape[:-1], self.latent.shape[:-1])
        place = (censored.cumsum(-1) - 1).clamp(min=0).expand(*shape, -1)
        filled = torch.where(censored, self.latent.expand(*shape, -1).gather(-1, place), flat)
        feasible = ~((below & (filled > flat)) | (above & (filled < flat))).any(-1)
        return torch.where(feasible, self.base_dist.log_prob(filled.unflatten(-1, self.event_shape)), -math.inf)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draw = self.base_dist.rsample(sample_shape)
        return draw.clamp(*limit_tensors(self.low, self.high, draw))
