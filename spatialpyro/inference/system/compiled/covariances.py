"""The draws of Σ and V, given θ. ``scatter`` is (strata, G, G), the residuals' cross-products in each stratum."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.system.compiled.arrays import Model, PriorArrays
from spatialpyro.inference.system.compiled.draws import inverse_wishart
from spatialpyro.inference.system.compiled.scales import has_discrete, log_normalising
from spatialpyro.inference.system.compiled.small import assign, combined, dot, is_accepted, wishart_kernel

_TRIES = 3


@part
def _log_weight(covariances: np.ndarray, scatter: np.ndarray, between: np.ndarray, model: Model) -> float:
    """The target over the proposal, whose scale for Σ + TV is ``between``. Σ's own terms cancel."""
    if len(covariances) == 1:
        return 0.0
    strata = model.strata
    prior = model.prior
    unit_power = prior.df[1] + covariances.shape[1] + 1
    weight = wishart_kernel(covariances[1], prior.scale[1], unit_power)
    for stratum in range(1, len(scatter)):
        of_means = combined(covariances[0], strata.periods[stratum], covariances[1])
        weight += wishart_kernel(of_means, scatter[stratum], strata.counts[stratum])
    typical = combined(covariances[0], strata.typical_periods, covariances[1])
    return weight - wishart_kernel(typical, between, strata.ends[-1] + unit_power)


@part
def independent_covariances(
    current: np.ndarray, coefficients: np.ndarray, scatter: np.ndarray, model: Model, rng: np.random.Generator
) -> np.ndarray:
    """Propose Σ from the within scatter, and Σ + TV from the between scatter as if every unit had the typical T.

    With a binary equation the result is yet to be normalised.
    """
    strata = model.strata
    prior = model.prior
    typical = strata.typical_periods
    within = combined(scatter[0], 1.0, prior.scale[0])
    zero = np.zeros(within.shape)
    between = combined(zero, typical, prior.scale[-1])
    for stratum in range(1, len(scatter)):
        between = combined(between, typical / strata.periods[stratum], scatter[stratum])
    weight = _log_weight(current, scatter, between, model) + log_normalising(current, coefficients, model)
    for _ in range(_TRIES):
        proposed = np.empty(current.shape)
        assign(proposed[0], inverse_wishart(within, strata.counts[0] + prior.df[0], rng))
        if len(current) > 1:
            of_means = inverse_wishart(between, strata.ends[-1] + prior.df[1], rng)
            assign(proposed[1], combined(zero, 1 / typical, combined(of_means, -1.0, proposed[0])))
        proposed_weight = _log_weight(proposed, scatter, between, model) + log_normalising(
            proposed, coefficients, model
        )
        if is_accepted(proposed_weight - weight, rng):
            current = proposed
            weight = proposed_weight
    return current


@part
def given_effects(
    current: np.ndarray, errors: np.ndarray, effects: np.ndarray, prior: PriorArrays, rng: np.random.Generator
) -> np.ndarray:
    """Σ and V given ν (G, n) and α − μ (N, G): from their conjugate posteriors, unless Σ has fixed entries."""
    equations, rows = errors.shape
    scales = prior.scale.copy()
    for g in range(equations):
        for h in range(equations):
            scales[0, g, h] += dot(errors[g], errors[h])
            for unit in range(len(effects)):
                scales[1, g, h] += effects[unit, g] * effects[unit, h]
    drawn = np.empty(scales.shape)
    if has_discrete(prior):
        assign(drawn[0], _walk(current[0], scales[0], rows, prior, rng))
    else:
        assign(drawn[0], inverse_wishart(scales[0], prior.df[0] + rows, rng))
    if len(drawn) > 1:
        assign(drawn[1], inverse_wishart(scales[1], prior.df[1] + len(effects), rng))
    return drawn


@part
def _walk(
    current: np.ndarray, scale: np.ndarray, rows: int, prior: PriorArrays, rng: np.random.Generator
) -> np.ndarray:
    """In Σ's free entries, for a prior on β so tight that it rejects any rescaling."""
    power = prior.df[0] + len(current) + 1 + rows
    for _ in range(4 * _TRIES):
        proposed = current.copy()
        size = 2 * rng.random() / rows**1.5
        for g in range(len(current)):
            for h in range(g if prior.is_discrete[g] else g + 1):
                proposed[g, h] += size * math.sqrt(scale[g, g] * scale[h, h]) * rng.standard_normal()
                proposed[h, g] = proposed[g, h]
        if is_accepted(wishart_kernel(proposed, scale, power) - wishart_kernel(current, scale, power), rng):
            current = proposed
    return current
