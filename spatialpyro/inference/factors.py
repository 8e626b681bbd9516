"""Common factors as the principal components of a panel's residuals (Bai 2009)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from spatialpyro.linalg.memory import require_memory

MOST_FOUND = 8  # by a search for the number of factors
_MOST_STEPS = 60  # a caller that needs more starts again from the last


class Cells(NamedTuple):
    """The period and the unit of each row, numbered from zero."""

    periods: np.ndarray
    units: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """(T, N)."""
        return int(self.periods.max()) + 1, int(self.units.max()) + 1

    @property
    def is_compact(self) -> bool:
        """Whether a table of all periods and units is not much larger than the rows."""
        periods, units = self.shape
        return periods * units <= 20 * len(self.periods)

    def table(self, values: np.ndarray) -> np.ndarray:
        """(T, N), with zeros in the gaps."""
        table = np.zeros(self.shape)
        table[self] = values
        return table


class Components(NamedTuple):
    """(T, r) ``factors`` with F′F = T I, and their (N, r) ``loadings``, the strongest first."""

    factors: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, count: int) -> Components:
        """The best approximation of this rank to a (T, N) table."""
        periods, units = table.shape
        gram = table @ table.T if periods <= units else table.T @ table
        vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][:, ::-1]
        factors = periods**0.5 * (vectors if periods <= units else np.linalg.qr(table @ vectors)[0])
        return cls(factors, table.T @ factors / periods)

    def common(self, cells: Cells) -> np.ndarray:
        """Λ_i′ f_t in each row."""
        return np.einsum("nr,nr->n", self.factors.take(cells.periods, 0), self.loadings.take(cells.units, 0))

    def signed(self) -> Components:
        """With the signs that make each factor's largest value positive."""
        largest = np.take_along_axis(self.factors, np.abs(self.factors).argmax(0)[None], 0)
        return Components(self.factors * np.sign(largest), self.loadings * np.sign(largest))


class Noise(NamedTuple):
    """The errors' autocorrelation, and each unit's standard deviation of their innovations."""

    memory: float
    sds: np.ndarray

    def components(self, table: np.ndarray, count: int) -> Components:
        """As `Components.of`, with loadings from the table in which such errors are white."""
        standard = table / self.sds
        directions = np.linalg.qr(Components.of(standard[1:] - self.memory * standard[:-1], count).loadings)[0]
        return Components.of(standard @ directions @ directions.T * self.sds, count)


def principal_components(
    residuals: np.ndarray,
    cells: Cells,
    count: int,
    within: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray | None = None,
    start: Components | None = None,
    noise: Noise | None = None,
) -> Components:
    """The weighted least-squares fit to what ``within``, which takes out additive effects, leaves of the residuals.

    In a balanced panel whose weights are constant within units that is one decomposition. Otherwise the gaps, and what
    a row's weight falls short of its unit's largest, are filled with the last fit until that settles (EM). Given the
    ``noise`` of the weighted residuals, the components allow for it.
    """
    periods, units = cells.shape
    require_memory(40 * periods * units, f"Factors of {units:,} units in {periods:,} periods", "Use fewer periods.")
    weights = np.ones(len(residuals)) if weights is None else weights
    largest = cells.table(weights).max(0)
    shares = weights / largest[cells.units]
    scale = np.sqrt(largest)

    table = np.zeros(cells.shape) if start is None else start.factors @ start.loadings.T
    for _ in range(_MOST_STEPS):
        before = table[cells]
        left = within(residuals - before)
        table[cells] += shares * left
        scaled = (Components.of if noise is None else noise.components)(table * scale, count)
        found = Components(scaled.factors, scaled.loadings / scale[:, None])
        table = found.factors @ found.loadings.T
        if weights @ np.square(table[cells] - before) <= 1e-5 * np.mean(weights * left**2):
            break
    return found.signed()
