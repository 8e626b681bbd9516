"""Draws of latent values that are independent given all others, in loops that the compiler vectorises.

Each value's change δ has the density ∝ exp(−score δ − curvature δ²/2), between two bounds or times a count's
likelihood.
"""

import math

import numpy as np

from spatialpyro.compiling import inner, leaf
from spatialpyro.inference.mcmc.steps.draws import truncated_normal
from spatialpyro.inference.mcmc.steps.elementary import exp, log, normal_cdf, quantile_at, tail_radius, uniform

SCORE, CURVATURE, LEAST, MOST, CHANGE, _NORMAL, _START, _END = range(8)  # the rows of a colour's table
COUNT, EXPECTED = LEAST, MOST  # a count has these in the place of its bounds
TABLE_ROWS = 8
LANES = 8  # a table is filled up to a multiple of so many values, since the compiler takes any rest one by one
LOGISTIC_WIDTH = 0.58  # the scale of the logistic distribution that is nearest to a standard normal
_REFLECTION = 0.75
_LOOSE = 0.9  # the normal's mass between a value's bounds, above which a reflection beats a fresh draw
_FAR = 30.0  # standard deviations, beyond which Φ loses its accuracy
_NARROW = 1e-5  # a share of Φ that its accuracy does not resolve


@leaf
def bounded_change(score: float, curvature: float, least: float, most: float, rng: np.random.Generator) -> float:
    """One draw, exact in any tail."""
    sd = 1 / math.sqrt(curvature)
    root = curvature * sd
    shift = score * sd
    return (truncated_normal(least * root + shift, most * root + shift, rng) - shift) * sd


@leaf
def _to_shares(values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = normal_cdf(values[k])


@leaf
def _to_quantiles(values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = tail_radius(values[k])
    for k in range(len(values)):
        values[k] = quantile_at(values[k])


@inner
def _is_unresolved(start: float, end: float) -> bool:
    return not end - start > max(_NARROW * end, math.exp(-_FAR * _FAR / 2))


@leaf
def draw_bounded(table: np.ndarray, count: int, is_enclosed: bool, rng: np.random.Generator) -> None:
    """Fill in the first so many changes. Unless ``is_enclosed``, no value has two bounds.

    A value that its bounds hem in is drawn by its inverse distribution function, on the interval mirrored to lean into
    the lower tail. Any other goes to about the other side of its mean, unless that is out of bounds, which carries the
    chain further (Adler 1981). Both maps contract, so that a chain forgets its rounding errors.
    """
    size = -(-count // LANES) * LANES
    score = table[SCORE]
    curvature = table[CURVATURE]
    least = table[LEAST]
    most = table[MOST]
    change = table[CHANGE]
    normal = table[_NORMAL]
    start = table[_START]
    end = table[_END]
    for k in range(size):
        root = math.sqrt(curvature[k])
        sd = 1 / root
        lower = score[k] * sd + least[k] * root
        upper = score[k] * sd + most[k] * root
        is_mirrored = lower + upper > 0
        change[k] = -sd if is_mirrored else sd
        start[k] = -upper if is_mirrored else lower
        end[k] = -lower if is_mirrored else upper
    _to_shares(end[:size])
    if is_enclosed:
        _to_shares(start[:size])
    else:
        start[:size].fill(0.0)
    seed = int(rng.random() * 2.0**53)
    for k in range(size):
        mass = end[k] - start[k]
        normal[k] = uniform(seed, k) if mass > _LOOSE else start[k] + mass * uniform(seed, k)
    _to_quantiles(normal[:size])
    unresolved = 0
    for k in range(size):
        to_mean = -score[k] * change[k] * change[k]
        reflected = (1 + _REFLECTION) * to_mean + math.sqrt(1 - _REFLECTION**2) * normal[k] * change[k]
        reflected = reflected if (least[k] < reflected) & (reflected < most[k]) else 0.0
        change[k] = reflected if end[k] - start[k] > _LOOSE else to_mean + normal[k] * change[k]
        unresolved += _is_unresolved(start[k], end[k])
    for k in range(count if unresolved else 0):
        if _is_unresolved(start[k], end[k]):
            change[k] = bounded_change(score[k], curvature[k], least[k], most[k], rng)


@inner
def _mode(score: float, curvature: float, count: float, expected: float) -> float:
    """It is the normal's own, less Wright's ω of this ``argument``; here by Winitzki's (2003) approximation."""
    plain = (count - score) / curvature
    scale = log(max(expected / curvature, 1e-300))
    argument = plain + scale
    soft = max(argument, 0.0) + log(1 + exp(-abs(argument)))
    omega = soft * (1 - log(1 + soft) / (2 + soft))
    mode = log(max(omega, 1.0)) - scale if omega > 1 else plain - omega
    at_mode = expected * exp(mode)
    return mode + (count - score - curvature * mode - at_mode) / (curvature + at_mode)


@leaf
def draw_counts(table: np.ndarray, count: int, rng: np.random.Generator) -> None:
    """The same for counts, by a Metropolis step.

    The proposal is logistic around the mode, and does not depend on where the chain is. The conditional is
    log-concave, so the proposal's tails are the heavier, and about nine steps in ten move.
    """
    size = -(-count // LANES) * LANES
    score = table[SCORE]
    curvature = table[CURVATURE]
    counts = table[COUNT]
    expected = table[EXPECTED]
    change = table[CHANGE]
    mode = table[_NORMAL]
    odds = table[_START]
    seed = int(rng.random() * 2.0**53)
    for k in range(size):
        mode[k] = _mode(score[k], curvature[k], counts[k], expected[k])
    for k in range(size):
        width = LOGISTIC_WIDTH / math.sqrt(curvature[k] + expected[k] * exp(mode[k]))
        share = uniform(seed, 2 * k)
        change[k] = mode[k] + width * log(share / (1 - share))
        here = exp(-abs(mode[k]) / width)
        odds[k] = here / ((1 + here) * (1 + here) * share * (1 - share))
    for k in range(size):
        gain = (counts[k] - score[k] - curvature[k] * change[k] / 2) * change[k] - expected[k] * (exp(change[k]) - 1)
        change[k] = change[k] if uniform(seed, 2 * k + 1) < odds[k] * exp(gain) else 0.0
