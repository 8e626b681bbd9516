"""`SpatialRegression.fit(method="qml")`: the options' checks, and the report."""

from __future__ import annotations

from spatialpyro.errors import ConvergenceWarning, OptionError, warn
from spatialpyro.inference.likelihood import qml
from spatialpyro.inference.likelihood.probing import PROBES
from spatialpyro.inference.likelihood.qml import QMLFit
from spatialpyro.inference.statistics import breusch_pagan
from spatialpyro.linalg.logdet.series import series_note
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.likelihoods import likelihood_notes, likelihoods_of
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_model import Roles, likelihood_form, qml_model
from spatialpyro.models.warnings import bound_warnings, dynamics_warning, unknown_error_warning

_LARGEST_PROBING_EFFECT = 0.1  # in standard errors


def fit_qml(regression: Regression, options: Options) -> EquationFit:
    """Estimate, with the covariance, the test and the warnings."""
    _check(options)
    design = regression.design
    form = likelihood_form(regression)
    roles = Roles.of(regression, form, options.bias_correction)
    model = qml_model(regression, form, roles)
    is_corrected = options.bias_correction and not model.has_closed_form
    is_robust = options.covariance.kind == "robust"
    found = qml.fit(model, is_corrected, is_robust, options.device)
    likelihoods = likelihoods_of(regression, model, found, is_corrected)
    notes = _estimate_warnings(regression, roles, found, is_corrected)
    notes += _approximation_notes(found)
    notes += likelihood_notes(likelihoods)
    notes += unknown_error_warning(design, regression.errors, uses_boundary=True)
    variances = {"error": found.variance}
    if regression.is_random:
        variances["unit"] = found.ratio * found.variance
        if found.ratio == 0:
            notes.append(warn("The unit effects' variance is estimated on its bound of zero. Consider effects='none'."))
    facts = regression.facts()
    source = "the information matrix"
    if not model.has_closed_form:
        facts["Bias correction"] = "recentred scores" if is_corrected else "none"
        source = "the recentred scores' sandwich" if is_corrected else "the inverse Hessian"
    facts["Covariance"] = "robust to errors that are not normal" if is_robust else source
    units = None if regression.unit_effects == "none" else design.units
    errors = found.residuals if units is None else units.within(found.residuals[:, None])[:, 0]
    order = roles.order(len(found.estimate))
    return EquationFit(
        title=regression.title("QML"),
        estimate=found.estimate[order],
        covariance=found.covariance[order][:, order],
        variances=variances,
        facts=facts,
        notes=notes,
        tests={"breusch_pagan": breusch_pagan(errors, form.x, units)},
        likelihoods=likelihoods,
    )


def _check(options: Options) -> None:
    has_defaults = (options.weighting, options.iv, options.fgls) == ("optimal", "2sls", "cochrane-orcutt")
    if options.heteroskedastic or not has_defaults:
        raise OptionError(
            "heteroskedastic, weighting, iv and fgls belong to method='gm'. QML assumes one error variance."
        )
    if options.covariance.kind not in ("unadjusted", "robust") or options.covariance.executor is not None:
        raise OptionError(
            "With method='qml', cov is 'unadjusted' or 'robust' (to errors that are not normal). Use method='gm'."
        )


def _estimate_warnings(regression: Regression, roles: Roles, found: QMLFit, is_corrected: bool) -> list[str]:
    equation = regression.equation
    corrected = [equation.columns[j] for j in roles.delayed] if is_corrected else []
    notes = dynamics_warning(regression.design, corrected) if regression.has_unit_effects else []
    names = [*(equation.names[j] for j in roles.spatial), *(f"rho[{name}]" for name in regression.errors)]
    notes += bound_warnings(names, found.at_bound, found.has_root or is_corrected)
    if is_corrected and not found.has_root:
        message = (
            "The recentred scores have no root, as can happen in a short panel with weak regressors. The estimates are "
            "the point of least score: they are biased, and their standard errors are not valid. Add periods, units or "
            "regressors."
        )
        notes.append(warn(message, ConvergenceWarning))
    return notes


def _approximation_notes(found: QMLFit) -> list[str]:
    notes = [series_note(found.series_effect)] if found.series_effect else []
    if found.probing_effect:
        note = (
            "The scores' expectations use random probe vectors, a stochastic approximation. It moves an estimate by "
            f"about {found.probing_effect:.0e} standard errors."
        )
        notes.append(warn(note) if found.probing_effect > _LARGEST_PROBING_EFFECT and found.has_root else note)
    if found.is_probed:
        note = f"The covariance's traces use {2 * PROBES} random probe vectors, a stochastic approximation."
        if found.probing_error:
            note += f" Its relative error in the standard errors is about {found.probing_error:.0e}."
        notes.append(note)
    return notes
