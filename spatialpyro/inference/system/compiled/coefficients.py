"""The draws of φ and of β, given the covariances. `CollapsedScheme` has the same steps in torch."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.system.compiled.arrays import Model, Proposals
from spatialpyro.inference.system.compiled.density import log_weight, misfit
from spatialpyro.inference.system.compiled.draws import normals, students
from spatialpyro.inference.system.compiled.small import (
    add_to,
    cholesky,
    combined,
    dot,
    is_accepted,
    solve_lower,
    solve_upper,
)

TAILS = 8.0  # degrees of freedom of the t proposals
_TRIES = 2


@part
def _log_density(spillovers: np.ndarray, root: np.ndarray, model: Model) -> float:
    return log_weight(spillovers, model) - 0.5 * misfit(root, spillovers)


@part
def _of_spillovers(root: np.ndarray, slopes: int) -> np.ndarray:
    """The Cholesky factor of φ's precision in the Gaussian part, and the constant's row below it."""
    size = len(root) - 1 - slopes
    block = np.empty((size + 1, size))
    for i in range(size + 1):
        for j in range(size):
            block[i, j] = root[slopes + i, slopes + j]
    return block


@part
def _log_proposal(gap: np.ndarray) -> float:
    return -(TAILS + len(gap)) / 2 * math.log(dot(gap, gap) + TAILS)


@part
def independent_spillovers(
    current: np.ndarray, root: np.ndarray, model: Model, proposals: Proposals, rng: np.random.Generator
) -> np.ndarray:
    """t proposals from the Gaussian part times a quadratic fit of log|L|, which may be indefinite.

    Where the sum is not positive definite, only the fit's gradient is used.
    """
    size = len(current)
    block = _of_spillovers(root, model.terms.slopes)
    precision = np.empty((size, size))
    pull = np.empty(size)
    for i in range(size):
        pull[i] = dot(block[i], block[size])
        for j in range(size):
            precision[i, j] = dot(block[i], block[j])
    factor = cholesky(combined(precision, -1.0, proposals.hessian))
    is_definite = factor[size - 1, size - 1] > 0
    if not is_definite:
        factor = cholesky(precision)
    add_to(pull, 1.0, (proposals.linear if is_definite else proposals.gradient).ravel())
    centre = solve_lower(factor, pull)  # in whitened coordinates

    gap = np.zeros(size)
    add_to(gap, -1.0, centre)
    for i in range(size):
        add_to(gap, current[i], factor[i])
    weight = _log_density(current, root, model) - _log_proposal(gap)
    for _ in range(_TRIES):
        whitened = students(size, TAILS, rng)
        log_proposal = _log_proposal(whitened)
        add_to(whitened, 1.0, centre)
        proposed = solve_upper(factor, whitened)
        proposed_weight = _log_density(proposed, root, model) - log_proposal
        if is_accepted(proposed_weight - weight, rng):
            current = proposed
            weight = proposed_weight
    return current


@part
def walk_spillovers(
    current: np.ndarray, root: np.ndarray, model: Model, proposals: Proposals, rng: np.random.Generator
) -> np.ndarray:
    """Symmetric proposals, for a chain in a corner or a posterior that is pressed against the region's edge.

    Half of them follow the Gaussian part at a random scale, and the others the shape seen in the warm-up.
    """
    block = _of_spillovers(root, model.terms.slopes)
    density = _log_density(current, root, model)
    for attempt in range(4 * _TRIES):
        standard = normals(len(current), rng)
        proposed = current.copy()
        if attempt % 2:
            add_to(proposed, math.exp(5 * rng.random() - 3.9), solve_upper(block, standard))  # from 0.02 to 3
        else:
            for k, size in enumerate(standard):
                add_to(proposed, size, proposals.walk[k])
        proposed_density = _log_density(proposed, root, model)
        if is_accepted(proposed_density - density, rng):
            current = proposed
            density = proposed_density
    return current


@part
def with_slopes(spillovers: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """θ, with β drawn given φ."""
    constant = len(root) - 1
    slopes = constant - len(spillovers)
    whitened = normals(slopes, rng)
    add_to(whitened, 1.0, root[constant])
    for j, spillover in enumerate(spillovers):
        add_to(whitened, -spillover, root[slopes + j])
    drawn = solve_upper(root, whitened)
    coefficients = np.empty(constant)
    for j in range(constant):
        coefficients[j] = drawn[j] if j < slopes else spillovers[j - slopes]
    return coefficients
