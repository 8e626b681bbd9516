"""The standard normal's mass and quantiles between two limits, accurate far into the tails."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtri

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
FAR = 1e10  # stands in for an infinite standardised limit, so that no gradient is 0 × ∞


def log_density(z: Tensor) -> Tensor:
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


def truncated_moments(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a standard normal cut to [a, b]; the limits may be infinite."""
    a = a.clamp(-FAR, FAR)
    b = b.clamp(-FAR, FAR)
    mass = log_mass(a, b)
    at_a = (log_density(a) - mass).exp()
    at_b = (log_density(b) - mass).exp()
    return at_a - at_b, 1 + a * at_a - b * at_b - (at_a - at_b).square()


def truncated_quantile(u: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The u-quantile of a standard normal cut to [a, b]; the limits may be infinite."""
    a = a.clamp(-FAR, FAR)
    b = b.clamp(-FAR, FAR)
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
