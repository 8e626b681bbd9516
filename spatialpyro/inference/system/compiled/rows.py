"""The passes over all rows: Gram matrices, residuals and unit effects."""

from __future__ import annotations

import numpy as np

from spatialpyro.compiling import part, reduction
from spatialpyro.inference.system.compiled.arrays import Data, StrataArrays, Terms
from spatialpyro.inference.system.compiled.small import add_to, cholesky, combined, dot, inverted, product


@part
def unit_sums(columns: np.ndarray, strata: StrataArrays) -> np.ndarray:
    """From (k, n) to (k, N)."""
    unit_of_row = strata.unit_of_row
    sums = np.zeros((len(columns), strata.ends[-1]))
    for k in range(len(columns)):
        for row in range(len(unit_of_row)):
            sums[k, unit_of_row[row]] += columns[k, row]
    return sums


@reduction
def _put(
    gram: np.ndarray, first: int, second: int, total: float, left: np.ndarray, right: np.ndarray, strata: StrataArrays
) -> None:
    """Split two columns' ``total`` product over the strata, given their sums by unit."""
    for stratum in range(1, len(strata.periods)):
        between = 0.0
        for unit in range(strata.ends[stratum - 1], strata.ends[stratum]):
            between += left[np.uint64(unit)] * right[np.uint64(unit)]
        between /= strata.periods[stratum]
        gram[first, second, stratum] = gram[second, first, stratum] = between
        total -= between
    gram[first, second, 0] = gram[second, first, 0] = total


@part
def update_gram(gram: np.ndarray, moving: np.ndarray, data: Data, strata: StrataArrays) -> None:
    """Fill in the products of the moving columns with all columns."""
    count = len(moving)
    sums = unit_sums(moving, strata)
    for m in range(count):
        for other in range(m + 1):
            _put(gram, m, other, dot(moving[m], moving[other]), sums[m], sums[other], strata)
    for k, column in enumerate(data.dense_columns):
        for m in range(count):
            _put(gram, m, column, dot(moving[m], data.dense[k]), sums[m], data.sums[column - count], strata)
    for k, column in enumerate(data.sparse_columns):
        for m in range(count):
            total = 0.0
            for entry in range(data.offsets[k], data.offsets[k + 1]):
                total += data.values[entry] * moving[m, data.rows[entry]]
            _put(gram, m, column, total, sums[m], data.sums[column - count], strata)


@part
def loadings_of(coefficients: np.ndarray, terms: Terms, columns: int) -> np.ndarray:
    """(G, columns): what each column is multiplied by in each equation's residual."""
    size = len(coefficients)
    loadings = np.zeros((len(terms.columns) - size, columns))
    for entry, column in enumerate(terms.columns):
        loadings[terms.equations[entry], column] += -coefficients[entry] if entry < size else 1.0
    return loadings


@part
def scatter_of(gram: np.ndarray, coefficients: np.ndarray, terms: Terms) -> np.ndarray:
    """(strata, G, G): the residuals' cross-products."""
    size = len(coefficients)
    equations = len(terms.columns) - size
    scatter = np.zeros((gram.shape[2], equations, equations))
    for first, left in enumerate(terms.columns):
        for second, right in enumerate(terms.columns):
            factor = (-coefficients[first] if first < size else 1.0) * (-coefficients[second] if second < size else 1.0)
            for stratum in range(len(scatter)):
                scatter[stratum, terms.equations[first], terms.equations[second]] += factor * gram[left, right, stratum]
    return scatter


@part
def fill_residuals(residuals: np.ndarray, loadings: np.ndarray, moving: np.ndarray, data: Data) -> None:
    """(G, n): α − μ + ν."""
    residuals.fill(0.0)
    for g in range(len(residuals)):
        for m in range(len(moving)):
            if loadings[g, m]:
                add_to(residuals[g], loadings[g, m], moving[m])
        for k, column in enumerate(data.dense_columns):
            if loadings[g, column]:
                add_to(residuals[g], loadings[g, column], data.dense[k])
        for k, column in enumerate(data.sparse_columns):
            factor = loadings[g, column]
            for entry in range(data.offsets[k], data.offsets[k + 1] if factor else data.offsets[k]):
                residuals[g, data.rows[entry]] += factor * data.values[entry]


@part
def take_out_effects(
    residuals: np.ndarray, covariances: np.ndarray, strata: StrataArrays, rng: np.random.Generator
) -> np.ndarray:
    """Draw α − μ, of shape (N, G), and leave ν in the place of the residuals."""
    equations = len(residuals)
    sums = unit_sums(residuals, strata)
    effects = np.zeros((sums.shape[1], equations))
    error_precision = inverted(covariances[0]).inverse
    unit_precision = inverted(covariances[-1]).inverse
    for stratum in range(1, len(strata.periods)):
        variance = inverted(combined(unit_precision, strata.periods[stratum], error_precision)).inverse
        gain = product(variance, error_precision)
        root = cholesky(variance)
        for unit in range(strata.ends[stratum - 1], strata.ends[stratum]):
            for h in range(equations):
                normal = rng.standard_normal()
                for g in range(equations):
                    effects[unit, g] += gain[g, h] * sums[h, unit] + root[g, h] * normal
    unit_of_row = strata.unit_of_row
    for g in range(equations):
        for row in range(len(unit_of_row)):
            residuals[g, row] -= effects[unit_of_row[row], g]
    return effects
