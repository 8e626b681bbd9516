"""The checks of a regression's fit, each with a cure that this very model can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.errors import warn
from spatialpyro.formulas.design.groupings import unit_slope_columns
from spatialpyro.inference.tests.panel import PanelRows
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.checks.clusters import cluster_facts, few_clusters_warning
from spatialpyro.models.checks.dummies import SpatialEstimate, group_dummy_warnings
from spatialpyro.models.checks.errors import ErrorChecks
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.factors.choice import most_factors
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_model import likelihood_form
from spatialpyro.structure.absorbed.sets import Categories


def with_checks(regression: Regression, options: Options, found: EquationFit) -> EquationFit:
    """The fit with the tests of its errors, and with the warnings that follow."""
    if found.linearised is None:
        return found
    design = regression.design
    count = len(design.equation.columns)
    std_errors = host(found.covariance.diagonal().clamp(min=1e-300).sqrt())
    slopes = design.equation.formula.where(lambda term: not term.is_intercept)
    rows = _panel_rows(regression)
    checks = ErrorChecks(
        design=design,
        linearised=found.linearised,
        estimates=host(found.estimate)[:count],
        std_errors=std_errors[:count],
        terms=[j for j in slopes if j not in regression.dummy_columns],
        rows=rows,
        has_one_effect=regression.has_unit_effects and len(rows.own_columns) == 1 and regression.row_weights is None,
    )

    lags = _spatial_lags(regression) if options.is_likelihood else {}
    notes = _covariance_warnings(checks, regression, options, lags)
    notes += checks.dynamic_bias()
    if regression.factor_count < most_factors(regression):
        notes += checks.common_factor(
            regression.factors, regression.exogenous, regression.first_matrix, _factor_cure(regression)
        )
    if options.is_likelihood and options.is_clustered:
        notes += _mixed_units_warning(checks, regression)

    spatial = {design.equation.names[j]: SpatialEstimate(matrix, std_errors[j]) for j, matrix in lags.items()}
    for j, (name, matrix) in enumerate(zip(regression.errors, regression.error_operators, strict=True), count):
        spatial[f"rho[{name}]"] = SpatialEstimate(matrix, std_errors[j])
    if options.bias_correction:
        notes += group_dummy_warnings(design, regression.dummy_columns, spatial)

    facts = dict(found.facts)
    if found.clusters is not None:
        facts |= cluster_facts(found.clusters, list(checks.terms))
        leaves_out = options.is_likelihood and options.covariance.kind != "driscoll-kraay"
        notes += few_clusters_warning(design, found.clusters, leaves_out)
    return replace(found, facts=facts, notes=[*found.notes, *notes], tests={**found.tests, **checks.tests()})


def _spatial_lags(regression: Regression) -> dict[int, Operator]:
    form = likelihood_form(regression)
    return dict(zip(form.spillovers, form.spatial.matrices, strict=True))


def _panel_rows(regression: Regression) -> PanelRows:
    design = regression.design
    own = [np.ones(design.nobs)] if regression.has_unit_effects else []
    own += [one.multiplier.values for one in regression.groupings if one.multiplier and one.multiplier.is_by_unit]
    for positions in unit_slope_columns(design).values():
        own.append(host(design.equation.x[:, positions].sum(1)))
    roots = 1.0 if regression.row_weights is None else regression.row_weights.relative**0.5

    shared = [one for one in regression.other_groupings if one.multiplier is None]
    lasts = not all(Categories(one.codes).is_nested_in(design.period_codes) for one in shared)
    residualise = regression.absorber.residualise if lasts else None
    return PanelRows(design.units, design.previous_rows(), [tensor(roots * column) for column in own], residualise)


def _covariance_warnings(
    checks: ErrorChecks, regression: Regression, options: Options, lags: dict[int, Operator]
) -> list[str]:
    """For a covariance that takes a unit's rows as independent."""
    design = regression.design
    chosen = options.covariance
    is_by_unit = options.is_likelihood and options.is_clustered
    if chosen.kind == "cluster" and chosen.cluster is not None and len(chosen.columns) == 1:
        (column,) = chosen.columns
        if not checks.is_serial or (design.data(column).groupby(host(design.units.codes)).nunique() == 1).all():
            return []
        return checks.standard_errors(f'Use cluster=["{design.panel.unit}", "{column}"].')
    if chosen.kind not in ("unadjusted", "robust") or is_by_unit:
        return []

    cure = 'Use cov="cluster".'
    if not checks.is_panel:
        if chosen.kind == "robust" and not options.is_likelihood:
            return []
        cure = "Use heteroskedastic=True" + (", and leave out cov=." if options.heteroskedastic else ".")
    return checks.standard_errors(cure) + checks.spatial_bias(lags, cure)


def _factor_cure(regression: Regression) -> str:
    cure = f"factors={regression.factor_count + 1}"
    if regression.dummy_columns:
        return f"Use {cure}, with effects= or trends= in the place of the dummies."
    if regression.factor_count:  # "auto" may be what found these
        return f"Use {cure}."
    if any(grouping.is_period for grouping in regression.groupings):
        return f'Use {cure}, or factors="auto".'
    return f"Use {cure}. If the shocks strike all units alike, period effects will do."


def _mixed_units_warning(checks: ErrorChecks, regression: Regression) -> list[str]:
    """With a spatial error and gaps, removing the units' effects mixes one unit's errors into another's."""
    if not (regression.errors and regression.is_fixed and checks.is_serial):
        return []
    if commutes(regression.error_operators, regression.design.units):
        return []
    message = (
        "With a spatial error, fixed effects, gaps or changing weights, and serially correlated errors all at once, a "
        "95% interval of a spatial coefficient covers only about 85%, clustered or not. Compare with a fit on "
        "panel.balanced(), or without error=."
    )
    return [warn(message)]
