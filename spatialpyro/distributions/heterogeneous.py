"""The spatial autoregressive normal with a coefficient for every unit."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.parameters import as_tensors
from spatialpyro.errors import WeightsError
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import eye, tensor


class HeterogeneousSpatialNormal(TorchDistribution):
    """y_it = ψ_i (W y_t)_i + loc_it + σ_i ξ_it (Aquaro, Bailey and Pesaran 2015). The event shape is (N, T).

    It works on the dense N × N matrix. Keep each |ψ_i| below the inverse of row i's sum.

    Args:
        loc: (..., N, T).
        psi: (..., N).
        scale: (..., N), or (..., 1) for a common one.
        weights: ``Weights.operator()``, for one period.

    Example:
        >>> W = spp.weights.ring(5).operator()
        >>> loc, psi = torch.zeros(5, 8), torch.rand(5) / 2
        >>> spp.distributions.HeterogeneousSpatialNormal(loc, psi, torch.ones(5), W).sample().shape
        torch.Size([5, 8])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.independent(constraints.positive, 1)}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self, loc: Tensor, psi: Tensor, scale: Tensor, weights: Operator, validate_args: bool | None = None
    ) -> None:
        self.loc, self.psi, scale = as_tensors(loc, psi, scale)
        if not isinstance(weights, Operator) or self.loc.shape[-2:-1] != (weights.n,):
            raise WeightsError("weights must be W.operator(), with one row for each row of loc.")
        self.scale = scale.expand(*scale.shape[:-1], weights.n)
        self._dense = weights.cached(("dense", loc.device), lambda: tensor(weights.to_dense(), loc.device)).to(self.loc)
        batch = torch.broadcast_shapes(self.loc.shape[:-2], self.psi.shape[:-1], self.scale.shape[:-1])
        super().__init__(batch, self.loc.shape[-2:], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> HeterogeneousSpatialNormal:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    @property
    def _filter(self) -> Tensor:
        return eye(len(self._dense), self._dense) - self.psi[..., None] * self._dense

    def log_prob(self, value: Tensor) -> Tensor:
        spatial = self._filter
        squares = ((spatial @ value - self.loc) / self.scale[..., None]).square().sum((-2, -1))
        per_period = torch.linalg.slogdet(spatial)[1] - (self.scale.log() + 0.5 * math.log(2 * math.pi)).sum(-1)
        density = self.event_shape[1] * per_period - squares / 2
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(
            self._extended_shape(torch.Size(sample_shape)), dtype=self.loc.dtype, device=self.loc.device
        )
        return torch.linalg.inv(self._filter) @ (self.loc + self.scale[..., None] * noise)

    @property
    def mean(self) -> Tensor:
        return (torch.linalg.inv(self._filter) @ self.loc).expand(self.batch_shape + self.event_shape)
