"""Keeping Σ_gg = 1 in the discrete equations, by marginal augmentation (Imai and van Dyk 2005).

A discrete equation's scale is not identified. Given a working scale drawn from its prior, Σ has its usual conditional
distribution. A draw with Σ_gg ≠ 1 is then undone by rescaling y*_g with everything in its units, which also moves the
latent values as the rescaling move of Liu and Sabatti (2000) does.
"""

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.mcmc.chain import NOT_LATENT, Chain
from spatialpyro.inference.mcmc.steps.determinant import prior_sds
from spatialpyro.inference.mcmc.steps.draws import chi_squared
from spatialpyro.inference.mcmc.steps.small import add_to, assign, diagonal, inverted, transformed, wishart_kernel


@part
def has_discrete(chain: Chain) -> bool:
    """Whether any equation's scale is fixed."""
    for is_discrete in chain.prior.is_discrete:  # noqa: SIM110, since numba cannot compile any() of an array's entries
        if is_discrete:
            return True
    return False


@part
def draw_working_scale(chain: Chain) -> None:
    """Put it into the prior's scale."""
    prior = chain.prior
    precision = inverted(chain.state.covariances[0]).inverse
    for g, is_discrete in enumerate(prior.is_discrete):
        if is_discrete:
            prior.scale[0, g, g] = chi_squared(prior.df[0], chain.rng) / precision[g, g]


@part
def proposed_unit_scale(within: np.ndarray, df: float, chain: Chain) -> np.ndarray:
    """The scale of V's prior, as a proposal may use it beside Σ ~ IW(``df``, ``within``).

    The prior's own scale is in the units that the move changes, so the way back would have another proposal. This one
    is in units that the residuals give, which follow a rescaling.
    """
    factors = np.ones(len(within))
    for g, is_discrete in enumerate(chain.prior.is_discrete):
        if is_discrete:
            factors[g] = math.sqrt(within[g, g] / df)
    return transformed(diagonal(factors), chain.prior.scale)[-1]


@part
def coefficient_factor(j: int, factors: np.ndarray, chain: Chain) -> float:
    """What entry j of θ is multiplied by, if the equations' units are by these factors."""
    source = chain.terms.sources[j]
    return factors[chain.entries.equations[j]] / (1.0 if source == NOT_LATENT else factors[source])


@part
def _normalising_factors(covariances: np.ndarray, chain: Chain) -> np.ndarray:
    factors = np.ones(covariances.shape[1])
    for g, is_discrete in enumerate(chain.prior.is_discrete):
        if is_discrete:
            factors[g] = 1 / np.sqrt(covariances[0, g, g])
    return factors


@part
def log_normalising(covariances: np.ndarray, chain: Chain) -> float:
    """What `normalise` at these covariances does to the priors of θ, of the thresholds and of V."""
    if not has_discrete(chain):
        return 0.0
    prior = chain.prior
    outcomes = chain.outcomes
    factors = _normalising_factors(covariances, chain)
    sds = prior_sds(chain.state.coefficients[chain.terms.slopes :], chain)
    weight = 0.0
    for j, coefficient in enumerate(chain.state.coefficients):
        factor = coefficient_factor(j, factors, chain)
        weight += math.log(factor) - 0.5 * ((coefficient * factor - prior.mean[j]) / sds[j]) ** 2
    for outcome, equation in enumerate(outcomes.equations):
        end = outcomes.thresholds[outcome + 1]
        count = end - outcomes.thresholds[outcome]
        if count:  # the gaps sum to the last threshold
            last = chain.state.thresholds[end - 1]
            weight += count * math.log(factors[equation]) - factors[equation] * last / prior.threshold_gap
    if len(covariances) > 1:
        power = prior.df[1] + len(factors) + 1
        weight += wishart_kernel(transformed(diagonal(factors), covariances)[1], prior.scale[1], power)
        weight -= wishart_kernel(covariances[1], prior.scale[1], power)
        for factor in factors:
            weight += (len(factors) + 1) * math.log(factor)
    return weight


@part
def normalise(chain: Chain) -> None:
    """Go to the units in which Σ_gg is one."""
    if not has_discrete(chain):
        return
    state = chain.state
    outcomes = chain.outcomes
    mixing = chain.changes.mixing
    factors = _normalising_factors(state.covariances, chain)
    assign(state.covariances, transformed(diagonal(factors), state.covariances))
    for j in range(len(state.coefficients)):
        state.coefficients[j] *= coefficient_factor(j, factors, chain)
    for outcome, equation in enumerate(outcomes.equations):
        for k in range(outcomes.thresholds[outcome], outcomes.thresholds[outcome + 1]):
            state.thresholds[k] *= factors[equation]
        for column in outcomes.columns[outcome]:
            if column >= 0:
                add_to(mixing[column], factors[equation] - 1, mixing[column])
