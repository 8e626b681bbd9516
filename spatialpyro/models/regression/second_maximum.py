"""What a fit says of a second maximum of its likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialpyro.errors import warn
from spatialpyro.inference.likelihood.search import SecondMaximum
from spatialpyro.linalg.tensors import host
from spatialpyro.models.equation import EquationFit
from spatialpyro.models.regression.problem import Regression

_CLOSE = 3.0  # of log-likelihood. A wrong maximum then wins by more in under 1% of samples.
_APART = 2.0  # standard errors


def spatial_positions(regression: Regression, lags: Sequence[int]) -> list[int]:
    """Those of λ and ρ among the estimates, given the columns of the ``lags``."""
    terms = len(regression.equation.columns)
    return [*lags, *range(terms, terms + len(regression.errors))]


def spatial_names(regression: Regression, lags: Sequence[int]) -> list[str]:
    """Their names."""
    return [*(regression.equation.names[j] for j in lags), *(f"rho[{name}]" for name in regression.errors)]


def is_apart(spatial: np.ndarray, fit: EquationFit, positions: list[int]) -> bool:
    """Whether this (λ, ρ) lies outside the fit's intervals."""
    errors = host(fit.covariance.diagonal().sqrt())[positions]
    return bool((np.abs(spatial - host(fit.estimate)[positions]) > _APART * errors).any())


def with_second_maximum(
    fit: EquationFit, second: SecondMaximum | None, regression: Regression, lags: Sequence[int]
) -> EquationFit:
    """The fit with a warning, if the data do not rule that one out and its intervals do."""
    positions = spatial_positions(regression, lags)
    if second is None or second.gap > _CLOSE or not is_apart(second.spatial, fit, positions):
        return fit
    values = zip(spatial_names(regression, lags), second.spatial, host(fit.estimate)[positions], strict=True)
    places = " and ".join(f"{name} is {there:.2f} and not {here:.2f}" for name, there, here in values)
    height = f"only {second.gap:.1f} lower" if second.gap >= 0 else f"{-second.gap:.1f} higher"
    finding = f"The likelihood has a second maximum, whose log is {height}: there {places}."
    warning = warn(f"{finding} The standard errors ignore it. {_cure(regression, lags)}")
    return replace(fit, second_maximum=finding, notes=[*fit.notes, warning])


def _cure(regression: Regression, lags: Sequence[int]) -> str:
    if not (regression.errors and lags):
        return f"Report both, or use {'fixed effects' if regression.is_random else 'fewer matrices'}."
    cure = "Only the regressors tell a lag from an error, so add stronger ones, or report both maxima."
    is_sampled_by_nuts = regression.groupings or regression.row_weights is not None or len(regression.errors) > 1
    return cure if is_sampled_by_nuts else f"{cure} sample() gives intervals that span them."
