"""Groups of the sample's rows, over which effects are averaged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.errors import DataError, OptionError, some, suggestion
from spatialpyro.tables.ids import id_positions, one_spelling
from spatialpyro.tables.panel import Panel


@dataclass(frozen=True)
class RowGroups:
    """The number of each row's group among the ``labels``."""

    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def whole(cls, rows: int) -> RowGroups:
        """One group of all rows."""
        return cls(np.zeros(rows, dtype=int), pd.Index(["all"]))

    @classmethod
    def of(cls, by: str | pd.Series, table: Panel, rows: pd.Index) -> RowGroups:
        """From a column of the table, or a Series that is indexed like the ``rows`` or by unit."""
        if isinstance(by, str):
            if by not in table.frame.columns:
                raise OptionError(
                    f"The fit has no column {by!r}, and a saved fit keeps only those of its model. Pass by= a Series "
                    f"indexed by unit, or like panel.index. {suggestion(by, table.frame.columns)}"
                )
            by = table.frame[by].set_axis(table.index)
        if (
            not isinstance(by, pd.Series)
            or not by.index.is_unique
            or list(by.index.names) not in (list(rows.names), [table.unit])
        ):
            raise OptionError(
                f"by= takes a column's name, or a Series with one value for each {some(rows.names)} or {table.unit!r}, "
                "in an index of those names."
            )
        positions = id_positions(by.index, rows if by.index.nlevels == rows.nlevels else rows.get_level_values(0))
        values = one_spelling(by).reset_index(drop=True).reindex(positions)
        if values.isna().any():
            raise DataError(f"Rows {some(rows[values.isna().to_numpy()])} have no group. Give each row one.")
        codes, labels = pd.factorize(values, sort=True)
        return cls(codes, pd.Index(list(labels), name=by.name or "group"))

    @property
    def averaging(self) -> Any:
        """The sparse (n, groups) matrix that takes each group's mean."""
        weights = 1 / np.bincount(self.codes)[self.codes]
        return sp.csr_array((weights, (np.arange(len(self.codes)), self.codes)))
