"""Estimates and their covariance for a model with absorbed effects, with or without recentred scores.

The covariance of (φ, η) is J⁻¹VJ′⁻¹, where J is the equations' Jacobian and, with A_j = Q C G_j C⁻¹ − t_j Q,

    V_jk = σ² (C z_j − t_j e)′Q(C z_k − t_k e) + σ⁴ tr(A_j A_k).

No estimate of the effects enters it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.likelihood.absorbed import AbsorbedModel, Point, UncorrectedProfile, outcome_weights
from spatialpyro.inference.likelihood.cumulants import (
    ScoreForms,
    excess,
    plain_cumulants,
    random_effects_excess,
    within_cumulants,
)
from spatialpyro.inference.likelihood.information import inverse_information
from spatialpyro.inference.likelihood.probing import probe_columns, row_probes
from spatialpyro.inference.likelihood.recentred import Root, ScoreEquations, Traces
from spatialpyro.inference.likelihood.search import Search
from spatialpyro.linalg.tensors import CPU, eye, host, tensor


@dataclass(frozen=True)
class AbsorbedFit:
    """The estimates in the order (the reported columns of D, β, φ, ρ).

    Attributes:
        residuals: The whitened errors in the sample's rows.
        loglik: The uncorrected likelihood's maximum.
        logdet: log|S| + log|B| at the estimate.
        at_bound: For each spatial lag and each ρ.
        has_root: Whether the recentred scores have a root; without recentring, whether the search converged.
        probing_error: The shift that probed traces may cause in an estimate, in standard errors; 0 if they are exact.
        is_probed: Whether the covariance's traces are probed.
    """

    estimate: Tensor
    covariance: Tensor
    residuals: Tensor
    variance: float
    ratio: float
    loglik: float
    logdet: float
    at_bound: list[bool]
    has_root: bool
    probing_error: float
    is_probed: bool


def fit_absorbed(model: AbsorbedModel, recentre: bool, robust: bool) -> AbsorbedFit:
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
    sampling = _Sampling(model, root, model.dimension if recentre else profile.rows)
    covariance = sampling.covariance(recentre, robust)
    probing_error = 0.0
    if recentre and traces.probed:
        first, second = traces.by_probe_set(point)
        probing_error = sampling.shift((first - second) / 2, covariance)

    spatial = Point(point.lags[layout.lags], point.eta[: layout.error_count])
    theta = tensor(np.r_[spatial.lags, point.eta])
    estimate = torch.cat([sampling.slopes @ sampling.weights, tensor(np.r_[point.lags, spatial.eta])])
    return AbsorbedFit(
        estimate=estimate,
        covariance=covariance[: len(estimate), : len(estimate)],
        residuals=sampling.residuals[model.used, 0],
        variance=sampling.variance,
        ratio=sampling.whitening.ratio,
        loglik=float(best.value),
        logdet=search.lag.at(spatial.lags).value + search.error.at(spatial.eta).value,
        at_bound=search.bounds.pressed(theta)[layout.spatial].tolist(),
        has_root=root.exists,
        probing_error=probing_error,
        is_probed=len(sampling.probes) > 1,
    )


class _Sampling:
    """How the estimates (the slopes, φ, η) depend on the errors. The slopes are D's reported coefficients, and β."""

    def __init__(self, model: AbsorbedModel, root: Root, dimension: int) -> None:
        self.model = model
        self.root = root
        self.fit = model.at(root.point.eta)
        self.whitening = self.fit.whitening
        self.weights = tensor(outcome_weights(root.point.lags))
        self.residuals = self.fit.residuals @ self.weights[:, None]
        self.variance = float(self.residuals.square().sum()) / dimension
        self.reported = slice(model.dummies.rank - model.reported, model.dummies.rank)
        self.slopes = torch.cat([self.fit.on_dummies[self.reported], self.fit.on_x])  # of each outcome
        self.probes = row_probes(model.matrices, model.rows)

    def _within(self, x: Tensor) -> Tensor:
        return self.fit.projection.within(x)

    def _slope_influence(self) -> Tensor:
        """(n, slopes): P such that, at the true φ, the slopes' error is P′ times the whitened errors."""
        fit = self.fit
        of_x = torch.cholesky_solve(fit.whitened_x.T, fit.triangle, upper=True).T
        chosen = np.eye(self.model.dummies.rank, self.model.reported, -self.reported.start)
        of_dummies = tensor(fit.projection.expand(fit.projection.solve(chosen)))
        return torch.cat([of_dummies - of_x @ fit.x_on_dummies[self.reported].T, of_x], 1)

    def _score_columns(self) -> Tensor:
        """(n, parameters): the Q(C z_j − t_j e). The lags are taken net of X, since β is concentrated out."""
        errors = self.fit.errors @ self.weights[:, None]
        of_errors = [self._within(self.whitening.slope(m, errors)) for m in range(self.whitening.size)]
        columns = torch.cat([self.fit.residuals[:, : self.model.filter.size], *of_errors], 1)
        return columns - self.residuals * tensor(self.root.shares)

    def _products(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(parameters, n, columns): each A_j times x, and each A_j′ times x."""
        spatial = self.model.filter
        lags = self.root.point.lags
        whitening = self.whitening
        projected = self._within(x)
        forward = []
        backward = []
        if len(lags):
            outcomes = spatial.solve(lags, host(whitening.solve(x)))
            pulled_back = host(whitening.apply(projected, transpose=True))
            for j in range(len(lags)):
                forward.append(self._within(whitening.apply(tensor(spatial.lag(j, outcomes)))))
                reached = spatial.solve(lags, spatial.lag(j, pulled_back, transpose=True), transpose=True)
                backward.append(whitening.solve(tensor(reached), transpose=True))
        for m in range(whitening.size):
            forward.append(self._within(whitening.slope(m, whitening.solve(projected))))
            backward.append(self._within(whitening.solve(whitening.slope(m, projected, True), transpose=True)))
        recentring = tensor(self.root.shares)[:, None, None] * projected
        if not forward:
            return recentring, recentring
        return torch.stack(forward) - recentring, torch.stack(backward) - recentring

    def _pair_traces(self) -> Tensor:
        """tr(A_j A_k)."""
        parts = []
        for probes in self.probes:
            for columns in probe_columns(probes):
                forward, backward = self._products(columns)
                parts.append(backward.flatten(1) @ forward.flatten(1).T)
        traces = torch.stack(parts).sum(0) / len(self.probes)
        return (traces + traces.T) / 2

    @cached_property
    def _gain(self) -> Tensor:
        """The map from (the slopes' own error, the scores in units of σ²) to the estimates' error."""
        free = np.ix_(self.root.free, self.root.free)
        inverse = np.zeros_like(self.root.jacobian)
        try:
            inverse[free] = np.linalg.inv(-self.root.jacobian[free] / self.variance)
        except np.linalg.LinAlgError as error:
            raise IdentificationError("The scores do not move with some spatial or lagged term. Drop it.") from error
        count = len(self.slopes)
        lags = self.model.filter.size
        gain = torch.block_diag(eye(count, self.slopes), tensor(inverse))
        gain[:count, count:] = -self.slopes[:, :lags] @ tensor(inverse[:lags])
        return gain

    def covariance(self, recentred: bool, robust: bool) -> Tensor:
        """The sandwich; for the plain likelihood, whose V is its Hessian, the inverse of that."""
        own = self._slope_influence() * self.variance**0.5
        scores = self._score_columns() / self.variance**0.5
        if recentred:
            of_scores = scores.T @ scores + self._pair_traces()
        else:
            of_scores = tensor(-(self.root.jacobian + self.root.jacobian.T) / 2 / self.variance)
        if self.root.exists and len(self.root.free):
            inverse_information(of_scores[np.ix_(self.root.free, self.root.free)])  # raises if they are not identified
        middle = torch.block_diag(own.T @ own, of_scores)
        if robust:
            middle = middle + self._excess(torch.cat([own, scores], 1))
        return self._gain @ middle @ self._gain.T

    def _excess(self, linear: Tensor) -> Tensor:
        forms = ScoreForms(linear, lambda x: torch.add(*self._products(x)), self.whitening, self.probes)
        errors = self.whitening.power(self.residuals, 0.5)[self.model.used] / self.variance**0.5
        units = self.model.used_units
        if self.model.unit_effects == "random":
            return random_effects_excess(forms, errors, units)
        # Other effects shrink the residuals a little, which must not pass for thin tails.
        free_rows = self.model.uncorrected_dimension
        errors = errors * (free_rows / errors.square().sum()).sqrt()
        is_within = self.model.unit_effects == "fixed"
        return excess(forms, within_cumulants(errors, units) if is_within else plain_cumulants(errors))

    def shift(self, trace_error: np.ndarray, covariance: Tensor) -> float:
        """The largest move of an estimate, in standard errors, that this error in the traces causes."""
        moves = self._gain[:, len(self.slopes) :] @ tensor(trace_error)
        return float((moves.abs() / covariance.diagonal().sqrt().clamp(min=1e-300)).max())
