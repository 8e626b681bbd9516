"""A simulated data set with the model that generated it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import Weights


@dataclass(frozen=True)
class Simulated:
    """Fit it with ``Model(data.formula, data.panel, data.weights, **data.options)``.

    Attributes:
        panel: The rows, with outcomes and regressors.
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


def require_room(entries: float) -> None:
    """Raise unless so many rows, or entries of a matrix, can be simulated."""
    require_memory(200 * entries, "This simulation", "Take fewer units or periods.")


def grid_panel(units: int, periods: int, columns: dict[str, np.ndarray]) -> Panel:
    """A balanced panel with columns ``unit`` and ``time``, from columns sorted by period and then by unit."""
    keys = {"unit": np.tile(np.arange(units), periods), "time": np.repeat(np.arange(periods), units)}
    return Panel(pd.DataFrame({**keys, **columns}), "unit", "time")


def spread(panel: Panel, weights: Sequence[Weights], coefficients: Sequence[float], values: np.ndarray) -> np.ndarray:
    """(I − Σ_j φ_j W_j)⁻¹ values, for values in the panel's order."""
    spatial = Filter([Link(0, 0, matrix.operator(panel)) for matrix in weights], panel.nobs)
    if not spatial.region.contains(tensor(coefficients)):
        raise OptionError(
            f"The spatial coefficients {list(coefficients)} are not stable. Their sizes must sum to less than 1."
        )
    return host(spatial.solve(tensor(coefficients), tensor(values)[:, None]))[:, 0]
