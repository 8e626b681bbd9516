"""Moves that change the spillovers and the covariances together, with β integrated out."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.system.compiled.arrays import Latent, Model, Terms
from spatialpyro.inference.system.compiled.density import Collapsed, collapsed
from spatialpyro.inference.system.compiled.draws import normals
from spatialpyro.inference.system.compiled.scales import coefficient_factor
from spatialpyro.inference.system.compiled.small import (
    add_to,
    assign,
    diagonal,
    inverted,
    is_accepted,
    product,
    transformed,
)

_RIDGE_TRIES = 6
_RESCALING_TRIES = 3


@part
def _own_row_filter(spillovers: np.ndarray, terms: Terms, equations: int) -> np.ndarray:
    """I − Γ."""
    matrix = diagonal(np.ones(equations))
    for j, spillover in enumerate(spillovers):
        if terms.is_gamma[j]:
            matrix[terms.equations[terms.slopes + j], terms.sources[j]] -= spillover
    return matrix


@part
def along_ridge(
    current: Collapsed, gram: np.ndarray, model: Model, steps: np.ndarray, rng: np.random.Generator
) -> Collapsed:
    """Move γ by combinations of these ``steps``, and hold the reduced form's covariances fixed.

    In those coordinates the density gains the Jacobian |I − Γ|^(G+1) for each covariance matrix.
    """
    components, equations, _ = current.covariances.shape
    for _ in range(_RIDGE_TRIES):
        spillovers = current.spillovers.copy()
        for k, size in enumerate(normals(len(steps), rng)):
            add_to(spillovers, size, steps[k])
        after = _own_row_filter(spillovers, model.terms, equations)
        before = inverted(_own_row_filter(current.spillovers, model.terms, equations))
        proposed = collapsed(spillovers, transformed(product(after, before.inverse), current.covariances), gram, model)
        jacobian = components * (equations + 1) * (inverted(after).logdet - before.logdet)
        if is_accepted(proposed.density - current.density + jacobian, rng):
            current = proposed
    return current


@part
def _rescaled_gram(gram: np.ndarray, columns: np.ndarray, moving_count: int, factor: float) -> np.ndarray:
    """After each of these columns has gone ``factor`` times as far from its observed values, which come last."""
    result = gram.copy()
    size, _, strata = gram.shape
    for column in columns:
        twin = size - moving_count + column
        for other in range(size if column >= 0 else 0):
            for s in range(strata):
                result[column, other, s] = factor * result[column, other, s] + (1 - factor) * result[twin, other, s]
        for other in range(size if column >= 0 else 0):
            for s in range(strata):
                result[other, column, s] = factor * result[other, column, s] + (1 - factor) * result[other, twin, s]
    return result


@part
def rescale(
    outcome: int,
    current: Collapsed,
    gram: np.ndarray,
    moving: np.ndarray,
    observed: np.ndarray,
    model: Model,
    latent: Latent,
    rng: np.random.Generator,
) -> Collapsed:
    """Rescale how far an outcome's cells lie beyond their limits, with its spillovers and its rows of Σ and V.

    This is the move of Liu and Sabatti (2000). ``gram`` and ``moving`` change in place.
    """
    terms = model.terms
    components, equations, _ = current.covariances.shape
    equation = latent.equations[outcome]
    columns = latent.cells.columns[outcome]
    cells = latent.cells.starts[outcome + 1] - latent.cells.starts[outcome]
    total = 1.0
    for _ in range(_RESCALING_TRIES):
        step = latent.rescaling_steps[outcome] * rng.standard_normal()
        factors = np.ones(equations)
        factors[equation] = math.exp(step)
        jacobian = (cells + components * (equations + 1)) * step
        spillovers = current.spillovers.copy()
        for j in range(len(spillovers)):
            ratio = coefficient_factor(terms.slopes + j, factors, terms)
            spillovers[j] *= ratio
            jacobian += math.log(ratio)
        rescaled = _rescaled_gram(gram, columns, len(moving), factors[equation])
        proposed = collapsed(spillovers, transformed(diagonal(factors), current.covariances), rescaled, model)
        if is_accepted(proposed.density - current.density + jacobian, rng):
            current = proposed
            assign(gram, rescaled)
            total *= factors[equation]
    for column in columns:
        for row in range(moving.shape[1] if column >= 0 else 0):
            moving[column, row] = observed[column, row] + total * (moving[column, row] - observed[column, row])
    return current
