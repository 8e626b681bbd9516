"""What the classic likelihood, the recentred scores and the Pyro model of a regression share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from spatialpyro.errors import FormulaError, OptionError, warn
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import structure_of
from spatialpyro.inference.statistics import breusch_pagan
from spatialpyro.linalg.tensors import indices
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.problem import Regression
from spatialpyro.models.warnings import unknown_error_warning
from spatialpyro.results.likelihood import Likelihoods

ROBUST_FACT = "robust to errors that are not normal"


def likelihood_form(regression: Regression) -> ReducedForm:
    """The reduced form of a regression that has a likelihood."""
    if regression.named_endogenous or len(regression.design.equations) > 1:
        raise OptionError("The likelihood has no place for other endogenous terms or instruments. Use method='gm'.")
    structure = structure_of(regression.design)
    if structure.obstacle is not None:
        raise FormulaError(f"{structure.obstacle.reason} It has no likelihood either; use method='gm'.")
    return structure.form


def spatial_names(regression: Regression, form: ReducedForm) -> list[str]:
    """The names of λ and ρ."""
    return [*(regression.equation.names[j] for j in form.spillovers), *(f"rho[{name}]" for name in regression.errors)]


def formula_order(positions: Sequence[int], size: int) -> Tensor:
    """What puts estimates in order, if the first have these ``positions`` in the formula and the rest are ρ."""
    return indices(np.argsort([*positions, *range(len(positions), size)]))


@dataclass(frozen=True, kw_only=True)
class QMLEstimates:
    """(δ, ρ) in the formula's order, σ_ν², σ_μ²/σ_ν², and the (n, 1) errors after the spatial filter."""

    estimate: Tensor
    covariance: Tensor
    variance: float
    ratio: float
    errors: Tensor
    likelihoods: Likelihoods


def qml_fit(
    regression: Regression, form: ReducedForm, found: QMLEstimates, facts: Mapping[str, str], notes: Sequence[str]
) -> EquationFit:
    """Add the variances, the test and the warnings that every QML fit has."""
    notes = [*notes, *unknown_error_warning(regression.design, regression.errors, uses_boundary=True)]
    variances = {"error": found.variance}
    if regression.is_random:
        variances["unit"] = found.ratio * found.variance
        if found.ratio == 0:
            notes.append(warn("The unit effects' variance is estimated on its bound of zero. Consider effects='none'."))
    units = None if regression.unit_effects == "none" else regression.design.units
    errors = found.errors if units is None else units.within(found.errors)
    return EquationFit(
        title=regression.title("QML"),
        estimate=found.estimate,
        covariance=found.covariance,
        variances=variances,
        facts=regression.facts() | dict(facts),
        notes=notes,
        tests={"breusch_pagan": breusch_pagan(errors[:, 0], form.x, units)},
        likelihoods=found.likelihoods,
    )
