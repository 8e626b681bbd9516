"""Linear algebra for matrices with a few rows. A matrix that is not positive definite gives NaN, never an error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import inner, part, reduction


class Inverted(NamedTuple):
    """An inverse, and the log-determinant. The latter is NaN unless all leading minors are positive."""

    inverse: np.ndarray
    logdet: float


@inner
def invert(matrix: np.ndarray) -> float:
    """In place, by Gauss-Jordan steps without pivoting, which suits covariances and stable filters. Returns log|·|."""
    size = len(matrix)
    logdet = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        logdet += np.log(pivot)
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return logdet


@part
def inverted(matrix: np.ndarray) -> Inverted:
    """See `invert`."""
    inverse = matrix.copy()
    return Inverted(inverse, invert(inverse))


@part
def determinant(matrix: np.ndarray) -> float:
    """Of any matrix, by elimination with row exchanges. It overwrites the matrix."""
    size = len(matrix)
    value = 1.0
    for k in range(size):
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[k, k]):
                value = -value
                for j in range(k, size):
                    matrix[i, j], matrix[k, j] = matrix[k, j], matrix[i, j]
            factor = matrix[i, k] / matrix[k, k] if matrix[i, k] else 0.0
            for j in range(k, size):
                matrix[i, j] -= factor * matrix[k, j]
        value *= matrix[k, k]
    return value


@part
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, from the lower triangle."""
    size = len(matrix)
    root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    return root


@part
def solve_lower(root: np.ndarray, side: np.ndarray) -> np.ndarray:
    """R⁻¹ side."""
    solution = side.copy()
    for i in range(len(side)):
        for k in range(i):
            solution[i] -= root[i, k] * solution[k]
        solution[i] /= root[i, i]
    return solution


@part
def solve_upper(root: np.ndarray, side: np.ndarray) -> np.ndarray:
    """R′⁻¹ side, for as much of R's leading block as the side is long."""
    solution = side.copy()
    for i in range(len(side) - 1, -1, -1):
        solution[i] /= root[i, i]
        for k in range(i):
            solution[k] -= root[i, k] * solution[i]
    return solution


@part
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left × right."""
    result = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@part
def combined(first: np.ndarray, factor: float, second: np.ndarray) -> np.ndarray:
    """first + factor × second, for matrices."""
    result = first.copy()
    for i in range(len(first)):
        for j in range(first.shape[1]):
            result[i, j] += factor * second[i, j]
    return result


@part
def transformed(change: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """C A C′ for each of a stack of symmetric matrices A."""
    result = np.zeros(matrices.shape)
    for m in range(len(matrices)):
        half = product(change, matrices[m])
        for i in range(len(change)):
            for j in range(i + 1):
                result[m, i, j] = result[m, j, i] = dot(half[i], change[j])
    return result


@part
def diagonal(values: np.ndarray) -> np.ndarray:
    """diag(values)."""
    matrix = np.zeros((len(values), len(values)))
    for i in range(len(values)):
        matrix[i, i] = values[i]
    return matrix


@reduction
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Of two vectors."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def add_to(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target += factor × source, for vectors."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@part
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """Copy to the start of a contiguous array. numba takes seconds to compile an assignment to a slice."""
    flat_target = target.ravel()
    flat_source = source.ravel()
    for i in range(len(flat_source)):
        flat_target[i] = flat_source[i]


@part
def wishart_kernel(covariance: np.ndarray, scatter: np.ndarray, power: float) -> float:
    """log of |Σ|^(−power/2) exp(−tr(Σ⁻¹ scatter)/2)."""
    found = inverted(covariance)
    return -0.5 * (power * found.logdet + dot(found.inverse.ravel(), scatter.ravel()))


@inner
def is_accepted(log_ratio: float, rng: np.random.Generator) -> bool:
    """Metropolis's rule. A ratio that is not a number or is infinite never passes."""
    return -rng.standard_exponential() < log_ratio < math.inf
