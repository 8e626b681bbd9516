"""Quasi maximum likelihood for a `QMLModel`: in closed form where it has one, and otherwise by its scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.covariance.estimators import Robust
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.covariance.wild import ClusterScores
from spatialpyro.inference.likelihood import closed_form, information
from spatialpyro.inference.likelihood.by_unit import UnitShares
from spatialpyro.inference.likelihood.clustered import ClusteredSampling
from spatialpyro.inference.likelihood.model import Point, QMLModel, UncorrectedProfile, outcome_weights
from spatialpyro.inference.likelihood.recentred import Root, ScoreEquations, Shares, Traces
from spatialpyro.inference.likelihood.sandwich import Sampling
from spatialpyro.inference.likelihood.search import Bounds, Search, SecondMaximum
from spatialpyro.linalg.tensors import host, indices, tensor

Recentring = Literal["none", "pooled", "by unit"]


@dataclass(frozen=True, kw_only=True)
class QMLFit:
    """The estimates in the order (the reported columns of D, β, φ, ρ), on the host.

    Attributes:
        ratio: σ_μ²/σ_ν².
        loglik: The uncorrected likelihood's maximum.
        second: Its next highest one.
        logdet: log|S| + log|B| at the estimate of scores that are recentred for one variance.
        at_bound: For each spatial lag and each ρ.
        has_root: Whether the recentred scores have a root; without recentring, whether the search converged.
        series_effect: The shift that a determinant's series causes in an estimate, in standard errors.
        probing_effect: The same for probed traces in the scores.
        probing_error: The relative error that probed traces leave in a standard error, where it is measured.
        is_probed: Whether the covariance's traces are probed.
        linearised: On the sample's rows, for all estimates but ρ.
        cluster_scores: Those of one-way clusters.
    """

    estimate: Tensor
    covariance: Tensor
    variance: float
    ratio: float
    loglik: float
    at_bound: list[bool]
    has_root: bool
    second: SecondMaximum | None = None
    logdet: float | None = None
    series_effect: float = 0.0
    probing_effect: float = 0.0
    probing_error: float = 0.0
    is_probed: bool = False
    linearised: Linearised
    cluster_scores: ClusterScores | None = None


def fit(model: QMLModel, recentre: bool, robust: bool) -> QMLFit:
    """For errors of one variance, which if ``robust`` need not be normal."""
    return _in_closed_form(model, robust) if model.has_closed_form else _by_scores(model, recentre, robust)


def shares_of(model: QMLModel, search: Search, recentring: Recentring) -> Shares:
    """The t of each estimator."""
    if recentring == "by unit":
        return UnitShares(model).corrected
    traces = Traces(model, search)
    return traces.corrected if recentring == "pooled" else traces.uncorrected


def _point_of(found: closed_form.Maximum, model: QMLModel) -> Point:
    ratio = [np.log1p(found.ratio)] if model.unit_effects == "random" else []
    return Point(host(found.lags), np.r_[host(found.rho), ratio])


def _in_closed_form(model: QMLModel, robust: bool) -> QMLFit:
    likelihood = closed_form.Likelihood.of(model)
    found = closed_form.maximum(likelihood)
    precision = information.covariance(likelihood, found, robust)
    covariance = precision.covariance

    point = _point_of(found, model)
    at_point = model.at(point.eta)
    errors = at_point.errors @ model.outcome_weights(point.lags)[:, None]
    residuals = at_point.whitening.whiten(errors)
    columns = at_point.columns(errors)[:, : len(covariance)]
    scores = columns - residuals * (residuals.T @ columns) / residuals.square().sum()
    linearised = Linearised.of_one_variance(
        residuals[:, 0], scores @ covariance / found.variance, columns, found.variance
    )
    return QMLFit(
        estimate=torch.cat([found.slopes, found.lags, found.rho]).cpu(),
        covariance=covariance.cpu(),
        variance=found.variance,
        ratio=found.ratio,
        loglik=found.loglik,
        at_bound=found.at_bound,
        has_root=found.converged,
        second=found.second,
        series_effect=found.series_effect,
        probing_error=precision.probing_error,
        is_probed=precision.probing_error > 0,
        linearised=_on_sample(model, linearised),
    )


class _Plain(NamedTuple):
    """The plain likelihood's ``search``, and its maximum."""

    search: Search
    point: Point
    loglik: float
    converged: bool

    @classmethod
    def of(cls, model: QMLModel) -> _Plain:
        profile = UncorrectedProfile(model)
        search = profile.search()
        best = search.maximum()
        return cls(search, profile.point(host(best.point)), float(best.value), bool(best.converged))

    def root(self, model: QMLModel, shares: Shares, recentre: bool) -> Root:
        """From there, that of the recentred scores if asked."""
        equations = ScoreEquations(model, self.search.bounds, shares, self.point)
        return equations.solve(self.point) if recentre else replace(equations.at(self.point), exists=self.converged)


