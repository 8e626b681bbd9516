"""What the single-equation models share: checks on their terms, and labels for their estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.data.checks import require_full_rank
from spatialpyro.data.design import INTERCEPT, Design, Equation
from spatialpyro.data.instruments import as_list
from spatialpyro.errors import ConvergenceWarning, DataError, IdentificationError, OptionError, some, warn
from spatialpyro.inference.diagnostics import Outcome
from spatialpyro.inference.moments import BOUND
from spatialpyro.linalg.eigen import is_admissible, stability_radius
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host
from spatialpyro.models.common import sample_facts
from spatialpyro.results.base import tests_table
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.structure import Structure, structure_of


def error_matrices(error: str | Sequence[str] | None) -> list[str]:
    """The distinct names in a model's ``error``."""
    names = as_list(error)
    if len(set(names)) < len(names):
        raise OptionError(f"error names a matrix twice: {some(names)}.")
    return names


def absorb_intercept(design: Design, equation: Equation) -> Equation:
    """The equation under fixed effects: without its intercept, and with every other term identified."""
    equation = equation.select([j for j, name in enumerate(equation.names) if name != INTERCEPT])
    demeaned = design.units.within(equation.x)
    constant = host(demeaned.norm(dim=0) <= 1e-10 * equation.x.norm(dim=0))
    if constant.any():
        raise IdentificationError(
            f"The fixed effects absorb {some(np.array(equation.names)[constant])}: each is constant within every unit. "
            "Remove them, or use effects='random' or SpatialHausmanTaylor."
        )
    if not equation.columns or design.nobs - design.units.count <= len(equation.columns):
        raise IdentificationError("Fixed effects need at least one term, and more repeated rows than terms.")
    require_full_rank(demeaned, equation.names, " once the fixed effects are removed")
    return equation


def require_varying_outcome(design: Design, equation: Equation, within: bool) -> None:
    """Raise if there is nothing to explain."""
    y = equation.y[:, None]
    if (design.units.within(y) if within else y - y.mean()).norm() <= 1e-12 * y.norm():
        raise DataError(
            f"{equation.outcome} is constant{' within every unit' * within}, so there is nothing to explain."
        )


def dynamics_warning(names: Sequence[str], outcomes: Sequence[str]) -> list[str]:
    """Warn about lagged outcomes beside unit effects."""
    dynamic = [name for name in dict.fromkeys(names) if any(f"L({y})" in name or f"L({y}," in name for y in outcomes)]
    message = (
        f"{some(dynamic)} depend on the unit effects and on past errors, which the model takes as independent of the "
        "regressors. In a short panel that biases the coefficients (Nickell 1981)."
    )
    return [warn(message)] if dynamic else []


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


def sorted_tests(outcomes: Mapping[str, Outcome]) -> tuple[pd.DataFrame, list[str]]:
    """The tests that exist as a table, and the reasons for those that do not."""
    tests = {name: TestResult(name, *found) for name, found in outcomes.items() if not isinstance(found, str)}
    return tests_table(tests), [
        f"No {name} test: {found}." for name, found in outcomes.items() if isinstance(found, str)
    ]


def result_fields(
    design: Design,
    equation: Equation,
    errors: Sequence[str],
    estimate: Tensor,
    covariance: Tensor,
    *,
    fixed: bool,
    facts: Mapping[str, str],
    notes: Sequence[str],
    tests: Mapping[str, Outcome],
    rebuild: Callable[[Any], Structure] | None = None,
) -> dict[str, Any]:
    """The fields of `RegressionResults` that do not depend on the estimator. ``estimate`` is (δ, ρ)."""
    names = [*equation.names, *(f"rho[{name}]" for name in errors)]
    k = len(equation.columns)
    values = host(estimate)
    matrix = host(covariance + covariance.T) / 2
    unusable = ~(matrix.diagonal() > 0) | ~np.isfinite(matrix).all(0)
    if unusable.any():
        raise IdentificationError(
            f"The estimated variance of {some(np.array(names)[unusable])} is negative, zero or undefined. The fit may "
            "be exact or the term unidentified; with cov='conley', change the cutoff or use cov='cluster'."
        )
    structure = structure_of(design, [equation])
    notes = list(notes)
    spillovers = list(structure.form.spillovers)
    operators = [design.operators[name] for name in errors]
    outside = "The estimate of {} is outside the admissible region, where spillovers do not die out."
    if structure.obstacle is None and not is_admissible(values[spillovers], structure.form.spatial.matrices):
        obstacle = outside.format(some(names[j] for j in spillovers)) + " There are no impacts or predictions."
        structure = replace(structure, obstacle=warn(obstacle, ConvergenceWarning))
        notes.append(obstacle)
    explosive = not is_admissible(values[k:], operators)
    if explosive:
        notes.append(warn(outside.format(some(names[k:])), ConvergenceWarning))

    y = host(equation.y)
    codes = host(design.units.codes)
    fitted = host(equation.x) @ values[:k]
    effects = None
    residuals = y - fitted
    centred = y - y.mean()
    fit = {"error_is_inadmissible": float(explosive)}
    if fixed:
        means = np.bincount(codes, residuals) / host(design.units.sizes)
        residuals = residuals - means[codes]
        centred = host(design.units.within(equation.y[:, None]))[:, 0]
        effects = pd.Series(means, design.unit_ids, name="fixed_effect")
        fit |= {"effects_sd": float(effects.std()), "effects_corr": float(np.corrcoef(means[codes], fitted)[0, 1])}
    table, reasons = sorted_tests(tests)
    return {
        "params": pd.Series(values, names, name="estimate"),
        "nobs": design.nobs,
        "facts": {"Outcome": equation.outcome, **sample_facts(design), **facts},
        "dropped": dict(design.dropped),
        "notes": (*design.notes, *notes, *reasons),
        "resids": pd.Series(residuals, design.index, name="residual"),
        "_covariance": matrix,
        "_tests": table,
        "_y": y,
        "_structure": structure,
        "_errors": tuple(operators),
        "_unit_codes": codes,
        "_fixed_effects": effects,
        "_fit": fit | {"rsquared": float(1 - residuals @ residuals / (centred @ centred))},
        "_rebuild": rebuild,
    }
