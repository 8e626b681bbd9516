"""Specification tests. Each returns statistics with their degrees of freedom and p-values."""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from spatialpyro.errors import Unavailable
from spatialpyro.inference.covariance.estimators import Clustered, Robust
from spatialpyro.inference.linear import LinearFit, moment_whitener, orthonormal, regress
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye


class Statistic(NamedTuple):
    """A test's outcome."""

    statistic: float
    df: int
    pvalue: float


Verdict = Statistic | Unavailable


def chi_squared(value: Tensor | float, df: int) -> Statistic:
    """Against χ²(df)."""
    return Statistic(float(value), df, float(stats.chi2.sf(float(value), df)))


def standard_normal(z: Tensor | float) -> Statistic:
    """Against N(0, 1), on both sides."""
    return Statistic(float(z), 1, float(2 * stats.norm.sf(abs(float(z)))))


def breusch_pagan(residuals: Tensor, x: Tensor, units: Units | None = None) -> Verdict:
    """Koenker's (1981) studentised test of the squared residuals on x.

    With ``units`` they are within residuals. Those are dependent inside a unit, so the score is clustered.
    """
    squares = residuals.square()
    if units is not None:
        periods = units.expand(units.sizes[:, None])[:, 0]
        squares = squares * periods / (periods - 1)
        if (units.sizes == 1).any():
            squares, x = squares[periods > 1], x[periods > 1]
            units = Units(units.codes[periods > 1], units.sizes)
    basis = orthonormal(x - x.mean(0), x.norm(dim=0))
    centred = squares - squares.mean()
    if basis.shape[1] == 0:
        return Unavailable("there is no regressor for the variance to depend on")
    score = basis.T @ centred
    if units is None:
        return chi_squared(score.square().sum() / centred.square().mean(), basis.shape[1])
    if units.count <= 2 * basis.shape[1]:
        return Unavailable("there are too few units for so many regressors")
    return chi_squared(
        score @ torch.linalg.pinv(Clustered(units).meat(basis * centred[:, None]), hermitian=True) @ score,
        basis.shape[1],
    )


def first_stage(endogenous: Tensor, exogenous: Tensor, basis: Tensor, absorbed: int) -> list[Verdict]:
    """For each endogenous column, the F test of the instruments that are not among the exogenous terms."""
    included = orthonormal(exogenous)
    overlap = included.T @ basis
    rest = endogenous - included @ (included.T @ endogenous)
    # The instruments' part outside the exogenous terms has the Gram matrix I − overlap′overlap.
    values, vectors = torch.linalg.eigh(eye(basis.shape[1], basis) - overlap.T @ overlap)
    excluded = vectors[:, values > 1e-10] / values[values > 1e-10].sqrt()
    explained = (excluded.T @ (basis.T @ rest)).square().sum(0)
    df = excluded.shape[1]
    free = len(basis) - absorbed - included.shape[1] - df
    if df == 0 or free <= 0:
        return [
            Unavailable("there are as many instruments as rows, or none beyond the exogenous terms")
        ] * endogenous.shape[1]
    ratios = (explained / df / ((rest.square().sum(0) - explained).clamp(min=1e-300) / free)).tolist()
    return [Statistic(value, df, float(stats.f.sf(value, df, free))) for value in ratios]


def overidentification(fit: LinearFit, estimator: Robust | None, absorbed: int) -> Verdict:
    """Sargan's test or, given an ``estimator`` of the moments' covariance, Hansen's J at the efficient estimate."""
    df = fit.basis.shape[1] - fit.z.shape[1]
    if df == 0:
        return Unavailable("the model is exactly identified")
    first = regress(fit.y, fit.z, fit.basis)
    if estimator is None:
        e = first.residuals
        return chi_squared((len(e) - absorbed) * (fit.basis.T @ e).square().sum() / e.square().sum(), df)
    whitener = moment_whitener(first, estimator.meat)
    if whitener is None:
        return Unavailable("there are too few clusters for so many instruments")
    return chi_squared(
        (whitener @ (fit.basis.T @ regress(fit.y, fit.z, fit.basis, whitener).residuals)).square().sum(), df
    )


def contrast(gap: Tensor, covariance: Tensor, reference: Tensor, rank: int) -> Verdict:
    """A Hausman test that inverts the ``rank`` largest eigenvalues of ``covariance`` relative to ``reference``.

    Measuring them against the consistent estimator's covariance keeps the test free of the units of measure.
    """
    if rank <= 0:
        return Unavailable("the two estimators coincide, so there is nothing to test")
    root, failed = torch.linalg.cholesky_ex(reference)
    if failed:
        return Unavailable("the fixed-effects covariance is not positive definite")
    half = torch.linalg.solve_triangular(root, torch.cat([covariance, gap[:, None]], 1), upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half[:, :-1].T, upper=False))
    if values[-rank] <= 1e-13:
        return Unavailable("the covariance of the difference has too few positive eigenvalues")
    return chi_squared(((vectors[:, -rank:].T @ half[:, -1]).square() / values[-rank:]).sum(), rank)
