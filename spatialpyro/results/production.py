"""The results of a production function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialpyro.results.base import Results
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProductionResults(Results):
    """What `LevinsohnPetrin.fit` returns. ``diagnostics()`` tests constant returns to scale.

    Attributes:
        productivity: Log output less the inputs' contribution, by unit and period. It joins onto the table with
            ``frame.join(fit.productivity, on=[unit, time])``.
        resids: The first stage's residuals η.
        without_consecutive: The firms never seen in two consecutive periods. They serve the first stage only.
    """

    productivity: pd.Series
    resids: pd.Series
    without_consecutive: pd.Index
    _y: pd.Series

    _KIND = "production"

    def predict(self) -> pd.Series:
        """The first stage's fit of log output.

        Returns:
            A Series by row.
        """
        return self._y - self.resids

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        archive.put_rows("residuals", self.resids)
        archive.root.put("productivity", self.productivity.to_numpy(), "row")
        archive.root.put("y", self._y.to_numpy(), "row")
        archive.put_labels("without_consecutive", self.without_consecutive)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        return super()._fields(archive) | {
            "resids": archive.series("residuals", "row", "residual"),
            "productivity": archive.series("productivity", "row", "productivity"),
            "without_consecutive": archive.labels("without_consecutive"),
            "_y": archive.series("y", "row"),
        }
