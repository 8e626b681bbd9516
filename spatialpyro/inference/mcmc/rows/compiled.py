"""The passes over all rows in numba, one chain at a time. `RowPasses` says what each does."""

import math

import numpy as np

from spatialpyro.compiling import compiled, inner, part, reduction
from spatialpyro.inference.mcmc.chain import Chain, Data, Panel
from spatialpyro.inference.mcmc.steps.density import entry_loadings
from spatialpyro.inference.mcmc.steps.draws import standard_gamma
from spatialpyro.inference.mcmc.steps.small import add_to, assign, cholesky, combined, dot, invert, inverted, product

_FACTORS = 16  # that are multiplied before one log is taken


@part
def _unit_sums(columns: np.ndarray, panel: Panel) -> np.ndarray:
    """From (k, n) to (k, N)."""
    unit_of_row = panel.unit_of_row
    sums = np.zeros((len(columns), panel.ends[-1]))
    for k in range(len(columns)):
        for row in range(len(unit_of_row)):
            sums[k, unit_of_row[row]] += columns[k, row]
    return sums


@inner
def _products(values: np.ndarray, varying: np.ndarray, data: Data, first: int, products: np.ndarray) -> None:
    """Of one vector with each column of Z from the ``first`` on."""
    for column in range(first, len(varying)):
        products[column] = dot(values, varying[column])
    for k, column in enumerate(data.dense_columns):
        if column >= first:
            products[column] = dot(values, data.dense[k])
    offsets, rows, entries = data.sparse
    for k, column in enumerate(data.sparse_columns):
        total = 0.0
        for entry in range(offsets[k], offsets[k + 1]):
            total += entries[entry] * values[rows[entry]]
        products[column] = total


@reduction
def _split(
    gram: np.ndarray, first: int, second: int, total: float, left: np.ndarray, right: np.ndarray, panel: Panel
) -> None:
    """Split two columns' ``total`` product over the error components, given their sums by unit."""
    for k in range(1, len(panel.periods)):
        between = 0.0
        for unit in range(panel.ends[k - 1], panel.ends[k]):
            between += left[np.uint64(unit)] * right[np.uint64(unit)]
        between /= panel.periods[k]
        gram[first, second, k] = gram[second, first, k] = between
        total -= between
    gram[first, second, 0] = gram[second, first, 0] = total


@compiled
def gram(chain: Chain) -> None:
    varying = chain.rows.varying
    data = chain.data
    panel = chain.panel
    matrices = chain.sums.gram
    count = len(varying)
    sums = _unit_sums(varying, panel)
    products = np.empty(len(matrices))
    for first in range(count):
        _products(varying[first], varying, data, first, products)
        for second in range(first, len(matrices)):
            other = sums[second] if second < count else data.sums[second - count]
            _split(matrices, first, second, products[second], sums[first], other, panel)


@part
def _put_column(column: int, chain: Chain, values: np.ndarray) -> None:
    """Copy a column of Z into ``values``."""
    data = chain.data
    if column < len(chain.rows.varying):
        assign(values, chain.rows.varying[column])
    for k, place in enumerate(data.dense_columns):
        if place == column:
            assign(values, data.dense[k])
    for k, place in enumerate(data.sparse_columns):
        if place == column:
            values.fill(0.0)
            for entry in range(data.sparse.offsets[k], data.sparse.offsets[k + 1]):
                values[data.sparse.indices[entry]] = data.sparse.values[entry]


