"""Supports that torch lacks, with the bijections through which NUTS and SVI reach them."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.distributions.utils import tril_matrix_to_vec, vec_to_tril_matrix
from torch.nn.functional import logsigmoid

from spatialpyro.linalg.filters.region import Region

_UNTOUCHED = 0.5  # the bijection to a region is the identity up to this size


class Limits(constraints.Constraint):
    """[low, high] for each element, where either limit may be infinite."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.lower_bound = low
        self.upper_bound = high
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound <= value) & (value <= self.upper_bound)


class _ToLimits(Transform):
    """A logistic map between two finite limits, a softplus beyond one, and the identity without any."""

    domain = constraints.real
    bijective = True

    def __init__(self, limits: Limits, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self.limits = limits
        below = limits.lower_bound.isfinite()
        above = limits.upper_bound.isfinite()
        self.both = below & above
        self.either = below | above
        low = torch.where(below, limits.lower_bound, 0.0)
        high = torch.where(above, limits.upper_bound, 0.0)
        self.start = torch.where(below, low, high)
        self.span = torch.where(self.both, high - low, torch.where(above, -1.0, 1.0))

    def with_cache(self, cache_size: int = 1) -> _ToLimits:
        return _ToLimits(self.limits, cache_size)

    def forward_shape(self, shape: Any) -> Any:
        return torch.broadcast_shapes(shape, self.start.shape)

    inverse_shape = forward_shape

    def _call(self, x: Tensor) -> Tensor:
        return self.start + self.span * torch.where(
            self.both, x.sigmoid(), torch.where(self.either, -logsigmoid(-x), x)
        )

    def _inverse(self, y: Tensor) -> Tensor:
        share = (y - self.start) / self.span
        info = torch.finfo(share.dtype)
        inside = share.clamp(min=info.tiny)
        beyond = inside + torch.log(-torch.expm1(-inside))
        return torch.where(self.both, inside.clamp(max=1 - info.eps).logit(), torch.where(self.either, beyond, share))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.span.abs().log() + self.either * logsigmoid(x) + self.both * logsigmoid(-x)


class Stable(constraints.Constraint):
    """Vectors whose entries at ``positions`` lie in a stable region."""

    event_dim = 1

    def __init__(self, region: Region, positions: Tensor) -> None:
        self.region = region
        self.positions = positions
        super().__init__()

    def size(self, value: Tensor) -> Tensor:
        """The region's measure of the constrained entries."""
        return self.region.size(value[..., self.positions])

    def check(self, value: Tensor) -> Tensor:
        return self.region.contains(value[..., self.positions]) & ~value.isnan().any(-1)


class _ToStable(Transform):
    """Shrinks along rays: a vector of size s gets size f(s) < 1. In d dimensions the Jacobian is f′ (f/s)^(d−1)."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, stable: Stable, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self.stable = stable

    def with_cache(self, cache_size: int = 1) -> _ToStable:
        return _ToStable(self.stable, cache_size)

    def _excess(self, x: Tensor) -> Tensor:
        return (self.stable.size(x) - _UNTOUCHED).clamp(min=0) / (1 - _UNTOUCHED)

    def _rescaled(self, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
        chosen = x[..., self.stable.positions] * _ratio(before, after)[..., None]
        return x.index_copy(-1, self.stable.positions, chosen)

    def _call(self, x: Tensor) -> Tensor:
        excess = self._excess(x)
        return self._rescaled(x, excess, excess.tanh() * (1 - 4 * torch.finfo(x.dtype).eps))

    def _inverse(self, y: Tensor) -> Tensor:
        excess = self._excess(y)
        return self._rescaled(y, excess, excess.clamp(max=1 - torch.finfo(y.dtype).eps).atanh())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        excess = self._excess(x)
        slope = 2 * (math.log(2) - excess + logsigmoid(2 * excess))
        return slope + (len(self.stable.positions) - 1) * _ratio(excess, excess.tanh()).log()


def _ratio(before: Tensor, after: Tensor) -> Tensor:
    return (_UNTOUCHED + (1 - _UNTOUCHED) * after) / (_UNTOUCHED + (1 - _UNTOUCHED) * before)


class Covariance(constraints.Constraint):
    """Positive definite matrices. Torch's constraint for them has no bijection."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(value)[1] == 0


class _ToCovariance(Transform):
    """Σ = D U U′ D, from the lower triangle of a matrix that holds log D on its diagonal and U's entries below."""

    domain = constraints.real_vector
    codomain = Covariance()
    bijective = True

    def forward_shape(self, shape: Any) -> Any:
        size = (math.isqrt(8 * shape[-1] + 1) - 1) // 2
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def _call(self, x: Tensor) -> Tensor:
        packed = vec_to_tril_matrix(x)
        scale = packed.diagonal(dim1=-2, dim2=-1).exp()
        root = scale[..., None] * packed.tril(-1) + torch.diag_embed(scale)
        return root @ root.mT

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y)
        scale = root.diagonal(dim1=-2, dim2=-1)
        return tril_matrix_to_vec((root / scale[..., None]).tril(-1) + torch.diag_embed(scale.log()))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        return size * math.log(2) + (size + 1) * vec_to_tril_matrix(x).diagonal(dim1=-2, dim2=-1).sum(-1)


for _registry in (biject_to, transform_to):
    _registry.register(Covariance, lambda _: _ToCovariance())
    _registry.register(Limits, _ToLimits)
    _registry.register(Stable, _ToStable)
