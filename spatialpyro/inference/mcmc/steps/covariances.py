"""The draws of Σ and V, given θ.

Where the proposals are reflected, two that are accepted would undo each other. So each try goes on
from the last, and the first to pass one common level is kept (Park and Atchadé 2020).
"""

import math

import numpy as np

from spatialpyro.compiling import compact, part
from spatialpyro.inference.mcmc.chain import Chain
from spatialpyro.inference.mcmc.steps.density import entry_loadings
from spatialpyro.inference.mcmc.steps.draws import reflected_inverse_wishart
from spatialpyro.inference.mcmc.steps.scales import (
    draw_working_scale,
    has_discrete,
    log_normalising,
    normalise,
    proposed_unit_scale,
)
from spatialpyro.inference.mcmc.steps.small import assign, combined, is_accepted, wishart_kernel

_TRIES = 4
_WALKS = 12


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
def _reflected(current: np.ndarray, scale: np.ndarray, df: float, chain: Chain) -> np.ndarray:
    return reflected_inverse_wishart(current, scale, df, chain.terms.reflection, chain.rng)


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


@compact
def propose_covariances(chain: Chain) -> None:
    """Propose Σ from the within scatter, and Σ + TV from the between scatter as if every unit had the typical T."""
    panel = chain.panel
    prior = chain.prior
    current = chain.state.covariances
    scatter = scatter_of(chain)
    typical = panel.typical_periods
    within = combined(scatter[0], 1.0, prior.scale[0])
    zero = np.zeros(within.shape)
    within_df = panel.counts[0] + prior.df[0]
    between = combined(zero, typical, proposed_unit_scale(within, within_df, chain))
    for k in range(1, len(scatter)):
        between = combined(between, typical / panel.periods[k], scatter[k])
    between_df = panel.ends[-1] + prior.df[-1]
    level = _log_weight(current, scatter, between, chain) - chain.rng.standard_exponential()
    proposed = current.copy()
    of_means = combined(current[0], typical, current[-1])
    for _ in range(_TRIES):
        assign(proposed[0], _reflected(proposed[0], within, within_df, chain))
        if len(current) > 1:
            of_means = _reflected(of_means, between, between_df, chain)
            assign(proposed[1], combined(zero, 1 / typical, combined(of_means, -1.0, proposed[0])))
        if level < _log_weight(proposed, scatter, between, chain) < math.inf:
            assign(current, proposed)
            chain.has_moved = True
            break
    normalise(chain)


@part
def _conjugate(current: np.ndarray, unit_scale: np.ndarray, chain: Chain) -> np.ndarray:
    """A step that keeps the conjugate posteriors of Σ and V given ν and α − μ, if V's prior had this scale."""
    prior = chain.prior
    scatter = chain.sums.scatter
    drawn = np.empty(prior.scale.shape)
    within = combined(prior.scale[0], 1.0, scatter[0])
    assign(drawn[0], _reflected(current[0], within, prior.df[0] + chain.panel.rows, chain))
    if len(drawn) > 1:
        between = combined(unit_scale, 1.0, scatter[1])
        assign(drawn[1], _reflected(current[1], between, prior.df[1] + chain.panel.ends[-1], chain))
    return drawn


@part
def _log_conjugate_weight(covariances: np.ndarray, unit_scale: np.ndarray, chain: Chain) -> float:
    """The target over the density of `_conjugate`."""
    left_out = combined(chain.prior.scale[-1], -1.0, unit_scale)
    of_units = wishart_kernel(covariances[1], left_out, 0.0) if len(covariances) > 1 else 0.0
    return log_normalising(covariances, chain) + of_units


@compact
def covariances_given_effects(chain: Chain) -> None:
    """Conjugate proposals, which only the rescaling of a discrete equation can reject."""
    prior = chain.prior
    current = chain.state.covariances
    draw_working_scale(chain)
    within = combined(prior.scale[0], 1.0, chain.sums.scatter[0])
    unit_scale = proposed_unit_scale(within, prior.df[0] + chain.panel.rows, chain)
    level = _log_conjugate_weight(current, unit_scale, chain) - chain.rng.standard_exponential()
    proposed = current
    for _ in range(_TRIES):
        proposed = _conjugate(proposed, unit_scale, chain)
        if level < _log_conjugate_weight(proposed, unit_scale, chain) < math.inf:
            assign(current, proposed)
            chain.has_moved = True
            break
    normalise(chain)


@compact
def covariances_without_rescaling(chain: Chain) -> None:
    """Conjugate draws, but a walk in Σ's free entries if it has fixed ones. A tight prior on β rejects any
    rescaling."""
    current = chain.state.covariances
    draw_working_scale(chain)
    drawn = _conjugate(current, chain.prior.scale[-1], chain)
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
    for _ in range(_WALKS):
        proposed = current.copy()
        size = 2 * rng.random() / rows**1.5
        for g in range(len(current)):
            for h in range(g if prior.is_discrete[g] else g + 1):
                proposed[g, h] += size * math.sqrt(scale[g, g] * scale[h, h]) * rng.standard_normal()
                proposed[h, g] = proposed[g, h]
        if is_accepted(wishart_kernel(proposed, scale, power) - wishart_kernel(current, scale, power), rng):
            current = proposed
    return current
