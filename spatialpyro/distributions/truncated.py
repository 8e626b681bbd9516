"""The truncated normal distribution, accurate far into the tails."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtri

from spatialpyro.distributions.constraints import Limits
from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.errors import SpatialError

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR = 1e10  # stands in for an infinite standardised limit, so that no gradient is 0 × ∞


def _log_density(z: Tensor) -> Tensor:
    return -0.5 * z.square() - _LOG_SQRT_2PI


def _hazard(z: Tensor) -> Tensor:
    """φ(z)/Φ(z), without cancellation for very negative z."""
    return math.sqrt(2 / math.pi) / erfcx(-z.clamp(max=25.0) / math.sqrt(2))


class _LogCdf(torch.autograd.Function):
    """log Φ. Torch's own derivative of it overflows in the far lower tail."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return log_ndtr(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return grad * _hazard(ctx.saved_tensors[0])


def _mirrored(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The interval reflected, where needed, to lean into the lower tail, in which Φ keeps its relative accuracy."""
    flip = a + b > 0
    return flip, torch.where(flip, -b, a), torch.where(flip, -a, b)


def log_mass(a: Tensor, b: Tensor) -> Tensor:
    """log(Φ(b) − Φ(a))."""
    _, a, b = _mirrored(a, b)
    upper = _LogCdf.apply(b)
    return upper + torch.log(-torch.expm1(_LogCdf.apply(a) - upper))


def truncated_quantile(u: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The u-quantile of a standard normal cut to [a, b]; the limits may be infinite."""
    a = a.clamp(-_FAR, _FAR)
    b = b.clamp(-_FAR, _FAR)
    flip, a, b = _mirrored(a, b)
    u = u.clamp(2**-53, 1 - 2**-53)
    u = torch.where(flip, 1 - u, u)
    target = torch.logaddexp(_LogCdf.apply(a) + torch.log1p(-u), _LogCdf.apply(b) + u.log())
    with torch.no_grad():
        twice = (-2 * target).clamp(min=1.0)
        tail = -(twice - torch.log(2 * math.pi * twice)).clamp(min=0).sqrt()
        z = torch.where(target > -600, ndtri(target.exp().clamp(max=1 - 2**-53)), tail)
        z = z - (log_ndtr(z) - target) / _hazard(z)
    # This last Newton step also carries the implicit gradient in the limits.
    z = torch.clamp(z - (log_ndtr(z) - target) / _hazard(z), a, b)
    return torch.where(flip, -z, z)


class TruncatedNormal(TorchDistribution):
    """Normal(loc, scale) cut to [low, high]. Either limit may be None or infinite.

    Draws, densities and their gradients are computed from log Φ in float64, and stay right hundreds of standard
    deviations into a tail.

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
        return torch.where(finite, z, value.double().sign() * _FAR)

    @property
    def _limits(self) -> tuple[Tensor, Tensor]:
        return self._standard(self.low), self._standard(self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        density = _log_density(self._standard(value)) - log_mass(*self._limits) - self.scale.double().log()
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

    def _edges(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        a, b = self._limits
        mass = log_mass(a, b)
        return a, b, (_log_density(a) - mass).exp(), (_log_density(b) - mass).exp()

    @property
    def mean(self) -> Tensor:
        _, _, at_a, at_b = self._edges()
        return (self.loc + self.scale * (at_a - at_b)).to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        a, b, at_a, at_b = self._edges()
        return (self.scale.square() * (1 + a * at_a - b * at_b - (at_a - at_b).square())).to(self.loc.dtype)
