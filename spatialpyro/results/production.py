"""The results of a production function."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from spatialpyro.results.base import Results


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

    def predict(self) -> pd.Series:
        """The first stage's fit of log output."""
        return self._y - self.resids
