"""`SpatialRegression.sample` and `SpatialRegression.results`: choosing the sampler, and labelling its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from spatialpyro.errors import SpatialError, Unavailable, muted, warn
from spatialpyro.formulas.design.groupings import period_columns
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.linalg.logdet.series import PROMISED_EFFECT
from spatialpyro.linalg.tensors import tensor
from spatialpyro.models.draws import Draws, interruption_warning
from spatialpyro.models.equation import EquationFit, equation_results
from spatialpyro.models.regression.problem import Regression, Request
from spatialpyro.models.regression.pyro_model import PyroRegression
from spatialpyro.models.system.model import SpatialSystem
from spatialpyro.models.warnings import dynamics_warning
from spatialpyro.results.convergence import judged
from spatialpyro.results.sampled.regression import SCALES, RegressionPosterior, regression_scalars
from spatialpyro.results.shapes import shape_warnings

_NO_MAXIMUM = Unavailable("A Bayesian fit maximises no likelihood. Compare such fits by loo(), or use fit('qml').")
_INSIDE = 0.97  # of the stable region, for a start


class LikelihoodFit(NamedTuple):
    """The same model by QML: the ``regression`` with any factors, what was ``found``, and its checks' ``warnings``."""

    regression: Regression
    found: EquationFit
    warnings: Sequence[str]


def as_system(request: Request, subset: Subset, regression: Regression) -> SpatialSystem | None:
    """The same model for the system's sampler, if that covers it."""
    design = regression.design
    has_other_effects = set(regression.dummy_columns) - set(period_columns(design))
    if regression.groupings or has_other_effects or regression.row_weights is not None or len(regression.errors) > 1:
        return None
    options: dict[str, Any] = {"effects": request.effects, "neighbours": request.neighbours, "subset": subset}
    try:
        with muted():
            error = next(iter(request.errors), None)
            system = SpatialSystem(
                request.formula, request.panel, request.weights, error=error, missing="drop", **options
            )
    except SpatialError:
        return None
    own = system._prepared.design
    return system if own.equation.names == design.equation.names and own.index.equals(design.index) else None


def sample_as_system(system: SpatialSystem, regression: Regression, **options: Any) -> Draws:
    """Its draws under the regression's sites. The system's own warnings would name options that a regression lacks."""
    with muted():
        fit = system.sample(**options)
    draws = fit._posterior.draws
    terms = len(regression.equation.columns)
    sites = {"coef": draws["coef"][..., :terms]} | ({"rho": draws["coef"][..., terms:]} if regression.errors else {})
    for scale, covariance in zip(SCALES, ("error_cov", "unit_cov"), strict=True):
        if covariance in draws:
            sites[scale] = np.sqrt(draws[covariance][..., 0, 0])
    notes = [note for note in fit.notes if note.startswith("The log-determinant")]
    notes += interruption_warning(draws["coef"].shape[1], options["draws"])
    return Draws(sites, f"{fit.facts['Sampler']}; with the priors of SpatialSystem", fit.seed, notes=tuple(notes))


def start_of(fit: LikelihoodFit, model: PyroRegression) -> Tensors:
    """The sites at the QML estimate, moved off any bound."""
    regression = fit.regression
    device = model.slopes.device
    coef, rho = fit.found.estimate.to(device).tensor_split([len(regression.equation.columns)])
    start = {}
    for name, prior in model.priors.items():
        values = {"coef": coef, "rho": rho}[name].clone()
        if len(prior.positions):
            values[prior.positions] /= (prior.region.size(values[prior.positions]) / _INSIDE).clamp(min=1)
        start[name] = values
    variance = fit.found.variances["error"] / (regression.row_weights.scale if regression.row_weights else 1.0)
    start["error_sd"] = tensor(variance**0.5, device)
    if regression.is_random:
        start["unit_sd"] = tensor(max(fit.found.variances["unit"], variance / 25) ** 0.5, device)
    return start


def regression_posterior(
    fit: LikelihoodFit, model: PyroRegression | None, draws: Draws, follow_ups: tuple[str, ...]
) -> RegressionPosterior:
    """The results of these draws, which are of the Pyro ``model`` if one is given."""
    regression = fit.regression
    design = regression.design
    scalars = regression_scalars(draws.sites)
    names = [*design.equation.names, *(f"rho[{name}]" for name in regression.errors)]
    scales = [name for name in SCALES if name in draws.sites]
    convergence, doubts = judged(scalars, pd.Index([*names, *scales]), draws.is_approximate)
    points = np.concatenate(scalars)[:, : len(names)]
    variances = {name.removesuffix("_sd"): float(np.square(draws.sites[name]).mean()) for name in scales}
    variances["error"] *= regression.row_weights.scale if regression.row_weights else 1.0

    notes = [*doubts, *draws.notes, *shape_warnings(points, names)]
    if model is not None:
        notes += [*model.notes, *_series_warning(model, points), *_second_mode_warning(fit.found)]
    if regression.factor_count:
        notes.append("The factors and their loadings are integrated out to first order around their QML estimates.")
    notes += dynamics_warning(design) if regression.has_unit_effects else []
    notes += [warn(f"A check by fit('qml'), which takes the options that it names: {text}") for text in fit.warnings]
    found = EquationFit(
        title=f"Bayesian {regression.title('').removeprefix('Spatial regression by ')}spatial regression",
        estimate=tensor(points.mean(0)),
        covariance=tensor(np.atleast_2d(np.cov(points.T))),
        variances=variances,
        facts=regression.facts() | {"Sampler": draws.sampler},
        notes=notes,
        tests=fit.found.tests,
        likelihoods=_NO_MAXIMUM,
        follow_ups=follow_ups,
        row_weights=regression.row_weights,
    )
    at_mean = equation_results(design, regression.errors, regression.groupings, found, regression.absorber)
    parts = {field.name: getattr(at_mean, field.name) for field in fields(at_mean)}
    parts |= {"params": at_mean.params.rename("mean"), "variances": at_mean.variances.rename("mean")}
    return RegressionPosterior(
        **parts,
        seed=draws.seed,
        is_approximate=draws.is_approximate,
        _convergence=convergence,
        _sites=draws.sites,
        _diverging=draws.diverging,
    )


def _second_mode_warning(found: EquationFit) -> list[str]:
    if not found.second_maximum:
        return []
    message = (
        f"{found.second_maximum} NUTS and guides keep to one mode, so the intervals may leave out the other. Add "
        "stronger regressors, or report both."
    )
    return [warn(message)]


def _series_warning(model: PyroRegression, points: np.ndarray) -> list[str]:
    if model.of_effects is None:
        return []
    with torch.no_grad():
        effect = model.of_effects.truncation_effect(tensor(points, model.slopes.device)[:, model.spillovers])
    if effect <= PROMISED_EFFECT:
        return []
    message = (
        f"The fixed effects' prior comes from a series of {model.of_effects.orders} orders, whose remainder may move a "
        f"spatial coefficient by {effect:.1g} posterior sds. Compare with fit('qml')."
    )
    return [warn(message)]
