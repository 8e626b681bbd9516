"""The passes over all rows in numba, one chain at a time. `RowPasses` says what each does."""

import math

import numpy as np

from spatialpyro.compiling import compiled, part, reduction
from spatialpyro.inference.mcmc.chain import Chain
from spatialpyro.inference.mcmc.rows.filters import filtered_errors
from spatialpyro.inference.mcmc.steps.density import entry_loadings
from spatialpyro.inference.mcmc.steps.draws import standard_gamma
from spatialpyro.inference.mcmc.steps.small import add_to, assign, dot, inverted

_FACTORS = 16  # that are multiplied before one log is taken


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
def add_columns(values: np.ndarray, factors: np.ndarray, chain: Chain) -> None:
    """Add Z × factors to the rows' values."""
    varying = chain.rows.varying
    data = chain.data
    offsets, rows, entries = data.sparse
    for column in range(len(varying)):
        if factors[column]:
            add_to(values, factors[column], varying[column])
    for k, column in enumerate(data.dense_columns):
        if factors[column]:
            add_to(values, factors[column], data.dense[k])
    for k, column in enumerate(data.sparse_columns):
        factor = factors[column]
        for entry in range(offsets[k], offsets[k + 1] if factor else offsets[k]):
            values[rows[entry]] += factor * entries[entry]


@part
def fill_residuals(chain: Chain) -> None:
    """Put α − μ + ν in the place of the errors."""
    residuals = chain.rows.errors
    loadings = loadings_of(chain)
    residuals.fill(0.0)
    for g in range(len(residuals)):
        if len(chain.rows.offset):
            add_to(residuals[g], -1.0, chain.rows.offset[g])
        add_columns(residuals[g], loadings[g], chain)


@compiled
def total_errors(chain: Chain) -> None:
    fill_residuals(chain)


@part
def error_scatter(chain: Chain) -> np.ndarray:
    """(G, G): the weighted products of the filtered errors."""
    errors = filtered_errors(chain)
    products = np.empty((len(errors), len(errors)))
    for g in range(len(errors)):
        weighted = errors[g].copy()
        for row, weight in enumerate(chain.rows.weights):
            weighted[row] *= weight
        for h in range(len(errors)):
            products[g, h] = dot(weighted, errors[h])
    return products


@compiled
def scatter(chain: Chain) -> None:
    effects = chain.rows.effects
    matrices = chain.sums.scatter
    matrices.fill(0.0)
    assign(matrices[0], error_scatter(chain))
    for g in range(matrices.shape[1]):
        for h in range(matrices.shape[1]):
            for unit in range(len(effects)):
                matrices[1, g, h] += effects[unit, g] * effects[unit, h]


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
    errors = filtered_errors(chain)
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
                    at = links.turns[value] * lags + lag
                    for entry in range(offsets[at], offsets[at + 1]):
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
