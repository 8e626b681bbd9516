"""The draws of φ and of β, given the covariances."""

import math

import numpy as np

from spatialpyro.compiling import compact, part
from spatialpyro.inference.mcmc.chain import Chain, Point
from spatialpyro.inference.mcmc.steps.density import factorised, misfit, trailing_block
from spatialpyro.inference.mcmc.steps.determinant import accepts, log_weight
from spatialpyro.inference.mcmc.steps.draws import normals, reflected_normal, students
from spatialpyro.inference.mcmc.steps.small import add_to, assign, cholesky, combined, dot, solve_lower, solve_upper

_TAILS = 8.0  # degrees of freedom of the t proposals
_TRIES = 2
_REFLECTED = 0.9


@part
def _log_density(spillovers: np.ndarray, chain: Chain) -> float:
    weight = log_weight(spillovers, chain)
    if len(chain.prior.period_effects):
        return weight + factorised(chain.point.form, spillovers, chain)[1]
    return weight - 0.5 * misfit(chain.point.root, spillovers)


@part
def _proposal_block(chain: Chain) -> np.ndarray:
    """The Gaussian part's `trailing_block`, under a prior that does not depend on where the chain is."""
    root = cholesky(chain.point.form) if len(chain.prior.period_effects) else chain.point.root
    return trailing_block(root, chain.terms.slopes)


@part
def _move(chain: Chain, spillovers: np.ndarray, gain: float) -> None:
    """Go to these spillovers, whose log density is higher by ``gain``."""
    _, rho, covariances, precisions, form, root, density = chain.point
    if len(chain.prior.period_effects):
        root = factorised(form, spillovers, chain)[0]
    chain.point = Point(spillovers, rho, covariances, precisions, form, root, density + gain)
    chain.has_moved = True


@part
def _log_proposal(gap: np.ndarray, is_normal: bool) -> float:
    return -dot(gap, gap) / 2 if is_normal else -(_TAILS + len(gap)) / 2 * math.log(dot(gap, gap) + _TAILS)


@part
def _reflected(whitened: np.ndarray, chain: Chain) -> np.ndarray:
    """A step that keeps the standard normal distribution."""
    values = np.empty(len(whitened))
    for j, value in enumerate(whitened):
        values[j] = reflected_normal(value, chain.terms.reflection, chain.rng)
    return values


@compact
def propose_spillovers(chain: Chain) -> None:
    """t proposals from the Gaussian part times a quadratic fit of log|L|, which may be indefinite.

    Where the sum is not positive definite, only the fit's gradient is used. If there is a ``reflection``, most sweeps
    make one reflected normal proposal in their place.
    """
    proposals = chain.proposals
    current = chain.point.spillovers
    size = len(current)
    block = _proposal_block(chain)
    precision = np.empty((size, size))
    linear = np.empty(size)
    for i in range(size):
        linear[i] = dot(block[i], block[size])
        for j in range(size):
            precision[i, j] = dot(block[i], block[j])
    factor = cholesky(combined(precision, -1.0, proposals.hessian))
    is_definite = factor[size - 1, size - 1] > 0
    if not is_definite:
        factor = cholesky(precision)
    add_to(linear, 1.0, (proposals.linear if is_definite else proposals.gradient).ravel())
    centre = solve_lower(factor, linear)  # in whitened coordinates
    gap = np.zeros(size)
    add_to(gap, -1.0, centre)
    for i in range(size):
        add_to(gap, current[i], factor[i])
    density = _log_density(current, chain)
    is_reflected = chain.terms.reflection > 0 and chain.rng.random() < _REFLECTED
    log_proposal = _log_proposal(gap, is_reflected)
    for _ in range(1 if is_reflected else _TRIES):
        whitened = _reflected(gap, chain) if is_reflected else students(size, _TAILS, chain.rng)
        new_proposal = _log_proposal(whitened, is_reflected)
        add_to(whitened, 1.0, centre)
        proposed = solve_upper(factor, whitened)
        gain = _log_density(proposed, chain) - density
        if accepts(gain + log_proposal - new_proposal, chain.point.spillovers, proposed, chain):
            _move(chain, proposed, gain)
            density += gain
            log_proposal = new_proposal


@compact
def walk_spillovers(chain: Chain) -> None:
    """Symmetric proposals, for a chain in a corner or a posterior that is pressed against the region's edge.

    Half of them follow the Gaussian part at a random scale, and the others the shape seen in the warm-up.
    """
    rng = chain.rng
    block = _proposal_block(chain)
    density = _log_density(chain.point.spillovers, chain)
    for attempt in range(4 * _TRIES):
        current = chain.point.spillovers
        standard = normals(len(current), rng)
        proposed = current.copy()
        if attempt % 2:
            add_to(proposed, math.exp(5 * rng.random() - 3.9), solve_upper(block, standard))  # from 0.02 to 3
        else:
            for k, size in enumerate(standard):
                add_to(proposed, size, chain.proposals.walk[k])
        gain = _log_density(proposed, chain) - density
        if accepts(gain, current, proposed, chain):
            _move(chain, proposed, gain)
            density += gain


@compact
def draw_slopes(chain: Chain) -> None:
    """Draw β given the chain's `Point`, and make both its state."""
    point = chain.point
    state = chain.state
    slopes = chain.terms.slopes
    whitened = _reflected(chain.room.slopes, chain)
    add_to(whitened, 1.0, point.root[-1])
    for j, spillover in enumerate(point.spillovers):
        add_to(whitened, -spillover, point.root[slopes + j])
        state.coefficients[slopes + j] = spillover
    assign(state.coefficients, solve_upper(point.root, whitened))
    assign(state.rho, point.rho)
    assign(state.covariances, point.covariances)
