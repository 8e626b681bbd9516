"""The diagonal, row sums and column sums of L⁻¹ (e_h ⊗ M): how a shock to one regressor spreads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpyro.linalg.factor import Factor
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.probes import Probes, make_probes

DIRECT, ROW_SUMS, COLUMN_SUMS = range(3)  # the first axis of the multipliers


@dataclass(frozen=True)
class Shock:
    """A regressor that enters ``equation`` through the product M of ``lags``; none means the identity."""

    equation: int
    lags: tuple[Operator, ...] = ()


class Multipliers:
    """For each φ, an array (3, shocks, G, n) with the diagonals, the row sums and the column sums."""

    def __init__(self, spatial: Filter, shocks: Sequence[Shock]) -> None:
        self.shocks = tuple(shocks)
        # The shocks' matrices join the filter with coefficients of zero: they decide which periods are alike.
        used = {id(link.operator) for link in spatial.links}
        extra = {id(lag): Link(0, 0, lag) for shock in shocks for lag in shock.lags if id(lag) not in used}
        self.spatial = Filter([*spatial.links, *extra.values()], spatial.rows, spatial.equations)
        self._zeros = np.zeros(len(extra))
        # Without a lag of the outcome, a regressor's effect is just its own matrix.
        self._is_plain = not spatial.links and all(len(shock.lags) <= 1 for shock in shocks)
        self._is_local = self._is_plain or all(link.operator is None for link in self.spatial.links)

    @cached_property
    def probes(self) -> list[Probes]:
        """For each different period. Where nothing spreads between rows, one column of ones is exact."""
        return [
            Probes(np.zeros(pencil.rows, dtype=int), np.ones(pencil.rows)) if self._is_local else make_probes(pencil)
            for pencil, _ in self.spatial.pencils
        ]

    @property
    def is_exact(self) -> bool:
        """Whether the diagonals are free of probing error."""
        return self._is_local or all(probes.is_exact for probes in self.probes)

    def __call__(self, coefficients: np.ndarray, resign: int = 0) -> np.ndarray:
        equations = self.spatial.equations
        result = np.zeros((3, len(self.shocks), equations, self.spatial.rows))
        if self._is_plain:
            ones = np.ones(self.spatial.rows)
            for s, shock in enumerate(self.shocks):
                sums = [(lag.diagonal(), lag.apply_host(ones), lag.apply_host(ones, True)) for lag in shock.lags]
                result[:, s, shock.equation] = sums[0] if sums else 1.0
            return result
        for factor, probes, periods in self._factors(coefficients, resign):
            n = len(probes.colours)
            first = periods[0]
            part = np.zeros((3, len(self.shocks), equations, n))
            backward = factor.solve(np.kron(np.eye(equations), np.ones((n, 1))), transpose=True).reshape(
                equations, n, -1
            )
            for s, shock in enumerate(self.shocks):
                for columns in self._chunks(probes):
                    part[DIRECT, s] += np.einsum("gnp,np->gn", self._spread(factor, shock, columns, first), columns)
                part[ROW_SUMS, s] = self._spread(factor, shock, np.ones((n, 1)), first)[..., 0]
                emitted = backward[shock.equation]
                for lag in shock.lags:
                    emitted = lag.blocks[self._period(first)].apply_host(emitted, transpose=True)
                part[COLUMN_SUMS, s] = emitted.T
            for rows in periods:
                result[..., rows] = part
        return result

    def variances(self, coefficients: np.ndarray) -> np.ndarray:
        """K of shape (G, G, G, n), such that Σ_ab K[g, a, b] Ω_ab is outcome g's reduced-form variance."""
        equations = self.spatial.equations
        result = np.zeros((equations, equations, equations, self.spatial.rows))
        for factor, probes, periods in self._factors(coefficients, 0):
            for columns in self._chunks(probes):
                spread = np.stack([self._spread(factor, Shock(h), columns, periods[0]) for h in range(equations)])
                part = np.einsum("agnp,bgnp->gabn", spread, spread)
                for rows in periods:
                    result[..., rows] += part
        return result

    def _factors(self, coefficients: np.ndarray, resign: int) -> Iterator[tuple[Factor, Probes, list[slice]]]:
        padded = np.append(coefficients, self._zeros)
        for (pencil, periods), probes in zip(self.spatial.pencils, self.probes, strict=True):
            yield pencil.factor(padded), probes.resigned(resign) if resign else probes, periods

    def _chunks(self, probes: Probes) -> Iterator[np.ndarray]:
        return probes.chunks(len(probes.colours) * self.spatial.equations)

    def _period(self, rows: slice) -> int:
        return int(np.searchsorted(np.cumsum(self.spatial.period_sizes), rows.start, side="right"))

    def _spread(self, factor: Factor, shock: Shock, columns: np.ndarray, rows: slice) -> np.ndarray:
        """L⁻¹ (e_h ⊗ M columns), of shape (G, n, columns)."""
        for lag in reversed(shock.lags):
            columns = lag.blocks[self._period(rows)].apply_host(columns)
        sides = np.zeros((self.spatial.equations, *columns.shape))
        sides[shock.equation] = columns
        return factor.solve(sides.reshape(factor.size, -1)).reshape(sides.shape)
