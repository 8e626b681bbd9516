"""A move of a count's equation given its standardised innovations (Yu and Meng 2011), in numba.

Small counts say little of each y*, so given y* the parameters hardly move. Here y* follows them, and only the counts'
likelihood and the priors judge the move. The proposal is a damped step of Fisher scoring, and needs no tuning.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import compiled, inner, part
from spatialpyro.inference.mcmc.chain import NO_ERROR, Chain, Compressed
from spatialpyro.inference.mcmc.rows.compiled import add_columns, loadings_of
from spatialpyro.inference.mcmc.rows.effects import add_effects
from spatialpyro.inference.mcmc.steps.density import entry_factors, entry_loadings
from spatialpyro.inference.mcmc.steps.determinant import log_error_prior, prior_sds
from spatialpyro.inference.mcmc.steps.draws import normals
from spatialpyro.inference.mcmc.steps.elementary import exp
from spatialpyro.inference.mcmc.steps.region import log_cut
from spatialpyro.inference.mcmc.steps.scales import draw_working_scale
from spatialpyro.inference.mcmc.steps.small import (
    add_to,
    assign,
    cholesky,
    diagonal,
    dot,
    inverted,
    is_accepted,
    solve_lower,
    solve_upper,
    transformed,
    wishart_kernel,
)

_ERRORS, _EFFECTS, _COEFFICIENT, _RHO = range(4)  # the kinds of coordinates; the first two number Σ and V
_EXACT = 1e-10  # the tolerances of a solve
_ROUGH = 0.02
_LARGEST_GAIN = 0.98  # beyond it a solve takes too long
_DAMPING = 6.0  # the least precision of a step in a coordinate without units
_AFFORDED = 1.5  # coordinates per sweep, on average
_STRETCHES = 6


class _Equation(NamedTuple):
    """A count's, with the coordinates of the move.

    A coordinate has a kind and a place: among the coefficients, among the ρ, or among the equations whose errors or
    effects are mixed into this one's. For the equation itself, that is the log of their scale.
    """

    number: int
    outcome: int
    kinds: np.ndarray
    places: np.ndarray


class _Proposal(NamedTuple):
    """The ``root`` R of the information, R⁻¹ times the gradient, and the log density of the state."""

    root: np.ndarray
    gradient: np.ndarray
    density: float


@part
def _equation(outcome: int, chain: Chain) -> _Equation:
    g = chain.outcomes.equations[outcome]
    entries = chain.entries
    size = len(chain.state.coefficients)
    matrices, equations, _ = chain.state.covariances.shape
    kinds = np.empty(size + 1 + matrices * equations, np.int64)
    places = np.empty_like(kinds)
    count = 0
    for entry, slot in enumerate(entries.slots):
        is_lagged = entries.errors[entry] != NO_ERROR
        if entries.equations[entry] == g and is_lagged == (slot == size):
            kinds[count] = _RHO if is_lagged else _COEFFICIENT
            places[count] = entries.errors[entry] if is_lagged else slot
            count += 1
    for kind in range(matrices):
        for h in range(equations):
            if h == g or kind == _EFFECTS or len(chain.rows.own) <= 1:  # errors under other filters do not mix
                kinds[count] = kind
                places[count] = h
                count += 1
    return _Equation(g, outcome, kinds[:count], places[:count])


@part
def _stages(own: _Equation, chain: Chain) -> np.ndarray:
    """(2, channels): the a of the equation's two filters I − Σ a × channel: the spatial error's, then the lags'."""
    entries = chain.entries
    columns = chain.outcomes.columns[own.outcome]
    stages = np.zeros((2, len(columns)))
    for entry, loading in enumerate(entry_loadings(entries, chain.state.coefficients, chain.state.rho)):
        is_lagged = entries.errors[entry] != NO_ERROR
        is_coefficient = entries.slots[entry] < len(chain.state.coefficients)
        for channel in range(1, len(columns)):
            if entries.columns[entry] == columns[channel] and is_lagged != is_coefficient:
                stages[int(is_coefficient), channel] -= loading
    return stages


