"""How an estimator's scores are summed into a covariance: by row, by cluster, or over neighbouring places."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from spatialpyro.errors import warn
from spatialpyro.inference.covariance.blocks import without_negative_part
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host
from spatialpyro.structure.absorbed.effects import AbsorbedEffects


class DegreesOfFreedom(NamedTuple):
    """What a fit has estimated: so many ``terms``, and the ``effects``."""

    terms: int
    effects: AbsorbedEffects

    def left(self, *clusterings: Units) -> int:
        """The rows less the estimates. Effects that are nested in any of these clusters cost nothing."""
        codes = [host(clusters.codes) for clusters in clusterings]
        return self.effects.rows - self.terms - self.effects.rank_beyond(*codes)


class Part(NamedTuple):
    """Sums by these ``groups`` enter a covariance with this ``sign``."""

    sign: float
    groups: Units


class Robust:
    """The base of all covariance estimators, which takes the rows as independent (White 1980)."""

    @property
    def parts(self) -> list[Part]:
        """The groupings within which rows may depend on each other."""
        return []

    def meat(self, scores: Tensor) -> Tensor:
        """The covariance of the sum of the (n, k) scores."""
        return scores.T @ scores

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        """That of estimates whose error is the sum of the rows' ``influence``, with the usual small-sample factor.

        Warnings are added to ``notes``.
        """
        return self.meat(influence) * len(influence) / estimated.left(*(part.groups for part in self.parts))


@dataclass(frozen=True)
class Clustered(Robust):
    """Rows may depend on each other in any way within their ``groups`` (Liang and Zeger 1986)."""

    groups: Units

    @property
    def parts(self) -> list[Part]:
        return [Part(1.0, self.groups)]

    def meat(self, scores: Tensor) -> Tensor:
        return super().meat(self.groups.sums(scores))

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        return self.meat(influence) * _cluster_factor(self.groups, estimated.left(self.groups))


@dataclass(frozen=True)
class TwoWay(Robust):
    """The sum of the covariances by each grouping, less that by their intersection (Cameron, Gelbach and Miller
    2011)."""

    first: Units
    second: Units

    @cached_property
    def parts(self) -> list[Part]:  # type: ignore[override]
        both = torch.unique(self.first.codes * self.second.count + self.second.codes, return_inverse=True)[1]
        return [Part(1.0, self.first), Part(1.0, self.second), Part(-1.0, Units.from_codes(both))]

    def meat(self, scores: Tensor) -> Tensor:
        return torch.stack([sign * Clustered(groups).meat(scores) for sign, groups in self.parts]).sum(0)

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        """Each part has its own small-sample factor."""
        left = estimated.left(self.first, self.second)
        first, second, both = (
            Clustered(groups).meat(influence) * _cluster_factor(groups, left) for _, groups in self.parts
        )
        covariance, was_negative = without_negative_part(first + second - both, both.diagonal().sqrt())
        if was_negative:
            message = (
                "The two-way covariance has negative eigenvalues, as it does with few clusters or with dummies for "
                "them. They are put at zero. Compare with clustering by each column alone."
            )
            notes.append(warn(message))
        return covariance


@dataclass(frozen=True)
class Conley(Robust):
    """Σ_ab K_ab s_a s_b′ over the scores' sums s by ``places``, with K = I + ``kernel`` (Conley 1999)."""

    places: Units
    kernel: Operator

    @property
    def parts(self) -> list[Part]:
        return [Part(1.0, self.places)]

    def meat(self, scores: Tensor) -> Tensor:
        sums = self.places.sums(scores)
        return sums.T @ (sums + self.kernel @ sums)


def _cluster_factor(groups: Units, left: int) -> float:
    return groups.count / (groups.count - 1) * (len(groups.codes) - 1) / left
