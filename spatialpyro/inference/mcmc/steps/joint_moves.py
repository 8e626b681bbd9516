"""Moves that change the spillovers together with ρ or with the covariances, with β integrated out."""

import math

import numpy as np

from spatialpyro.compiling import compact, part
from spatialpyro.inference.mcmc.chain import Chain
from spatialpyro.inference.mcmc.steps.density import blend, evaluated
from spatialpyro.inference.mcmc.steps.determinant import accepts
from spatialpyro.inference.mcmc.steps.draws import normals
from spatialpyro.inference.mcmc.steps.scales import coefficient_factor
from spatialpyro.inference.mcmc.steps.small import add_to, assign, determinant, diagonal, inverted, product, transformed

_ERROR_TRIES = 8
_RIDGE_TRIES = 6
_RESCALING_TRIES = 3


@part
def _step(steps: np.ndarray, scale: float, rng: np.random.Generator) -> np.ndarray:
    """A normal combination of the rows of ``steps``."""
    step = np.zeros(steps.shape[1])
    for k, size in enumerate(normals(len(steps), rng)):
        add_to(step, scale * size, steps[k])
    return step


@part
def _try_with_errors(spillovers: np.ndarray, rho: np.ndarray, chain: Chain) -> None:
    """Metropolis's rule for a symmetric proposal of φ and ρ."""
    current = chain.point
    proposed = evaluated(spillovers, rho, current.covariances, current.precisions, chain.sums.gram, chain)
    if accepts(proposed.density - current.density, current.spillovers, spillovers, chain):
        chain.point = proposed
        chain.has_moved = True


@compact
def move_with_errors(chain: Chain) -> None:
    """Move φ and ρ together, since a lag and an error can stand in for each other."""
    rng = chain.rng
    for _ in range(_ERROR_TRIES):
        step = _step(chain.proposals.error, min(1.3, math.exp(4 * rng.random() - 2)), rng)
        spillovers = chain.point.spillovers.copy()
        rho = chain.point.rho.copy()
        add_to(spillovers, 1.0, step)
        add_to(rho, 1.0, step[len(spillovers) :])
        _try_with_errors(spillovers, rho, chain)


@compact
def swap_with_errors(chain: Chain) -> None:
    """Exchange an equation's λ and ρ.

    With one matrix, (I − ρW)(I − λW) is the same either way, and only the regressors tell the two apart. Where they
    explain little, the posterior has two modes, and no walk crosses between them.
    """
    for lag, error in chain.terms.swaps:
        if chain.rng.random() < 0.5:  # or equal modes would alternate, and thinning could keep only one
            continue
        spillovers = chain.point.spillovers.copy()
        rho = chain.point.rho.copy()
        spillovers[lag], rho[error] = rho[error], spillovers[lag]
        _try_with_errors(spillovers, rho, chain)


@part
def _try_mapping(change: np.ndarray, spillovers: np.ndarray, gram: np.ndarray, jacobian: float, chain: Chain) -> bool:
    """Propose these spillovers, with each covariance A at C A C′. ``jacobian`` is the log of that of all else.

    The map has the Jacobian |C|^(G+1) for each matrix, and each row's errors lose |C| from their density.
    """
    current = chain.point
    matrices, equations, _ = current.covariances.shape
    back = inverted(change)
    precisions = np.zeros(current.precisions.shape)
    for g in range(equations):
        for h in range(equations):
            for i in range(equations):
                for j in range(equations):
                    add_to(precisions[g, h], back.inverse[i, g] * back.inverse[j, h], current.precisions[i, j])
    proposed = evaluated(spillovers, current.rho, transformed(change, current.covariances), precisions, gram, chain)
    jacobian += (matrices * (equations + 1) - chain.panel.rows) * np.log(abs(determinant(change.copy())))
    if not accepts(proposed.density - current.density + jacobian, current.spillovers, spillovers, chain):
        return False
    chain.point = proposed
    chain.has_moved = True
    return True


@part
def _own_row_filter(spillovers: np.ndarray, chain: Chain) -> np.ndarray:
    """I − Γ."""
    terms = chain.terms
    matrix = diagonal(np.ones(chain.state.covariances.shape[1]))
    for j, spillover in enumerate(spillovers):
        if terms.is_gamma[j]:
            matrix[chain.entries.equations[terms.slopes + j], terms.sources[terms.slopes + j]] -= spillover
    return matrix


@part
def ridge_map(before: np.ndarray, after: np.ndarray, chain: Chain) -> np.ndarray:
    """The C that keeps the reduced form's covariances as they are, when the spillovers change."""
    return product(_own_row_filter(after, chain), inverted(_own_row_filter(before, chain)).inverse)


@compact
def along_ridge(chain: Chain) -> None:
    """Move γ, and hold the reduced form's covariances (I − Γ)⁻¹ Σ (I − Γ)′⁻¹ fixed, likewise for V."""
    for _ in range(_RIDGE_TRIES):
        current = chain.point.spillovers
        spillovers = _step(chain.proposals.ridge, 1.0, chain.rng)
        add_to(spillovers, 1.0, current)
        _try_mapping(ridge_map(current, spillovers, chain), spillovers, chain.sums.gram, 0.0, chain)


@compact
def rescale(chain: Chain) -> None:
    """Rescale how far each outcome's latent values lie beyond their limits, with its spillovers and its rows of Σ and
    V.

    This is the move of Liu and Sabatti (2000).
    """
    outcomes = chain.outcomes
    gram = chain.sums.gram
    mixing = chain.changes.mixing
    to_observed = len(gram) - len(mixing)
    for outcome, sd in enumerate(outcomes.rescaling_steps):
        for _ in range(_RESCALING_TRIES if sd else 0):
            step = sd * chain.rng.standard_normal()
            factor = math.exp(step)
            factors = np.ones(chain.state.covariances.shape[1])
            factors[outcomes.equations[outcome]] = factor
            jacobian = (outcomes.starts[outcome + 1] - outcomes.starts[outcome]) * step
            spillovers = chain.point.spillovers.copy()
            for j in range(len(spillovers)):
                ratio = coefficient_factor(chain.terms.slopes + j, factors, chain)
                spillovers[j] *= ratio
                jacobian += math.log(ratio)
            rescaled = gram.copy()
            for column in outcomes.columns[outcome]:
                if column >= 0:
                    blend(rescaled, column, factor, column + to_observed, 1 - factor)
            if _try_mapping(diagonal(factors), spillovers, rescaled, jacobian, chain):
                assign(gram, rescaled)
                for column in outcomes.columns[outcome]:
                    if column >= 0:
                        add_to(mixing[column], factor - 1, mixing[column])
                        mixing[column, column + to_observed] += 1 - factor