@part
def _is_solvable(own: _Equation, chain: Chain) -> bool:
    for stage in _stages(own, chain):
        gain = 0.0
        for channel, factor in enumerate(stage):
            gain += abs(factor) * chain.links.gains[own.outcome, channel]
        if not gain < _LARGEST_GAIN:
            return False
    return True


@inner
def _feed(target: np.ndarray, feeds: Compressed, place: int, change: float) -> None:
    offsets, fed, weights = feeds
    for entry in range(offsets[np.uint64(place)], offsets[np.uint64(place + 1)]):
        target[fed[entry]] += weights[entry] * change


@inner
def _pass_on(rest: np.ndarray, solution: np.ndarray, stage: np.ndarray, feeds: Compressed, turns: np.ndarray) -> float:
    """One pass of Gauss and Seidel. Returns the largest change."""
    lags = len(stage) - 1
    largest = 0.0
    for row in range(len(rest)):
        change = rest[row]
        rest[row] = 0.0
        solution[row] += change
        largest = max(largest, abs(change))
        for lag in range(lags if change else 0):
            if stage[1 + lag]:
                _feed(rest, feeds, turns[row] * lags + lag, stage[1 + lag] * change)
    return largest


@part
def _solve(values: np.ndarray, tolerance: float, own: _Equation, chain: Chain) -> None:
    """From a change of the equation's residuals to that of y*, in place."""
    turns = chain.links.turns[chain.outcomes.starts[own.outcome] :]
    for stage in _stages(own, chain):
        if dot(stage, stage):
            rest = values.copy()
            values.fill(0.0)
            enough = tolerance * _pass_on(rest, values, stage, chain.links.feeds, turns)
            while _pass_on(rest, values, stage, chain.links.feeds, turns) > enough:
                pass


@part
def _direction(values: np.ndarray, kind: int, place: int, tolerance: float, own: _Equation, chain: Chain) -> None:
    """Fill zeros with the slope of y* in one coordinate."""
    entries = chain.entries
    state = chain.state
    if kind == _ERRORS:
        add_to(values, 1.0, chain.rows.errors[place])
    elif kind == _EFFECTS:
        add_effects(values, 1.0, chain.rows.effects[:, place].copy(), own.number, chain)
    else:
        factors = np.zeros(len(chain.sums.gram))
        of_rho = entry_loadings(entries, state.coefficients, np.full(len(state.rho), -1.0))
        for entry, factor in enumerate(entry_factors(entries, state.rho)):
            if kind == _COEFFICIENT and entries.slots[entry] == place:
                factors[entries.columns[entry]] += factor
            if kind == _RHO and entries.errors[entry] == place:
                factors[entries.columns[entry]] += of_rho[entry]
        add_columns(values, factors, chain)
    _solve(values, tolerance, own, chain)


@part
def _log_prior(chain: Chain) -> float:
    state = chain.state
    prior = chain.prior
    spillovers = state.coefficients[chain.terms.slopes :]
    density = log_cut(spillovers, chain.region) + log_error_prior(state.rho, chain)
    sds = prior_sds(spillovers, chain)
    for j, coefficient in enumerate(state.coefficients):
        density -= 0.5 * ((coefficient - prior.mean[j]) / sds[j]) ** 2
    for j in prior.period_effects:
        density -= np.log(sds[j])
    for k, covariance in enumerate(state.covariances):
        density += wishart_kernel(covariance, prior.scale[k], prior.df[k] + len(covariance) + 1)
    return density


@part
def _prior_part(kind: int, place: int, g: int, chain: Chain) -> tuple[float, float]:
    """About the slope and the curvature of the log prior in a coordinate, with some damping."""
    prior = chain.prior
    if kind == _RHO:
        return 0.0, _DAMPING * chain.region.error_radii[place] ** 2 + chain.region.error_sd[place] ** -2
    if kind == _COEFFICIENT:
        precision = prior.sd[place] ** -2
        slope = precision * (prior.mean[place] - chain.state.coefficients[place])
        return slope, precision + _DAMPING * (chain.terms.sources[place] == g)
    covariance = chain.state.covariances[kind]
    if place != g:
        return 0.0, _DAMPING * covariance[place, place] / covariance[g, g]
    pressure = prior.scale[kind, g, g] * inverted(covariance).inverse[g, g]
    return pressure - prior.df[kind], _DAMPING + 2 * pressure


