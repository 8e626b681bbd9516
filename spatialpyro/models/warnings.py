"""Warnings that several models share. Each function warns, and returns its messages for the summary to repeat."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import ConvergenceWarning, some, warn
from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE, Column
from spatialpyro.inference.moments.solver import BOUND
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.tensors import host
from spatialpyro.report.labels import flat_names

LARGEST_BIAS = 0.5  # in standard errors or posterior sds; beyond it a 95% interval covers less than 92%
WEAK_F = 10.0  # the rule of thumb of Staiger and Stock (1997)
TEST_LEVEL = 0.05  # at which a rejected specification becomes a warning
_LOST_WEIGHT = 0.05  # losing more of the neighbours' weight than this pulls a spatial coefficient visibly to zero


def bound_warnings(names: Sequence[str], at_bound: Sequence[bool], converged: bool) -> list[str]:
    """Warn about estimates on a bound, and about an optimiser that did not converge."""
    notes = []
    if any(at_bound):
        stuck = some(name for name, found in zip(names, at_bound, strict=True) if found)
        notes.append(f"The estimate of {stuck} lies on its admissible bound, so its standard error is not valid.")
    if not converged:
        notes.append(f"The search for {some(names)} did not converge. Check that the weights differ from each other.")
    return [warn(note, ConvergenceWarning) for note in notes]


def rho_warnings(names: Sequence[str], operators: Sequence[Operator], rho: Tensor, converged: bool) -> list[str]:
    """`bound_warnings` for the GM estimates of a spatial error."""
    sizes = [abs(float(value)) * stability_radius(W) for value, W in zip(rho, operators, strict=True)]
    return bound_warnings([f"rho[{name}]" for name in names], [size > BOUND - 1e-6 for size in sizes], converged)


def negative_variance_warning(variance: float) -> list[str]:
    """Warn that σ_μ² is put at zero."""
    message = (
        f"The estimate of the unit effects' variance is negative ({variance:.3g}), and is taken as zero. "
        "The data show no unit effects, or the errors are negatively correlated over time."
    )
    return [warn(message)] if variance < 0 else []


def dynamics_warning(design: Design, corrected: Collection[Column] = ()) -> list[str]:
    """Warn about lagged outcomes beside unit effects, other than those for which the estimator is ``corrected``."""
    dynamic = [column.name for column in dynamic_columns(design) if column not in corrected]
    if not dynamic:
        return []
    outcome = design.equation.outcome
    message = (
        f"{some(dict.fromkeys(dynamic))} depend on the unit effects and on past errors, which this fit takes as "
        "independent of the regressors. In a short panel that biases the coefficients (Nickell 1981). "
        "SpatialRegression with effects='fixed' and method='qml' corrects it by recentred scores, for lags that are "
        f"linear in the outcome and written as L({outcome}) or W(L({outcome}))."
    )
    return [warn(message)]


def dynamic_columns(design: Design) -> list[Column]:
    """The columns that hold an earlier outcome, by the formula or by their values."""
    found = []
    for equation in design.equations[: len(design.specification.equations)]:
        pairs = zip(equation.columns, _copies_of_outcomes(design, equation), strict=True)
        found += [column for column, is_copy in pairs if column.term.is_dynamic or is_copy]
    return found


def further_lag(design: Design) -> str:
    """The term for the outcome one period before the earliest that the formula has."""
    feedbacks = [column.term.feedback for column in dynamic_columns(design)]
    deepest = max((1 if feedback is None else feedback.periods for feedback in feedbacks), default=0)
    outcome = design.equation.outcome
    return f"L({outcome}, {deepest + 1})" if deepest else f"L({outcome})"


def _copies_of_outcomes(design: Design, equation: Equation) -> np.ndarray:
    """Which columns are an outcome of one or two periods before, although the table holds them under another name."""
    found = np.zeros(len(equation.columns), dtype=bool)
    for periods in (1, 2):
        previous = design.previous_rows(periods)
        rows = np.flatnonzero(previous >= 0)[:1000]
        if len(rows) < 10:
            continue
        x = host(equation.x[rows])
        x = x - x.mean(0)
        for other in design.equations[: len(design.specification.equations)]:
            earlier = host(other.y[previous[rows]])
            earlier = earlier - earlier.mean()
            found |= np.abs(earlier @ x) > (1 - 1e-8) * np.linalg.norm(earlier) * np.linalg.norm(x, axis=0)
    return found


def shared_column_warning(design: Design) -> list[str]:
    """Warn about terms that are endogenous only because they lag one of the columns of which the outcome is made."""
    formula = design.equation.formula
    assert formula.parsed.outcome is not None
    made_of = {use.column for use in design.specification.vocabulary.uses(formula.parsed.outcome.tree)}
    partial_lags = formula.where(lambda term: term.is_endogenous and not made_of <= term.data_columns)
    if not partial_lags:
        return []
    message = (
        f"{some(formula.names[j] for j in partial_lags)} lag a column of the outcome {formula.outcome}, and so are "
        f"taken as endogenous. {SHARED_COLUMN_CURE}"
    )
    return [warn(message)]


def unknown_outcome_notes(design: Design) -> list[str]:
    """Say how much of each lag's weight falls on unknown outcomes. It is a warning if the table has those rows."""
    extended = design.extended
    links = dict.fromkeys(column.term.link for column in design.specification.columns)
    lags = dict.fromkeys((str(link.lags[0].matrix), link.source) for link in links if link is not None and link.lags)
    notes = []
    for name, source in lags:
        known = extended.enters_lags[:, source] if extended.lags_use_all_rows else design.extended.in_sample
        lost, in_table = _lost_weight(design, name, known)
        if lost >= 0.0005:
            note = (
                f"{lost:.1%} of the weight in the lag of {design.specification.outcomes[source]} by {name} falls on "
                "rows that are absent or cannot enter it. The lag averages over the other neighbours."
            )
            if in_table > _LOST_WEIGHT:
                cure = "" if extended.lags_use_all_rows else " With neighbours='all', known outcomes always enter it."
                note = warn(f"{note} That biases its coefficient towards zero.{cure}")
            notes.append(note)
    return notes


