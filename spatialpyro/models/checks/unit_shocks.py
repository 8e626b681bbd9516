"""Whether a model with coefficients by unit reads common shocks as spillover."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.errors import warn
from spatialpyro.inference.factors import MOST_FOUND, Cells
from spatialpyro.inference.heterogeneous.factors import FactorFit, fitted
from spatialpyro.inference.heterogeneous.fit import Data, Fit, UnitCovariance
from spatialpyro.inference.heterogeneous.mean_group import mean_group
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.tests.factors import FactorSigns, residual_loadings
from spatialpyro.inference.tests.panel import pesaran_cd
from spatialpyro.linalg.tensors import CPU, host, moved

_CLEAR = 2.5  # of a z statistic
_COMPARED_UNITS = 600  # with more, a fit with a factor costs too much for a check


def most_factors(data: Data) -> int:
    """How many factors the panel can carry."""
    units, periods, terms = data.x.shape
    return (min(units, periods - terms) - 1) // 2


def _shows_factor(fit: Fit) -> bool:
    """A high ψ hides most of a common shock, but leaves the residuals of distant units correlated."""
    units, periods = fit.residuals.shape
    cells = Cells(np.arange(periods).repeat(units), np.tile(np.arange(units), periods))
    standard = host(fit.residuals / fit.variances[:, None].sqrt()).T.ravel()
    previous = np.maximum(np.arange(len(standard)) - units, -1)
    dependence = pesaran_cd(standard, cells, is_signed=False)
    is_dependent = isinstance(dependence, Statistic) and dependence.statistic > _CLEAR
    signs = FactorSigns(cells, previous, None if fit.common is None else host(fit.common.factors))
    return is_dependent or _follows_regressors(fit) or residual_loadings(standard, signs) is not None


def _follows_regressors(fit: Fit) -> bool:
    """Whether the residuals' mean in each period goes with that of a regressor, as if one shock moved both."""
    x = fit.data.x - fit.data.x.mean(1, keepdim=True)
    means = (x / x.norm(dim=1, keepdim=True).clamp(min=1e-150)).mean(0)
    unexplained = means - fit.basis @ (fit.basis.mT @ means)
    scores = (unexplained * (fit.residuals / fit.variances[:, None].sqrt())[..., None]).sum(1)
    return bool((scores.sum(0).abs() > _CLEAR * scores.norm(dim=0) + 1e-8).any())


def _gains_from(larger: Fit, smaller: Fit) -> bool:
    """Whether one more factor raises the likelihood by clearly more than the first component of noise would."""
    units, periods, terms = smaller.data.x.shape
    largest = (1 + (units / (periods - terms - 1)) ** 0.5) ** 2
    return float(larger.optimum.value - smaller.optimum.value) > 0.6 * periods * (largest - 1 - np.log(largest))


def with_factors_found(data: Data) -> Fit:
    """Add factors while the residuals show one that the likelihood confirms."""
    fit = fitted(replace(data, factors=0))
    while fit.data.factors < min(MOST_FOUND, most_factors(data)) and _shows_factor(fit):
        larger = FactorFit(replace(data, factors=fit.data.factors + 1))
        if not _gains_from(larger, fit):
            break
        fit = larger
    return fit


def common_shock_warning(fit: Fit, covariance: UnitCovariance, lag: str, also: str) -> list[str]:
    """Warn if another factor would move the mean ψ by a standard error. The cure ``also`` takes these words."""
    data = fit.data
    if data.factors >= most_factors(data) or not _shows_factor(fit):
        return []
    finding = f"The residuals share {'another' if data.factors else 'a'} common factor, which is read as spillover"
    cure = f"Use factors={data.factors + 1}{also}."
    if len(fit.psi) > _COMPARED_UNITS:
        return [warn(f"{finding}. That can raise the mean of {lag} by 0.3 or more. {cure}")]

    larger = FactorFit(replace(data, factors=data.factors + 1))
    means = mean_group(fit.coefficients.cpu(), np.arange(len(fit.psi)), covariance, moved(data, CPU))
    own, other = float(means.mean[0]), float(larger.psi.mean())
    if not _gains_from(larger, fit) or abs(other - own) <= float(means.std_error[0]):
        return []
    return [warn(f"{finding}. With it, the mean of {lag} is {other:.2f}, not {own:.2f}. {cure}")]
