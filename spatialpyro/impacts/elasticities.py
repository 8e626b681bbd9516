"""Whether an outcome is a log, from what it computes."""

from __future__ import annotations

import ast
import math

import numpy as np
import pandas as pd

from spatialpyro.errors import SpatialError, warn
from spatialpyro.formulas.derivatives.scenario import Alteration, Place, Scenarios
from spatialpyro.formulas.syntax.parser import Factor, names_in

_TO_NATURAL_LOG = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}
_FAR = 1e12  # a column is multiplied by so much, to see what the outcome is for large values
_STEP = 1e-4
_NEARLY = 0.95  # of a log's slope, below which an outcome such as log(y + 1) is no log of y


def to_logs(scenarios: Scenarios) -> tuple[tuple[float | None, ...], list[str]]:
    """The factor that turns each outcome into a natural log, or None if it is in levels; and any warnings."""
    factors = []
    notes = []
    for equation in scenarios.specification.equations:
        assert equation.parsed.outcome is not None
        factor, message = _to_log(scenarios, equation.parsed.outcome)
        factors.append(factor)
        notes += [warn(message)] if message else []
    return tuple(factors), notes


def _to_log(scenarios: Scenarios, outcome: Factor) -> tuple[float | None, str | None]:
    vocabulary = scenarios.specification.vocabulary
    if isinstance(outcome.tree, ast.Name):
        return None, None
    of_function = _TO_NATURAL_LOG.get(vocabulary.function(outcome.tree) or "")
    for column in dict.fromkeys(name for name in names_in(outcome.tree) if name in vocabulary.columns):
        far = _log_slopes(scenarios, outcome, column, _FAR)
        far = far[np.isfinite(far) & (far != 0)]  # a zero stays one
        if len(far) and np.ptp(far) < 1e-3 * np.abs(far).max():
            slope = float(f"{np.median(far):.8g}")
            share = np.nanmean(_log_slopes(scenarios, outcome, column, 1.0)) / slope
            is_shifted = share < _NEARLY and len({use.column for use in vocabulary.uses(outcome.tree)}) == 1
            message = (
                f"{outcome.text} is a log of {column} only for large values: in the sample its slope in log({column}) "
                f"is {share:.2f} of theirs on average. So these elasticities change with the units of {column}, and "
                "say nothing of zeros. Model the zeros, with SpatialSystem's censored= or counts=."
            )
            return of_function or 1 / slope, message if is_shifted else None
    if of_function is None and any(word in outcome.text for word in ("log", "arcsinh")):
        return None, (
            f"{outcome.text} is no log of one column, so these are elasticities of that expression itself. For those "
            "of a quantity, make its log the outcome."
        )
    return of_function, None


def _log_slopes(scenarios: Scenarios, outcome: Factor, column: str, scale: float) -> np.ndarray:
    """The outcome's slope in the log of this period's ``column`` times ``scale``, in the rows that have the outcome."""
    rows = np.flatnonzero(scenarios.plain.known(outcome.tree))
    values = scale * pd.to_numeric(scenarios.design.panel.frame[column], errors="coerce").astype(float)

    def at(step: float) -> np.ndarray:
        alteration = Alteration({}, replaced={Place(column, 0): values * math.exp(step)})
        return np.asarray(scenarios.evaluator(alteration).values(outcome.tree, rows), dtype=float)

    try:
        with np.errstate(all="ignore"):
            return np.asarray((at(_STEP) - at(-_STEP)) / (2 * _STEP))
    except SpatialError:
        return np.full(1, np.nan)
