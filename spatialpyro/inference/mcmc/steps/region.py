"""The spillovers' stable region. `Region` has the same in torch."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import part
from spatialpyro.inference.mcmc.chain import Region
from spatialpyro.inference.mcmc.steps.small import combined, diagonal, dot, inverted


@part
def log_cut(spillovers: np.ndarray, region: Region) -> float:
    """The part of the spillovers' log prior that is not Gaussian; −∞ outside the region."""
    rest = diagonal(np.ones(region.loadings.shape[1]))
    value = 0.0
    for j, spillover in enumerate(spillovers):
        rest = combined(rest, -abs(spillover), region.loadings[j])
        if region.powers[j]:
            value -= region.powers[j] * np.log(1 - abs(spillover) * region.radii[j])
    for g in range(len(rest)):
        if not (dot(rest[g], np.ones(len(rest))) if region.by_rows else rest[g, g]) > 0:
            return -math.inf
    if math.isfinite(inverted(rest).logdet):  # within the bound that ignores signs
        return value
    for eigenvalues in region.eigenvalues:
        if not _has_small_roots(_characteristic(spillovers, eigenvalues, region.loadings)):
            return -math.inf
    return value if len(region.eigenvalues) else -math.inf


@part
def _characteristic(spillovers: np.ndarray, eigenvalues: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The coefficients of det(zI − Σ_j φ_j ω_j loadings_j), from the highest power, by Faddeev and LeVerrier."""
    size = loadings.shape[1]
    coefficients = np.zeros(size + 1, np.complex128)
    coefficients[0] = 1.0
    previous = np.zeros((size, size), np.complex128)
    for k in range(size):
        following = np.zeros((size, size), np.complex128)
        for g in range(size):
            previous[g, g] += coefficients[k]
        for g in range(size):
            for h in range(size):
                for j, spillover in enumerate(spillovers):
                    for i in range(size if loadings[j, g, h] else 0):
                        following[g, i] += spillover * loadings[j, g, h] * eigenvalues[j] * previous[h, i]
            coefficients[k + 1] -= following[g, g] * (1 / (k + 1))
        previous = following
    return coefficients


@part
def _has_small_roots(coefficients: np.ndarray) -> bool:
    """Whether all roots of a monic polynomial lie inside the unit circle, by the test of Schur and Cohn."""
    for degree in range(len(coefficients) - 1, 0, -1):
        last = coefficients[degree]
        room = 1 - last.real * last.real - last.imag * last.imag
        if not room > 0:
            return False
        reduced = np.zeros(degree, np.complex128)
        for k in range(degree):
            reduced[k] = (coefficients[k] - last * coefficients[degree - k].conjugate()) * (1 / room)
        coefficients = reduced
    return True
