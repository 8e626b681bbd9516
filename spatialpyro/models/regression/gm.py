"""`SpatialRegression.fit(method="gm")`: the options' checks, the covariance and the report."""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.errors import DataError, IdentificationError, OptionError, Unavailable, some, warn
from spatialpyro.inference.covariance.blocks import with_leading_block, with_trailing_block
from spatialpyro.inference.covariance.estimators import Clustered, DegreesOfFreedom, Robust
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.covariance.wild import ClusterScores
from spatialpyro.inference.moments.gm import GMFit
from spatialpyro.linalg.panel import commutes
from spatialpyro.linalg.tensors import CPU, host, moved
from spatialpyro.models.checks.clusters import counted_clusters
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.gm_estimation import GMEstimation
from spatialpyro.models.regression.gm_tests import gm_tests
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.models.warnings import (
    dynamics_warning,
    negative_variance_warning,
    rho_warnings,
    shared_column_warning,
    unknown_error_warning,
)

_NO_LIKELIHOOD = Unavailable("Moment estimators have no likelihood. Use method='qml'.")


def fit_gm(regression: Regression, options: Options) -> EquationFit:
    """Estimate, with the covariance and the tests."""
    notes = _option_warnings(regression, options)
    design = regression.design
    estimation = GMEstimation(regression, options)
    chosen = options.covariance
    estimator = chosen.estimator(design, options.device)
    solved = estimation.solve()
    fit = solved.fit
    if fit.variance <= 0 and fit.final.residuals.any():
        raise IdentificationError("The GM estimate of the error variance is negative. Use weighting='identity'.")
    covariance = _covariance(estimation, fit, estimator, notes)

    facts = regression.facts() | {"Covariance": chosen.describe(design, estimator)}
    variances = {"error": float(fit.variance) * (regression.row_weights.scale if regression.row_weights else 1.0)}
    if fit.unit_variance is not None:
        notes += negative_variance_warning(float(fit.unit_variance))
        variances["unit"] = max(float(fit.unit_variance), 0.0)
    if regression.errors:
        kind = "robust to heteroskedasticity" if options.heteroskedastic else "homoskedastic"
        facts["Moments and errors of rho"] = f"{kind}, {options.weighting} weighting"
        notes += rho_warnings(regression.errors, regression.error_operators, fit.rho, fit.converged)
        notes += unknown_error_warning(design, regression.errors, uses_boundary=False)
    if estimation.takes_factors_as_known:
        notes.append(
            "As in other software, the standard errors take the factors as known, and so are a little too small."
        )
    tests, warnings_given = gm_tests(estimation, solved, estimator, covariance.diagonal().sqrt())
    notes += warnings_given
    used = () if solved.basis is None else solved.basis.used
    dropped = () if solved.basis is None else solved.basis.dropped
    if used:
        facts["Instruments"] = str(len(used))
    if dropped:
        notes.append(f"Instruments dropped as collinear: {some(dropped, 8)}.")

    linearised = None if options.fgls == "residual" else _linearised(fit, covariance, len(design.equation.columns))
    clusters = None
    if linearised is not None and estimator is not None and chosen.kind != "bootstrap":
        clusters = counted_clusters(
            estimator, linearised, _cluster_scores(fit, estimator, len(design.equation.columns))
        )

    reported = [*range(len(design.equation.columns)), *range(len(fit.coefficients), len(covariance))]
    return EquationFit(
        title=_title(estimation),
        estimate=torch.cat([fit.coefficients, fit.rho])[reported],
        covariance=covariance[reported][:, reported],
        variances=variances,
        facts=facts,
        notes=notes,
        tests=tests,
        likelihoods=_NO_LIKELIHOOD,
        instruments=used,
        dropped_instruments=dropped,
        linearised=linearised,
        clusters=clusters,
    )


