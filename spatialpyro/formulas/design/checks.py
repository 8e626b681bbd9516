"""Checks on a Design that several models share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import DataError, IdentificationError, WeightsError, some
from spatialpyro.formulas.design.design import Design
from spatialpyro.linalg.rank import TOLERANCE, dependencies
from spatialpyro.linalg.tensors import host


def require_full_rank(x: Tensor, names: Sequence[str], where: str = "", tolerance: float = TOLERANCE) -> None:
    """Raise if columns are collinear, and name them."""
    if len(x) <= x.shape[1]:
        raise IdentificationError(f"{len(x)} rows are too few for {x.shape[1]} terms{where}. Use fewer terms.")
    found = [
        f"{names[j]} is a combination of {some(names[i] for i in parts)}" if parts else f"{names[j]} is zero throughout"
        for j, parts in dependencies(x, tolerance=tolerance).items()
    ]
    if found:
        raise IdentificationError(
            f"Collinear terms{where}: {'; '.join(found[:5])}. Remove one term of each such set, or centre a variable "
            "whose mean dwarfs its spread."
        )


def require_zero_diagonal(design: Design, names: Iterable[str], role: str) -> None:
    """Raise if a matrix that acts on an outcome or an error makes a unit its own neighbour."""
    for name in names:
        operator = design.extended.operator(name)
        own = np.abs(operator.diagonal()) > 1e-12 * operator.absolute_sums().max()
        if own.any():
            units = design.panel.index[design.extended.rows[own]].get_level_values(0).unique()
            raise WeightsError(
                f"Weights {name} have a nonzero diagonal for {some(units)}, so each one's {role} would explain "
                "itself. Remove the self-links; only a matrix that lags regressors may keep them."
            )


def require_repeated_units(design: Design, what: str, cure: str) -> None:
    """Raise unless some unit is seen twice."""
    if design.nobs == design.units.count:
        raise DataError(f"{what} needs units that are observed in several periods, and there are none. {cure}")


def require_balanced(design: Design, what: str) -> None:
    """Raise unless every unit of the sample is in every period."""
    if not design.is_balanced:
        short = design.unit_ids[host(design.units.sizes) < design.periods]
        dropped = f" ({design.notes[0]})" if design.dropped else ""
        raise DataError(
            f"{what} needs a balanced panel, but {len(short):,} units lack some of the {design.periods} periods: "
            f"{some(short)}{dropped}. Use panel.balanced(columns) for the units that are complete."
        )


def require_varying_outcome(design: Design, within: bool) -> None:
    """Raise if there is nothing to explain."""
    y = design.equation.y[:, None]
    deviations = design.units.within(y) if within else y - y.mean()
    if deviations.norm() <= 1e-12 * y.norm():
        where = " within every unit" if within else ""
        raise DataError(f"{design.equation.outcome} is constant{where}, so there is nothing to explain.")


def require_within_limits(name: str, y: np.ndarray, index: pd.Index, low: np.ndarray, high: np.ndarray) -> None:
    """Raise if the outcome ``name`` lies beyond its limits in any of these rows."""
    beyond = (y < low) | (y > high)
    if beyond.any():
        raise DataError(
            f"{name} lies beyond its censoring limits ({low[beyond][0]:g}, {high[beyond][0]:g}) in {beyond.sum():,} "
            f"rows: {some(y[beyond], 3)} for {some(index[beyond], 3)}. Correct the limits, or clip the column to them."
        )