@part
def _proposal(own: _Equation, chain: Chain) -> _Proposal:
    rows = chain.rows
    y = rows.varying[chain.outcomes.columns[own.outcome, 0]]
    counts = rows.counts[chain.outcomes.starts[own.outcome] :]
    exposure = rows.exposure[chain.outcomes.starts[own.outcome] :]
    expected = np.empty(len(y))
    for row in range(len(y)):
        expected[row] = exposure[row] * exp(y[row])
    size = len(own.kinds)
    directions = np.zeros((size, len(y)))
    information = np.zeros((size, size))
    gradient = np.empty(size)
    weighted = np.empty(len(y))
    for j in range(size):
        _direction(directions[j], own.kinds[j], own.places[j], _ROUGH, own, chain)
        for row in range(len(y)):
            weighted[row] = expected[row] * directions[j, row]
        for k in range(j + 1):
            information[j, k] = dot(weighted, directions[k])
        slope, curvature = _prior_part(own.kinds[j], own.places[j], own.number, chain)
        gradient[j] = slope + dot(directions[j], counts) - dot(directions[j], expected)
        information[j, j] += curvature
    root = cholesky(information)
    density = _log_prior(chain) + dot(y, counts) - dot(expected, np.ones(len(y)))
    return _Proposal(root, solve_lower(root, gradient), density)


@part
def _log_proposal(proposal: _Proposal, step: np.ndarray, sign: float, length: float) -> float:
    """Of ``sign`` × ``step``."""
    gap = np.zeros(len(step))
    add_to(gap, -length, proposal.gradient)
    density = 0.0
    for j, size in enumerate(step):
        add_to(gap, sign * size, proposal.root[j])
        density += np.log(proposal.root[j, j])
    return density - dot(gap, gap) / (2 * length * (2 - length))


@part
def _mix(kind: int, step: np.ndarray, own: _Equation, chain: Chain) -> float:
    """Change the equation's errors or effects with their covariance. Returns the log Jacobian of the latter.

    The opposite step undoes it.
    """
    g = own.number
    rows = chain.rows
    covariances = chain.state.covariances[kind : kind + 1]
    change = diagonal(np.ones(covariances.shape[1]))
    for j, size in enumerate(step):
        if own.kinds[j] == kind:
            change[g, own.places[j]] = size
    log_scale = change[g, g]
    for h in range(len(change)):
        change[g, h] = math.exp(log_scale) if h == g else change[g, h] * math.exp(log_scale / 2)
    assign(covariances, transformed(change, covariances))
    if kind == _EFFECTS:
        for unit in range(len(rows.effects)):
            rows.effects[unit, g] = dot(change[g], rows.effects[unit])
    else:
        mixed = np.zeros(rows.errors.shape[1])
        for h in range(len(change)):
            add_to(mixed, change[g, h], rows.errors[h])
        assign(rows.errors[g], mixed)
    return (len(change) + 1) * log_scale


@part
def _add_to_outcome(factor: float, change: np.ndarray, own: _Equation, chain: Chain) -> None:
    """To y*, and so to its lags."""
    varying = chain.rows.varying
    columns = chain.outcomes.columns[own.outcome]
    turns = chain.links.turns[chain.outcomes.starts[own.outcome] :]
    feeds = chain.links.feeds
    add_to(varying[columns[0]], factor, change)
    for lag, column in enumerate(columns[1:]):
        lagged = varying[column]
        for row in range(len(change) if column >= 0 else 0):
            _feed(lagged, feeds, turns[row] * (len(columns) - 1) + lag, factor * change[row])


@part
def _follow(own: _Equation, chain: Chain) -> None:
    """Give y* and its lags the values at which the equation has its errors and its effects."""
    rows = chain.rows
    excess = np.zeros(rows.errors.shape[1])
    add_columns(excess, loadings_of(chain)[own.number], chain)
    add_to(excess, -1.0, rows.errors[own.number])
    add_effects(excess, -1.0, rows.effects[:, own.number].copy(), own.number, chain)
    _solve(excess, _EXACT, own, chain)
    _add_to_outcome(-1.0, excess, own, chain)


