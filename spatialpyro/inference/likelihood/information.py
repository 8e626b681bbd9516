"""The information matrix of the homogeneous models, on the data's device.

In whitened errors ξ, each parameter's score is d′ξ + (ξ′Sξ − tr S)/2, so the information is D′D + tr(S_j S_k)/2.
The parameters are (β, λ, ρ, log(1 + σ_μ²/σ_ν²), σ_ν²).
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.likelihood.closed_form import Likelihood, Maximum
from spatialpyro.inference.likelihood.cumulants import (
    ScoreForms,
    excess,
    plain_cumulants,
    random_effects_excess,
    transformed_cumulants,
)
from spatialpyro.inference.likelihood.probing import probe_columns, row_probes
from spatialpyro.inference.likelihood.scores import ScoreMatrices
from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.linalg.traces.probes import Probes
from spatialpyro.structure.errors.model import Errors

_TOLERANCE = 1e-4  # of a large filter's solves, which is below the probes' error


class Precision(NamedTuple):
    """The ``covariance`` of (β, λ, ρ), and the relative error that probed traces leave in a standard error."""

    covariance: Tensor
    probing_error: float


class _Scores:
    """The d and S of every parameter, at the estimate."""

    def __init__(self, model: Likelihood, found: Maximum) -> None:
        self.lag = model.lag
        self.y = model.y[:, None]
        self.x = model.x
        self.lags = found.lags
        self.fitted = self.x @ found.slopes[:, None]
        self.sd = found.variance**0.5
        self.units = model.units
        self.whitening = Errors.of_equation(model.error, found.rho, self.units, found.ratio, _TOLERANCE, model.weights)
        self.matrices = ScoreMatrices(DynamicFilter(model.lag, [], model.lag.period_sizes), self.lags, self.whitening)

    def linear(self) -> Tensor:
        """(n, parameters): the d, which are zero for ρ and the variances."""
        expected = self.matrices.solve(self.fitted, False)
        regressors = torch.cat([self.x, *(matrix @ expected for matrix in self.lag.matrices)], 1)
        return pad(self.whitening.whiten(regressors) / self.sd, (0, self.whitening.size + 1))

    def quadratic(self, x: Tensor) -> Tensor:
        """(parameters other than β, n, columns): each S times x. It is A + A′, and for the variances' scale I."""
        return torch.cat([self.matrices.times(x) + self.matrices.transposed_times(x), x[None]])

    def errors(self) -> Tensor:
        """(n, 1): μ + ν, in units of σ_ν."""
        innovations = self.whitening.filters.whiten(self.lag.apply(self.lags, self.y) - self.fitted)
        return self.whitening.scales.whiten(innovations) / self.sd


def covariance(model: Likelihood, found: Maximum, robust: bool) -> Precision:
    """The inverse information or, if ``robust``, the sandwich for errors that are not normal."""
    scores = _Scores(model, found)
    probes = row_probes(model.lag.matrices + model.error.matrices, len(model.y))
    forms = ScoreForms(scores.linear(), scores.quadratic, scores.whitening, probes)
    informations = [_information(forms, one_set) for one_set in probes]
    inverse = inverse_information(torch.stack(informations).mean(0))
    if robust:
        inverse = inverse + inverse @ _excess(forms, scores, model.periods) @ inverse

    reported = slice(0, len(found.slopes) + len(found.lags) + len(found.rho))
    first = inverse_information(informations[0]).diagonal()[reported]
    second = inverse_information(informations[-1]).diagonal()[reported]
    return Precision(inverse[reported, reported], max((first / second).log().abs().tolist(), default=0.0) / 4)


def _information(forms: ScoreForms, probes: Probes) -> Tensor:
    products = (forms.quadratic(columns).flatten(1) for columns in probe_columns(probes, forms.linear.device))
    traces = reduce(torch.add, (part @ part.T for part in products))
    slopes = forms.linear.shape[1] - len(traces)
    return forms.linear.T @ forms.linear + pad(traces / 2, (slopes, 0, slopes, 0))


def _excess(forms: ScoreForms, scores: _Scores, periods: int | None) -> Tensor:
    errors = scores.errors()
    if scores.units is not None:
        return random_effects_excess(forms, errors, scores.units)
    return excess(forms, plain_cumulants(errors) if periods is None else transformed_cumulants(errors, periods))


def inverse_information(information: Tensor) -> Tensor:
    """The inverse, taken at a unit diagonal; an error if the parameters cannot be told apart."""
    scale = information.diagonal().rsqrt()
    unit_free = scale[:, None] * information * scale
    if not unit_free.isfinite().all() or torch.linalg.eigvalsh(unit_free)[0] < 1e-13:
        raise IdentificationError(
            "The information matrix is singular. A lag and an error with the same weights need informative "
            "regressors, and several matrices must differ from each other. Drop one of the spatial terms."
        )
    return scale[:, None] * torch.linalg.inv(unit_free) * scale
