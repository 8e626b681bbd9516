"""The multipliers of a counterfactual's sources at many parameter values, by either of two routes.

Arrays have the draws first, and cover the sample's rows; a shock spreads through the boundary units too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spatialpyro.fitted.interpolation import Interpolated
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import TooCostly, one_matrix_basis
from spatialpyro.impacts.estimand import Counterfactual
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.multipliers.expansion import Expansion, through
from spatialpyro.linalg.multipliers.factorised import DIRECT, ROW_SUMS, Multipliers
from spatialpyro.linalg.multipliers.transfer import Transfer
from spatialpyro.linalg.tensors import host
from spatialpyro.linalg.traces.probes import Probes

_RELAY_PROBES = 24  # few, since every draw and every period has a factorisation of its own


class ProbingError(NamedTuple):
    """The relative error of so many probes in a mean diagonal, and in one row's."""

    probes: int
    of_averages: float
    of_one_row: float


def averaged(values: np.ndarray, groups: Any) -> np.ndarray:
    """The last axis times a sparse (n, groups) matrix of weights."""
    return (values.reshape(-1, values.shape[-1]) @ groups).reshape(*values.shape[:-1], -1)


class SpatialMultipliers(ABC):
    """One route."""

    def __init__(self, counterfactual: Counterfactual) -> None:
        self.counterfactual = counterfactual
        self.form = counterfactual.form
        self.interpolations: list[Interpolated] = []

    @abstractmethod
    def averages(self, groups: Any) -> np.ndarray:
        """(all draws, 2, sources, G, groups): the mean diagonals and row sums."""

    @abstractmethod
    def sums(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        """(draws, 3, sources, G, rows): the diagonals, row sums and column sums."""

    @abstractmethod
    def column_sums(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(draws, sources, G, n), where the rows that are reached count with these (draws, G, all rows) weights."""

    @abstractmethod
    def _diagonals(self, resign: int) -> np.ndarray:
        """(sources, G, n) at the mean of the draws, with one set of signs."""

    @abstractmethod
    def _probes(self) -> list[Probes]:
        """Those that leave an error."""

    def _in_sample(self, values: np.ndarray) -> np.ndarray:
        return values if self.form.boundary is None else values[..., self.form.used]

    def probing_error(self) -> ProbingError | None:
        """Measured from two sets of signs; None if the diagonals are exact."""
        if not self._probes():
            return None
        first = self._diagonals(0)
        gaps = first - self._diagonals(1)
        scale = np.maximum(np.abs(first).mean(-1).max(-1), 1e-300)[:, None]
        by_row = (np.sqrt(np.square(gaps).mean(-1) / 2) / scale).max()
        overall = max((np.abs(gaps.mean(-1)) / scale).max(), by_row / np.sqrt(first.shape[-1]))
        return ProbingError(max(probes.count for probes in self._probes()), float(overall), float(by_row))


def multipliers_of(counterfactual: Counterfactual, predictions: Predictions) -> SpatialMultipliers:
    """By functions of one matrix where that is possible and cheaper, and otherwise by factorisations."""
    if counterfactual.form.relays:
        return _ThroughRelays(counterfactual, predictions)
    general = _ByFactorisations(counterfactual, predictions)
    if general.needs_predictions:
        return general
    transfer = Transfer(counterfactual.form.wide, counterfactual.carried_links)
    ages = list(dict.fromkeys(source.shock.periods for source in counterfactual.sources))
    basis = one_matrix_basis(counterfactual.form.wide, transfer, general.points, ages, general.multipliers.cost)
    if basis is None:
        return general
    lags = [lag for source in counterfactual.sources for lag in source.shock.lags]
    return _ByOneMatrix(
        counterfactual, Expansion(basis, transfer, general.points, ages, lags, predictions.effort.device)
    )


class _ByOneMatrix(SpatialMultipliers):
    """Each source's sums are found once for each of the expansion's functions."""

    def __init__(self, counterfactual: Counterfactual, expansion: Expansion) -> None:
        super().__init__(counterfactual)
        self.expansion = expansion
        ones = np.ones(self.form.wide.rows)
        self._sizes = [ones if size is None else size.values for _, size in counterfactual.sources]
        self._shocks = [source.shock for source in counterfactual.sources]
        self._coefficients = [expansion.of_shock(shock) for shock in self._shocks]

    def _for_sources(self, make: Callable[[Any, np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """(r, n) arrays from each source's lags and size. Sources that share both share the array."""
        made: dict[Any, np.ndarray] = {}
        for shock, size in zip(self._shocks, self._sizes, strict=True):
            if (shock.lags, id(size)) not in made:
                made[shock.lags, id(size)] = self._in_sample(make(shock.lags, size))
        return [made[shock.lags, id(size)] for shock, size in zip(self._shocks, self._sizes, strict=True)]

    def _direct(self, resign: int = 0) -> list[np.ndarray]:
        return self._for_sources(lambda lags, size: self.expansion.diagonals(lags, resign) * size)

    @cached_property
    def _direct_and_received(self) -> list[list[np.ndarray]]:
        return [self._direct(), self._for_sources(lambda lags, size: self.expansion.applied(through(lags, size)))]

    @cached_property
    def _emitted(self) -> list[np.ndarray]:
        reached = self.expansion.applied(np.ones(self.form.wide.rows), transpose=True)
        return self._for_sources(lambda lags, size: through(lags, reached, transpose=True) * size)

    def _combined(self, draws: Any, kinds: list[list[np.ndarray]]) -> np.ndarray:
        coefficients = [values[draws] for values in self._coefficients]
        count, equations, _ = coefficients[0].shape
        found = np.empty((count, len(kinds), len(coefficients), equations, kinds[0][0].shape[-1]))
        for k, by_source in enumerate(kinds):
            for s, (left, right) in enumerate(zip(coefficients, by_source, strict=True)):
                found[:, k, s] = np.tensordot(left, right, 1)
        return found

    def averages(self, groups: Any) -> np.ndarray:
        means = [[averaged(values, groups) for values in kind] for kind in self._direct_and_received]
        return self._combined(slice(None), means)

    def sums(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        kinds = [*self._direct_and_received, self._emitted]
        return self._combined(draws, [[values[:, rows] for values in kind] for kind in kinds])

    def column_sums(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        by_source = []
        for shock, size, coefficients in zip(self._shocks, self._sizes, self._coefficients, strict=True):
            apart = coefficients[draws].reshape(-1, 1, 1, coefficients.shape[-1])  # each draw's outcomes, one by one
            reached = self.expansion.solve(apart, weights.reshape(len(apart), 1, -1), transpose=True)
            by_source.append(through(shock.lags, reached.reshape(weights.shape), transpose=True) * size)
        return self._in_sample(np.stack(by_source, 1))

    def _diagonals(self, resign: int) -> np.ndarray:
        pairs = zip(self._coefficients, self._direct(resign), strict=True)
        return np.stack([coefficients.mean(0) @ diagonals for coefficients, diagonals in pairs])

    def _probes(self) -> list[Probes]:
        return [probes for probes in self.expansion.probes if not probes.is_exact]


class _ByFactorisations(SpatialMultipliers):
    """Each parameter value has a factorisation of its own, unless a checked polynomial can stand in for most."""

    def __init__(self, counterfactual: Counterfactual, predictions: Predictions) -> None:
        super().__init__(counterfactual)
        self.predictions = predictions
        shocks = [source.shock for source in counterfactual.sources]
        self.multipliers = Multipliers(self.form.wide, shocks, counterfactual.carried_links)
        self.needs_predictions = any(source.size and source.size.lag for source in counterfactual.sources)
        parameters = predictions.parameters
        self.points = parameters if self.needs_predictions else parameters[:, counterfactual.spillovers]

    def _interpolated(self, function: Callable[[np.ndarray], np.ndarray], axes: tuple[int, ...]) -> Interpolated:
        affordable = self.predictions.effort.affordable(self.multipliers.cost)
        self.interpolations.append(Interpolated(function, self.points, axes, affordable))
        return self.interpolations[-1]

    def _coefficients(self, point: np.ndarray) -> np.ndarray:
        return point[self.counterfactual.spillovers] if self.needs_predictions else point

    def _sizes(self, point: np.ndarray) -> list[np.ndarray | None]:
        outcomes = np.zeros((self.form.wide.equations, self.form.wide.rows))
        if self.needs_predictions:
            if self.form.boundary is not None:
                outcomes += host(self.form.boundary.y).T
            outcomes[:, self.form.used] = self.predictions.mean_at(point[None], self.counterfactual.baseline)[0]
        sizes: list[np.ndarray | None] = []
        for _, size in self.counterfactual.sources:
            if size is None:
                sizes.append(None)
            elif size.lag is None or size.lag.operator is None:
                sizes.append(size.values)
            else:
                sizes.append(size.values * size.lag.operator.apply_host(outcomes[size.lag.source]))
        return sizes

    def _sums(self, point: np.ndarray, resign: int = 0) -> np.ndarray:
        return self._in_sample(self.multipliers(self._coefficients(point), resign, self._sizes(point)))

    @cached_property
    def _by_row(self) -> Interpolated:
        return self._interpolated(self._sums, (0, 3))

    def averages(self, groups: Any) -> np.ndarray:
        interpolated = self._interpolated(lambda point: averaged(self._sums(point)[[DIRECT, ROW_SUMS]], groups), (0,))
        found = interpolated.at(np.arange(len(self.points)))
        self.multipliers.release()
        return found

    def sums(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        found = self._by_row.at(draws)[..., rows]
        if draws[-1] == len(self.points) - 1:
            self.multipliers.release()
        return found

    def column_sums(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        found = [
            self.multipliers.column_sums(self._coefficients(point), own, self._sizes(point))
            for point, own in zip(self.points[draws], weights, strict=True)
        ]
        self.multipliers.release()
        return self._in_sample(np.stack(found))

    def _diagonals(self, resign: int) -> np.ndarray:
        diagonals = self._sums(self.points.mean(0), resign)[DIRECT]
        self.multipliers.release()
        return diagonals

    def _probes(self) -> list[Probes]:
        return [] if self.multipliers.is_exact else self.multipliers.probes


class _ThroughRelays(_ByFactorisations):
    """Each relay is one more link, from y* times the slope of its record. That differs by row and by draw."""

    def __init__(self, counterfactual: Counterfactual, predictions: Predictions) -> None:
        super().__init__(counterfactual, predictions)
        self.needs_predictions = True
        self.points = predictions.parameters
        self._positions = [*self.form.spillovers, *(relay.position for relay in self.form.relays)]
        self._link(0)

    def _slopes(self, draw: int) -> dict[int, np.ndarray]:
        """By outcome. For a switch they are secants."""
        baseline = self.counterfactual.baseline
        after = self.predictions.measured(np.array([draw]))
        before = after if baseline is None else self.predictions.measured(np.array([draw]), baseline)
        slopes = {}
        for g in {relay.link.source for relay in self.form.relays}:
            moved = (after.latent_mean - before.latent_mean)[:, g]
            start, slope, _ = before.record(g)
            is_clear = np.abs(moved) > 1e-6 * before.sds[-1, :, g]
            slopes[g] = np.divide(after.record(g).expectation - start, moved, out=slope, where=is_clear)[0]
        return slopes

    def _link(self, draw: int) -> None:
        """Make ``multipliers`` those of one draw. The probes depend on the links' pattern alone, and are kept."""
        wide = self.form.wide
        slopes = self._slopes(draw)
        links = [
            replace(link, operator=link.operator.scaled(np.ones(wide.rows), self.form.widened(slopes[link.source])))
            for _, link, _ in self.form.relays
            if link.operator is not None
        ]
        former = self.multipliers
        self.multipliers = Multipliers(
            Filter([*wide.links, *links], wide.rows, wide.equations), former.shocks, (), _RELAY_PROBES
        )
        if len(former.spatial.links) > len(wide.links) and len(former.probes) == len(self.multipliers.spatial.pencils):
            self.multipliers.probes = former.probes

    def _coefficients(self, point: np.ndarray) -> np.ndarray:
        return point[self._positions]

    def sums(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        affordable = self.predictions.effort.affordable(self.multipliers.cost)
        if len(self.points) > affordable:
            raise TooCostly(int(affordable))
        found = []
        for draw in draws.tolist():
            self._link(draw)
            found.append(self._sums(self.points[draw])[..., rows])
        return np.stack(found)

    def column_sums(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        found = []
        for k, draw in enumerate(draws.tolist()):
            self._link(draw)
            found.append(super().column_sums(draws[k : k + 1], weights[k : k + 1]))
        return np.concatenate(found)
