"""What a spatial system requires of its formulas and data."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from spatialpyro.errors import DataError, FormulaError, OptionError, some, suggestion, warn
from spatialpyro.formulas.checks import require_full_rank, require_within_limits, require_zero_diagonal
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.syntax import term_name
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import host

Limits = dict[str, tuple[float, float]]
_GRAM_TOLERANCE = 1e-6  # the samplers work on cross-products, which square the condition number


def read_limits(censored: Mapping[str, Sequence[float | None]] | None, outcomes: list[str]) -> Limits:
    """Each censored outcome's limits, infinite where there is none."""
    if len(set(outcomes)) < len(outcomes):
        raise FormulaError(f"Each outcome needs one equation, but the outcomes are {some(outcomes)}.")
    if censored is not None and not isinstance(censored, Mapping):
        raise OptionError("censored must map outcomes to limits, such as {'exports': (0, None)}.")
    limits = {}
    for name, pair in (censored or {}).items():
        outcome = name if name in outcomes else term_name(name)
        if outcome not in outcomes:
            raise OptionError(f"censored names {name!r}, which is no outcome. {suggestion(name, outcomes)}")
        if (
            not hasattr(pair, "__len__")
            or len(pair) != 2
            or not all(v is None or isinstance(v, numbers.Real) for v in pair)
        ):
            raise OptionError(f"The limits of {name!r} must be (low, high), with None for no limit, not {pair!r}.")
        low = -np.inf if pair[0] is None else float(pair[0])
        high = np.inf if pair[1] is None else float(pair[1])
        if not low < high:
            raise OptionError(f"The lower limit of {name!r} must be below its upper limit, but they are {pair!r}.")
        limits[outcome] = (low, high)
    return limits


def check_system(design: Design, limits: Limits) -> list[str]:
    """Raise for what cannot be estimated, and return the warnings given."""
    notes = []
    for g, equation in enumerate(design.equations):
        notes += _check_outcome(design, g, *limits.get(equation.outcome, (-np.inf, np.inf)))
        _check_terms(design, g)
        require_full_rank(equation.x, equation.names, f" in the equation of {equation.outcome}", _GRAM_TOLERANCE)
    return notes + _check_exclusions(design)


def _check_outcome(design: Design, g: int, low: float, high: float) -> list[str]:
    name = design.equations[g].outcome
    y = host(design.equations[g].y)
    require_within_limits(name, y, design.index, low, high)
    censored = (y == low) | (y == high)
    if censored.all():
        raise DataError(
            f"{name} is wholly censored: every value lies on a limit. Check the limits, or drop the equation."
        )
    if y.std() <= _GRAM_TOLERANCE * abs(y.mean()):
        raise DataError(f"{name} is constant, or nearly so beside its mean. Subtract a constant, or drop the equation.")
    if np.isfinite([low, high]).any() and not censored.any():
        return [warn(f"No value of {name} lies on its limits ({low:g}, {high:g}), so none is treated as censored.")]
    return []


def _check_terms(design: Design, g: int) -> None:
    equation = design.equations[g]
    if not equation.columns:
        raise FormulaError(f"The equation of {equation.outcome} has no terms. Give it at least an intercept.")
    matrices = {}
    for column in (column for column in equation.columns if column.term.is_endogenous):
        link = column.term.link
        if link is None or link.is_interacted or bool(link.lags) != (link.source == g):
            raise FormulaError(
                f"The term {column.name} in the equation of {equation.outcome} involves a current outcome. A system's "
                "equation may hold one spatial lag of its own outcome, and the other outcomes exactly as they are "
                "written on the left. Use an earlier period through L(...), or SpatialRegression."
                + ("" if column.term.feedback else f" {SHARED_COLUMN_CURE}")
            )
        if link.lags:
            matrices[column.name] = str(link.lags[0].matrix)
    if len(matrices) > 1:
        raise FormulaError(
            f"The equation of {equation.outcome} lags its outcome by several matrices, {some(matrices)}. "
            "A system's equation takes one; SpatialRegression takes any number."
        )
    require_zero_diagonal(design, matrices.values(), "outcome")


def _check_exclusions(design: Design) -> list[str]:
    """The order condition: as many excluded regressors as other outcomes, in every equation."""
    formulas = [equation.formula for equation in design.equations]
    exogenous = [
        equation.x[:, equation.formula.where(lambda term: not term.is_endogenous)] for equation in design.equations
    ]
    needed = [len(formula.where(lambda term: term.link is not None and not term.link.lags)) for formula in formulas]
    available = len(independent(torch.cat(exogenous, 1))) if any(needed) else 0
    lacking = [
        equation.outcome
        for equation, own, count in zip(design.equations, exogenous, needed, strict=True)
        if count and available - own.shape[1] < count
    ]
    if not lacking:
        return []
    return [
        warn(
            f"The equations of {some(lacking)} lack exclusion restrictions: for each other outcome that an equation "
            "holds, some regressor must enter the system but not that equation. Their coefficients on the other "
            "outcomes are identified only by the spatial structure and the prior."
        )
    ]
