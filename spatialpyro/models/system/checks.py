"""What a spatial system requires of its formulas and data."""

from __future__ import annotations

import numpy as np
import torch

from spatialpyro.errors import DataError, FormulaError, OptionError, some, warn
from spatialpyro.formulas.design.checks import require_full_rank, require_within_limits, require_zero_diagonal
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.observations import Observations, selections
from spatialpyro.formulas.terms import SHARED_COLUMN_CURE, Term
from spatialpyro.linalg.rank import independent
from spatialpyro.models.system.codes import code_warnings
from spatialpyro.models.system.discrete_checks import limit_separation_warnings, selection_warnings, separation_warnings
from spatialpyro.models.warnings import unknown_error_warning

_GRAM_TOLERANCE = 1e-6  # the samplers work on cross-products, which square the condition number


def check_system(design: Design, observed: Observations) -> list[str]:
    """Raise for what cannot be estimated, and return the warnings given."""
    notes = []
    for g, equation in enumerate(design.equations):
        notes += _check_outcome(design, g, Observations(*(part[:, g] for part in observed)))
        _check_terms(design, g)
        require_full_rank(equation.x, equation.names, f" in the equation of {equation.outcome}", _GRAM_TOLERANCE)
    errors = list(dict.fromkeys(design.specification.errors.values()))
    require_zero_diagonal(design, errors, "error")
    notes += unknown_error_warning(design, errors, uses_boundary=False)
    notes += (
        _missing_notes(design, observed) + code_warnings(design, observed) + limit_separation_warnings(design, observed)
    )
    return (
        notes + _check_exclusions(design) + separation_warnings(design, observed) + selection_warnings(design, observed)
    )


def check_row_errors(design: Design, has_effects: bool) -> None:
    """Raise unless the variance models and the errors' persistence can be estimated."""
    specification = design.specification
    for outcome, model in zip(specification.variances, design.variances, strict=True):
        if lagged := [column.name for column in model.columns if not column.is_regressor]:
            raise FormulaError(
                f"The variance of {outcome} cannot depend on an outcome, as it would through {some(lagged)}. Use "
                "regressors, or student=True for errors of unknown variance."
            )
        if spatial := [column.name for column in model.columns if any(use.is_spatial for use in column.term.uses)]:
            raise FormulaError(
                f"The variance of {outcome} takes a row's own regressors, and no spatial lag such as {some(spatial)}. "
                "Make that lag a column of the table."
            )
        with_constant = torch.nn.functional.pad(model.x, (1, 0), value=1.0)
        require_full_rank(with_constant, ["the constant", *model.names], f" in the variance of {outcome}")
    if specification.serial and specification.first_rows:
        raise OptionError(
            "serial= cannot stand beside a lag of a latent outcome. Keep one of them, or lag the record, as L(y)."
        )
    needed = 3 if has_effects else 2
    if specification.serial and design.units.sizes.max() < needed:
        beside = " beside unit effects, which two periods cannot tell from it" if has_effects else ""
        raise DataError(
            f"serial= needs units that are observed in at least {needed} periods{beside}. Leave it out"
            + (", or use effects='none'." if design.periods > 1 else ".")
        )


def _check_outcome(design: Design, g: int, observed: Observations) -> list[str]:
    specification = design.specification
    name = specification.outcomes[g]
    require_within_limits(name, observed.y, design.index, observed.low, observed.high)
    known = observed.take(np.flatnonzero(~observed.is_missing))
    is_open = np.isinf(known.lower) | np.isinf(known.upper)
    if name in specification.counts and not known.y.any():
        raise DataError(f"{name} is zero in every row, so there is nothing to explain.")
    if is_open.all() and specification.on_own_scale[g]:
        raise DataError(
            f"{name} is wholly censored: every value lies on a limit, so its scale is unknown. Check the limits, or "
            "use binary= for an outcome with two values."
        )
    if name not in specification.counts and known.y.std() <= _GRAM_TOLERANCE * abs(known.y.mean()):
        raise DataError(f"{name} is constant, or nearly so beside its mean. Subtract a constant, or drop the equation.")
    if name in specification.limits and np.isfinite([known.low, known.high]).any() and not is_open.any():
        limits = ", ".join(limit if isinstance(limit, str) else f"{limit:g}" for limit in specification.limits[name])
        return [warn(f"No value of {name} lies on its limits ({limits}), so none is treated as censored.")]
    return []


def _missing_notes(design: Design, observed: Observations) -> list[str]:
    """Outside a selection model, drawing an outcome assumes that the model's regressors explain why it is missing."""
    selected = selections(design.specification, observed)
    notes = []
    for g, equation in enumerate(design.equations):
        is_missing = observed.is_missing[:, g]
        if g in selected or not is_missing.any():
            continue
        assert equation.formula.parsed.outcome is not None
        columns = [use.column for use in design.specification.vocabulary.uses(equation.formula.parsed.outcome.tree)]
        not_finite = (is_missing & design.panel.frame[columns].notna().all(axis=1).to_numpy()[design.rows]).sum()
        note = (
            f"{equation.outcome} is missing in {is_missing.sum():,} rows, and is drawn there as if it were missing at "
            "random. imputed() has the values, and missing='drop' leaves the rows out."
        )
        if not_finite:
            note = warn(
                f"{note} In {not_finite:,} of them it is not finite; if those are censored, name it in censored=."
            )
        notes.append(note)
    return notes


def _check_terms(design: Design, g: int) -> None:
    equation = design.equations[g]
    if not equation.columns:
        raise FormulaError(f"The equation of {equation.outcome} has no terms. Give it at least an intercept.")
    matrices = []
    for column in equation.columns:
        term = column.term
        link = term.link
        if term.is_endogenous and (link is None or (link.source == g and not link.lags)):
            raise FormulaError(
                f"The term {column.name} in the equation of {equation.outcome} involves a current outcome. A system's "
                "equation may hold the other outcomes exactly as they are written on the left, and first-order spatial "
                "lags of any, alone or interacted. Use an earlier period through L(...), or SpatialRegression."
                + ("" if term.feedback else f" {SHARED_COLUMN_CURE}")
            )
        is_recorded = term.latent_source is None and (term.is_dynamic or term.is_observed)
        if is_recorded and (coded := term.data_columns & set(design.specification.intervals)):
            raise FormulaError(
                f"The term {column.name} reads {some(coded)}, which has no exact values. Lag its bounds instead, or "
                "its latent value."
            )
        if link is not None and link.lags and link.source == g:
            matrices.append(str(link.lags[0].matrix))
    require_zero_diagonal(design, matrices, "outcome")


def _is_another_outcome(term: Term) -> bool:
    feedback = term.feedback
    return feedback is not None and not feedback.lags and not feedback.is_interacted


def _check_exclusions(design: Design) -> list[str]:
    """The order condition: as many excluded regressors as other outcomes, in every equation."""
    formulas = [equation.formula for equation in design.equations]
    exogenous = [
        equation.x[:, equation.formula.where(lambda term: not (term.is_endogenous or term.is_observed))]
        for equation in design.equations
    ]
    needed = [len(formula.where(_is_another_outcome)) for formula in formulas]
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
            "outcomes are identified only by the spatial structure, the errors' assumed distribution and the prior."
        )
    ]
