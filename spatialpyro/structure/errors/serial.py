"""Errors that persist: a stationary autoregression of the first order within each unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import host, indices
from spatialpyro.structure.errors.base import ErrorStructure


@dataclass(frozen=True)
class History:
    """Each row's neighbours in time among its unit's rows.

    Attributes:
        units: Each row's unit, numbered from zero.
        times: Its period, as a whole number. The rows are in the order of time.
        previous: The row before. A unit's first row has itself.
        following: The row after. A unit's last row has itself.
        gaps: The periods since the row before, and zero in a first row.
    """

    units: np.ndarray
    times: np.ndarray
    previous: Tensor
    following: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, units: np.ndarray, times: np.ndarray) -> History:
        """For rows with these numbers of their units and of their periods."""
        order = np.lexsort([times, units])
        is_linked = units[order[1:]] == units[order[:-1]]
        earlier = order[:-1][is_linked]
        later = order[1:][is_linked]
        previous = np.arange(len(units))
        following = previous.copy()
        previous[later] = earlier
        following[earlier] = later
        return cls(units, times, indices(previous), indices(following), indices(times - times[previous]))

    @cached_property
    def longest(self) -> int:
        """The most rows that a unit has."""
        return int(np.bincount(self.units).max())

    @property
    def period_sizes(self) -> np.ndarray:
        """The number of rows in each period."""
        return np.unique(self.times, return_counts=True)[1]

    def of_next_row(self, values: Tensor) -> Tensor:
        """In each row, the (..., n, G) values of the row after it; zero if there is none."""
        has_next = self.following != torch.arange(len(self.following), device=self.following.device)
        return values.index_select(-2, self.following) * has_next[:, None]


class Autoregression(ErrorStructure):
    """Errors of variance one, with the correlation ρ^k over k periods. ``rho`` has the shape (..., G).

    C gives (x_t − ρ^k x_{t−k})/√(1 − ρ^2k), and leaves a unit's first row as it is (Baltagi and Wu 1999).

    Attributes:
        own: (..., n, G): what C multiplies the row's own error by.
        lag: What it takes away of the error before.
    """

    periods = 1

    def __init__(self, history: History, rho: Tensor) -> None:
        self.history = history
        self._is_valid = (rho.abs() < 1).all(-1)
        rho = torch.where(self._is_valid[..., None], rho, 0.0)
        gaps = history.gaps[:, None]
        self._carried = rho[..., None, :] ** gaps.clamp(min=1) * (gaps > 0)
        self.own = (1 - self._carried.square()).rsqrt()
        self.lag = self._carried * self.own

    def whiten(self, x: Tensor, transpose: bool = False) -> Tensor:
        if transpose:
            return self.own * x - self.history.of_next_row(self.lag * x)
        return self.own * x - self.lag * x.index_select(-2, self.history.previous)

    def colour(self, x: Tensor, transpose: bool = False) -> Tensor:
        """By a recursion that doubles its reach in each round."""
        history = self.history
        total = x / self.own
        factors = history.of_next_row(self.lag) / self.own if transpose else self._carried
        sources = history.following if transpose else history.previous
        for _ in range((history.longest - 1).bit_length()):
            total = total + factors * total.index_select(-2, sources)
            factors = factors * factors.index_select(-2, sources)
            sources = sources[sources]
        return total

    def logdet(self) -> Tensor:
        return torch.where(self._is_valid, self.own.log().sum((-2, -1)), -torch.inf)

    def to_sparse(self) -> Any:
        previous = sp.eye_array(len(self.own), format="csr")[host(self.history.previous)]
        pairs = zip(host(self.own.T), host(self.lag.T), strict=True)
        blocks = [sp.diags_array(own) - sp.diags_array(lag) @ previous for own, lag in pairs]
        return sp.csr_array(sp.block_diag(blocks, format="csr"))

    def correlation_factors(self) -> Tensor:
        """(..., n, G, G): the share of their innovations' covariance that two equations' errors have in each row."""
        carried = self._carried[..., :, None] * self._carried[..., None, :]
        fresh = 1 / (self.own[..., :, None] * self.own[..., None, :])
        factors = fresh
        for _ in range(self.history.longest - 1):
            factors = fresh + carried * factors.index_select(-3, self.history.previous)
        return factors
