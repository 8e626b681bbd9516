"""QML with fixed effects in any panel, with boundary units, or with dynamics: from a regression to the recentred
scores."""

from __future__ import annotations

import numpy as np

from spatialpyro.errors import ConvergenceWarning, warn
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.inference.likelihood.absorbed import AbsorbedModel
from spatialpyro.inference.likelihood.absorbed_fit import AbsorbedFit, fit_absorbed
from spatialpyro.inference.likelihood.probing import PROBES
from spatialpyro.inference.likelihood.search import concentrated_normal
from spatialpyro.linalg.absorb import Dummies
from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.regression.qml_common import ROBUST_FACT, QMLEstimates, formula_order, qml_fit, spatial_names
from spatialpyro.models.warnings import bound_warnings, dynamics_warning
from spatialpyro.results.likelihood import Likelihoods, LikelihoodValue

_LARGEST_PROBING_ERROR = 0.1  # in standard errors


def delayed_columns(regression: Regression) -> list[int]:
    """The positions of the earlier outcomes that the scores are recentred for. Random effects have no such cure."""
    if regression.is_random:
        return []
    return regression.equation.formula.where(lambda term: term.feedback is not None and term.feedback.periods)


def fit_recentred(regression: Regression, form: ReducedForm, options: Options) -> EquationFit:
    """Estimate on the host, whatever the device: the work is in sparse factorisations."""
    design = regression.design
    equation = design.equation
    is_corrected = options.bias_correction
    dummies = list(regression.dummy_columns) if is_corrected else []
    delayed = delayed_columns(regression)
    slopes = [j for j in form.slope_positions if j not in {*dummies, *delayed}]
    model = _absorbed_model(regression, form, dummies, slopes, delayed)
    is_robust = options.covariance.kind == "robust"
    found = fit_absorbed(model, is_corrected, is_robust)

    corrected = [equation.columns[j] for j in delayed] if is_corrected else []
    notes = dynamics_warning(design, corrected) if regression.has_unit_effects else []
    notes += bound_warnings(spatial_names(regression, form), found.at_bound, found.has_root or is_corrected)
    if is_corrected and not found.has_root:
        message = (
            "The recentred scores have no root, as can happen in a short panel with weak regressors. The estimates are "
            "the point of least score: they are biased, and their standard errors are not valid. Add periods, units or "
            "regressors."
        )
        notes.append(warn(message, ConvergenceWarning))
    notes += _probing_notes(found)
    likelihoods = _likelihoods(regression, model, found, is_corrected)
    notes += _likelihood_notes(likelihoods)

    source = "the recentred scores' sandwich" if is_corrected else "the inverse Hessian"
    order = formula_order([*dummies, *slopes, *form.spillovers, *delayed], len(found.estimate))
    return qml_fit(
        regression,
        form,
        QMLEstimates(
            estimate=found.estimate[order],
            covariance=found.covariance[order][:, order],
            variance=found.variance,
            ratio=found.ratio,
            errors=found.residuals[:, None],
            likelihoods=likelihoods,
        ),
        facts={
            "Bias correction": "recentred scores" if is_corrected else "none",
            "Covariance": ROBUST_FACT if is_robust else source,
        },
        notes=notes,
    )


def _absorbed_model(
    regression: Regression, form: ReducedForm, dummies: list[int], slopes: list[int], delayed: list[int]
) -> AbsorbedModel:
    """The sample and its boundary units, with the formula's columns sorted by their roles."""
    extended = regression.design.extended
    equation = regression.equation
    rows = len(extended.rows)
    codes = [extended.widened(grouping.codes, -1).astype(np.int64) for grouping in regression.groupings]
    if extended.has_boundary:
        of_boundary = np.arange(rows)
        of_boundary[extended.used] = -1
        codes.append(of_boundary)
    x = extended.widened(host(equation.x))

    chains = []
    for column in (equation.columns[j] for j in delayed):
        assert column.term.feedback is not None
        chains.append(extended.steps(column.term.feedback, equation.multipliers.get(column)))
    return AbsorbedModel(
        y=tensor(extended.widened(host(equation.y))),
        lags=tensor(x[:, [*form.spillovers, *delayed]]),
        x=tensor(x[:, slopes]),
        filter=DynamicFilter(form.wide, chains, extended.period_sizes),
        error=Filter.of([extended.operator(name) for name in regression.errors], rows),
        dummies=Dummies.of(codes, rows).with_columns(x[:, dummies]),
        reported=len(dummies),
        unit_codes=extended.unit_codes,
        used=extended.used,
        unit_effects=regression.unit_effects,
    )


