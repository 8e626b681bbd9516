"""log|L|. `LogDet` has the same determinant in torch, for gradients."""

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.mcmc.chain import Chain, Spectra, Surrogates
from spatialpyro.inference.mcmc.steps.elementary import log
from spatialpyro.inference.mcmc.steps.region import log_cut
from spatialpyro.inference.mcmc.steps.small import add_to, assign, determinant, diagonal, dot, inverted, is_accepted


@part
def filter_at(coefficients: np.ndarray, places: np.ndarray) -> np.ndarray:
    """I − Σ_j coefficients_j places_j."""
    matrix = diagonal(np.ones(places.shape[1]))
    for j, coefficient in enumerate(coefficients):
        for g in range(len(matrix)):
            for h in range(len(matrix)):
                matrix[g, h] -= coefficient * places[j, g, h]
    return matrix


@part
def _spectral(coefficients: np.ndarray, spectra: Spectra) -> float:
    """The part of a determinant that spectra give, inside the region."""
    sets, points, nodes = spectra.real.shape
    values = np.empty(points)
    total = 0.0
    for s in range(sets):
        for point in range(points):
            values[point] = determinant(filter_at(coefficients, spectra.basis[s, point]))
        squares = np.zeros(nodes)
        for part_of_weights in (spectra.real[s], spectra.imaginary[s]):
            at_nodes = np.zeros(nodes)
            for point in range(points):
                add_to(at_nodes, values[point], part_of_weights[point])
            for node in range(nodes):
                squares[node] += at_nodes[node] * at_nodes[node]
        for node in range(nodes):
            squares[node] = log(squares[node])
        total += dot(spectra.weights[s], squares) / 2
    return total


@part
def _whitened(point: np.ndarray, centre: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    whitened = np.zeros(len(point))
    for j in range(len(point)):
        for k in range(len(point)):
            whitened[k] += (point[j] - centre[j]) * whitener[j, k]
    return whitened


@part
def _distance(spillovers: np.ndarray, sets: Surrogates, s: int) -> float:
    """At most one within the ellipsoid on which a set's polynomial was fitted."""
    whitened = _whitened(spillovers, sets.centre[s], sets.whitener[s])
    return math.sqrt(dot(whitened, whitened))


@part
def _surrogate(spillovers: np.ndarray, sets: Surrogates, s: int) -> float:
    """What a set with several matrices has beyond its lags' own spectra."""
    equations = sets.cross.shape[-1]
    multipliers = np.ones(equations)
    value = 0.0
    for j, spillover in enumerate(spillovers):
        value -= spillover * dot(sets.pairs[s, j], spillovers) / 2
        for node in range(sets.nodes.shape[-1] if equations > 1 else 0):
            scaled = spillover * sets.nodes[s, j, node]
            multipliers[sets.lag_equations[s, j]] += sets.node_weights[s, j, node] * scaled * scaled / (1 - scaled)
    feedback = filter_at(spillovers, sets.cross[s])
    for g in range(equations):
        for h in range(equations):
            feedback[g, h] *= 1.0 if g == h else multipliers[g]
    value += sets.rows[s] * inverted(feedback).logdet

    nearest = sets.centre[s].copy()
    shrinkage = max(1.0, _distance(spillovers, sets, s))
    for j, spillover in enumerate(spillovers):
        nearest[j] += (spillover - nearest[j]) / shrinkage
    whitened = _whitened(nearest, sets.surface_centre[s], sets.surface_whitener[s])
    for term, monomial in enumerate(sets.coefficients[s]):
        for k, coordinate in enumerate(whitened):
            for _ in range(sets.powers[s, term, k]):
                monomial *= coordinate
        value += monomial
    return sets.share[s] * value


@part
def log_weight(spillovers: np.ndarray, chain: Chain) -> float:
    """The part of φ's log density that is not Gaussian, under the determinant's surrogate."""
    weight = log_cut(spillovers, chain.region)
    if weight > -math.inf:
        weight += _spectral(spillovers, chain.spectra)
        sets = chain.surrogates
        for s in range(len(sets.share)):
            weight += _surrogate(spillovers, sets, s)
    return weight


@part
def prior_sds(spillovers: np.ndarray, chain: Chain) -> np.ndarray:
    """Those of θ at these spillovers. See `PeriodScaling`."""
    prior = chain.prior
    if not len(prior.period_effects):
        return prior.sd
    equations = chain.entries.equations
    matrix = filter_at(spillovers, prior.row_sums)
    has_effects = np.zeros(len(matrix))
    for j in prior.period_effects:
        has_effects[equations[j]] = 1.0
    of_feedback = abs(determinant(matrix.copy()))
    for g in range(len(matrix)):
        of_feedback /= matrix[g, g]
    share = of_feedback ** (1 / dot(has_effects, has_effects))
    sds = prior.sd.copy()
    for j in prior.period_effects:
        sds[j] *= matrix[equations[j], equations[j]] * share
    return sds


@part
def log_error_prior(rho: np.ndarray, chain: Chain) -> float:
    """That of the spatial errors' ρ."""
    region = chain.region
    density = 0.0
    for m, value in enumerate(rho):
        if not abs(value) * region.error_radii[m] < 1:
            return -math.inf
        density -= 0.5 * ((value - region.error_mean[m]) / region.error_sd[m]) ** 2
    return density


@part
def log_error_weight(rho: np.ndarray, chain: Chain) -> float:
    """That and log|B(ρ)|."""
    weight = log_error_prior(rho, chain)
    return weight + _spectral(rho, chain.error_spectra) if weight > -math.inf else weight


@part
def _correction(spillovers: np.ndarray, chain: Chain) -> float:
    """log|L| less its surrogate. It takes a factorisation, unless a checked polynomial covers the point."""
    sets = chain.surrogates
    correction = chain.correction
    for s in range(len(sets.share)):
        if correction.is_wanted and not (sets.is_trusted[s] and _distance(spillovers, sets, s) <= 1):
            assign(correction.point, spillovers)
            correction.value[0] = math.nan
            correction.function()
            return correction.value[0]
    return 0.0


@part
def accepts(log_ratio: float, before: np.ndarray, after: np.ndarray, chain: Chain) -> bool:
    """Metropolis's rule for a move of φ: under the surrogate, and then on what that leaves out (Christen and Fox
    2005)."""
    if not is_accepted(log_ratio, chain.rng):
        return False
    gap = _correction(after, chain) - _correction(before, chain)
    return gap == 0 or is_accepted(gap, chain.rng)
