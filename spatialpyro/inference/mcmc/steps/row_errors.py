"""Moves that change the rows' filters, with the unit effects integrated out.

A proposal is written into the state, a pass over the rows makes its sums, and a judge keeps or undoes it. Given θ, the
pass takes the residuals alone. With β integrated out it takes the products of all columns, which costs far more.
"""

import math

import numpy as np

from spatialpyro.compiling import compact, part
from spatialpyro.inference.mcmc.chain import Chain, Point, Trial
from spatialpyro.inference.mcmc.steps.density import log_covariance_prior, point_of
from spatialpyro.inference.mcmc.steps.determinant import accepts
from spatialpyro.inference.mcmc.steps.draws import normals
from spatialpyro.inference.mcmc.steps.joint_moves import ridge_map
from spatialpyro.inference.mcmc.steps.scales import draw_working_scale
from spatialpyro.inference.mcmc.steps.small import add_to, assign, determinant, dot, inverted, is_accepted, transformed

_LENGTH = 1.5  # of a step, in the proposal's units. One of nearly fixed length wastes no pass on a short move.


@part
def _log_rest(chain: Chain) -> float:
    """The priors of δ and atanh ρ, and the part of the errors' determinant that takes no pass over the rows."""
    state = chain.state
    model = chain.error_model
    twice = chain.panel.rows * inverted(state.covariances[0]).logdet
    twice += chain.panel.ends[-1] * inverted(state.covariances[-1]).logdet
    for k, slope in enumerate(state.log_variance):
        twice += ((slope - model.mean[k]) / model.sd[k]) ** 2
        if k < len(model.owners) - model.loadings:
            twice += slope * model.totals[k]
    for k, rho in enumerate(state.serial, len(state.log_variance)):
        twice += ((rho - model.mean[k]) / model.sd[k]) ** 2 - 2 * np.log(1 - rho * rho)
        carried = 1.0
        for count in model.gap_counts[1:]:
            carried *= rho * rho
            twice += count * np.log(1 - carried)
    return -twice / 2


@part
def _collapsed_density(point: Point, chain: Chain) -> float:
    return point.density + _log_rest(chain) - chain.sums.effects_logdet[0] / 2


@part
def _conditional_density(chain: Chain) -> float:
    return log_covariance_prior(chain.state.covariances, chain) + _log_rest(chain) - chain.sums.deviance[0] / 2


@part
def _begin(steps: np.ndarray, density: float, chain: Chain) -> np.ndarray:
    """Remember the state, and move its φ, δ and ρ. Returns the step's other part: that of the log sds."""
    state = chain.state
    sums = chain.sums
    chain.trial = Trial(chain.parameters.copy(), sums.gram.copy(), sums.effects_logdet[0], sums.deviance[0], -density)
    direction = normals(len(steps), chain.rng)
    length = _LENGTH * (1 + 0.25 * chain.rng.standard_normal()) / math.sqrt(dot(direction, direction))
    step = np.zeros(steps.shape[1])
    for k, size in enumerate(direction):
        add_to(step, length * size, steps[k])
    start = 0
    for block in (state.coefficients[chain.terms.slopes :], state.log_variance):
        add_to(block, 1.0, step[start:])
        start += len(block)
    for k, rho in enumerate(state.serial):
        state.serial[k] = math.tanh(math.atanh(rho) + step[start + k])
    return step[start + len(state.serial) :]


@part
def _add_jacobian(log_determinant: float, chain: Chain) -> None:
    """That of A ↦ C A C′, which is |C|^(G+1)."""
    parameters, gram, effects_logdet, deviance, log_ratio = chain.trial
    power = chain.state.covariances.shape[1] + 1
    chain.trial = Trial(parameters, gram, effects_logdet, deviance, log_ratio + power * log_determinant)


@compact
def propose_row_errors(chain: Chain) -> None:
    """Move δ, ρ, and the sds in Σ and V, given θ."""
    draw_working_scale(chain)
    of_sds = _begin(chain.proposals.row_errors, _conditional_density(chain), chain)
    covariances = chain.state.covariances
    matrices, equations, _ = covariances.shape
    for m in range(matrices):
        for g in range(equations):
            _add_jacobian(of_sds[m * equations + g], chain)
            for h in range(equations):
                covariances[m, g, h] *= math.exp(of_sds[m * equations + g] + of_sds[m * equations + h])


@compact
def propose_ridge(chain: Chain) -> None:
    """Move γ as `along_ridge` does, with δ and ρ, and with β integrated out."""
    _begin(chain.proposals.row_ridge, _collapsed_density(chain.point, chain), chain)
    covariances = chain.state.covariances
    change = ridge_map(chain.point.spillovers, chain.state.coefficients[chain.terms.slopes :], chain)
    assign(covariances, transformed(change, covariances))
    _add_jacobian(len(covariances) * np.log(abs(determinant(change))), chain)


@part
def _undo(chain: Chain) -> None:
    trial = chain.trial
    assign(chain.parameters, trial.parameters)
    assign(chain.sums.gram, trial.gram)
    chain.sums.effects_logdet[0] = trial.effects_logdet
    chain.sums.deviance[0] = trial.deviance


@compact
def judge_row_errors(chain: Chain) -> None:
    """Accept the state by its deviance, or go back to the `Trial`."""
    chain.has_moved = is_accepted(chain.trial.log_ratio + _conditional_density(chain), chain.rng)
    if not chain.has_moved:
        _undo(chain)


@compact
def judge_ridge(chain: Chain) -> None:
    """The same by its Gram matrices."""
    proposed = point_of(chain)
    log_ratio = chain.trial.log_ratio + _collapsed_density(proposed, chain)
    if accepts(log_ratio, chain.point.spillovers, proposed.spillovers, chain):
        chain.point = proposed
        chain.has_moved = True
    else:
        _undo(chain)
