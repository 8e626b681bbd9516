"""Covariance matrices with some variances fixed at one, as binary and ordered equations have."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to

from spatialpyro.distributions.priors import InverseWishart
from spatialpyro.linalg.tensors import eye, half_logdet, safe_cholesky


class Normalised(constraints.Constraint):
    """Positive definite matrices whose diagonal is one where ``is_fixed``."""

    event_dim = 2

    def __init__(self, is_fixed: Tensor) -> None:
        self.is_fixed = is_fixed
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        is_one = (value.diagonal(dim1=-2, dim2=-1) - 1).abs() < 1e-6
        return (torch.linalg.cholesky_ex(value)[1] == 0) & (is_one | ~self.is_fixed).all(-1)


class _ToNormalised(Transform):
    """Row g of the Cholesky factor is s_g (u_g, 1). The free entries are the u_g, and log s_g unless the row is
    fixed."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, normalised: Normalised, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self.normalised = normalised
        self.is_fixed = normalised.is_fixed
        self.size = len(self.is_fixed)
        is_free = torch.ones_like(torch.diag(self.is_fixed)).tril() & ~torch.diag(self.is_fixed)
        self.free = is_free.flatten().nonzero()[:, 0]

    def with_cache(self, cache_size: int = 1) -> _ToNormalised:
        return _ToNormalised(self.normalised, cache_size)

    def forward_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-1], self.size, self.size))

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-2], len(self.free)))

    def _root(self, x: Tensor) -> Tensor:
        packed = (
            x.new_zeros((*x.shape[:-1], self.size**2))
            .index_copy(-1, self.free, x)
            .unflatten(-1, (self.size, self.size))
        )
        rows = packed.tril(-1) + eye(self.size, x)
        scales = torch.where(self.is_fixed, 1 / rows.norm(dim=-1), packed.diagonal(dim1=-2, dim2=-1).exp())
        return scales[..., None] * rows

    def _call(self, x: Tensor) -> Tensor:
        root = self._root(x)
        return root @ root.mT

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y)
        scales = root.diagonal(dim1=-2, dim2=-1)
        return ((root / scales[..., None]).tril(-1) + torch.diag_embed(scales.log())).flatten(-2)[..., self.free]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.size + 1) * half_logdet(self._root(x)) + math.log(2) * (~self.is_fixed).sum()


class NormalisedInverseWishart(TorchDistribution):
    """An `InverseWishart` draw, divided by its sds in the rows that are fixed. The scale must be diagonal in those
    rows."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    has_rsample = True

    def __init__(self, df: float, scale: Tensor, is_fixed: Tensor, batch_shape: Any = ()) -> None:
        self.df = df
        self.scale = scale
        self.is_fixed = is_fixed
        super().__init__(torch.Size(batch_shape), scale.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> NormalisedInverseWishart:
        return NormalisedInverseWishart(self.df, self.scale, self.is_fixed, batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> Any:
        return Normalised(self.is_fixed)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draw = InverseWishart(self.df, self.scale).rsample(torch.Size(sample_shape) + self.batch_shape)
        sds = torch.where(self.is_fixed, draw.diagonal(dim1=-2, dim2=-1).sqrt(), 1.0)
        return draw / sds[..., None] / sds[..., None, :]

    def log_prob(self, value: Tensor) -> Tensor:
        """Each fixed row's sd integrates to Γ(df/2) (S_gg Σ^gg / 2)^(−df/2), in the place of exp(−S_gg Σ^gg / 2)."""
        root, _ = safe_cholesky(value)
        halves = self.scale.diagonal() * torch.cholesky_inverse(root).diagonal(dim1=-2, dim2=-1) / 2
        integrated = ((math.lgamma(self.df / 2) - self.df / 2 * halves.log() + halves) * self.is_fixed).sum(-1)
        density = InverseWishart(self.df, self.scale, False).log_prob(value) + integrated
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))


for _registry in (biject_to, transform_to):
    _registry.register(Normalised, _ToNormalised)