@part
def _stretch(kind: int, own: _Equation, chain: Chain) -> None:
    """Rescale the errors or the effects alone. y* is linear in that scale, so one solve serves many tries."""
    g = own.number
    rows = chain.rows
    y = rows.varying[chain.outcomes.columns[own.outcome, 0]]
    counts = rows.counts[chain.outcomes.starts[own.outcome] :]
    exposure = rows.exposure[chain.outcomes.starts[own.outcome] :]
    direction = np.zeros(len(y))
    _direction(direction, kind, g, _EXACT, own, chain)
    of_counts = dot(direction, counts)
    covariance = chain.state.covariances[kind : kind + 1]
    factors = np.ones(covariance.shape[1])
    expected = np.empty(len(y))
    ones = np.ones(len(y))
    log_scale = 0.0
    density = -math.inf
    for attempt in range(1 + _STRETCHES):  # the first is the state itself
        proposed = log_scale + (attempt > 0) * 0.05 ** chain.rng.random() * chain.rng.standard_normal()
        factor = factors[g] = math.exp(proposed)
        for row in range(len(y)):
            expected[row] = exposure[row] * exp(y[row] + (factor - 1) * direction[row])
        power = chain.prior.df[kind] + len(factors) + 1
        at_proposed = wishart_kernel(transformed(diagonal(factors), covariance)[0], chain.prior.scale[kind], power)
        at_proposed += (len(factors) + 1) * proposed + factor * of_counts - dot(expected, ones)
        if not attempt or is_accepted(at_proposed - density, chain.rng):
            log_scale = proposed
            density = at_proposed
    step = np.zeros(len(own.kinds))
    for j in range(len(step)):
        step[j] = log_scale * (own.kinds[j] == kind and own.places[j] == g)
    _mix(kind, step, own, chain)
    _add_to_outcome(math.exp(log_scale) - 1, direction, own, chain)


@part
def _is_moved(own: _Equation, chain: Chain) -> bool:
    """Move the state, and say whether it may stay there."""
    state = chain.state
    before = _proposal(own, chain)
    length = 0.02 ** (chain.rng.random() ** 2)  # a whole step suits a normal posterior, and a short one any other
    whitened = np.zeros(len(own.kinds))
    add_to(whitened, math.sqrt(length * (2 - length)), normals(len(whitened), chain.rng))
    add_to(whitened, length, before.gradient)
    step = solve_upper(before.root, whitened)
    for j, size in enumerate(step):
        if own.kinds[j] == _COEFFICIENT:
            state.coefficients[own.places[j]] += size
        if own.kinds[j] == _RHO:
            state.rho[own.places[j]] += size
    log_ratio = -before.density - _log_proposal(before, step, 1.0, length)
    for kind in range(len(state.covariances)):
        log_ratio += _mix(kind, step, own, chain)
    if not (_is_solvable(own, chain) and math.isfinite(_log_prior(chain))):
        return False
    _follow(own, chain)
    after = _proposal(own, chain)
    return is_accepted(log_ratio + after.density + _log_proposal(after, step, -1.0, length), chain.rng)


@compiled
def interweave(chain: Chain) -> None:
    """For each count that enters no other equation. The move in all coordinates is costly, and so is rare."""
    rows = chain.rows
    draw_working_scale(chain)
    for outcome, is_interwoven in enumerate(chain.outcomes.is_interwoven):
        own = _equation(outcome, chain)
        if not (is_interwoven and _is_solvable(own, chain)):
            continue
        _stretch(int(chain.rng.random() * len(chain.state.covariances)), own, chain)
        if chain.rng.random() * (len(own.kinds) + 3) < _AFFORDED:
            parameters = chain.parameters.copy()
            varying = rows.varying.copy()
            errors = rows.errors.copy()
            effects = rows.effects.copy()
            if not _is_moved(own, chain):
                assign(chain.parameters, parameters)
                assign(rows.varying, varying)
                assign(rows.errors, errors)
                assign(rows.effects, effects)
