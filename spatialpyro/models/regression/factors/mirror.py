"""The maximum at which a lag and a spatial error have changed places, under factors of its own.

Factors that were estimated at one maximum fit the other badly, so the likelihood's own search does not see it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.errors import SpatialError, Unavailable, muted
from spatialpyro.fitted.structure import structure_of
from spatialpyro.inference.likelihood.search import SecondMaximum
from spatialpyro.linalg.tensors import host
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.covariance import Covariance
from spatialpyro.models.regression.factors.choice import WithFactors
from spatialpyro.models.regression.problem import Options
from spatialpyro.models.regression.qml import fit_qml
from spatialpyro.models.regression.second_maximum import is_apart, spatial_positions, with_second_maximum


def with_mirror(fit: EquationFit, factors: WithFactors, options: Options) -> EquationFit:
    """The QML fit with a warning, if exchanging its first λ and its first ρ leads to another maximum."""
    regression = factors.regression
    lags = list(structure_of(regression.design).form.spillovers)
    if fit.second_maximum or not (regression.factor_count and regression.errors and lags):
        return fit
    terms = len(regression.equation.columns)
    positions = spatial_positions(regression, lags)
    first = host(fit.estimate)
    mirrored = first.copy()
    mirrored[[lags[0], terms]] = first[[terms, lags[0]]]
    if not is_apart(mirrored[positions], fit, positions):
        return fit

    plain = replace(options, covariance=Covariance("unadjusted"), heteroskedastic=False)
    try:
        with muted():
            other = fit_qml(factors.search.absorbing_at(mirrored[:terms], regression.factor_count), plain)
    except SpatialError:  # there is no maximum to compare with
        return fit
    second = host(other.estimate)[positions]
    if np.linalg.norm(second - mirrored[positions]) > np.linalg.norm(second - first[positions]):
        return fit
    return with_second_maximum(fit, SecondMaximum(second, _loglik(fit) - _loglik(other)), regression, lags)


def _loglik(fit: EquationFit) -> float:
    assert not isinstance(fit.likelihoods, Unavailable)
    return fit.likelihoods.uncorrected.value
