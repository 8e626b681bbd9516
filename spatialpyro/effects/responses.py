"""How the reduced form responds to unit shocks, at many parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from spatialpyro.effects.emulation import Emulated
from spatialpyro.effects.reduced_form import ReducedForm
from spatialpyro.linalg.multipliers import COLUMN_SUMS, DIRECT, ROW_SUMS, Multipliers, Shock
from spatialpyro.linalg.tensors import host, tensor


@dataclass(frozen=True)
class Censoring:
    """The limits (G,), and for each parameter value the errors' total covariance Σ + V."""

    low: np.ndarray
    high: np.ndarray
    covariances: np.ndarray


class _Latent(NamedTuple):
    """The mean and sd of y*, and the limits in those units, each (G, n)."""

    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def uncensored(self) -> np.ndarray:
        return stats.norm.cdf(self.high) - stats.norm.cdf(self.low)


class ProbingError(NamedTuple):
    """The probes' relative error in a mean diagonal, and in one row's."""

    of_averages: float
    of_one_row: float


class Responses:
    """Multipliers of unit shocks at each row of ``parameters``; with ``censoring``, on the observed expectation.

    ∂E[y_r]/∂x is the latent effect times the probability that y*_r lies within its limits. A shock spreads through
    the lenders too, and is reported for the sample's rows.
    """

    def __init__(
        self, form: ReducedForm, shocks: list[Shock], parameters: np.ndarray, censoring: Censoring | None = None
    ) -> None:
        self.form = form
        self.parameters = parameters
        self.censoring = censoring
        self.multipliers = Multipliers(form.wide, shocks)
        self.points = parameters[:, list(form.spillovers)]
        self.emulations: list[Emulated] = []

    def _emulated(self, function: Callable[[np.ndarray], np.ndarray], axes: tuple[int, ...]) -> Emulated:
        self.emulations.append(Emulated(function, self.points, axes))
        return self.emulations[-1]

    def _in_sample(self, values: np.ndarray) -> np.ndarray:
        return values if self.form.lenders is None else values[..., self.form.used]

    def _sums(self, point: np.ndarray, resign: int = 0) -> np.ndarray:
        return self._in_sample(self.multipliers(point, resign))

    @cached_property
    def _by_row(self) -> Emulated:
        return self._emulated(self._sums, (0, 3))

    @cached_property
    def _variances(self) -> Emulated:
        return self._emulated(lambda point: self._in_sample(self.multipliers.variances(point)), (1, 2, 3))

    def averages(self) -> np.ndarray:
        """(values, 2, shocks, G): the mean diagonal, and the mean row sum."""
        kinds = [DIRECT, ROW_SUMS]
        if self.censoring is None:
            return self._emulated(lambda point: self._sums(point)[kinds].mean(-1), (0,)).stacked()
        draws = range(len(self.points))
        return np.stack([(self._by_row[draw][kinds] * self._latent(draw).uncensored).mean(-1) for draw in draws])

    def by_row(self) -> Iterator[np.ndarray]:
        """For each parameter value, (3, shocks, G, n): direct, received and emitted effects."""
        for draw in range(len(self.points)):
            sums = self._by_row[draw].copy()
            if self.censoring is not None:
                share = self._latent(draw).uncensored
                sums[[DIRECT, ROW_SUMS]] *= share
                sums[COLUMN_SUMS] = self._weighted_column_sums(draw, share)
            sums[[ROW_SUMS, COLUMN_SUMS]] -= sums[DIRECT]
            yield sums

    def _weighted_column_sums(self, draw: int, share: np.ndarray) -> np.ndarray:
        """(shocks, G, n): the effects on all of the sample's rows, each weighted by its ``share``."""
        wide = self.form.wide
        sides = np.zeros((wide.equations, wide.rows, wide.equations))
        for outcome, weights in enumerate(share):
            sides[outcome, self.form.used, outcome] = weights
        reached = wide.solve_transposed(tensor(self.points[draw]), tensor(sides))
        sums = []
        for shock in self.multipliers.shocks:
            columns = reached[..., shock.equation].T
            for lag in shock.lags:
                columns = lag.apply(columns, transpose=True)
            sums.append(host(columns.T))
        return self._in_sample(np.stack(sums))

    def _latent(self, draw: int) -> _Latent:
        assert self.censoring is not None
        mean = host(self.form.solve(tensor(self.parameters[draw]))).T
        sd = np.sqrt(np.einsum("gabn,ab->gn", self._variances[draw], self.censoring.covariances[draw]))
        return _Latent(mean, sd, (self.censoring.low[:, None] - mean) / sd, (self.censoring.high[:, None] - mean) / sd)

    def expectation(self, draw: int) -> np.ndarray:
        """(G, n): the mean of the clipped outcome."""
        assert self.censoring is not None
        latent = self._latent(draw)
        low, high = np.nan_to_num([self.censoring.low, self.censoring.high], posinf=0, neginf=0)[..., None]
        inside = latent.mean * latent.uncensored + latent.sd * (
            stats.norm.pdf(latent.low) - stats.norm.pdf(latent.high)
        )
        return inside + low * stats.norm.cdf(latent.low) + high * stats.norm.sf(latent.high)

    def probing_error(self) -> ProbingError:
        """Measured from two sets of signs."""
        first, second = (self._sums(self.points.mean(0), resign)[DIRECT] for resign in (0, 1))
        scale = np.maximum(np.abs(first.mean(-1)).max(-1), 1e-300)[:, None]
        by_row = (np.sqrt(np.square(first - second).mean(-1) / 2) / scale).max()
        overall = (np.abs((first - second).mean(-1)) / scale).max()
        return ProbingError(float(max(overall, by_row / np.sqrt(first.shape[-1]))), float(by_row))
