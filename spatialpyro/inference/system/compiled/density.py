"""The posterior of (φ, Σ, V) given y*, with β and the unit effects integrated out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import inner, part
from spatialpyro.inference.system.compiled.arrays import Determinants, Model, PriorArrays
from spatialpyro.inference.system.compiled.small import cholesky, combined, diagonal, dot, inverted, wishart_kernel


class Collapsed(NamedTuple):
    """A point, with the ``root`` of `Gaussian` and the log ``density`` there."""

    spillovers: np.ndarray
    covariances: np.ndarray
    root: np.ndarray
    density: float


@part
def log_cut(spillovers: np.ndarray, prior: PriorArrays) -> float:
    """The part of the spillovers' log prior that is not Gaussian; −∞ outside the region."""
    rest = diagonal(np.ones(prior.loadings.shape[1]))
    value = 0.0
    for j, spillover in enumerate(spillovers):
        rest = combined(rest, -abs(spillover), prior.loadings[j])
        if prior.powers[j]:
            value -= prior.powers[j] * np.log(1 - abs(spillover) * prior.radii[j])
    if prior.by_rows:
        for g in range(len(rest)):
            if not dot(rest[g], np.ones(len(rest))) > 0:
                return -math.inf
    return value if math.isfinite(inverted(rest).logdet) else -math.inf


@part
def logdet(spillovers: np.ndarray, determinants: Determinants) -> float:
    """log|L| inside the region."""
    sets, points, _, equations, _ = determinants.basis.shape
    values = np.empty(points)
    total = 0.0
    for s in range(sets):
        for point in range(points):
            matrix = diagonal(np.ones(equations))
            for j, spillover in enumerate(spillovers):
                matrix = combined(matrix, -spillover, determinants.basis[s, point, j])
            values[point] = math.exp(inverted(matrix).logdet)
        for node, weight in enumerate(determinants.weights[s]):
            if weight:
                real = dot(determinants.real[s, node], values)
                imaginary = dot(determinants.imaginary[s, node], values)
                total += 0.5 * weight * np.log(real * real + imaginary * imaginary)
    return total


@part
def log_weight(spillovers: np.ndarray, model: Model) -> float:
    """The part of the spillovers' log density that is not Gaussian."""
    cut = log_cut(spillovers, model.prior)
    return cut + logdet(spillovers, model.determinants) if cut > -math.inf else cut


@inner
def misfit(root: np.ndarray, values: np.ndarray) -> float:
    """−2 × the Gaussian log density of the last ``values`` of θ, with those before them integrated out."""
    constant = len(root) - 1
    start = constant - len(values)
    total = 0.0
    for column in range(start, len(root)):
        gap = -root[constant, column]
        for row in range(column, constant):
            gap += values[row - start] * root[row, column]
        total += gap * gap
    return total


@part
def collapsed(spillovers: np.ndarray, covariances: np.ndarray, gram: np.ndarray, model: Model) -> Collapsed:
    """Evaluate a point."""
    terms = model.terms
    prior = model.prior
    strata = model.strata
    equations = covariances.shape[1]
    density = log_weight(spillovers, model)
    for component in range(len(covariances)):
        density += wishart_kernel(covariances[component], prior.scale[component], prior.df[component] + equations + 1)

    precisions = np.empty((equations, equations, len(strata.periods)))
    for stratum, periods in enumerate(strata.periods):
        found = inverted(combined(covariances[0], periods, covariances[-1]))
        density -= 0.5 * strata.counts[stratum] * found.logdet
        for g in range(equations):
            for h in range(equations):
                precisions[g, h, stratum] = found.inverse[g, h]

    weighted = prior.gram.copy()
    constant = len(weighted) - 1
    for first, left in enumerate(terms.columns):
        for second in range(first + 1 if first < constant else len(terms.columns)):
            right = terms.columns[second]
            total = 0.0
            for stratum in range(len(strata.periods)):
                total += (
                    precisions[terms.equations[first], terms.equations[second], stratum] * gram[left, right, stratum]
                )
            weighted[min(first, constant), min(second, constant)] += total
    root = cholesky(weighted)
    for j in range(terms.slopes):
        density -= np.log(root[j, j])
    return Collapsed(spillovers, covariances, root, density - 0.5 * misfit(root, spillovers))
