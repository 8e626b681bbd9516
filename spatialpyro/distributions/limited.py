"""Spatial outcomes of which any value may be known only by an interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import biject_to

from spatialpyro.distributions.constraints import Limits
from spatialpyro.structure.families.base import Family


class IntervalValues(TorchDistribution):
    """A flat site for values between these bounds. ``sample`` gives a starting point, and is no draw from any prior."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, lower: Tensor, upper: Tensor, batch_shape: Any = ()) -> None:
        self.lower = lower
        self.upper = upper
        super().__init__(torch.Size(batch_shape), lower.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> IntervalValues:
        return IntervalValues(self.lower, self.upper, batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        return constraints.independent(Limits(self.lower, self.upper), 1)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.support.check(value).to(value.dtype).log()
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return biject_to(self.support)(self.lower.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_())


def completed(y: Tensor, is_latent: Tensor, latent: Tensor | None) -> Tensor:
    """(..., n, G): y*, from the records ``y`` and the ``latent`` values in row-major order."""
    if latent is None:
        return y
    places = (is_latent.flatten().cumsum(0) - 1).clamp(min=0)
    return torch.where(is_latent, latent[..., places].unflatten(-1, is_latent.shape), y)


class PartlyObserved(TorchDistribution):
    """What the ``families`` record of y*, which follows ``base``.

    ``log_prob`` is the density of y* with the value's exact values and, where ``is_latent``, those of ``latent``, plus
    that of any counts that are ``is_known`` given y*, and a ``log_jacobian`` for the site that those came from.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)

    def __init__(
        self,
        base: Any,
        families: Sequence[Family],
        is_known: Tensor,
        is_latent: Tensor,
        latent: Tensor | None,
        log_jacobian: Tensor | float = 0.0,
    ) -> None:
        batch = torch.broadcast_shapes(base.batch_shape, () if latent is None else latent.shape[:-1])
        self.base_dist = base.expand(batch)
        self.families = families
        self.is_known = is_known
        self.is_latent = is_latent
        self.latent = latent
        self.log_jacobian = log_jacobian
        super().__init__(batch, base.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> PartlyObserved:
        return PartlyObserved(
            self.base_dist.expand(batch_shape),
            self.families,
            self.is_known,
            self.is_latent,
            self.latent,
            self.log_jacobian,
        )

    def log_prob(self, value: Tensor) -> Tensor:
        latent = completed(value, self.is_latent, self.latent)
        of_records = [family.log_prob(latent[..., g], value[..., g]) for g, family in enumerate(self.families)]
        of_known = torch.where(self.is_known, torch.stack(of_records, -1), 0.0).sum((-2, -1))
        return self.base_dist.log_prob(latent) + of_known + self.log_jacobian

    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = self.base_dist.sample(sample_shape)
        return torch.stack([family.measure(latent[..., g]) for g, family in enumerate(self.families)], -1)
