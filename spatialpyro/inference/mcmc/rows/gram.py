"""The Gram matrices of the columns of Z, in numba."""

import numpy as np

from spatialpyro.compiling import compiled, inner, part, reduction
from spatialpyro.inference.mcmc.chain import AFTER, BEFORE, DIAGONAL, ROW_SUM, Chain, Data, Panel
from spatialpyro.inference.mcmc.rows.effects import (
    add_by_unit,
    add_products_by_unit,
    effect_roots,
    effects_logdet,
    solve_roots,
)
from spatialpyro.inference.mcmc.rows.filters import apply_bands, filter_of
from spatialpyro.inference.mcmc.steps.small import add_to, dot, inverted

_BLOCK = 2048  # rows whose columns stay in the cache together


@inner
def _add_dense_products(
    values: np.ndarray,
    start: int,
    varying: np.ndarray,
    data: Data,
    first: int,
    wanted: np.ndarray,
    products: np.ndarray,
) -> None:
    """Of ``values`` in the rows from ``start``, with Z's ``wanted`` dense columns from the ``first`` on."""
    for column in range(first, len(varying)):
        if wanted[column]:
            products[column] += dot(values, varying[column, start:])
    for k, column in enumerate(data.dense_columns):
        if column >= first and wanted[column]:
            products[column] += dot(values, data.dense[k, start:])


@inner
def _set_sparse_products(values: np.ndarray, data: Data, wanted: np.ndarray, products: np.ndarray) -> None:
    """Of one vector with Z's ``wanted`` sparse columns."""
    offsets, rows, entries = data.sparse
    for k, column in enumerate(data.sparse_columns):
        total = 0.0
        for entry in range(offsets[k], offsets[k + 1] if wanted[column] else offsets[k]):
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
    sums = np.zeros((count, panel.ends[-1]))
    for column in range(count):
        add_by_unit(sums[column], varying[column], panel.unit_of_row)
    wanted = chain.error_model.wanted[0]
    products = np.zeros((count, len(matrices)))
    for start in range(0, varying.shape[1], _BLOCK):
        for first in range(count):
            _add_dense_products(
                varying[first, start : start + _BLOCK], start, varying, data, first, wanted, products[first]
            )
    for first in range(count):
        _set_sparse_products(varying[first], data, wanted, products[first])
        for second in range(first, len(matrices)):
            other = sums[second] if second < count else data.sums[second - count]
            _split(matrices, first, second, products[first, second], sums[first], other, panel)


@inner
def _add_sparse_products(bands: np.ndarray, data: Data, products: np.ndarray) -> None:
    """Those of the sparse columns with each other, under these bands."""
    offsets, columns, values = data.sparse_by_row
    for row in range(len(offsets) - 1):
        for band in range(3 if len(bands) > AFTER else 1):
            other = data.previous[row] if band == BEFORE else data.following[row] if band == AFTER else np.uint32(row)
            for first in range(offsets[row], offsets[row + 1]):
                factor = bands[band, row] * values[first]
                for second in range(offsets[other], offsets[other + 1]):
                    products[columns[first], columns[second]] += factor * values[second]


@part
def _add_filtered(left: int, right: int, within: np.ndarray, sums: np.ndarray, chain: Chain) -> None:
    """For the bands B of two filters, add Z′BZ to ``within``, and Z′B1 by unit to the (columns, N) ``sums``."""
    data = chain.data
    varying = chain.rows.varying
    wanted = chain.error_model.wanted
    unit_of_row = chain.panel.unit_of_row
    bands = chain.rows.bands[left, right]
    banded = np.empty(len(bands[DIAGONAL]))
    products = np.empty(len(sums))
    for k in range(len(varying) + len(data.dense)):
        column = k if k < len(varying) else data.dense_columns[k - len(varying)]
        values = varying[k] if k < len(varying) else data.dense[k - len(varying)]
        if wanted[left, column]:
            add_products_by_unit(sums[column], bands[ROW_SUM], values, unit_of_row)
        if wanted[right, column]:
            apply_bands(bands, values, data, 0, banded)
            products.fill(0.0)
            _add_dense_products(banded, 0, varying, data, column, wanted[left], products)
            _set_sparse_products(banded, data, wanted[left], products)
            for other in range(column, len(sums)):
                within[left, right, other, column] = within[right, left, column, other] = products[other]
            for other in data.sparse_columns:
                within[left, right, other, column] = within[right, left, column, other] = products[other]
    offsets, rows, entries = data.sparse
    for k, column in enumerate(data.sparse_columns):
        for entry in range(offsets[k], offsets[k + 1] if len(unit_of_row) else offsets[k]):
            sums[column, unit_of_row[rows[entry]]] += bands[ROW_SUM, rows[entry]] * entries[entry]
    _add_sparse_products(bands, data, within[left, right])


@compiled
def weighted_gram(chain: Chain) -> None:
    rows = chain.rows
    wanted = chain.error_model.wanted
    matrices = chain.sums.gram
    size = len(matrices)
    filters = len(rows.own)
    equations = len(rows.errors)
    within = np.zeros((filters, filters, size, size))
    sums = np.zeros((filters, filters, size, len(rows.effects)))
    for left in range(filters):
        for right in range(filters):
            _add_filtered(left, right, within, sums[left, right], chain)

    precision = inverted(chain.state.covariances[0]).inverse
    roots = effect_roots(precision, chain)
    if len(chain.error_model.mean):  # only their moves ask for it
        chain.sums.effects_logdet[0] = effects_logdet(roots)
    scores = np.zeros((equations, size, equations, len(rows.effects)))  # of the effects, by equation and column
    for g in range(equations):
        for first in range(size):
            if not wanted[filter_of(g, rows), first]:
                continue
            for h in range(equations):
                add_to(scores[g, first, h], precision[g, h], sums[filter_of(g, rows), filter_of(h, rows), first])
            solve_roots(roots, scores[g, first])
            for h in range(g + 1):
                for second in range(first + 1 if h == g else size):
                    if wanted[filter_of(h, rows), second]:
                        value = precision[g, h] * within[filter_of(g, rows), filter_of(h, rows), first, second]
                        value -= dot(scores[g, first].ravel(), scores[h, second].ravel())
                        matrices[first, second, g * equations + h] = matrices[second, first, h * equations + g] = value