def _probing_notes(found: AbsorbedFit) -> list[str]:
    notes = []
    if found.probing_error:
        note = (
            "The scores' expectations use random probe vectors, a stochastic approximation. It moves an estimate by "
            f"about {found.probing_error:.0e} standard errors."
        )
        notes.append(warn(note) if found.probing_error > _LARGEST_PROBING_ERROR and found.has_root else note)
    if found.is_probed:
        notes.append(f"The covariance's traces use {2 * PROBES} random probe vectors, a stochastic approximation.")
    return notes


def _likelihoods(regression: Regression, model: AbsorbedModel, found: AbsorbedFit, is_corrected: bool) -> Likelihoods:
    """The uncorrected likelihood counts every effect but the units' as a parameter."""
    structural = len(found.estimate) - model.reported + 1 + regression.is_random
    rows = model.uncorrected_dimension
    uncorrected = LikelihoodValue(found.loglik, structural + rows - model.dimension, rows)
    exact = _transformed_loglik(regression, model, found) if is_corrected else None
    reported = uncorrected if exact is None else LikelihoodValue(exact, structural, model.dimension)
    moves_estimates = bool(model.filter.size or model.error.links or regression.is_random)
    if not moves_estimates:  # least squares is its own maximum
        return Likelihoods(uncorrected, uncorrected, is_corrected=False)
    return Likelihoods(reported, uncorrected, is_corrected)


def _transformed_loglik(regression: Regression, model: AbsorbedModel, found: AbsorbedFit) -> float | None:
    """The likelihood of Lee and Yu (2010) for the data clear of period effects and any unit effects, if it exists.

    The weights must map those effects onto themselves. The determinant then loses log(1 − λ r) for each period effect,
    where r is the sum of every row.
    """
    design = regression.design
    if regression.is_random or design.extended.has_boundary or not model.filter.is_static:
        return None
    if regression.is_fixed and not (design.is_balanced and commutes(model.matrices, design.units)):
        return None
    period_effects = design.periods - regression.is_fixed
    period_dummies = tensor(design.period_codes[:, None] == np.arange(design.periods))
    spans_periods = model.at(np.zeros(len(regression.errors))).projection.within(period_dummies).abs().max() < 1e-8
    sums = np.array([matrix.apply_host(np.ones(design.nobs)) for matrix in model.matrices]).reshape(-1, design.nobs)
    has_one_sum = np.allclose(sums, sums[:, :1], rtol=1e-10, atol=0)
    if not spans_periods or not has_one_sum or model.uncorrected_dimension - model.dimension != period_effects:
        return None
    of_rows = host(found.estimate[len(found.estimate) - len(sums) :]) * sums[:, 0]
    lost = sum(np.log(1 - part.sum()) for part in np.split(of_rows, [model.filter.size]))
    logdet = found.logdet * model.uncorrected_dimension / model.rows - period_effects * lost
    return float(logdet + concentrated_normal(tensor(found.variance * model.dimension), model.dimension))


def _likelihood_notes(likelihoods: Likelihoods) -> list[str]:
    if not likelihoods.is_corrected:
        return []
    if likelihoods.reported == likelihoods.uncorrected:
        return [
            "The corrected estimator has no likelihood here, so loglik, aic, bic and lr_test use the uncorrected one."
        ]
    return [
        f"loglik, aic and bic are those of the {likelihoods.reported.rows:,} rows that the period effects leave (Lee "
        "and Yu 2010). Compare them only between fits with that same number."
    ]
