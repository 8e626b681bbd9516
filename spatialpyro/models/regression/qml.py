"""`SpatialRegression.fit(method="qml")`: which estimator serves, and the classic one."""

from __future__ import annotations

import torch

from spatialpyro.errors import OptionError
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.inference.likelihood import information, qml
from spatialpyro.inference.likelihood.probing import PROBES
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.series import series_note
from spatialpyro.linalg.panel import commutes
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_common import (
    ROBUST_FACT,
    QMLEstimates,
    formula_order,
    likelihood_form,
    qml_fit,
    spatial_names,
)
from spatialpyro.models.regression.recentred import delayed_columns, fit_recentred
from spatialpyro.models.warnings import bound_warnings, dynamics_warning
from spatialpyro.results.likelihood import Likelihoods, LikelihoodValue


def fit_qml(regression: Regression, options: Options) -> EquationFit:
    """The classic likelihood where its scores are unbiased or are to stay uncorrected; otherwise the recentred
    scores."""
    if options.heteroskedastic or (options.weighting, options.iv, options.fgls) != (
        "optimal",
        "2sls",
        "cochrane-orcutt",
    ):
        raise OptionError(
            "heteroskedastic, weighting, iv and fgls belong to method='gm'. QML assumes one error variance."
        )
    if options.covariance.kind not in ("unadjusted", "robust") or options.covariance.executor is not None:
        raise OptionError(
            "With method='qml', cov is 'unadjusted' or 'robust' (to errors that are not normal). Use method='gm'."
        )
    form = likelihood_form(regression)
    estimator = _classic if _is_classic(regression, form, options.bias_correction) else fit_recentred
    return estimator(regression, form, options)


def _is_classic(regression: Regression, form: ReducedForm, bias_correction: bool) -> bool:
    design = regression.design
    matrices = form.wide.matrices + regression.error_operators
    is_dynamic = bias_correction and regression.is_fixed and bool(delayed_columns(regression))
    has_dummies = bias_correction and bool(regression.dummy_columns)
    if regression.other_groupings or is_dynamic or has_dummies or (design.extended.has_boundary and matrices):
        return False
    return not regression.is_fixed or (design.is_balanced and commutes(matrices, design.units))


def _classic(regression: Regression, form: ReducedForm, options: Options) -> EquationFit:
    design = regression.design
    device = options.device
    error = Filter.of(regression.error_operators, design.nobs)
    units = design.units.to(device) if regression.is_random else None
    likelihood = qml.Likelihood(design.equation.y.to(device), form.x.to(device), form.spatial, error, units)
    if regression.is_fixed:
        likelihood = likelihood.without_fixed_effects(design.periods)
    found = qml.maximum(likelihood)
    precision = information.covariance(likelihood, found, options.covariance.kind == "robust")

    notes = dynamics_warning(design) if regression.has_unit_effects else []
    notes += bound_warnings(spatial_names(regression, form), found.at_bound, found.converged)
    if found.series_effect:
        notes.append(series_note(found.series_effect))
    if precision.probing_error:
        notes.append(
            f"The information matrix's traces use {2 * PROBES} random probe vectors, a stochastic "
            f"approximation. Its relative error in the standard errors is about {precision.probing_error:.0e}."
        )
    estimate = torch.cat([found.slopes, found.lags, found.rho]).cpu()
    order = formula_order([*form.slope_positions, *form.spillovers], len(estimate))
    residuals = design.equation.y - design.equation.x @ estimate[order][: len(design.equation.columns)]
    maximum = LikelihoodValue(found.loglik, len(estimate) + 1 + regression.is_random, len(likelihood.y))
    return qml_fit(
        regression,
        form,
        QMLEstimates(
            estimate=estimate[order],
            covariance=precision.covariance.cpu()[order][:, order],
            variance=found.variance,
            ratio=found.ratio,
            errors=error.apply_to_columns(found.rho.cpu(), residuals[:, None]),
            likelihoods=Likelihoods(maximum, maximum, is_corrected=False),
        ),
        facts={"Covariance": ROBUST_FACT if options.covariance.kind == "robust" else "the information matrix"},
        notes=notes,
    )
