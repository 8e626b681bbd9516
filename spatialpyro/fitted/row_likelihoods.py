"""The likelihood of each value in a row, given what was recorded of the row's other outcomes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.normal import truncated_quantile
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.families.base import Family, Records

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class RowNormal(NamedTuple):
    """The (draws, n, k) ``mean`` and the (draws, n, k, k) ``covariance`` of some of each row's y*."""

    mean: Tensor
    covariance: Tensor

    def of(self, g: int) -> tuple[Tensor, Tensor]:
        """One outcome's mean and sd."""
        return self.mean[..., g], self.covariance[..., g, g].clamp(min=1e-300).sqrt()

    def given(self, g: int, values: Tensor, is_told: Tensor | float = 1.0) -> RowNormal:
        """Given one outcome's y*, in the rows in which it ``is_told``."""
        gains = self.covariance[..., g] * (is_told / self.covariance[..., g, g])[..., None]
        mean = self.mean + gains * (values - self.mean[..., g])[..., None]
        return RowNormal(mean, self.covariance - gains[..., None] * self.covariance[..., None, g, :])


class Likelihoods(NamedTuple):
    """(draws, n, k) each: the log likelihood of the row's records ``with_value``, and ``without`` it."""

    with_value: Tensor
    without: Tensor


@dataclass(frozen=True)
class RowLikelihoods:
    """For outcomes with these ``families`` and ``records``, whose ``drawn`` y* is (draws, n, k).

    A value's ``partners`` entry is another outcome, whose y* is integrated out between its bounds. So is a missing one.
    Any further outcome is held at its drawn y*, which leaves the score valid, and only noisier. A value in ``joined``
    is left out together with its partner.
    """

    families: Sequence[Family]
    records: Sequence[Records]
    drawn: Tensor
    partners: Mapping[int, int]
    joined: Sequence[int]

    def __call__(self, normal: RowNormal) -> Likelihoods:
        pairs = [self._of_value(g, normal) for g in range(len(self.families))]
        return Likelihoods(*(torch.stack(parts, -1) for parts in zip(*pairs, strict=True)))

    def _alone(self, g: int, normal: RowNormal) -> Tensor:
        return self.families[g].log_likelihood(*normal.of(g), self.records[g])

    def _of_value(self, g: int, normal: RowNormal) -> tuple[Tensor, Tensor]:
        partner = self.partners.get(g)
        of_held = torch.zeros_like(normal.mean[..., 0])
        for h in (h for h in range(len(self.families)) if h not in (g, partner)):
            is_told = 1.0 - self.records[h].y.isnan().double()
            mean, sd = normal.of(h)
            of_held -= is_told * (sd.log() + (((self.drawn[..., h] - mean) / sd).square() + math.log(2 * math.pi)) / 2)
            normal = normal.given(h, self.drawn[..., h], is_told)
        if partner is None:
            return of_held + self._alone(g, normal), of_held
        if g in self.joined:
            return of_held + self._together(g, partner, normal), of_held
        return of_held + self._together(partner, g, normal), of_held + self._alone(partner, normal)

    def _together(self, first: int, second: int, normal: RowNormal) -> Tensor:
        """Of two records. The ``first`` is no count."""
        is_exact = [
            (self.records[g].lower == self.records[g].upper).expand_as(self.drawn[..., g])[0] for g in (first, second)
        ]
        of_first = self._alone(first, normal.given(second, self.drawn[..., second], is_exact[1].double()))
        is_told = is_exact[0] & ~is_exact[1]
        of_second = self._alone(second, normal.given(first, self.drawn[..., first], is_told.double()))
        is_known = ~(self.records[first].y.isnan() | self.records[second].y.isnan())
        rows = np.flatnonzero(host(is_known & ~is_exact[0] & ~is_exact[1]))
        if len(rows):
            own = RowNormal(normal.mean[:, rows], normal.covariance[:, rows])
            mean, sd = own.of(first)
            _, lower, upper = self.records[first].among(rows)
            shares = torch.special.ndtr(tensor(_NODES))[:, None, None]
            nodes = mean + sd * truncated_quantile(shares, (lower - mean) / sd, (upper - mean) / sd)
            mean, sd = torch.broadcast_tensors(*own.given(first, nodes).of(second))
            at_nodes = self.families[second].among(rows).log_likelihood(mean, sd, self.records[second].among(rows))
            of_second[:, rows] = (at_nodes + tensor(np.log(_WEIGHTS / _WEIGHTS.sum()))[:, None, None]).logsumexp(0)
        return of_first + of_second