def check_gm(regression: Regression, options: Options) -> None:
    """Raise for options that do not go together."""
    design = regression.design
    if (
        options.covariance.kind == "cluster"
        and options.covariance.cluster is None
        and design.nobs == design.units.count
    ):
        raise OptionError("In a cross-section, cov='cluster' needs cluster=, a column of groups.")
    if regression.is_random and regression.row_weights is not None:
        raise OptionError("By GM, random effects take no row weights. Use method='qml'.")
    if regression.is_fixed and regression.errors and not regression.has_steady_weights:
        raise DataError(
            "By GM, fixed effects with a spatial error need row weights that are constant within each unit. Use "
            "method='qml', or each unit's mean weight."
        )
    if regression.is_fixed and not commutes(regression.error_operators, design.units):
        cause = "the weights change by period" if design.is_balanced else "the panel is unbalanced"
        raise DataError(
            "By GM, fixed effects with a spatial error need the within transform to commute with the weights, but "
            f"{cause}. Use method='qml', which takes any panel; or leave out error= and use cov='conley' or 'cluster'."
        )
    if options.iv == "gmm" and (regression.errors or regression.is_random or not regression.endogenous):
        raise OptionError("iv='gmm' needs an endogenous term, and no spatial error or random effects. Use iv='2sls'.")
    formula = design.equation.formula
    lags = formula.where(lambda term: term.link)
    if options.iv == "optimal" and (not lags or lags != formula.where(lambda term: term.is_endogenous)):
        raise OptionError(
            "iv='optimal' needs a spatial lag of the outcome, and no other term that holds it. Use iv='2sls'."
        )
    if options.fgls != "cochrane-orcutt" and (not regression.errors or regression.unit_effects != "none"):
        raise OptionError("fgls= applies to a spatial error without unit effects. Leave it out.")
    if options.fgls == "residual" and (options.covariance.kind != "unadjusted" or not options.heteroskedastic):
        raise OptionError(
            "fgls='residual' replicates one estimator: it needs heteroskedastic=True and cov='unadjusted'."
        )
    if options.fgls is None and options.covariance.kind == "bootstrap":
        raise OptionError("Unfiltered residuals are dependent, so fgls=None has no bootstrap. Use cov='robust'.")


def _option_warnings(regression: Regression, options: Options) -> list[str]:
    design = regression.design
    notes = dynamics_warning(design) if regression.has_unit_effects else []
    notes += shared_column_warning(design)
    if options.iv is None and regression.endogenous:
        notes.append(warn("iv=None ignores that some terms are endogenous. Use this fit for comparison only."))
    if options.fgls == "residual":
        message = (
            "fgls='residual' weights each row by its own residual, which makes the standard errors far too small. "
            "Use it only to replicate Badinger and Egger (2008)."
        )
        notes.append(warn(message))
    return notes


def _covariance(estimation: GMEstimation, fit: GMFit, estimator: Robust | None, notes: list[str]) -> Tensor:
    """Of (δ, ρ), as the user chose it."""
    options = estimation.options
    regression = estimation.regression
    if estimator is None:
        if not options.heteroskedastic or not regression.errors or options.fgls == "residual":
            return fit.covariance
        return with_leading_block(fit.covariance, fit.variance * fit.final.influence.T @ fit.final.influence)
    estimated = DegreesOfFreedom(0, estimation.absorber)
    if estimation.is_plain:
        dummies = host(regression.equation.x[:, list(regression.dummy_columns)])
        estimated = DegreesOfFreedom(fit.final.z.shape[1], estimation.absorber, dummies)
    of_terms = options.covariance.of(fit.final, estimator, estimated, options.iv == "gmm", notes)
    covariance = with_leading_block(fit.covariance, of_terms)
    if fit.rho_sampling is None or not estimator.parts or estimator.parts[0].groups.count < 2:
        return covariance
    return with_trailing_block(covariance, fit.rho_sampling.under(estimator, notes))


def _linearised(fit: GMFit, covariance: Tensor, terms: int) -> Linearised:
    final = fit.final
    whole = Linearised(final.residuals, final.influence, final.z, covariance.diagonal())
    return moved(whole.select(list(range(terms))), CPU)


def _cluster_scores(fit: GMFit, estimator: Robust, terms: int) -> ClusterScores | None:
    if not isinstance(estimator, Clustered):
        return None
    return ClusterScores.of_linear(fit.final.influence, fit.final.z, fit.final.residuals, estimator.groups, terms)


def _title(estimation: GMEstimation) -> str:
    options = estimation.options
    regression = estimation.regression
    if regression.is_random or (regression.errors and options.fgls is not None):
        core = "FG2SLS" if estimation.endogenous else "FGLS"
    elif not estimation.endogenous:
        core = "OLS"
    else:
        core = "two-step GMM" if options.iv == "gmm" else "2SLS"
    extras = ["the best instruments"] if options.iv == "optimal" else []
    extras += ["GM for the error"] if regression.errors else []
    return regression.title(core) + (f", with {' and '.join(extras)}" if extras else "")
