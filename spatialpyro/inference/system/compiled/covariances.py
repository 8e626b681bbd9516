"""The draws of Σ and V, given θ. ``scatter`` is (strata, G, G), the residuals' cross-products in each stratum."""

from __future__ import annotations

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.system.compiled.arrays import Model, PriorArrays
from spatialpyro.inference.system.compiled.draws import inverse_wishart
from spatialpyro.inference.system.compiled.small import assign, combined, dot, is_accepted, wishart_kernel

_TRIES = 3


@part
def _log_weight(covariances: np.ndarray, scatter: np.ndarray, between: np.ndarray, model: Model) -> float:
    """The target over the proposal, whose scale for Σ + TV is ``between``. Σ's own terms cancel."""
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
    current: np.ndarray, scatter: np.ndarray, model: Model, rng: np.random.Generator
) -> np.ndarray:
    """Propose Σ from the within scatter, and Σ + TV from the between scatter as if every unit had the typical T."""
    strata = model.strata
    prior = model.prior
    within = combined(scatter[0], 1.0, prior.scale[0])
    if len(current) == 1:
        drawn = np.empty(current.shape)
        assign(drawn[0], inverse_wishart(within, strata.counts[0] + prior.df[0], rng))
        return drawn

    typical = strata.typical_periods
    zero = np.zeros(within.shape)
    between = combined(zero, typical, prior.scale[1])
    for stratum in range(1, len(scatter)):
        between = combined(between, typical / strata.periods[stratum], scatter[stratum])
    weight = _log_weight(current, scatter, between, model)
    for _ in range(_TRIES):
        of_errors = inverse_wishart(within, strata.counts[0] + prior.df[0], rng)
        of_means = inverse_wishart(between, strata.ends[-1] + prior.df[1], rng)
        proposed = np.empty(current.shape)
        assign(proposed[0], of_errors)
        assign(proposed[1], combined(zero, 1 / typical, combined(of_means, -1.0, of_errors)))
        proposed_weight = _log_weight(proposed, scatter, between, model)
        if is_accepted(proposed_weight - weight, rng):
            current = proposed
            weight = proposed_weight
    return current


@part
def given_effects(errors: np.ndarray, effects: np.ndarray, prior: PriorArrays, rng: np.random.Generator) -> np.ndarray:
    """Σ and V from their conjugate posteriors, given ν (G, n) and α − μ (N, G)."""
    equations, rows = errors.shape
    scales = prior.scale.copy()
    for g in range(equations):
        for h in range(equations):
            scales[0, g, h] += dot(errors[g], errors[h])
            for unit in range(len(effects)):
                scales[1, g, h] += effects[unit, g] * effects[unit, h]
    drawn = np.empty(scales.shape)
    assign(drawn[0], inverse_wishart(scales[0], prior.df[0] + rows, rng))
    assign(drawn[1], inverse_wishart(scales[1], prior.df[1] + len(effects), rng))
    return drawn
