"""Settling the rows on which a model is estimated, and saying what became of the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, OptionError, WeightsError, some, warn
from spatialpyro.formulas.sample.evaluate import Lack
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.tables.ids import id_text
from spatialpyro.tables.panel import Panel

Subset: TypeAlias = str | pd.Series | np.ndarray | Sequence[bool] | None
_PASS_NEIGHBOURS = (
    "A prediction depends on the row's neighbours and on its earlier periods: pass the sample's rows in the same table "
    "as the new ones."
)


class Sample:
    """The rows that are still in, as the mask ``kept``, and how many were dropped for each cause."""

    def __init__(self, neighbours: Neighbours, is_for_prediction: bool = False) -> None:
        self.is_for_prediction = is_for_prediction
        self.neighbours = neighbours
        self.panel = neighbours.panel
        self.kept = np.ones(self.panel.nobs, dtype=bool)
        self.dropped: dict[str, int] = {}
        self._is_surprising = False

    @property
    def rows(self) -> np.ndarray:
        """Positions in the panel's frame."""
        return np.flatnonzero(self.kept)

    def drop(self, lack: Lack) -> None:
        """Drop rows. Each counts under the first cause that applies to it."""
        count = int((lack.rows & self.kept).sum())
        if count:
            self.dropped[lack.cause] = self.dropped.get(lack.cause, 0) + count
            self.kept = self.kept & ~lack.rows
            self._is_surprising |= not lack.is_expected
        if not self.kept.any():
            cure = _PASS_NEIGHBOURS if self.is_for_prediction else "Check those columns and the formula."
            raise DataError(f"No rows are left. {self._account()} {cure}")

    def _account(self) -> str:
        causes = "; ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        return f"Dropped {sum(self.dropped.values()):,} of {self.panel.nobs:,} rows: {causes}."

    def _lonely(self, name: str, among_sample: bool) -> np.ndarray:
        """A mask of the sample's rows whose lag is zero."""
        lonely = self.neighbours.islands(name)
        if among_sample:
            lonely = lonely | self.neighbours.stranded(name, self.kept)
        return lonely & self.kept

    def drop_islands(self, among_sample: bool) -> None:
        """Apply ``islands="drop"``. If only the sample enters the lags, dropping one island can make another."""
        dropping = [name for name, matrix in self.neighbours.weights.items() if matrix.islands == "drop"]
        while True:
            lonely = {name: self._lonely(name, among_sample) for name in dropping}
            if not any(rows.any() for rows in lonely.values()):
                return
            for name, rows in lonely.items():
                self.drop(Lack(rows, f"without neighbours in {name}"))

    def notes(self, among_sample: bool) -> list[str]:
        """Report the dropped rows, the islands, and the units that only the weights have."""
        notes = []
        if self.dropped:
            notes.append(warn(self._account()) if self._is_surprising else self._account())
        for name, matrix in self.neighbours.weights.items():
            notes += self._island_notes(name, np.flatnonzero(self._lonely(name, among_sample)))
            if unused := len(matrix.ids) - len(self.panel.units):
                then = "" if matrix.normalize is None else ", and the rest renormalised"
                cure = f" {_PASS_NEIGHBOURS}" if self.is_for_prediction else ""
                notes.append(
                    warn(f"{unused:,} units of {name} are not in the data. Their links are dropped{then}.{cure}")
                )
        return notes

    def _island_notes(self, name: str, lonely: np.ndarray) -> list[str]:
        if len(lonely) == self.kept.sum():
            cure = _PASS_NEIGHBOURS if self.is_for_prediction else "Check the links, or raise the cutoff."
            raise WeightsError(f"Weights {name} link no two rows of the sample. {cure}")
        if not len(lonely):
            return []
        matrix = self.neighbours.weights[name]
        labels = self.panel.index[lonely]
        if matrix.periods is None:
            labels = labels.get_level_values(0).unique()
        reported = set(map(id_text, matrix._lonely))
        matrix._report_islands([label for label in labels if id_text(label) not in reported], f"The sample and {name}")
        return [f"{len(lonely):,} rows have no neighbours in {name}, and a lag of zero."]


def subset_mask(subset: Subset, panel: Panel) -> np.ndarray:
    """The rows of the panel's frame that a model's ``subset`` chooses."""
    chosen = _queried(subset, panel) if isinstance(subset, str) else _aligned(subset, panel)
    if chosen.isna().any():
        raise DataError(f"subset is missing for {some(panel.index[chosen.isna()])}. Make it True or False there.")
    if not pd.api.types.is_bool_dtype(chosen.infer_objects()):
        raise OptionError(f"subset must be True or False in each row, not {some(chosen, 3)}. Write a comparison.")
    return chosen.to_numpy(dtype=bool)


def _queried(query: str, panel: Panel) -> pd.Series:
    try:
        chosen = panel.frame.eval(query, engine="python", local_dict={}, global_dict={})
    except Exception as error:
        raise OptionError(f"Cannot evaluate subset={query!r}: {error}. Write it as for DataFrame.query.") from error
    if not isinstance(chosen, pd.Series):
        raise OptionError(f"subset={query!r} must give one value per row, as 'year > 2000' does.")
    return chosen


def _aligned(mask: Any, panel: Panel) -> pd.Series:
    """A Panel sorts its rows, so a mask is matched by its index, and refused where that could mean two things."""
    cure = (
        "Pass a query such as 'year > 2000', a comparison of the table's columns, or a Series indexed like panel.index."
    )
    is_labelled = isinstance(mask, pd.Series) and mask.index.is_unique
    if is_labelled and list(mask.index.names) == list(panel.index.names):
        return mask.reindex(panel.index).reset_index(drop=True)
    if np.ndim(mask) != 1 or len(mask) != panel.nobs:
        raise OptionError(f"subset must have one value for each of the panel's {panel.nobs:,} rows. {cure}")

    as_sorted = pd.Series(mask).reset_index(drop=True)
    as_passed = as_sorted.take(panel._source_positions).reset_index(drop=True)
    if isinstance(mask, pd.Series):
        if mask.index.is_(panel.frame.index):
            return as_sorted
        if mask.index.is_(panel._source_index):
            return as_passed
        if not mask.index.equals(panel.frame.index):
            if not is_labelled or not panel._source_index.isin(mask.index).all():
                raise OptionError(f"The index of subset is neither that of your table nor that of panel.frame. {cure}")
            return mask.reindex(panel._source_index).take(panel._source_positions).reset_index(drop=True)
    if not as_sorted.equals(as_passed):
        raise OptionError(f"The Panel sorted your table, so this subset could follow either order. {cure}")
    return as_sorted
