"""Censored rows that only lend their outcome. They have no equation to draw it from, so it enters by its
expectation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from spatialpyro.errors import warn
from spatialpyro.formulas.checks import require_within_limits
from spatialpyro.formulas.design import Design
from spatialpyro.linalg.tensors import host, tensor

_CENSORED_LENDERS = 0.025  # the share of a lag's weight above which their stand-in values need a warning


def with_latent_lenders(design: Design, sample_outcomes: np.ndarray) -> tuple[Design, list[str]]:
    """The design with the lenders' expectations, and notes on them. ``sample_outcomes`` is the fit's (n, G)."""
    limits = design.specification.limits
    reach = design.reach
    lent = host(reach.lent).copy()
    notes = []
    for g, equation in enumerate(design.equations):
        links = [
            column.term.link for column in equation.columns if column.term.link is not None and column.term.link.lags
        ]
        if not links or equation.outcome not in limits:
            continue
        low, high = limits[equation.outcome]
        lenders = reach.lenders[reach.known[reach.rows[reach.lenders], g]]
        values = lent[lenders, g]
        require_within_limits(equation.outcome, values, design.panel.index[reach.rows[lenders]], low, high)
        is_censored = (values == low) | (values == high)
        if not is_censored.any():
            continue
        below, above = _tail_means(np.r_[sample_outcomes[:, g], values], low, high)
        lent[lenders, g] = np.select([values == low, values == high], [below, above], values)

        operator = reach.operator(str(links[0].lags[0].matrix))
        on_censored = np.abs(operator.apply_host(np.isin(np.arange(operator.n), lenders[is_censored]).astype(float)))
        share = on_censored[reach.used].sum() / operator.absolute_sums()[reach.used].sum()
        note = (
            f"{is_censored.sum():,} rows that only lend {equation.outcome} to their neighbours are censored. They hold "
            f"{share:.1%} of the lag's weight, and enter it by their expectation beyond the limit."
        )
        notes.append(warn(f"{note} That can bias the lag's coefficient.") if share > _CENSORED_LENDERS else note)
    return replace(design, reach=replace(reach, lent=tensor(lent))), notes


def _tail_means(y: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The means below and above the limits, under the one normal distribution that fits the censored values best."""
    centre = y.mean()
    scale = y.std()
    standard = (y - centre) / scale
    data = stats.CensoredData(standard[(y > low) & (y < high)], left=standard[y <= low], right=standard[y >= high])
    mean, sd = stats.norm.fit(data)
    mean = centre + scale * mean
    sd = scale * sd
    below = stats.truncnorm.mean(-np.inf, (low - mean) / sd, mean, sd) if np.isfinite(low) else low
    above = stats.truncnorm.mean((high - mean) / sd, np.inf, mean, sd) if np.isfinite(high) else high
    return float(below), float(above)
