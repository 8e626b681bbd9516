"""Draws from the distributions that the compiled steps need."""

from __future__ import annotations

import math

import numpy as np

from spatialpyro.compiling import inner, part
from spatialpyro.inference.mcmc.steps.small import cholesky, dot, inverted, is_accepted, product, solve_lower

_NARROW = 1.5  # standard deviations, below which uniform proposals beat normal ones
_TAIL = 0.25  # from here on, exponential proposals beat folded normal ones


@inner
def truncated_normal(lower: float, upper: float, rng: np.random.Generator) -> float:
    """A standard normal between two bounds, by rejection (Robert 1995). Bounds that leave no room are returned."""
    if not lower < upper:
        return lower
    sign = 1.0
    if lower + upper < 0:  # mirror the interval, so that it leans into the upper tail
        sign = -1.0
        lower, upper = -upper, -lower
    nearest = max(lower, 0.0)
    if (upper - lower) * (1 + nearest) < _NARROW:
        while True:
            z = lower + (upper - lower) * rng.random()
            if 2 * rng.standard_exponential() > (z - nearest) * (z + nearest):
                return sign * z
    while lower < _TAIL:
        z = rng.standard_normal()
        z = abs(z) if lower >= 0 else z
        if lower < z < upper:
            return sign * z
    gap = 2 / (lower + math.sqrt(lower * lower + 4))
    while True:
        excess = rng.standard_exponential() / (lower + gap)
        if 2 * rng.standard_exponential() > (excess - gap) ** 2 and excess <= upper - lower:
            return sign * (lower + excess)


@part
def normals(size: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normals."""
    values = np.empty(size)
    for i in range(size):
        values[i] = rng.standard_normal()
    return values


@inner
def standard_gamma(shape: float, rng: np.random.Generator) -> float:
    """One draw, by the method of Marsaglia and Tsang (2000). numba's own is slower to run and to compile."""
    boost = 1.0 if shape >= 1 else math.exp(-rng.standard_exponential() / shape)
    offset = (shape if shape >= 1 else shape + 1) - 1 / 3
    slope = 1 / math.sqrt(9 * offset)
    while True:
        z = rng.standard_normal()
        cube = (1 + slope * z) ** 3
        uniform = rng.random()
        is_squeezed = uniform < 1 - 0.0331 * z**4
        if not cube <= 0 and (is_squeezed or not math.log(uniform) >= z * z / 2 + offset * (1 - cube + math.log(cube))):
            return boost * offset * cube


@part
def chi_squared(df: float, rng: np.random.Generator) -> float:
    """One χ² draw."""
    return 2 * standard_gamma(df / 2, rng)


@part
def students(size: int, df: float, rng: np.random.Generator) -> np.ndarray:
    """One multivariate t draw."""
    values = normals(size, rng)
    scale = math.sqrt(df / chi_squared(df, rng))
    for i in range(size):
        values[i] *= scale
    return values


@inner
def reflected_normal(current: float, reflection: float, rng: np.random.Generator) -> float:
    """A reversible step that keeps the standard normal distribution, with the correlation −``reflection``."""
    return math.sqrt(1 - reflection * reflection) * rng.standard_normal() - reflection * current


@part
def reflected_chi_squared(current: float, df: float, reflection: float, rng: np.random.Generator) -> float:
    """The same for χ². Its cube root is so nearly normal that Metropolis's rule seldom undoes the step."""
    if not reflection or df < 2:
        return chi_squared(df, rng)
    offset = df / 2 - 1 / 3
    slope = 1 / math.sqrt(9 * offset)
    cube = current / (2 * offset)
    z = (cube ** (1 / 3) - 1) / slope
    new_z = reflected_normal(z, reflection, rng)
    new_cube = (1 + slope * new_z) ** 3
    if new_cube <= 0:
        return current
    log_ratio = (new_z * new_z - z * z) / 2 + offset * (cube - new_cube + math.log(new_cube / cube))
    return 2 * offset * new_cube if is_accepted(log_ratio, rng) else current


@part
def reflected_inverse_wishart(
    current: np.ndarray, scale: np.ndarray, df: float, reflection: float, rng: np.random.Generator
) -> np.ndarray:
    """The same for an inverse Wishart matrix, entry by entry of Bartlett's decomposition."""
    size = len(scale)
    root = cholesky(scale)
    bartlett = np.zeros((size, size))
    if reflection:
        bartlett = cholesky(product(root.T.copy(), product(inverted(current).inverse, root)))
    for i in range(size):
        bartlett[i, i] = math.sqrt(reflected_chi_squared(bartlett[i, i] ** 2, df - i, reflection, rng))
        for j in range(i):
            bartlett[i, j] = reflected_normal(bartlett[i, j], reflection, rng)
    halves = [solve_lower(bartlett, root[i]) for i in range(size)]
    draw = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            draw[i, j] = dot(halves[i], halves[j])
    return draw