def unknown_error_warning(design: Design, errors: Sequence[str], uses_boundary: bool) -> list[str]:
    """Warn if much of a spatial error's weight falls on rows of the table whose errors the estimator cannot use."""
    known = np.isin(np.arange(design.panel.nobs), design.extended.rows) if uses_boundary else design.extended.in_sample
    cure = "" if uses_boundary else " SpatialRegression with method='qml' uses every row that has the outcome."
    notes = []
    for name in errors:
        _, in_table = _lost_weight(design, name, known)
        if in_table > _LOST_WEIGHT:
            notes.append(
                f"{in_table:.1%} of the weight in the spatial error by {name} falls on rows that are left out, whose "
                f"errors are unknown. That biases rho[{name}] towards zero.{cure}"
            )
    return [warn(note) for note in notes]


def _lost_weight(design: Design, name: str, known: np.ndarray) -> tuple[float, float]:
    """The share of the sample's weight on rows that are not ``known``, and on those of them that the table has."""
    neighbours = design.extended.neighbours
    in_table = neighbours.in_periods_of(design.rows)
    on_table = neighbours.known_share(name, in_table)[design.rows].mean()
    on_known = on_table if known[in_table].all() else neighbours.known_share(name, known & in_table)[design.rows].mean()
    return float(1 - on_known), float(on_table - on_known)


def island_rows(design: Design) -> np.ndarray:
    """A mask of the panel's rows that are in the sample with no neighbours in some lag of an outcome."""
    islands = np.zeros(design.panel.nobs, dtype=bool)
    for link in (column.term.link for column in design.specification.columns):
        if link is not None and link.lags:
            name = str(link.lags[0].matrix)
            islands |= design.extended.neighbours.islands(name)
            if not design.extended.lags_use_all_rows:
                islands |= design.extended.neighbours.stranded(name, design.extended.in_sample)
    return islands & design.extended.in_sample


def island_warning(estimates: pd.Series, std_errors: pd.Series, without_islands: pd.Series) -> list[str]:
    """Warn about each spatial lag whose estimate would move by more than a standard error without the islands."""
    moved = ((without_islands - estimates).abs() > std_errors).to_numpy()
    rows = zip(flat_names(estimates.index[moved]), estimates[moved], without_islands[moved], strict=True)
    return [
        warn(
            f"The islands, whose lag is taken as zero, move {name} by more than a standard error: it is {estimate:.3f} "
            f"with them, and about {other:.3f} without. Build the weights with islands='drop', or give them neighbours."
        )
        for name, estimate, other in rows
    ]
