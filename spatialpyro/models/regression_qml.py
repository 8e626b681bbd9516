"""`SpatialRegression.fit(method="qml")`, and the same likelihood as a Pyro model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.distributions.spatial import ErrorFiltered, FilteredNormal
from spatialpyro.errors import DataError, FormulaError, OptionError, warn
from spatialpyro.inference import information, qml
from spatialpyro.inference.diagnostics import Outcome, breusch_pagan
from spatialpyro.inference.effects import ReducedForm
from spatialpyro.inference.gm import commutes
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.tensors import CPU, indices, tensor
from spatialpyro.models.equation import bound_warnings, result_fields
from spatialpyro.models.priors import Priors
from spatialpyro.models.regression_gm import Options
from spatialpyro.results.regression import RegressionResults
from spatialpyro.results.structure import structure_of

if TYPE_CHECKING:
    from spatialpyro.models.regression import SpatialRegression


def _likelihood(model: SpatialRegression, device: torch.device) -> tuple[qml.Likelihood, ReducedForm]:
    design = model._design
    structure = structure_of(model._design, [model._equation])
    if any(model._named_endogenous) or len(design.equations) > 1:
        raise OptionError("The likelihood has no place for other endogenous terms or instruments. Use method='gm'.")
    if structure.obstacle is not None:
        raise FormulaError(f"{structure.obstacle} It has no likelihood either; use method='gm'.")
    form = structure.form
    error = Filter([Link(0, 0, design.operators[name]) for name in model._errors], design.nobs)
    units = design.units.to(device) if model._effects == "random" else None
    likelihood = qml.Likelihood(model._equation.y.to(device), form.x.to(device), form.spatial, error, units)
    if model._effects != "fixed":
        return likelihood, form
    if not design.is_balanced or not commutes(form.spatial.matrices, design.units):
        raise DataError(
            "The likelihood with fixed effects needs a balanced panel and weights that do not change by period. "
            "Use method='gm', effects='random', or panel.balanced()."
        )
    return likelihood.without_fixed_effects(design.periods), form


def fit_qml(model: SpatialRegression, options: Options) -> RegressionResults:
    """Estimate, and put the labels back on."""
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
    likelihood, form = _likelihood(model, options.device)
    found = qml.maximum(likelihood)
    robust = options.covariance.kind == "robust"
    covariance, probing = information.covariance(likelihood, found, robust)

    design = model._design
    equation = model._equation
    k = len(equation.columns)
    order = indices(
        np.argsort([*(position for position, _, _ in form.slopes), *form.spillovers, *range(k, len(covariance))])
    )
    spatial = [*(equation.names[j] for j in form.spillovers), *(f"rho[{name}]" for name in model._errors)]
    notes = [*model._notes, *bound_warnings(spatial, found.at_bound, found.converged)]
    variances = {"error": found.variance}
    if model._effects == "random":
        variances["unit"] = found.ratio * found.variance
        if found.ratio == 0:
            notes.append(warn("The unit effects' variance is estimated on its bound of zero. Consider effects='none'."))
    if probing:
        notes.append(
            f"The information matrix's traces use {2 * information.PROBES} random probe vectors, a stochastic "
            f"approximation. Its relative error in the standard errors is about {probing:.0e}."
        )
    estimate = torch.cat([found.slopes, found.lags, found.rho]).cpu()[order]
    errors = (equation.y - equation.x @ estimate[:k])[:, None]
    errors = errors - sum(
        rho * (design.operators[name] @ errors) for rho, name in zip(estimate[k:], model._errors, strict=True)
    )
    units = None if model._effects == "none" else design.units
    tests: dict[str, Outcome] = {
        "breusch_pagan": breusch_pagan((errors if units is None else units.within(errors))[:, 0], form.x, units)
    }
    fields = result_fields(
        design,
        equation,
        model._errors,
        estimate,
        covariance[order][:, order],
        fixed=model._effects == "fixed",
        facts={"Covariance": "robust to errors that are not normal" if robust else "the information matrix"},
        notes=notes,
        tests=tests,
        rebuild=model._structure_on,
    )
    return RegressionResults(
        title=f"Spatial regression by {'' if model._effects == 'none' else model._effects + '-effects '}QML",
        variances=pd.Series(variances, name="variance"),
        _loglik=found.loglik,
        _free_parameters=len(estimate) + len(variances),
        **fields,
    )


def pyro_model(model: SpatialRegression) -> Callable[[bool], Tensor]:
    """See `SpatialRegression.model`."""
    likelihood, form = _likelihood(model, CPU)
    lag = LogDet(likelihood.lag)
    error = LogDet(likelihood.error)
    y = likelihood.y[:, None]
    spillovers = indices(form.spillovers)
    slopes = indices([position for position, _, _ in form.slopes])
    sds = tensor(Priors()._sds(model._equation, has_effects=False))
    flat = tensor(np.full(len(model._errors), np.inf))
    priors = {"coef": CoefficientPrior(torch.zeros_like(sds), sds, spillovers, likelihood.lag.region)}
    if model._errors:
        priors["rho"] = CoefficientPrior(
            torch.zeros_like(flat), flat, indices(range(len(flat))), likelihood.error.region
        )

    def run(observed: bool) -> Tensor:
        drawn = {name: pyro.sample(name, prior) for name, prior in priors.items()}
        names = ["error_sd", "unit_sd"][: 1 + (likelihood.units is not None)]
        within, *unit = (pyro.sample(name, dist.HalfCauchy(y.std())).square()[..., None, None] for name in names)
        coef = drawn["coef"]
        rho = drawn.get("rho", coef[..., :0])
        effects = unit[0] if unit else None
        errors = FilteredNormal(torch.zeros_like(y), rho, within, error, "error", effects, likelihood.units, False)
        outcome = ErrorFiltered(likelihood.x @ coef[..., slopes, None], coef[..., spillovers], lag, errors)
        return pyro.sample("y", outcome, obs=y if observed else None)

    return run