@part
def _mean_precisions(totals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """(error components, N): what the products of each unit's weighted sums are multiplied by, given its total weight
    τ.

    The within part loses them over τ. The others have the entries of (Σ + τV)⁻¹/τ.
    """
    equations = covariances.shape[1]
    factors = np.empty((1 + equations * (equations + 1) // 2, len(totals)))
    matrix = np.empty((equations, equations))
    for unit, total in enumerate(totals):
        for g in range(equations):
            for h in range(equations):
                matrix[g, h] = covariances[0, g, h] + total * covariances[-1, g, h]
        invert(matrix)
        factors[0, unit] = -1 / total
        for g in range(equations):
            for h in range(g + 1):
                factors[1 + g * (g + 1) // 2 + h, unit] = matrix[g, h] / total
    return factors


@compiled
def weighted_gram(chain: Chain) -> None:
    weights = chain.rows.weights
    panel = chain.panel
    matrices = chain.sums.gram
    size, _, components = matrices.shape
    weighted = np.empty((1, len(weights)))
    sums = np.empty((size, panel.ends[-1]))
    products = np.empty(size)
    matrices.fill(0.0)
    for first in range(size):
        _put_column(first, chain, weighted[0])
        for row in range(len(weights)):
            weighted[0, row] *= weights[row]
        assign(sums[first], _unit_sums(weighted, panel))
        _products(weighted[0], chain.rows.varying, chain.data, first, products)
        for second in range(first, size):
            matrices[first, second, 0] = matrices[second, first, 0] = products[second]
    assign(weighted, weights)
    factors = _mean_precisions(_unit_sums(weighted, panel)[0], chain.state.covariances)
    scaled = np.empty(sums.shape[1])
    for k in range(components):
        for first in range(size):
            for unit in range(len(scaled)):
                scaled[unit] = factors[k, unit] * sums[first, unit]
            for second in range(first, size):
                matrices[first, second, k] += dot(scaled, sums[second])
                matrices[second, first, k] = matrices[first, second, k]


@compiled
def remix(chain: Chain) -> None:
    varying = chain.rows.varying
    mixing = chain.changes.mixing
    observed = chain.data.observed
    moving, size = mixing.shape
    for column in range(moving):
        own = mixing[column, column]
        of_observed = mixing[column, size - moving + column]
        for row in range(varying.shape[1] if own != 1 or of_observed else 0):
            varying[column, row] = own * varying[column, row] + of_observed * observed[column, row]
        for direction in range(moving, len(varying)):
            if mixing[column, direction]:
                add_to(varying[column], mixing[column, direction], varying[direction])
        mixing[column].fill(0.0)
        mixing[column, column] = 1.0


@part
def loadings_of(chain: Chain) -> np.ndarray:
    """(G, columns): what each column is multiplied by in each equation's residual."""
    entries = chain.entries
    loadings = np.zeros((chain.state.covariances.shape[1], len(chain.sums.gram)))
    for entry, loading in enumerate(entry_loadings(entries, chain.state.coefficients, chain.state.rho)):
        loadings[entries.equations[entry], entries.columns[entry]] += loading
    return loadings


@part
def fill_residuals(chain: Chain) -> None:
    """Put α − μ + ν in the place of the errors."""
    residuals = chain.rows.errors
    varying = chain.rows.varying
    data = chain.data
    offsets, rows, entries = data.sparse
    loadings = loadings_of(chain)
    residuals.fill(0.0)
    for g in range(len(residuals)):
        if len(chain.rows.offset):
            add_to(residuals[g], -1.0, chain.rows.offset[g])
        for column in range(len(varying)):
            if loadings[g, column]:
                add_to(residuals[g], loadings[g, column], varying[column])
        for k, column in enumerate(data.dense_columns):
            if loadings[g, column]:
                add_to(residuals[g], loadings[g, column], data.dense[k])
        for k, column in enumerate(data.sparse_columns):
            factor = loadings[g, column]
            for entry in range(offsets[k], offsets[k + 1] if factor else offsets[k]):
                residuals[g, rows[entry]] += factor * entries[entry]


@part
def _draw_effects(chain: Chain, rng: np.random.Generator) -> None:
    fill_residuals(chain)
    panel = chain.panel
    errors = chain.rows.errors
    effects = chain.rows.effects
    weights = chain.rows.weights
    unit_of_row = panel.unit_of_row
    equations = len(errors)
    sums = np.zeros((equations, len(effects)))
    totals = np.zeros(len(effects))
    for g in range(equations):
        for row in range(len(unit_of_row)):
            weight = weights[row] if panel.is_weighted else 1.0
            sums[g, unit_of_row[row]] += weight * errors[g, row]
            if g == 0:
                totals[unit_of_row[row]] += weight
    error_precision = inverted(chain.state.covariances[0]).inverse
    unit_precision = inverted(chain.state.covariances[-1]).inverse
    gain = root = error_precision
    effects.fill(0.0)
    for unit, total in enumerate(totals):
        if unit == 0 or total != totals[unit - 1]:  # units are sorted by their numbers of rows
            variance = inverted(combined(unit_precision, total, error_precision)).inverse
            gain = product(variance, error_precision)
            root = cholesky(variance)
        for h in range(equations):
            normal = rng.standard_normal()
            for g in range(equations):
                effects[unit, g] += gain[g, h] * sums[h, unit] + root[g, h] * normal
    for g in range(equations):
        for row in range(len(unit_of_row)):
            errors[g, row] -= effects[unit_of_row[row], g]


@compiled
def effects(chain: Chain) -> None:
    _draw_effects(chain, chain.rng)


@compiled
def scatter(chain: Chain) -> None:
    rows = chain.rows
    matrices = chain.sums.scatter
    matrices.fill(0.0)
    for g in range(len(rows.errors)):
        weighted = rows.errors[g].copy()
        for row, weight in enumerate(rows.weights):
            weighted[row] *= weight
        for h in range(len(rows.errors)):
            matrices[0, g, h] = dot(weighted, rows.errors[h])
            for unit in range(len(rows.effects)):
                matrices[1, g, h] += rows.effects[unit, g] * rows.effects[unit, h]


@reduction
def _sum_of_logs(squares: np.ndarray, factor: float) -> float:
    """Σ log(1 + factor × squares)."""
    total = 0.0
    for start in range(0, len(squares), _FACTORS):
        joint = 1.0
        for row in range(start, min(start + _FACTORS, len(squares))):
            joint *= 1 + factor * squares[np.uint64(row)]
        total += math.log(joint)
    return total


@compiled
def tails(chain: Chain) -> None:
    errors = chain.rows.errors
    squares = chain.rows.squares
    precision = inverted(chain.state.covariances[0]).inverse
    squares.fill(0.0)
    for g in range(len(errors)):
        for h in range(len(errors)):
            factor = precision[g, h]
            for row in range(len(squares)):
                squares[row] += factor * errors[g, row] * errors[h, row]
    for k in range(len(chain.sums.tails)):
        chain.sums.tails[k] = _sum_of_logs(squares, 1 / chain.changes.df[k])


@compiled
def weights(chain: Chain) -> None:
    rows = chain.rows
    rng = chain.rng
    df = chain.changes.df[0]
    shape = (df + len(rows.errors)) / 2
    for row in range(len(rows.weights)):
        rows.weights[row] = 2 * standard_gamma(shape, rng) / (df + rows.squares[row])


@compiled
def directions(chain: Chain) -> None:
    outcomes = chain.outcomes
    links = chain.links
    varying = chain.rows.varying
    thresholds = chain.state.thresholds
    codes = chain.rows.codes
    sizes = chain.sums.class_sizes
    offsets, fed, feeds = links.feeds
    lags = outcomes.columns.shape[1] - 1
    varying[len(chain.changes.mixing) :].fill(0.0)
    sizes.fill(0.0)
    for outcome in range(len(outcomes.equations)):
        first = outcomes.thresholds[outcome]
        count = outcomes.thresholds[outcome + 1] - first
        y = varying[outcomes.columns[outcome, 0]]
        for value in links.visits[outcomes.starts[outcome] : outcomes.starts[outcome + 1 if count else outcome]]:
            code = codes[value]
            row = links.rows[value]
            place = 0.0  # within its class
            if 0 < code <= count:
                below = thresholds[first + code - 2] if code > 1 else 0.0
                place = (y[row] - below) / (thresholds[first + code - 1] - below)
                sizes[first + code - 1] += 1
            for k in range(max(code - 2, 0), min(code, count)):  # the thresholds below and above it that can move
                slope = place if k == code - 1 else 1 - place
                varying[outcomes.directions[first + k, 0], row] = slope
                for lag in range(lags):  # one that is padding has no entries
                    column = np.uint64(outcomes.directions[first + k, 1 + lag])
                    for entry in range(offsets[value * lags + lag], offsets[value * lags + lag + 1]):
                        varying[column, fed[entry]] += slope * feeds[entry]


@compiled
def bounds(chain: Chain) -> None:
    outcomes = chain.outcomes
    rows = chain.rows
    for outcome in range(len(outcomes.equations)):
        first = outcomes.thresholds[outcome]
        count = outcomes.thresholds[outcome + 1] - first
        edges = np.zeros(count + 3)
        edges[0] = -math.inf
        edges[-1] = math.inf
        add_to(edges[2:-1], 1.0, chain.state.thresholds[first:])
        for value in range(outcomes.starts[outcome], outcomes.starts[outcome + 1 if count else outcome]):
            if rows.codes[value] >= 0:
                rows.lower[value] = edges[rows.codes[value]]
                rows.upper[value] = edges[rows.codes[value] + 1]


@compiled
def keep_rows(chain: Chain) -> None:
    kept = chain.kept
    outcomes = chain.outcomes
    links = chain.links
    place = kept.places[chain.draw]
    for outcome in range(len(outcomes.equations)):
        y = chain.rows.varying[outcomes.columns[outcome, 0]]
        for value in range(outcomes.starts[outcome], outcomes.starts[outcome + 1]):
            kept.latent_sum[links.places[value]] += y[links.rows[value]]
            if place >= 0:
                kept.latent[place, links.places[value]] = y[links.rows[value]]
    if place >= 0:
        assign(kept.weights[place], chain.rows.weights)


@compiled
def keep_effects(chain: Chain) -> None:
    _draw_effects(chain, chain.aside)
    assign(chain.kept.effects[chain.draw], chain.rows.effects)
