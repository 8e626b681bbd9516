"""Quasi maximum likelihood for a `QMLModel`: in closed form where it has one, and otherwise by its scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.likelihood import closed_form, information
from spatialpyro.inference.likelihood.model import Point, QMLModel, UncorrectedProfile
from spatialpyro.inference.likelihood.recentred import ScoreEquations, Traces
from spatialpyro.inference.likelihood.sandwich import Sampling
from spatialpyro.inference.likelihood.search import Search
from spatialpyro.linalg.tensors import CPU, host, tensor


@dataclass(frozen=True, kw_only=True)
class QMLFit:
    """The estimates in the order (the reported columns of D, β, φ, ρ), on the host.

    Attributes:
        residuals: The errors in the sample's rows, after the spatial filter.
        ratio: σ_μ²/σ_ν².
        loglik: The uncorrected likelihood's maximum.
        logdet: log|S| + log|B| at the estimate of recentred scores.
        at_bound: For each spatial lag and each ρ.
        has_root: Whether the recentred scores have a root; without recentring, whether the search converged.
        series_effect: The shift that a determinant's series causes in an estimate, in standard errors.
        probing_effect: The same for probed traces in the scores.
        probing_error: The relative error that probed traces leave in a standard error, where it is measured.
        is_probed: Whether the covariance's traces are probed.
    """

    estimate: Tensor
    covariance: Tensor
    residuals: Tensor
    variance: float
    ratio: float
    loglik: float
    at_bound: list[bool]
    has_root: bool
    logdet: float = 0.0
    series_effect: float = 0.0
    probing_effect: float = 0.0
    probing_error: float = 0.0
    is_probed: bool = False


def fit(model: QMLModel, recentre: bool, robust: bool, device: torch.device) -> QMLFit:
    """``robust`` allows for errors that are not normal. Only the closed form uses the ``device``."""
    return _in_closed_form(model, robust, device) if model.has_closed_form else _by_scores(model, recentre, robust)


def _in_closed_form(model: QMLModel, robust: bool, device: torch.device) -> QMLFit:
    likelihood = closed_form.Likelihood.of(model, device)
    found = closed_form.maximum(likelihood)
    precision = information.covariance(likelihood, found, robust)
    errors = model.y - model.x @ found.slopes.cpu() - model.lags @ found.lags.cpu()
    return QMLFit(
        estimate=torch.cat([found.slopes, found.lags, found.rho]).cpu(),
        covariance=precision.covariance.cpu(),
        residuals=model.error.apply_to_columns(found.rho.cpu(), errors[:, None])[:, 0],
        variance=found.variance,
        ratio=found.ratio,
        loglik=found.loglik,
        at_bound=found.at_bound,
        has_root=found.converged,
        series_effect=found.series_effect,
        probing_error=precision.probing_error,
        is_probed=precision.probing_error > 0,
    )


def _by_scores(model: QMLModel, recentre: bool, robust: bool) -> QMLFit:
    """Maximise the plain likelihood and, from there, solve the recentred scores if asked."""
    profile = UncorrectedProfile(model)
    layout = profile.layout
    search = Search(profile, model.filter.current, model.error, CPU, profile.share)
    best = search.maximum()
    plain = profile.point(host(best.point))
    traces = Traces(model, search)
    if recentre:
        root = ScoreEquations(model, search, traces.corrected, plain).solve(plain)
    else:
        root = replace(ScoreEquations(model, search, traces.uncorrected, plain).at(plain), exists=bool(best.converged))
    point = root.point
    sampling = Sampling(model, root, model.dimension if recentre else profile.rows)
    covariance = sampling.covariance(recentre, robust)
    probing_effect = 0.0
    if recentre and traces.probed:
        first, second = traces.by_probe_set(point)
        probing_effect = sampling.shift((first - second) / 2, covariance)
    spatial = Point(point.lags[layout.lags], point.eta[: layout.error_count])
    theta = tensor(np.r_[spatial.lags, point.eta])
    estimate = torch.cat([sampling.slopes @ sampling.weights, tensor(np.r_[point.lags, spatial.eta])])
    return QMLFit(
        estimate=estimate,
        covariance=covariance[: len(estimate), : len(estimate)],
        residuals=sampling.residuals[model.used, 0],
        variance=sampling.variance,
        ratio=sampling.whitening.ratio,
        loglik=float(best.value),
        logdet=search.lag.at(spatial.lags).value + search.error.at(spatial.eta).value,
        at_bound=search.bounds.pressed(theta)[layout.spatial].tolist(),
        has_root=root.exists,
        probing_effect=probing_effect,
        is_probed=len(sampling.probes) > 1,
    )
