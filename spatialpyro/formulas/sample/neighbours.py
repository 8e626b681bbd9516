"""A model's weights among chosen rows of a panel."""

from __future__ import annotations

import keyword
from collections.abc import Mapping

import numpy as np

from spatialpyro.errors import WeightsError
from spatialpyro.formulas.syntax.functions import FUNCTIONS
from spatialpyro.formulas.syntax.parser import TIME_LAG
from spatialpyro.linalg.operators.base import Block, Operator, PeriodOperator
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.core import Weights
from spatialpyro.weights.geography import as_weights

WeightsArgument = Weights | Mapping[str, Weights] | None


def named_weights(weights: WeightsArgument) -> dict[str, Weights]:
    """The weights by the names under which formulas call them."""
    named = dict(weights) if isinstance(weights, Mapping) else {} if weights is None else {"W": weights}
    reserved = [TIME_LAG, *FUNCTIONS]
    named = {name: as_weights(matrix, name) for name, matrix in named.items()}
    for name in named:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or name in reserved:
            raise WeightsError(f"{name!r} cannot name weights in a formula. Use a free identifier such as 'W1'.")
    return named


class Neighbours:
    """Restricts weights to rows, which are positions in the panel's frame, and normalises them.

    The same rows give the same operator, so its eigenvalues and traces are shared. A matrix takes its scale from
    ``scales``, or else leaves there that of the first rows for which it is asked.
    """

    def __init__(self, panel: Panel, weights: Mapping[str, Weights], scales: dict[str, float]) -> None:
        for name, matrix in weights.items():
            matrix._check_covers(panel, name)
        self.panel = panel
        self.weights = weights
        self._scales = scales
        self._link_sums = {name: matrix._link_sums(panel) for name, matrix in weights.items()}
        self._blocks: dict[tuple[str, bytes], list[Block]] = {}
        self._operators: dict[tuple[str, bytes, bytes], Operator] = {}

    def _raw(self, name: str, rows: np.ndarray) -> list[Block]:
        label = (name, rows.tobytes())
        if label not in self._blocks:
            self._blocks[label] = self.weights[name]._restricted(self.panel, rows)
        return self._blocks[label]

    def operator(self, name: str, rows: np.ndarray, known: np.ndarray | None = None) -> Operator:
        """The normalised matrix among ``rows``; with the mask ``known``, only those of them enter the lags."""
        is_known = np.ones(len(rows), dtype=bool) if known is None else known[rows]
        label = (name, rows.tobytes(), is_known.tobytes())
        if label not in self._operators:
            blocks = self._raw(name, rows)
            if not is_known.all():
                masks = np.split(is_known.astype(int), np.cumsum([block.n for block in blocks])[:-1])
                from_known = np.array([[False, True], [False, True]])
                blocks = [block.between(mask, from_known) for block, mask in zip(blocks, masks, strict=True)]
            if name not in self._scales:
                self._scales[name] = self.weights[name]._scale(blocks)
            self._operators[label] = self.weights[name]._normalized(blocks, self._scales[name])
        return self._operators[label]

    def islands(self, name: str) -> np.ndarray:
        """A mask of the rows to which the weights give no neighbour at all."""
        return self._link_sums[name] == 0

    def known_share(self, name: str, known: np.ndarray) -> np.ndarray:
        """For each row in the mask ``known``, the share of its weight that falls on such rows; one for an island."""
        shares = np.ones(self.panel.nobs)
        rows = np.flatnonzero(known & self.in_periods_of(~self.islands(name)))
        if len(rows):
            totals = self._link_sums[name][rows]
            reached = PeriodOperator(self._raw(name, rows)).absolute_sums()
            shares[rows] = np.divide(reached, totals, out=np.ones(len(rows)), where=totals > 0)
        return shares

    def stranded(self, name: str, known: np.ndarray) -> np.ndarray:
        """A mask of the ``known`` rows that have neighbours, none of them known."""
        return self.known_share(name, known) == 0

    def in_periods_of(self, chosen: np.ndarray) -> np.ndarray:
        """A mask of all rows in the periods of the ``chosen`` ones, which are given as positions or as a mask."""
        periods = self.panel._period_codes
        return (np.bincount(periods[chosen], minlength=periods[-1] + 1) > 0)[periods]
