"""Warnings about limited outcomes: separation, and selection without an excluded regressor."""

from __future__ import annotations

import numpy as np
import torch
from scipy import linalg, optimize

from spatialpyro.errors import some, warn
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.observations import Observations, class_codes, selections
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import host

_FIRST_ROWS = 1500  # if so many are not separated, neither are all
_CURE = (
    "Merge or leave out those rows' categories, or give the coefficients a prior that you believe, with "
    "spp.Priors(coefficients=...)."
)


def _exogenous(equation: Equation) -> list[int]:
    return equation.formula.where(lambda term: not term.is_endogenous)


def separation_warnings(design: Design, observed: Observations) -> list[str]:
    """Warn if some regressors order an outcome's classes without any overlap (Albert and Anderson 1984)."""
    notes = []
    for equation, y in zip(design.equations, observed.y.T, strict=True):
        classes = design.specification.classes.get(equation.outcome)
        columns = equation.formula.where(lambda term: not term.is_endogenous and not term.is_intercept)
        if classes is None or not columns:
            continue
        codes = class_codes(equation.outcome, classes, y)
        x = host(equation.x[:, columns])[codes >= 0]
        x = (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)
        codes = codes[codes >= 0]
        few = np.random.default_rng(0).permutation(len(x))[:_FIRST_ROWS]
        is_representative = np.linalg.matrix_rank(x[few] - x[few].mean(0)) == len(columns)
        if is_representative and not _separating(x[few], codes[few], len(classes.values)).any():
            continue
        slopes = np.abs(_separating(x, codes, len(classes.values)))
        if slopes.any():
            names = [equation.names[columns[j]] for j in np.argsort(-slopes) if slopes[j] > 0.2 * slopes.max()]
            notes.append(
                f"{some(names)} separate the classes of {equation.outcome}: they predict it perfectly in some rows, so "
                f"only the prior keeps their coefficients finite. {_CURE}"
            )
    return [warn(note) for note in notes]


def _separating(x: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Slopes with which thresholds put every row on its own side, and some strictly; zeros if there are none."""
    thresholds = np.eye(count - 1)
    below = np.column_stack([x, -thresholds[codes.clip(max=count - 2)]])[codes < count - 1]
    above = np.column_stack([-x, thresholds[codes - 1]])[codes > 0]
    misses = np.unique(np.vstack([below, above]), axis=0)
    bounds = [(-1, 1)] * x.shape[1] + [(-1e3, 1e3)] * (count - 1)
    found = optimize.linprog(misses.sum(0), misses, np.zeros(len(misses)), bounds=bounds)
    return found.x[: x.shape[1]] if found.success and found.fun < -1e-4 else np.zeros(x.shape[1])


def limit_separation_warnings(design: Design, observed: Observations) -> list[str]:
    """Warn if some regressors can push censored values, or zero counts, ever further while they move no other row."""
    notes = []
    for g, equation in enumerate(design.equations):
        y, _, _, lower, upper, exposure = (part[:, g] for part in observed)
        is_count = equation.outcome in design.specification.counts
        sides = -1.0 * (y == 0) if is_count else np.isinf(upper).astype(float) - np.isinf(lower)
        is_known = ~np.isnan(y) & (exposure > 0)
        columns = _exogenous(equation)
        if equation.outcome in design.specification.classes or not sides[is_known].any() or not columns:
            continue
        x = host(equation.x[:, columns])[is_known]
        x = x / np.abs(x).max(0).clip(min=1e-300)
        sides = sides[is_known]
        free = linalg.null_space(np.linalg.qr(x[sides == 0], mode="r"), rcond=1e-9)
        outward = np.unique((sides[:, None] * x @ free).round(9), axis=0)
        if not outward.any():
            continue
        found = optimize.linprog(-outward.sum(0), -outward, np.zeros(len(outward)), bounds=(-1, 1))
        if found.success and found.fun < -1e-4:
            slopes = np.abs(free @ found.x)
            names = [equation.names[columns[j]] for j in np.argsort(-slopes) if slopes[j] > 0.2 * slopes.max()]
            state = "zero" if is_count else "on its limit"
            notes.append(
                f"{some(names)} separate rows in all of which {equation.outcome} is {state}, so only the prior keeps "
                f"their coefficients finite. {_CURE}"
            )
    return [warn(note) for note in notes]


def selection_warnings(design: Design, observed: Observations) -> list[str]:
    """Warn about each selection equation that has no regressor of its own."""
    notes = []
    for chosen, chooser in selections(design.specification, observed).items():
        outcome, selection = design.equations[chosen], design.equations[chooser]
        own = outcome.x[:, _exogenous(outcome)]
        if len(independent(torch.cat([own, selection.x[:, _exogenous(selection)]], 1))) <= own.shape[1]:
            notes.append(
                f"{selection.outcome} selects the rows in which {outcome.outcome} is seen, but has no regressor that "
                f"is excluded from the equation of {outcome.outcome}. The errors' correlation, and the correction for "
                "selection, then rest on their assumed distribution alone. Add a regressor that moves only the "
                "selection."
            )
    return [warn(note) for note in notes]
