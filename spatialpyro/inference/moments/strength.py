"""How strong instruments are for the spatial lags of an outcome.

The first-stage error of W y is G ε, with G = W S⁻¹. It is correlated between neighbours, as the instruments are, so
the usual F can overstate their strength many times. The effective F divides by the noise that G ε really puts into
the instruments, as Montiel Olea and Pflueger (2013) do for other dependence, and is about 1 for useless ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from spatialpyro.inference.covariance.estimators import Robust
from spatialpyro.inference.linear import LinearFit, orthonormal
from spatialpyro.inference.statistics import Statistic
from spatialpyro.linalg.tensors import eye


class Strength(NamedTuple):
    """For each endogenous term: its effective F, and the bias of 2SLS to first order, in the term's own units."""

    effective_f: list[Statistic]
    bias: Tensor


def instrument_strength(
    fit: LinearFit,
    endogenous: Sequence[int],
    variance: float,
    onto_errors: Mapping[int, Callable[[Tensor], Tensor]],
    estimator: Robust | None,
) -> Strength:
    """From a 2SLS ``fit`` of whitened data, whose errors have this ``variance``.

    For a term whose first-stage error is G ε, ``onto_errors`` applies G′ to (n, k) columns, with the rows of any
    boundary units' errors below the sample's. The noise of the other terms is measured by their first-stage residuals.
    """
    exogenous = [j for j in range(fit.z.shape[1]) if j not in endogenous]
    rotation = torch.linalg.qr(fit.basis.T @ fit.z[:, exogenous], mode="complete")[0]
    excluded = fit.basis @ rotation[:, len(exogenous) :]
    rows, count = excluded.shape
    explained = excluded.T @ fit.z[:, endogenous]

    noises = []  # the covariance of what the instruments explain if they are useless
    leaks = []  # the expected product of the term's first-stage fit with the errors
    for j in endogenous:
        if j in onto_errors:
            loadings = onto_errors[j](excluded)
            noises.append(variance * loadings.T @ loadings)
            leaks.append(variance * (loadings[:rows] * excluded).sum())
            continue
        spanned = orthonormal(torch.cat([fit.basis, fit.z[:, exogenous]], 1))
        rest = fit.z[:, j] - spanned @ (spanned.T @ fit.z[:, j])
        free = max(rows - spanned.shape[1], 1)
        noises.append(
            rest.square().sum() / free * eye(count, rest)
            if estimator is None
            else estimator.meat(excluded * rest[:, None])
        )
        leaks.append(count * (rest @ fit.residuals) / free)

    spare = (count - len(endogenous)) / count  # an exactly identified fit is about median-unbiased
    bias = spare * torch.linalg.solve_ex(explained.T @ explained, torch.stack(leaks))[0]
    return Strength([_effective_f(*pair) for pair in zip(explained.T, noises, strict=True)], bias)


def _effective_f(explained: Tensor, noise: Tensor) -> Statistic:
    """The p-value is that of a χ² with the same first two moments (Satterthwaite 1946)."""
    expected = max(float(noise.trace()), 1e-150)
    ratio = float(explained.square().sum()) / expected
    df = expected**2 / max(float(noise.square().sum()), 1e-300)
    return Statistic(ratio, len(explained), float(stats.chi2.sf(ratio * df, df)))
