"""How an estimator's scores are summed into a covariance: by row, by cluster, or over neighbouring places."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import warn
from spatialpyro.inference.covariance.blocks import without_negative_part
from spatialpyro.linalg.operators.base import Operator, SparseOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Terms


class DegreesOfFreedom(NamedTuple):
    """What a fit has estimated: so many ``terms``, of which the columns ``dummies`` are effects, and the absorbed
    ``effects``."""

    terms: int
    effects: AbsorbedEffects
    dummies: np.ndarray | None = None

    @property
    def rows(self) -> int:
        """Those that the effects do not fit exactly."""
        return int(self.effects.informative.sum())

    def count(self, clusters: Units) -> int:
        """The clusters that have such a row."""
        return int(np.count_nonzero(np.bincount(host(clusters.codes)[self.effects.informative])))

    def left(self, *clusterings: Units) -> int:
        """Those rows less the estimates. Effects that are nested in any of these clusters cost nothing."""
        kept = self.effects.informative
        codes = [host(clusters.codes)[kept] for clusters in clusterings]
        effects = self.effects.among(kept) if codes else self.effects
        dummies = [] if self.dummies is None else [Terms(column[kept, None]) for column in self.dummies.T]
        terms = self.terms - sum(any(map(dummy.is_nested_in, codes)) for dummy in dummies)
        return max(effects.rows - terms - effects.rank_beyond(*codes), 1)

    def cluster_factor(self, clusters: Units, left: int) -> float:
        """G/(G − 1) × (n − 1)/``left``."""
        count = max(self.count(clusters), 2)
        return count / (count - 1) * (self.rows - 1) / left


class Part(NamedTuple):
    """Sums by these ``groups`` enter a covariance with this ``sign``."""

    sign: float
    groups: Units


class Robust:
    """The base of all covariance estimators, which takes the rows as independent (White 1980).

    Attributes:
        has_independent_clusters: Whether rows in different groups of its ``parts`` are independent.
        counts_groups: Whether tests take their degrees of freedom from the number of those groups.
    """

    has_independent_clusters = False
    counts_groups = False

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
        return self.meat(influence) * estimated.rows / estimated.left(*(part.groups for part in self.parts))

    def combined(self, covariances: Sequence[Tensor], notes: list[str]) -> Tensor:
        """From the covariance by each of its ``parts``."""
        (covariance,) = covariances
        return covariance


@dataclass(frozen=True)
class Clustered(Robust):
    """Rows may depend on each other in any way within their ``groups`` (Liang and Zeger 1986)."""

    groups: Units

    has_independent_clusters = True
    counts_groups = True

    @property
    def parts(self) -> list[Part]:
        return [Part(1.0, self.groups)]

    def meat(self, scores: Tensor) -> Tensor:
        return super().meat(self.groups.sums(scores))

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        return self.meat(influence) * estimated.cluster_factor(self.groups, estimated.left(self.groups))


@dataclass(frozen=True)
class TwoWay(Robust):
    """The sum of the covariances by each grouping, less that by their intersection (Cameron, Gelbach and Miller
    2011)."""

    first: Units
    second: Units

    has_independent_clusters = True
    counts_groups = True

    @cached_property
    def parts(self) -> list[Part]:  # type: ignore[override]
        both = torch.unique(self.first.codes * self.second.count + self.second.codes, return_inverse=True)[1]
        return [Part(1.0, self.first), Part(1.0, self.second), Part(-1.0, Units.from_codes(both))]

    def meat(self, scores: Tensor) -> Tensor:
        return torch.stack([sign * Clustered(groups).meat(scores) for sign, groups in self.parts]).sum(0)

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        """Each part has its own small-sample factor."""
        left = estimated.left(self.first, self.second)
        parts = [Clustered(groups).meat(influence) * estimated.cluster_factor(groups, left) for _, groups in self.parts]
        return self.combined(parts, notes)

    def combined(self, covariances: Sequence[Tensor], notes: list[str]) -> Tensor:
        first, second, both = covariances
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


def default_lags(periods: int) -> int:
    """For Bartlett's weights, by the rule of Newey and West (1994)."""
    return int(4 * (periods / 100) ** (2 / 9))


class DriscollKraay(Conley):
    """Rows may depend on all others of their period, and of the periods near it (Driscoll and Kraay 1998)."""

    counts_groups = True

    @classmethod
    def over(cls, times: np.ndarray, lags: int, device: torch.device) -> DriscollKraay:
        """With Bartlett's weights for so many ``lags``, given each row's time in whole periods."""
        distinct, codes = np.unique(times, return_inverse=True)
        weights = np.maximum(1 - np.abs(distinct[:, None] - distinct) / (lags + 1), 0) - np.eye(len(distinct))
        return cls(Units.from_codes(indices(codes, device)), SparseOperator(weights))

    def covariance(self, influence: Tensor, estimated: DegreesOfFreedom, notes: list[str]) -> Tensor:
        """With the factor of plm's ``vcovSCC``, in which absorbed effects cost nothing."""
        return self.meat(influence) * estimated.cluster_factor(self.places, max(estimated.rows - estimated.terms, 1))
