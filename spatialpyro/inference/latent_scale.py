"""How much a censored outcome's limits shrink its spread."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

_STEPS = 50
_RIDGE = 0.1  # keeps the coefficient of a level that is always censored finite


class Shrinkage(NamedTuple):
    """The latent outcome's variance over the recorded one's: in ``total``, and of the ``residual``."""

    total: float = 1.0
    residual: float = 1.0


def censoring_shrinkage(y: np.ndarray, x: np.ndarray, sides: np.ndarray) -> Shrinkage:
    """From a pooled tobit of y on x. ``sides`` is −1 where y* is below y, 1 where it is above, and otherwise 0.

    The factors are rounded, so that they are the same on every machine.
    """
    if not sides.any():
        return Shrinkage()
    rows = len(y)
    y = (y - y.mean()) / y.std()
    x = np.column_stack([np.ones(rows), x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) * np.sqrt(rows)])
    values, vectors = np.linalg.eigh(x.T @ x / rows)
    is_kept = values > 1e-11
    basis = x @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
    slopes = basis.T @ y / rows
    recorded = max(1 - slopes @ slopes, 1e-12)
    found = _tobit(np.column_stack([basis, -y]), sides, np.r_[slopes, 1.0] / np.sqrt(recorded))
    variance = found[-1] ** -2
    factors = (variance * (1 + (basis @ found[:-1]).var()), variance / recorded)
    return Shrinkage(*(float(f"{max(factor, 1.0):.3g}") for factor in factors))


def _tobit(columns: np.ndarray, sides: np.ndarray, start: np.ndarray) -> np.ndarray:
    """(β/σ, 1/σ), in which the likelihood is concave (Olsen 1978), by Newton's method. The columns are (x, −y)."""
    exact = columns[sides == 0]
    censored = columns[sides != 0] * sides[sides != 0, None]
    form = exact.T @ exact + _RIDGE * np.diag(start[-1] ** -2 * np.ones(len(start)))
    count = max(len(exact), 1)
    point = start.copy()
    for _ in range(_STEPS):
        index = censored @ point
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))
        score = censored.T @ hazard - form @ point
        information = form + (censored.T * (hazard * (hazard + index))) @ censored
        score[-1] += count / point[-1]
        information[-1, -1] += count / point[-1] ** 2
        step = np.linalg.solve(information, score)
        point += step / max(1.0, -2 * step[-1] / point[-1])  # 1/σ at most halves
        if step @ score < 1e-10:
            break
    return point
