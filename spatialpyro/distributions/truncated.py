"""The truncated normal distribution, accurate far into the tails."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.constraints import Limits
from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.errors import SpatialError
from spatialpyro.explanations import explained
from spatialpyro.linalg.normal import FAR, log_density, log_mass, truncated_moments, truncated_quantile


@explained
class TruncatedNormal(TorchDistribution):
    """Normal(loc, scale) cut to [low, high]. Either limit may be None or infinite.

    Draws, densities and their gradients are computed from log Φ in float64, and stay right hundreds of standard
    deviations into a tail.

    Args:
        loc: The mean before the cut.
        scale: The standard deviation before the cut.
        low: The lower limit, or None.
        high: The upper limit, or None.

    Example:
        >>> far = spp.distributions.TruncatedNormal(torch.tensor(0.0, dtype=torch.float64), 1.0, low=40.0)
        >>> round(far.mean.item(), 4), bool(far.sample() > 40)
        (40.025, True)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real, "scale": constraints.positive}  # type: ignore[misc]
    has_rsample = True

    def __init__(
        self, loc: Any, scale: Any, low: Any = None, high: Any = None, validate_args: bool | None = None
    ) -> None:
        limits = (-math.inf if low is None else low, math.inf if high is None else high)
        self.loc, self.scale, self.low, self.high = torch.broadcast_tensors(*as_tensors(loc, scale, *limits))
        super().__init__(self.loc.shape, validate_args=validate_args)
        if self._validate_args and not (self.low < self.high).all():
            raise SpatialError("A TruncatedNormal needs low < high. Check the order of the limits.")

    def expand(self, batch_shape: Any, _instance: Any = None) -> TruncatedNormal:
        parts = (part.expand(batch_shape) for part in (self.loc, self.scale, self.low, self.high))
        return TruncatedNormal(*parts, validate_args=self._validate_args)  # type: ignore[misc]

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return Limits(self.low, self.high)

    def _standard(self, value: Tensor) -> Tensor:
        finite = value.isfinite()
        z = (torch.where(finite, value, 0.0).double() - self.loc.double()) / self.scale.double()
        return torch.where(finite, z, value.double().sign() * FAR)

    @property
    def _limits(self) -> tuple[Tensor, Tensor]:
        return self._standard(self.low), self._standard(self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        density = log_density(self._standard(value)) - log_mass(*self._limits) - self.scale.double().log()
        return torch.where((value >= self.low) & (value <= self.high), density, -math.inf).to(self.loc.dtype)

    def cdf(self, value: Tensor) -> Tensor:
        a, b = self._limits
        return (log_mass(a, self._standard(value).clamp(a, b)) - log_mass(a, b)).exp().to(self.loc.dtype)

    def icdf(self, value: Tensor) -> Tensor:
        quantile = self.loc + self.scale * truncated_quantile(value.double(), *self._limits)
        return quantile.to(self.loc.dtype).clamp(self.low, self.high)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return self.icdf(torch.rand(shape, dtype=torch.float64, device=self.loc.device))

    @property
    def mean(self) -> Tensor:
        return (self.loc + self.scale * truncated_moments(*self._limits)[0]).to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        return (self.scale.square() * truncated_moments(*self._limits)[1]).to(self.loc.dtype)
