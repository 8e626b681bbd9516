"""`SpatialRegression.fit(method="qml")`: the options' checks, and the report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.errors import ConvergenceWarning, OptionError, warn
from spatialpyro.inference.likelihood import qml
from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.inference.likelihood.probing import PROBES
from spatialpyro.inference.likelihood.qml import QMLFit
from spatialpyro.inference.statistics import breusch_pagan
from spatialpyro.linalg.logdet.series import series_note
from spatialpyro.linalg.tensors import CPU, host
from spatialpyro.models.checks.clusters import counted_clusters
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.covariance import Covariance, few_groups_warnings
from spatialpyro.models.regression.likelihoods import likelihood_notes, likelihoods_of
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_model import Roles, likelihood_form, qml_model
from spatialpyro.models.regression.second_maximum import spatial_names, with_second_maximum
from spatialpyro.models.warnings import bound_warnings, dynamics_warning, unknown_error_warning

_LARGEST_PROBING_EFFECT = 0.1  # in standard errors
_NEAR_ONE = 0.95
_SHORT_PANEL = 10  # periods


def check_qml(regression: Regression, options: Options) -> None:
    """Raise for options that do not go together."""
    chosen = options.covariance
    if (options.weighting, options.iv, options.fgls) != ("optimal", "2sls", "cochrane-orcutt"):
        raise OptionError("weighting, iv and fgls belong to method='gm'. Leave them out.")
    if chosen.kind in ("bootstrap", "conley") or chosen.executor is not None:
        raise OptionError(
            "The bootstrap and Conley's covariance belong to method='gm'. With method='qml', use cov='cluster', if "
            "need be by a column of regions, and bootstrap_test."
        )
    if options.heteroskedastic and chosen.kind == "unadjusted":
        raise OptionError("With heteroskedastic=True, QML has only its sandwich. Leave out cov='unadjusted'.")
    is_plain_robust = chosen.kind == "robust" and not options.heteroskedastic
    if is_plain_robust and regression.row_weights is not None and regression.unit_effects != "none":
        raise OptionError("With row weights and unit effects, QML has no cov='robust'. Use cov='cluster'.")


def fit_qml(regression: Regression, options: Options) -> EquationFit:
    """Estimate, with the covariance, the test and the warnings."""
    design = regression.design
    form = likelihood_form(regression)
    roles = Roles.of(regression, form, options.bias_correction)
    model = qml_model(regression, form, roles).to(options.device)
    is_corrected = options.bias_correction and (options.is_clustered or not model.has_closed_form)

    notes: list[str] = []
    facts = regression.facts()
    if options.is_clustered:
        chosen = options.covariance if options.covariance.kind != "robust" else Covariance("cluster")
        estimator = chosen.estimator(design, CPU)
        on_all_rows = chosen.estimator(design, options.device, None if model.has_closed_form else design.extended.rows)
        assert estimator is not None and on_all_rows is not None
        found = qml.fit_clustered(model, is_corrected, on_all_rows, notes)
        notes += [] if estimator.has_independent_clusters else few_groups_warnings(estimator)
        facts["Bias correction"] = "scores recentred by unit" if is_corrected else "none"
        facts["Covariance"] = chosen.describe(design, estimator)
    else:
        estimator = None
        found = qml.fit(model, is_corrected, options.covariance.kind == "robust")
        facts |= _plain_facts(model, is_corrected, options.covariance.kind == "robust")

    likelihoods = likelihoods_of(regression, model, found, is_corrected)
    notes += _estimate_warnings(regression, roles, model, found, is_corrected)
    notes += _approximation_notes(found)
    notes += likelihood_notes(likelihoods)
    notes += unknown_error_warning(design, regression.errors, uses_boundary=True)

    variances = {"error": found.variance * (regression.row_weights.scale if regression.row_weights else 1.0)}
    if regression.is_random:
        variances["unit"] = found.ratio * found.variance
        if found.ratio == 0:
            notes.append(warn("The unit effects' variance is estimated on its bound of zero. Consider effects='none'."))

    units = None if regression.unit_effects == "none" else design.units
    errors = found.linearised.residuals
    errors = errors if units is None or not regression.has_steady_weights else units.within(errors[:, None])[:, 0]
    order = roles.order(len(found.estimate))
    linearised = found.linearised.select(order[: len(design.equation.columns)].tolist())
    scores = found.cluster_scores
    scores = scores and replace(scores, positions=np.argsort(order)[scores.positions])
    fit = EquationFit(
        title=regression.title("QML"),
        estimate=found.estimate[order],
        covariance=found.covariance[order][:, order],
        variances=variances,
        facts=facts,
        notes=notes,
        tests={"breusch_pagan": breusch_pagan(errors, form.x, units)},
        likelihoods=likelihoods,
        linearised=linearised,
        clusters=counted_clusters(estimator, linearised, scores),
    )
    return with_second_maximum(fit, found.second, regression, roles.spatial)


def _plain_facts(model: QMLModel, is_corrected: bool, is_robust: bool) -> dict[str, str]:
    facts = {}
    source = "the information matrix"
    if not model.has_closed_form:
        facts["Bias correction"] = "recentred scores" if is_corrected else "none"
        source = "the recentred scores' sandwich" if is_corrected else "the inverse Hessian"
    return facts | {"Covariance": "robust to errors that are not normal" if is_robust else source}


def _estimate_warnings(
    regression: Regression, roles: Roles, model: QMLModel, found: QMLFit, is_corrected: bool
) -> list[str]:
    equation = regression.equation
    corrected = [equation.columns[j] for j in roles.delayed] if is_corrected else []
    notes = dynamics_warning(regression.design, corrected) if regression.has_unit_effects else []

    notes += bound_warnings(spatial_names(regression, roles.spatial), found.at_bound, found.has_root or is_corrected)
    if is_corrected and not found.has_root:
        cause, cure = _why_no_root(regression, roles, model, found)
        message = (
            f"The recentred scores have no root, {cause}. The estimates are the point of least score: they are biased, "
            f"and their standard errors are not valid. {cure}"
        )
        notes.append(warn(message, ConvergenceWarning))
    return notes


def _why_no_root(regression: Regression, roles: Roles, model: QMLModel, found: QMLFit) -> tuple[str, str]:
    """The cause, and its cure."""
    equation = regression.equation
    outcome = equation.outcome
    if roles.delayed:
        positions = roles.spatial + roles.delayed
        lags = host(found.estimate)[roles.order(len(found.estimate))[positions]]
        gains = lags * model.filter.gains(model.used)
        is_own = np.array([not equation.columns[j].term.form.matrices for j in positions])
        total = max(gains.sum(), gains[is_own].sum())
        if total > _NEAR_ONE:
            kind = "is explosive" if total > 1 else "is near a unit root"
            cure = f"Model the change I({outcome} - L({outcome})) instead."
            if total > gains[is_own].sum() and not any(equation.columns[j].term.form.matrices for j in roles.delayed):
                cure = f"Add W(L({outcome})), or model the change I({outcome} - L({outcome}))."
            return f"because the outcome's lags sum to {total:.2f}, so the process {kind}", cure
    if any(found.at_bound):
        return "within the admissible region", "Check the weights, and look for a shock that all units share."
    if regression.design.nobs < _SHORT_PANEL * regression.design.units.count:
        return "as can happen in a short panel with weak regressors", "Add periods, units or regressors."
    return "so the model does not describe these data", "Look for missing lags, trends or common factors."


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
