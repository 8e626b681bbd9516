"""Settling which rows a model uses, and the weights among them."""

from __future__ import annotations

import keyword
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from spatialpyro.data.panel import Panel
from spatialpyro.errors import DataError, WeightsError, warn
from spatialpyro.linalg.operators import Operator, PeriodOperator
from spatialpyro.weights.core import Weights

WeightsArgument = Weights | Mapping[str, Weights] | None


def named_weights(weights: WeightsArgument, reserved: Iterable[str]) -> dict[str, Weights]:
    """The weights by the names under which formulas call them."""
    named = dict(weights) if isinstance(weights, Mapping) else {} if weights is None else {"W": weights}
    for name, matrix in named.items():
        if not isinstance(matrix, Weights):
            raise WeightsError(
                f"Weights {name!r} are a {type(matrix).__name__}, which has no ids to match to the data. "
                "Wrap them with a builder of spp.weights, such as from_matrix(matrix, ids)."
            )
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or name in reserved:
            raise WeightsError(f"{name!r} cannot name weights in a formula. Use a free identifier such as 'W1'.")
    return named


@dataclass
class Sample:
    """The rows that are still in, and how many were dropped for each cause."""

    panel: Panel
    kept: np.ndarray
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> np.ndarray:
        """Positions in the panel's frame."""
        return np.flatnonzero(self.kept)

    def drop(self, unusable: np.ndarray, cause: str) -> None:
        """Drop rows. Each counts under the first cause that applies to it."""
        count = int((unusable & self.kept).sum())
        if count:
            self.dropped[cause] = self.dropped.get(cause, 0) + count
            self.kept = self.kept & ~unusable
        if not self.kept.any():
            raise DataError(f"No rows are left. {self.account()} Check those columns and the formula.")

    def account(self) -> str:
        """The dropped rows by cause, as a sentence."""
        causes = "; ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        return f"Dropped {sum(self.dropped.values()):,} of {self.panel.nobs:,} rows: {causes}."

    def align(self, weights: Mapping[str, Weights]) -> dict[str, Operator]:
        """Apply the island policies, then restrict each matrix to the sample and normalise it."""
        for name, matrix in weights.items():
            matrix._check_covers(self.panel, name)
        while True:
            rows = self.rows
            blocks = {name: matrix._restricted(self.panel, rows) for name, matrix in weights.items()}
            lonely = {name: rows[PeriodOperator(blocks[name]).absolute_sums() == 0] for name in weights}
            for name, matrix in weights.items():
                if matrix.islands == "drop":
                    self.drop(np.isin(np.arange(self.panel.nobs), lonely[name]), f"without neighbours in {name}")
            if len(rows) == self.kept.sum():
                break
        for name, matrix in weights.items():
            self._describe(name, matrix, lonely[name])
        return {name: matrix._normalized(blocks[name]) for name, matrix in weights.items()}

    def _describe(self, name: str, matrix: Weights, lonely: np.ndarray) -> None:
        if len(lonely) == self.kept.sum():
            raise WeightsError(f"Weights {name} link no two rows of the sample. Check the links, or raise the cutoff.")
        if len(lonely):
            by_unit = matrix.periods is None or self.panel.periods is None
            labels = self.panel.units[self.panel._unit_codes[lonely]].unique() if by_unit else self.panel.index[lonely]
            matrix._report_islands([label for label in labels if label not in matrix._lonely], f"The sample and {name}")
            self.notes.append(f"{len(lonely):,} rows have no neighbours in {name}, and a lag of zero.")
        unused = len(matrix.ids) - len(self.panel.units)
        if unused:
            then = "" if matrix.normalize is None else ", and the rest renormalised"
            self.notes.append(warn(f"{unused:,} units of {name} are not in the data. Their links are dropped{then}."))
