"""The rows' filters and their bands, in numba. `Rows` says what they are."""

import math

import numpy as np

from spatialpyro.compiling import compiled, inner, part
from spatialpyro.inference.mcmc.chain import AFTER, BEFORE, DIAGONAL, ROW_SUM, Chain, Data, Rows
from spatialpyro.inference.mcmc.steps.elementary import exp
from spatialpyro.inference.mcmc.steps.small import add_to


@inner
def filter_of(equation: int, rows: Rows) -> int:
    """The number of an equation's filter."""
    return equation if len(rows.own) > 1 else 0


@inner
def apply_bands(bands: np.ndarray, values: np.ndarray, data: Data, start: int, product: np.ndarray) -> None:
    """Put the bands' product with the values into ``product``, for as many rows from ``start`` on as that is long."""
    diagonal = bands[DIAGONAL, start:]
    own = values[start:]
    for row in range(len(product)):
        product[row] = diagonal[row] * own[row]
    if len(bands) > AFTER:
        before = bands[BEFORE, start:]
        after = bands[AFTER, start:]
        previous = data.previous[start:]
        following = data.following[start:]
        for row in range(len(product)):
            product[row] += before[row] * values[previous[row]] + after[row] * values[following[row]]


@part
def _exponential(values: np.ndarray, equation: int, factor: float, first: int, end: int, chain: Chain) -> None:
    """Fill the values with exp(factor × z′δ), over an equation's terms among those from ``first`` to ``end``."""
    values.fill(0.0)
    is_modelled = False
    for k in range(first, end):
        if chain.error_model.owners[k] == equation:
            add_to(values, factor * chain.state.log_variance[k], chain.data.variance_terms[k])
            is_modelled = True
    if not is_modelled:
        values.fill(1.0)
        return
    for row in range(len(values)):
        values[row] = exp(values[row])


@part
def _persist(equation: int, chain: Chain) -> None:
    """Let the autoregression follow the scale, which stands in the place of ``own``."""
    model = chain.error_model
    rho = 0.0
    for k, owner in enumerate(model.serial):
        if owner == equation:
            rho = chain.state.serial[k]
    of_own = np.ones(len(model.gap_counts))
    of_lag = np.zeros(len(model.gap_counts))
    carried = 1.0
    for gap in range(1, len(of_own)):
        carried *= rho
        of_own[gap] = 1 / math.sqrt(1 - carried * carried)
        of_lag[gap] = carried * of_own[gap]
    own = chain.rows.own[equation]
    lag = chain.rows.lag[equation]
    previous = chain.data.previous
    gaps = chain.data.gaps
    for row in range(len(own)):
        lag[row] = of_lag[gaps[row]] * own[previous[row]]
    for row in range(len(own)):
        own[row] *= of_own[gaps[row]]


@inner
def _fill_bands(left: int, right: int, rows: Rows, following: np.ndarray) -> None:
    bands = rows.bands[left, right]
    diagonal = bands[DIAGONAL]
    is_student = len(rows.weights) > 0
    if len(bands) <= AFTER:
        for row in range(len(diagonal)):
            diagonal[row] = rows.own[left, row] * rows.own[right, row] * (rows.weights[row] if is_student else 1.0)
        for row in range(rows.loading.shape[1]):
            bands[ROW_SUM, row] = diagonal[row] * rows.loading[right, row]
        return
    for row in range(len(diagonal)):
        later = following[row]
        own = rows.own[left, row] * (rows.weights[row] if is_student else 1.0)
        onward = rows.lag[left, later] * (rows.weights[later] if is_student else 1.0) * (later != row)
        diagonal[row] = own * rows.own[right, row] + onward * rows.lag[right, later]
        bands[BEFORE, row] = -own * rows.lag[right, row]
        bands[AFTER, row] = -onward * rows.own[right, later]
        bands[ROW_SUM, row] = diagonal[row] + bands[BEFORE, row] + bands[AFTER, row]


@compiled
def refilter(chain: Chain) -> None:
    rows = chain.rows
    terms = len(chain.error_model.owners)
    of_errors = terms - chain.error_model.loadings
    for equation in range(len(rows.own)):
        _exponential(rows.own[equation], equation, -0.5, 0, of_errors, chain)
        _exponential(rows.loading[equation], equation, 1.0, of_errors, terms, chain)
        if rows.lag.shape[1]:
            _persist(equation, chain)
    for left in range(len(rows.own)):
        for right in range(len(rows.own)):
            _fill_bands(left, right, rows, chain.data.following)


@part
def filtered_errors(chain: Chain) -> np.ndarray:
    """(G, n): F ν, whose rows are independent."""
    rows = chain.rows
    previous = chain.data.previous
    filtered = rows.errors.copy()
    for g in range(len(filtered) if len(rows.own) else 0):
        own = rows.own[filter_of(g, rows)]
        lag = rows.lag[filter_of(g, rows)]
        for row in range(len(own)):
            filtered[g, row] *= own[row]
        for row in range(len(lag)):
            filtered[g, row] -= lag[row] * rows.errors[g, previous[row]]
    return filtered