def _by_scores(model: QMLModel, recentre: bool, robust: bool) -> QMLFit:
    plain = _Plain.of(model)
    search = plain.search
    traces = Traces(model, search)
    root = plain.root(model, traces.corrected if recentre else traces.uncorrected, recentre)
    sampling = Sampling(model, root, model.dimension if recentre else model.uncorrected_dimension)
    covariance = sampling.covariance(recentre, robust)

    probing_effect = 0.0
    if recentre and traces.probed:
        first, second = traces.by_probe_set(root.point)
        probing_effect = _in_errors(sampling.moves((first - second) / 2 * sampling.variance), covariance)
    lags = root.point.lags[search.layout.lags]
    rho = root.point.eta[: search.layout.error_count]
    return replace(
        _at_root(model, root, search.bounds, covariance, sampling.linearised(), plain.loglik),
        variance=sampling.variance,
        logdet=search.lag.at(lags).value + search.error.at(rho).value,
        second=search.second,
        series_effect=search.series_effect,
        probing_effect=probing_effect,
        is_probed=len(sampling.probes) > 1,
    )


def fit_clustered(model: QMLModel, recentre: bool, estimator: Robust, notes: list[str]) -> QMLFit:
    """For errors whose variance differs by unit, and which depend on each other as the ``estimator`` allows.

    Warnings are added to ``notes``.
    """
    if model.has_closed_form and recentre:
        found = closed_form.maximum(closed_form.Likelihood.of(model))
        start, bounds, loglik = _point_of(found, model), found.bounds, found.loglik
        second_maximum = found.second
    else:
        plain = _Plain.of(model)
        start, bounds, loglik = plain.point, plain.search.bounds, plain.loglik
        second_maximum = plain.search.second

    shares = UnitShares(model)
    if not recentre:
        root = plain.root(model, shares_of(model, plain.search, "none"), recentre)
    else:
        if not model.filter.is_static:  # Nickell's bias would put the first tangent too far away
            start = plain.root(model, shares_of(model, plain.search, "pooled"), recentre).point
        root = ScoreEquations(model, bounds, shares.corrected, start).solve_by_tangents(start)

    sampling = ClusteredSampling(model, root)
    covariance, cluster_scores = sampling.covariance(estimator, notes)
    probing_effect = 0.0
    if recentre and shares.is_probed:
        first, second = shares.last
        score_error = model.at(root.point.eta).recentring(root.point.lags, (first - second) / 2)
        probing_effect = _in_errors(sampling.moves(score_error), covariance)
    return replace(
        _at_root(model, root, bounds, covariance, sampling.linearised(), loglik),
        second=second_maximum,
        probing_effect=probing_effect,
        is_probed=sampling.is_probed,
        cluster_scores=cluster_scores,
    )


def _at_root(
    model: QMLModel, root: Root, bounds: Bounds, covariance: Tensor, linearised: Linearised, loglik: float
) -> QMLFit:
    point = root.point
    at_point = model.at(point.eta)
    slopes = torch.cat([at_point.on_dummies[model.reported_effects], at_point.on_x])
    rho = point.eta[: len(model.error.links)]
    estimate = torch.cat([slopes.cpu() @ tensor(outcome_weights(point.lags)), tensor(np.r_[point.lags, rho])])
    theta = model.placed(np.r_[point.lags[: len(model.filter.current.links)], point.eta])
    return QMLFit(
        estimate=estimate,
        covariance=covariance[: len(estimate), : len(estimate)].cpu(),
        variance=at_point.squares(point.lags) / model.dimension,
        ratio=at_point.whitening.ratio,
        loglik=loglik,
        at_bound=bounds.pressed(theta)[: len(model.matrices)].tolist(),
        has_root=root.exists,
        linearised=_on_sample(model, linearised),
    )


def _on_sample(model: QMLModel, linearised: Linearised) -> Linearised:
    terms = model.reported + model.x.shape[1] + model.filter.size
    rows = indices(model.used) if len(model.used) < model.rows else slice(None)
    return linearised.cpu().select(list(range(terms)), rows)


def _in_errors(moves: Tensor, covariance: Tensor) -> float:
    """The largest of these moves of the estimates, in standard errors."""
    return float((moves.abs() / covariance.diagonal().sqrt().clamp(min=1e-300)).max())
