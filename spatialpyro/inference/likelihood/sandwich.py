"""The covariance of estimates that solve the scores, recentred or not, if the errors have one variance.

The covariance of (φ, η) is J⁻¹VJ′⁻¹, where J is the equations' Jacobian and, with A_j = Q C G_j C⁻¹ − t_j Q,

    V_jk = σ² (C z_j − t_j e)′Q(C z_k − t_k e) + σ⁴ tr(A_j A_k).

No estimate of the effects enters it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.likelihood.cumulants import (
    ScoreForms,
    excess,
    plain_cumulants,
    random_effects_excess,
    within_cumulants,
)
from spatialpyro.inference.likelihood.information import inverse_information
from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.inference.likelihood.probing import probe_columns, row_probes
from spatialpyro.inference.likelihood.recentred import Root
from spatialpyro.inference.likelihood.scores import ScoreMatrices
from spatialpyro.linalg.tensors import eye


class Sampling:
    """How the estimates (the slopes, φ, η) depend on the errors. The slopes are D's reported coefficients, and β."""

    def __init__(self, model: QMLModel, root: Root, dimension: int) -> None:
        self.model = model
        self.root = root
        self.fit = model.at(root.point.eta)
        self.whitening = self.fit.whitening
        self.weights = self.model.outcome_weights(root.point.lags)
        self.residuals = self.fit.residuals @ self.weights[:, None]
        self.variance = float(self.residuals.square().sum()) / dimension
        self.reported = model.reported_effects
        self.shares = self.model.placed(root.shares(root.point))
        self.slopes = torch.cat([self.fit.on_dummies[self.reported], self.fit.on_x])  # of each outcome
        self.matrices = ScoreMatrices(model.filter, self.model.placed(root.point.lags), self.whitening, self._within)
        self.probes = row_probes(model.matrices, model.rows)

    def _within(self, x: Tensor) -> Tensor:
        return self.fit.effects.residualise(x)

    @cached_property
    def _slope_influence(self) -> Tensor:
        """(n, slopes): P such that, at the true φ, the slopes' error is P′ times the whitened errors."""
        fit = self.fit
        of_x = torch.cholesky_solve(fit.whitened_x.T, fit.triangle, upper=True).T
        return torch.cat([fit.dummy_influence() - of_x @ fit.x_on_dummies[self.reported].T, of_x], 1)

    @cached_property
    def _score_columns(self) -> Tensor:
        """(n, parameters): the Q(C z_j − t_j e). The lags are taken net of X, since β is concentrated out."""
        errors = self.fit.errors @ self.weights[:, None]
        of_errors = [self._within(self.whitening.slope(m, errors)) for m in range(self.whitening.size)]
        columns = torch.cat([self.fit.residuals[:, : self.model.filter.size], *of_errors], 1)
        return columns - self.residuals * self.shares

    def _products(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(parameters, n, columns): each A_j times x, and each A_j′ times x."""
        recentring = self.shares[:, None, None] * self._within(x)
        return self.matrices.times(x) - recentring, self.matrices.transposed_times(x) - recentring

    def _pair_traces(self) -> Tensor:
        """tr(A_j A_k)."""
        parts = []
        for probes in self.probes:
            for columns in probe_columns(probes, self.model.device):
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
        gain = torch.block_diag(eye(count, self.slopes), self.model.placed(inverse))
        gain[:count, count:] = -self.slopes[:, :lags] @ self.model.placed(inverse[:lags])
        return gain

    def covariance(self, recentred: bool, robust: bool) -> Tensor:
        """The sandwich; for the plain likelihood, whose V is its Hessian, the inverse of that."""
        own = self._slope_influence * self.variance**0.5
        scores = self._score_columns / self.variance**0.5
        if recentred:
            of_scores = scores.T @ scores + self._pair_traces()
        else:
            of_scores = self.model.placed(-(self.root.jacobian + self.root.jacobian.T) / 2 / self.variance)
        if self.root.exists and len(self.root.free):
            inverse_information(of_scores[np.ix_(self.root.free, self.root.free)])  # raises if they are not identified
        middle = torch.block_diag(own.T @ own, of_scores)
        if robust:
            middle = middle + self._excess(torch.cat([own, scores], 1))
        return self._gain @ middle @ self._gain.T

    def _excess(self, linear: Tensor) -> Tensor:
        forms = ScoreForms(linear, lambda x: torch.add(*self._products(x)), self.whitening, self.probes)
        innovations = self.whitening.scales.whiten(self.whitening.components.colour(self.residuals))
        errors = innovations[self.model.used] / self.variance**0.5
        units = self.model.used_units
        if self.model.unit_effects == "random":
            return random_effects_excess(forms, errors, units)
        # Other effects shrink the residuals a little, which must not pass for thin tails.
        free_rows = self.model.uncorrected_dimension
        errors = errors * (free_rows / errors.square().sum()).sqrt()
        is_within = self.model.unit_effects == "fixed"
        return excess(forms, within_cumulants(errors, units) if is_within else plain_cumulants(errors))

    def linearised(self) -> Linearised:
        """On all rows, for the slopes and φ."""
        terms = len(self.slopes) + self.model.filter.size
        influence = torch.cat([self._slope_influence, self._score_columns / self.variance], 1) @ self._gain[:terms].T
        columns = pad(self.fit.columns(self.fit.errors @ self.weights[:, None]), (self.model.reported, 0))
        return Linearised.of_one_variance(self.residuals[:, 0], influence, columns[:, :terms], self.variance)

    def moves(self, score_error: np.ndarray) -> Tensor:
        """How an error in the scores moves the estimates."""
        return self._gain[:, len(self.slopes) :] @ self.model.placed(score_error) / self.variance
