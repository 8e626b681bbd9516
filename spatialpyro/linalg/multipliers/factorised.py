"""The diagonal, row sums and column sums of L⁻¹ (e_h ⊗ M): how a shock to one regressor spreads."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spatialpyro.linalg.filters.costs import factor_cost, solve_cost
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.multipliers.propagation import Carried, Propagation, Shock
from spatialpyro.linalg.traces.probes import Probes, make_probes, probe_count

DIRECT, ROW_SUMS, COLUMN_SUMS = range(3)  # the first axis of the multipliers


class Multipliers:
    """For each φ, an array (3, shocks, G, n) with the diagonals, the row sums and the column sums.

    φ holds the coefficients of the filter's links, and then those of the ``carried`` ones. ``probes`` sets
    their number in the place of the default.
    """

    def __init__(
        self, spatial: Filter, shocks: Sequence[Shock], carried: Sequence[Carried] = (), probes: int | None = None
    ) -> None:
        self._count = probes
        self.shocks = tuple(shocks)
        self._carried = dict(enumerate(carried, len(spatial.links)))
        links = [*spatial.links, *(entry.link for entry in carried)]
        # The shocks' matrices join the filter with coefficients of zero: they decide which periods are alike.
        used = {id(link.operator) for link in links}
        extra = {id(lag): Link(0, 0, lag) for shock in shocks for lag in shock.lags if id(lag) not in used}
        self.spatial = Filter([*links, *extra.values()], spatial.rows, spatial.equations)
        self._zeros = np.zeros(len(extra))
        # Without a lag of the outcome, a regressor's effect is just its own matrix.
        self._is_plain = not links and all(len(shock.lags) <= 1 for shock in shocks)
        self._is_local = self._is_plain or all(link.operator is None for link in self.spatial.links)
        self._factorised: tuple[bytes, list[tuple[Propagation, list[slice]]]] | None = None
        self._diagonals: tuple[tuple[bytes, int], dict[Shock, np.ndarray]] | None = None

    @cached_property
    def probes(self) -> list[Probes]:
        """For each different period. Where nothing spreads between rows, one column of ones is exact."""
        return [
            Probes(np.zeros(pencil.rows, dtype=int), np.ones(pencil.rows))
            if self._is_local
            else make_probes(pencil, self._count)
            for pencil, _ in self.spatial.pencils
        ]

    @property
    def is_exact(self) -> bool:
        """Whether the diagonals are free of probing error."""
        return self._is_local or all(probes.is_exact for probes in self.probes)

    @property
    def cost(self) -> float:
        """Of the multipliers at one φ."""
        if self._is_local:
            return 0.0
        routes = max(1, len({replace(shock, periods=0) for shock in self.shocks}))
        steps = 1 + max((shock.periods for shock in self.shocks), default=0)
        return sum(
            factor_cost(pencil) + routes * max(steps, 1) * probe_count(pencil, self._count) * solve_cost(pencil)
            for pencil, _ in self.spatial.pencils
        )

    def __call__(
        self, coefficients: np.ndarray, resign: int = 0, sizes: Sequence[np.ndarray | None] | None = None
    ) -> np.ndarray:
        """``sizes`` holds for each shock how large it is in each row; None is one everywhere."""
        spatial = self.spatial
        by_row = [np.ones(spatial.rows) if size is None else size for size in sizes or [None] * len(self.shocks)]
        result = np.zeros((3, len(self.shocks), spatial.equations, spatial.rows))
        diagonals = self._diagonals_at(coefficients, resign)
        result[COLUMN_SUMS] = self.column_sums(coefficients, np.ones((spatial.equations, spatial.rows)), sizes)
        for s, (shock, size) in enumerate(zip(self.shocks, by_row, strict=True)):
            result[DIRECT, s] = diagonals[shock] * size
        if self._is_plain:
            for s, (shock, size) in enumerate(zip(self.shocks, by_row, strict=True)):
                result[ROW_SUMS, s, shock.equation] = shock.lags[0].apply_host(size) if shock.lags else size
            return result
        ages = np.array([shock.periods for shock in self.shocks])
        for period, slices in self._periods(coefficients):
            columns = [np.column_stack([size[rows] for rows in slices]) for size in by_row]
            sides = np.concatenate(list(map(period.entering, self.shocks, columns)), axis=-1)
            for age, reached in period.responses(sides, set(ages.tolist())):
                by_shock = reached.reshape(spatial.equations, -1, len(self.shocks), len(slices))
                for t, rows in enumerate(slices):
                    result[ROW_SUMS, ages == age, :, rows] = by_shock[:, :, ages == age, t].transpose(2, 0, 1)
        return result

    def column_sums(
        self, coefficients: np.ndarray, weights: np.ndarray, sizes: Sequence[np.ndarray | None] | None = None
    ) -> np.ndarray:
        """(shocks, G, n): the effects of each row on all rows, which count with these (G, n) ``weights``."""
        equations = self.spatial.equations
        result = np.zeros((len(self.shocks), equations, self.spatial.rows))
        if self._is_plain:
            for s, shock in enumerate(self.shocks):
                own = weights[shock.equation]
                result[s, shock.equation] = shock.lags[0].apply_host(own, transpose=True) if shock.lags else own
        for period, slices in [] if self._is_plain else self._periods(coefficients):
            by_period = np.stack([weights[:, rows] for rows in slices], axis=-1)
            sides = np.einsum("gh,gnt->gnht", np.eye(equations), by_period).reshape(equations, period.pencil.rows, -1)
            for age, reached in period.responses(sides, {shock.periods for shock in self.shocks}, transpose=True):
                for s in (s for s, shock in enumerate(self.shocks) if shock.periods == age):
                    emitted = period.lagged(self.shocks[s].lags, reached[self.shocks[s].equation], transpose=True)
                    for rows, part in zip(slices, emitted.reshape(-1, equations, len(slices)).T, strict=True):
                        result[s, :, rows] = part
        for s, size in enumerate(sizes or []):
            if size is not None:
                result[s] *= size
        return result

    def _diagonals_at(self, coefficients: np.ndarray, resign: int) -> dict[Shock, np.ndarray]:
        """(G, n) for each distinct shock. Those of the last φ are kept."""
        label = (coefficients.tobytes(), resign)
        if self._diagonals is not None and self._diagonals[0] == label:
            return self._diagonals[1]
        found = {shock: np.zeros((self.spatial.equations, self.spatial.rows)) for shock in self.shocks}
        ages: dict[Shock, set[int]] = {}
        for shock in found:
            if self._is_plain:
                found[shock][shock.equation] = shock.lags[0].diagonal() if shock.lags else 1.0
            else:
                ages.setdefault(replace(shock, periods=0), set()).add(shock.periods)
        for period, slices, columns in self._probed(coefficients, resign) if ages else ():
            for shock, wanted in ages.items():
                for age, reached in period.responses(period.entering(shock, columns), wanted):
                    part = np.einsum("gnp,np->gn", reached, columns)
                    for rows in slices:
                        found[replace(shock, periods=age)][:, rows] += part
        self._diagonals = (label, found)
        return found

    def variances(self, coefficients: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """K of shape (G, shocks, shocks, n), such that Σ_ab K[g, a, b] Ω_ab is outcome g's reduced-form variance.

        The shocks have the covariance Ω in each row, times the (shocks, shocks, n) ``factors`` if there are any.
        """
        count = len(self.shocks)
        result = np.zeros((self.spatial.equations, count, count, self.spatial.rows))
        for period, slices, columns in self._probed(coefficients, 0):
            spread = np.stack([period.step(period.entering(shock, columns), ()) for shock in self.shocks])
            if factors is None:
                part = np.einsum("agnp,bgnp->gabn", spread, spread)
                for rows in slices:
                    result[..., rows] += part
                continue
            holds_one_row = np.count_nonzero(columns) == columns.shape[1]
            for a, b in itertools.combinations_with_replacement(range(count), 2):
                squares = spread[a] * spread[b] if holds_one_row else None
                for rows in slices if factors[a, b].any() else ():
                    if squares is not None:
                        part = squares @ (factors[a, b, rows] @ np.square(columns))
                    else:
                        weighted = period.entering(self.shocks[a], factors[a, b, rows, None] * columns)
                        part = np.einsum("gnp,gnp->gn", period.step(weighted, ()), spread[b])
                    result[:, a, b, rows] += part
                result[:, b, a] = result[:, a, b]
        return result

    def own_variances(self, coefficients: np.ndarray) -> np.ndarray:
        """The part of the `variances` that comes from each row's own shocks."""
        diagonals = np.stack([self._diagonals_at(coefficients, 0)[shock] for shock in self.shocks], 1)
        return diagonals[:, :, None] * diagonals[:, None]

    def emitted_variances(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What each row's shocks add to the `variances` of all rows, which count with these (G, n) ``weights``."""
        entered = [shock.equation for shock in self.shocks]
        result = np.zeros((len(weights), len(entered), len(entered), self.spatial.rows))
        for period, slices, columns in self._probed(coefficients, 0):
            for g, own in enumerate(weights):
                reached = period.step(period.entering(Shock(g), columns), (), transpose=True)[entered]
                for rows in slices:
                    weighted = period.step(period.entering(Shock(g), own[rows, None] * columns), (), transpose=True)
                    result[g, ..., rows] += np.einsum("anp,bnp->abn", weighted[entered], reached)
        return result

    def root(self, coefficients: np.ndarray) -> float:
        """The largest root of the process in any period."""
        return max(period.root() for period, _ in self._periods(coefficients))

    def release(self) -> None:
        """Free what is kept of the last φ."""
        self._factorised = None
        self._diagonals = None

    def _periods(self, coefficients: np.ndarray) -> list[tuple[Propagation, list[slice]]]:
        """Each different period, with the rows of those that are like it. Those of the last φ are kept."""
        if self._factorised is None or self._factorised[0] != coefficients.tobytes():
            padded = np.append(coefficients, self._zeros)
            ends = np.cumsum(self.spatial.period_sizes)
            periods = []
            for pencil, slices in self.spatial.pencils:
                number = int(np.searchsorted(ends, slices[0].start, side="right"))
                periods.append((Propagation(pencil, number, padded, self._carried), slices))
            self._factorised = (coefficients.tobytes(), periods)
        return self._factorised[1]

    def _probed(self, coefficients: np.ndarray, resign: int) -> Iterator[tuple[Propagation, list[slice], np.ndarray]]:
        """Each different period with its probes, a few at a time."""
        for (period, slices), probes in zip(self._periods(coefficients), self.probes, strict=True):
            signed = probes.resigned(resign) if resign else probes
            for columns in signed.chunks(period.pencil.size):
                yield period, slices, columns
