"""The draws of Σ and V, given θ."""

import math

import numpy as np

from spatialpyro.compiling import compiled, part
from spatialpyro.inference.mcmc.chain import Chain
from spatialpyro.inference.mcmc.steps.density import entry_loadings
from spatialpyro.inference.mcmc.steps.draws import inverse_wishart
from spatialpyro.inference.mcmc.steps.scales import draw_working_scale, has_discrete, log_normalising, normalise
from spatialpyro.inference.mcmc.steps.small import assign, combined, is_accepted, wishart_kernel

_TRIES = 3


@part
def scatter_of(chain: Chain) -> np.ndarray:
    """(error components, G, G): the residuals' cross-products."""
    entries = chain.entries
    state = chain.state
    gram = chain.sums.gram
    loadings = entry_loadings(entries, state.coefficients, state.rho)
    equations = state.covariances.shape[1]
    scatter = np.zeros((gram.shape[2], equations, equations))
    for first, left in enumerate(entries.columns):
        for second, right in enumerate(entries.columns):
            factor = loadings[first] * loadings[second]
            for k in range(len(scatter)):
                scatter[k, entries.equations[first], entries.equations[second]] += factor * gram[left, right, k]
    return scatter


@part
def _log_weight(covariances: np.ndarray, scatter: np.ndarray, between: np.ndarray, chain: Chain) -> float:
    """The target over the proposal, whose scale for Σ + TV is ``between``. Σ's own terms cancel."""
    weight = log_normalising(covariances, chain)
    if len(covariances) == 1:
        return weight
    panel = chain.panel
    prior = chain.prior
    unit_power = prior.df[1] + covariances.shape[1] + 1
    weight += wishart_kernel(covariances[1], prior.scale[1], unit_power)
    for k in range(1, len(scatter)):
        weight += wishart_kernel(
            combined(covariances[0], panel.periods[k], covariances[1]), scatter[k], panel.counts[k]
        )
    typical = combined(covariances[0], panel.typical_periods, covariances[1])
    return weight - wishart_kernel(typical, between, panel.ends[-1] + unit_power)


@compiled
def propose_covariances(chain: Chain) -> None:
    """Propose Σ from the within scatter, and Σ + TV from the between scatter as if every unit had the typical T."""
    panel = chain.panel
    prior = chain.prior
    current = chain.state.covariances
    scatter = scatter_of(chain)
    typical = panel.typical_periods
    within = combined(scatter[0], 1.0, prior.scale[0])
    zero = np.zeros(within.shape)
    between = combined(zero, typical, prior.scale[-1])
    for k in range(1, len(scatter)):
        between = combined(between, typical / panel.periods[k], scatter[k])
    weight = _log_weight(current, scatter, between, chain)
    for _ in range(_TRIES):
        proposed = np.empty(current.shape)
        assign(proposed[0], inverse_wishart(within, panel.counts[0] + prior.df[0], chain.rng))
        if len(current) > 1:
            of_means = inverse_wishart(between, panel.ends[-1] + prior.df[1], chain.rng)
            assign(proposed[1], combined(zero, 1 / typical, combined(of_means, -1.0, proposed[0])))
        proposed_weight = _log_weight(proposed, scatter, between, chain)
        if is_accepted(proposed_weight - weight, chain.rng):
            assign(current, proposed)
            weight = proposed_weight
            chain.has_moved = True
    normalise(chain)


@part
def _conjugate(chain: Chain) -> np.ndarray:
    """Σ and V from their conjugate posteriors, given ν and α − μ."""
    prior = chain.prior
    drawn = np.empty(prior.scale.shape)
    for k in range(len(drawn)):
        count = chain.panel.ends[-1] if k else chain.panel.rows
        assign(
            drawn[k],
            inverse_wishart(combined(prior.scale[k], 1.0, chain.sums.scatter[k]), prior.df[k] + count, chain.rng),
        )
    return drawn


@compiled
def covariances_given_effects(chain: Chain) -> None:
    """Conjugate proposals, which only the rescaling of a discrete equation can reject."""
    current = chain.state.covariances
    draw_working_scale(chain)
    for _ in range(_TRIES if has_discrete(chain) else 1):
        proposed = _conjugate(chain)
        if is_accepted(log_normalising(proposed, chain) - log_normalising(current, chain), chain.rng):
            assign(current, proposed)
            chain.has_moved = True
    normalise(chain)


@compiled
def covariances_without_rescaling(chain: Chain) -> None:
    """Conjugate draws, but a walk in Σ's free entries if it has fixed ones. A tight prior on β rejects any
    rescaling."""
    current = chain.state.covariances
    draw_working_scale(chain)
    drawn = _conjugate(chain)
    if has_discrete(chain):
        assign(drawn[0], _walk(current[0], chain))
    assign(current, drawn)


@part
def _walk(current: np.ndarray, chain: Chain) -> np.ndarray:
    prior = chain.prior
    rng = chain.rng
    rows = chain.panel.rows
    scale = combined(prior.scale[0], 1.0, chain.sums.scatter[0])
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
