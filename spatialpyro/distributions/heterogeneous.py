"""The spatial autoregressive normal with a coefficient for every unit."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from spatialpyro.distributions.parameters import as_outcome, as_tensors, row_weights
from spatialpyro.errors import WeightsError
from spatialpyro.explanations import explained
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import eye, half_logdet, tensor


@explained
class HeterogeneousSpatialNormal(TorchDistribution):
    """y_it = ψ_i (W y_t)_i + loc_it + σ_i ξ_it (Aquaro, Bailey and Pesaran 2015). The event shape is (N, T).

    It works on the dense N × N matrix. Keep each |ψ_i| below the inverse of row i's sum.

    Args:
        loc: (..., N, T).
        psi: (..., N).
        scale: (..., N), or (..., 1) for a common one.
        weights: ``Weights.operator()``, for one period.
        row_scale: (..., N, T), a factor on ``scale`` in each unit and period.
        loadings: (..., N, r), of standard normal common factors in the errors, which are integrated out.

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
        self,
        loc: Tensor,
        psi: Tensor,
        scale: Tensor,
        weights: Operator,
        validate_args: bool | None = None,
        *,
        row_scale: Any = None,
        loadings: Tensor | None = None,
    ) -> None:
        self.loc, self.psi, scale = as_tensors(loc, psi, scale)
        if not isinstance(weights, Operator) or self.loc.shape[-2:-1] != (weights.n,):
            raise WeightsError("weights must be W.operator(), with one row for each row of loc.")
        self.scale = scale.expand(*scale.shape[:-1], weights.n)
        self.loadings = self.loc.new_zeros((weights.n, 0)) if loadings is None else loadings.to(self.loc)
        precisions = row_weights(row_scale, tuple(self.loc.shape[-2:]), self.loc)
        self._sds = self.scale[..., None] * (1.0 if precisions is None else precisions.rsqrt())
        device = self.loc.device
        self._dense = weights.cached(("dense", device), lambda: tensor(weights.to_dense(), device)).to(self.loc)
        shapes = (self.loc.shape[:-2], self.psi.shape[:-1], self._sds.shape[:-2], self.loadings.shape[:-2])
        batch = torch.broadcast_shapes(*shapes)
        super().__init__(batch, self.loc.shape[-2:], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> HeterogeneousSpatialNormal:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    @property
    def _filter(self) -> Tensor:
        return eye(len(self._dense), self._dense) - self.psi[..., None] * self._dense

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_outcome(value, self.loc)
        spatial = self._filter.to(value)
        standard = (spatial @ value - self.loc) / self._sds
        of_errors = -(standard.square() / 2 + self._sds.log() + 0.5 * math.log(2 * math.pi)).sum((-2, -1))
        density = self.event_shape[1] * torch.linalg.slogdet(spatial)[1] + of_errors
        if self.loadings.shape[-1]:
            density = density + self._of_factors(standard)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def _of_factors(self, standard: Tensor) -> Tensor:
        """What the factors add to the log density of these standardised errors, by Woodbury's identity."""
        loadings = (self.loadings[..., None, :, :] / self._sds.mT[..., None]).to(standard)  # (..., T or 1, N, r)
        root = torch.linalg.cholesky(eye(loadings.shape[-1], loadings) + loadings.mT @ loadings)
        explained = torch.linalg.solve_triangular(root, loadings.mT @ standard.mT[..., None], upper=False)
        return (explained.square().sum((-2, -1)) / 2 - half_logdet(root)).sum(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        errors = self._sds * self.loc.new_empty(shape).normal_()
        factors = self.loc.new_empty((*shape[:-2], self.loadings.shape[-1], shape[-1])).normal_()
        return torch.linalg.inv(self._filter) @ (self.loc + errors + self.loadings @ factors)

    @property
    def mean(self) -> Tensor:
        return (torch.linalg.inv(self._filter) @ self.loc).expand(self.batch_shape + self.event_shape)
