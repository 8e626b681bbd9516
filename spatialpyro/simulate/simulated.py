"""A simulated data set with the model that generated it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.data.panel import Panel


@dataclass(frozen=True)
class Simulated:
    """Fit it with ``Model(data.formula, data.panel, data.weights, **data.options)``.

    Attributes:
        panel: The data.
        weights: One matrix, or a dict of them.
        formula: The true model's formula or formulas.
        options: The model's other arguments.
        truth: The true coefficients, labelled like the fit's ``params``.
    """

    panel: Panel
    weights: Any
    formula: Any
    options: dict[str, Any]
    truth: pd.Series


def grid_panel(units: int, periods: int, columns: dict[str, np.ndarray]) -> Panel:
    """A balanced panel with columns ``unit`` and ``time``, from columns sorted by period and then by unit."""
    keys = {"unit": np.tile(np.arange(units), periods), "time": np.repeat(np.arange(periods), units)}
    return Panel(pd.DataFrame({**keys, **columns}), "unit", "time")
