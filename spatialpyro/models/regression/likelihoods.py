"""The likelihoods that a QML fit reports."""

from __future__ import annotations

import numpy as np

from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.inference.likelihood.qml import QMLFit
from spatialpyro.inference.likelihood.search import concentrated_normal
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.regression.problem import Regression
from spatialpyro.results.likelihood import Likelihoods, LikelihoodValue


def likelihoods_of(regression: Regression, model: QMLModel, found: QMLFit, is_corrected: bool) -> Likelihoods:
    """The uncorrected likelihood counts every effect but the units' as a parameter."""
    structural = len(found.estimate) - model.reported + 1 + regression.is_random
    rows = model.uncorrected_dimension
    uncorrected = LikelihoodValue(found.loglik, structural + rows - model.dimension, rows)
    exact = _transformed_loglik(regression, model, found) if is_corrected and found.logdet is not None else None
    reported = uncorrected if exact is None else LikelihoodValue(exact, structural, model.dimension)
    moves_estimates = bool(model.filter.size or model.error.links or regression.is_random)
    if not moves_estimates:  # least squares is its own maximum
        return Likelihoods(uncorrected, uncorrected, is_corrected=False)
    return Likelihoods(reported, uncorrected, is_corrected)


def _transformed_loglik(regression: Regression, model: QMLModel, found: QMLFit) -> float | None:
    """The likelihood of Lee and Yu (2010) for the data clear of period effects and any unit effects, if it exists.

    The weights must map those effects onto themselves. The determinant then loses log(1 − λ r) for each period effect,
    where r is the sum of every row.
    """
    design = regression.design
    if regression.is_random or design.extended.has_boundary or not model.filter.is_static:
        return None
    if model.weights is not None or regression.factor_count:
        return None
    if regression.is_fixed and not (design.is_balanced and commutes(model.matrices, design.units)):
        return None
    period_effects = design.periods - regression.is_fixed
    period_dummies = model.placed(design.period_codes[:, None] == np.arange(design.periods))
    spans_periods = model.at(np.zeros(len(regression.errors))).effects.residualise(period_dummies).abs().max() < 1e-8
    sums = np.array([matrix.apply_host(np.ones(design.nobs)) for matrix in model.matrices]).reshape(-1, design.nobs)
    has_one_sum = np.allclose(sums, sums[:, :1], rtol=1e-10, atol=0)
    if not spans_periods or not has_one_sum or model.uncorrected_dimension - model.dimension != period_effects:
        return None
    of_rows = host(found.estimate[len(found.estimate) - len(sums) :]) * sums[:, 0]
    lost = sum(np.log(1 - part.sum()) for part in np.split(of_rows, [model.filter.size]))
    assert found.logdet is not None
    logdet = found.logdet * model.uncorrected_dimension / model.rows - period_effects * lost
    return float(logdet + concentrated_normal(tensor(found.variance * model.dimension), model.dimension))


def likelihood_notes(likelihoods: Likelihoods) -> list[str]:
    """Which likelihood a corrected fit reports."""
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
