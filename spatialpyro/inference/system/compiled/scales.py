"""Keeping Σ_gg = 1 in the binary equations. `Scales` explains the method, and has the same steps in torch."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.system.compiled.arrays import Model, PriorArrays, Terms
from spatialpyro.inference.system.compiled.draws import chi_squared
from spatialpyro.inference.system.compiled.small import diagonal, inverted, transformed, wishart_kernel


@part
def has_discrete(prior: PriorArrays) -> bool:
    """Whether any equation's scale is fixed."""
    for is_discrete in prior.is_discrete:  # noqa: SIM110, since numba cannot compile any() of an array's entries
        if is_discrete:
            return True
    return False


@part
def draw_working_scale(covariances: np.ndarray, prior: PriorArrays, rng: np.random.Generator) -> None:
    """Put it into the prior's scale."""
    precision = inverted(covariances[0]).inverse
    for g, is_discrete in enumerate(prior.is_discrete):
        if is_discrete:
            prior.scale[0, g, g] = chi_squared(prior.df[0], rng) / precision[g, g]


@part
def normalising_factors(covariances: np.ndarray, prior: PriorArrays) -> np.ndarray:
    """For each equation, what its units are multiplied by."""
    factors = np.ones(len(prior.is_discrete))
    for g, is_discrete in enumerate(prior.is_discrete):
        if is_discrete:
            factors[g] = 1 / np.sqrt(covariances[0, g, g])
    return factors


@part
def coefficient_factor(j: int, factors: np.ndarray, terms: Terms) -> float:
    """What entry j of θ is multiplied by, if the equations' units are by these factors."""
    return factors[terms.equations[j]] / (1.0 if j < terms.slopes else factors[terms.sources[j - terms.slopes]])


@part
def log_normalising(covariances: np.ndarray, coefficients: np.ndarray, model: Model) -> float:
    """What rescaling to these covariances does to the priors of θ and V."""
    prior = model.prior
    if not has_discrete(prior):
        return 0.0
    factors = normalising_factors(covariances, prior)
    weight = 0.0
    for j, coefficient in enumerate(coefficients):
        factor = coefficient_factor(j, factors, model.terms)
        weight += math.log(factor) - 0.5 * ((coefficient * factor - prior.mean[j]) / prior.sd[j]) ** 2
    if len(covariances) > 1:
        power = prior.df[1] + len(factors) + 1
        weight += wishart_kernel(transformed(diagonal(factors), covariances)[1], prior.scale[1], power)
        weight -= wishart_kernel(covariances[1], prior.scale[1], power)
        for factor in factors:
            weight += (len(factors) + 1) * math.log(factor)
    return weight
