"""Censored rows that only enter lags. They have no equation to draw it from, so it enters by its
expectation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from spatialpyro.distributions import TruncatedNormal
from spatialpyro.errors import warn
from spatialpyro.formulas.design.checks import require_within_limits
from spatialpyro.formulas.design.design import Design
from spatialpyro.linalg.tensors import host, tensor

_CENSORED_BOUNDARY = 0.025  # the share of a lag's weight above which their stand-in values need a warning


def with_latent_boundary(
    design: Design, sample_lower: np.ndarray, sample_upper: np.ndarray
) -> tuple[Design, list[str]]:
    """The design with the boundary units' expectations, and notes on them. The bounds are those of the fit's (n, G)
    values."""
    extended = design.extended
    if not extended.has_boundary:
        return design, []
    outside = host(extended.outside).copy()
    links = [column.term.link for column in design.specification.columns]
    notes = []
    for g, outcome in enumerate(design.specification.outcomes):
        matrices = [str(link.lags[0].matrix) for link in links if link is not None and link.lags and link.source == g]
        boundary = extended.boundary[extended.enters_lags[extended.rows[extended.boundary], g]]
        y, low, high, lower, upper, _ = (part[boundary, g] for part in design.observations)
        if matrices:
            require_within_limits(outcome, y, design.panel.index[extended.rows[boundary]], low, high)
        is_censored = lower < upper
        if not matrices or not is_censored.any():
            continue
        mean, sd = _fitted_normal(np.r_[sample_lower[:, g], lower], np.r_[sample_upper[:, g], upper])
        within = TruncatedNormal(tensor(mean), tensor(sd), tensor(lower[is_censored]), tensor(upper[is_censored]))
        outside[boundary[is_censored], g] = host(within.mean)

        operator = extended.operator(matrices[0])
        on_censored = np.abs(operator.apply_host(np.isin(np.arange(operator.n), boundary[is_censored]).astype(float)))
        share = on_censored[extended.used].sum() / operator.absolute_sums()[extended.used].sum()
        note = (
            f"{is_censored.sum():,} rows that only enter their neighbours' lags of {outcome} are censored. They hold "
            f"{share:.1%} of the lag's weight, and enter it by their expectation beyond the limit."
        )
        notes.append(warn(f"{note} That can bias the lag's coefficient.") if share > _CENSORED_BOUNDARY else note)
    return replace(design, extended=replace(extended, outside=tensor(outside))), notes


def _fitted_normal(lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """The mean and sd of the one normal distribution that fits these intervals best."""
    is_told = np.isfinite(lower) | np.isfinite(upper)
    typical = np.where(np.isfinite(lower), lower, upper)[is_told]
    centre = typical.mean()
    scale = typical.std()
    bounds = (np.column_stack([lower, upper])[is_told] - centre) / scale
    mean, sd = stats.norm.fit(stats.CensoredData(interval=bounds))
    return float(centre + scale * mean), float(scale * sd)
