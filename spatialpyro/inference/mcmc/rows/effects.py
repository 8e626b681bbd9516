"""The unit effects given the residuals, in numba. Arrays have the units last, so that their loops are vectorised."""

import math

import numpy as np

from spatialpyro.compiling import compiled, inner, part, reduction
from spatialpyro.inference.mcmc.chain import ROW_SUM, Chain
from spatialpyro.inference.mcmc.rows.compiled import error_scatter, fill_residuals
from spatialpyro.inference.mcmc.rows.filters import filter_of
from spatialpyro.inference.mcmc.steps.small import add_to, assign, dot, inverted


@inner
def add_by_unit(sums: np.ndarray, values: np.ndarray, unit_of_row: np.ndarray) -> None:
    """Add each row's value to its unit's sum."""
    for row in range(len(unit_of_row)):
        sums[unit_of_row[row]] += values[row]


@inner
def add_products_by_unit(sums: np.ndarray, first: np.ndarray, second: np.ndarray, unit_of_row: np.ndarray) -> None:
    """The same for the product of two values."""
    for row in range(len(unit_of_row)):
        sums[unit_of_row[row]] += first[row] * second[row]


@inner
def _take_product(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for unit in range(len(target)):
        target[unit] -= first[unit] * second[unit]


@inner
def _multiply(target: np.ndarray, factors: np.ndarray) -> None:
    for unit in range(len(target)):
        target[unit] *= factors[unit]


@part
def effect_roots(error_precision: np.ndarray, chain: Chain) -> np.ndarray:
    """(G, G, N): the Cholesky factor R of each unit's posterior precision, with the reciprocals of its diagonal."""
    panel = chain.panel
    rows = chain.rows
    equations = len(error_precision)
    unit_precision = inverted(chain.state.covariances[-1]).inverse
    roots = np.zeros((equations, equations, panel.ends[-1]))
    for g in range(equations):
        for h in range(g + 1):
            entry = roots[g, h]
            if rows.loading.size:
                add_products_by_unit(entry, rows.loading[g], rows.bands[g, h, ROW_SUM], panel.unit_of_row)
            elif panel.is_weighted:
                add_by_unit(entry, rows.bands[filter_of(g, rows), filter_of(h, rows), ROW_SUM], panel.unit_of_row)
            for k in range(1, 0 if panel.is_weighted else len(panel.periods)):
                entry[panel.ends[k - 1] : panel.ends[k]].fill(panel.periods[k])
            for unit in range(len(entry)):
                entry[unit] = unit_precision[g, h] + error_precision[g, h] * entry[unit]
            for k in range(h):
                _take_product(entry, roots[g, k], roots[h, k])
            if h < g:
                _multiply(entry, roots[h, h])
            for unit in range(len(entry) if h == g else 0):
                entry[unit] = 1 / math.sqrt(entry[unit])
    return roots


@reduction
def effects_logdet(roots: np.ndarray) -> float:
    """Of all units' precisions, from their `effect_roots`."""
    total = 0.0
    for g in range(len(roots)):
        for reciprocal in roots[g, g]:
            total -= 2 * math.log(reciprocal)
    return total


@inner
def solve_roots(roots: np.ndarray, sides: np.ndarray) -> None:
    """R⁻¹ times the (G, N) sides, in place."""
    for g in range(len(sides)):
        for h in range(g):
            _take_product(sides[g], roots[g, h], sides[h])
        _multiply(sides[g], roots[g, g])


@part
def _scores(error_precision: np.ndarray, chain: Chain) -> np.ndarray:
    """(G, N): the slopes of the log likelihood in the effects, at zero."""
    rows = chain.rows
    panel = chain.panel
    scores = np.zeros((len(rows.errors), panel.ends[-1]))
    sums = np.empty(panel.ends[-1])
    for h in range(len(scores)):
        for g in range(len(scores)):
            if filter_of(g, rows) == g:  # otherwise the sums are those of the equation before
                sums.fill(0.0)
                if panel.is_weighted:
                    loadings = rows.bands[filter_of(h, rows), g, ROW_SUM]
                    add_products_by_unit(sums, loadings, rows.errors[h], panel.unit_of_row)
                else:
                    add_by_unit(sums, rows.errors[h], panel.unit_of_row)
            add_to(scores[g], error_precision[g, h], sums)
    return scores


@compiled
def deviance(chain: Chain) -> None:
    error_precision = inverted(chain.state.covariances[0]).inverse
    roots = effect_roots(error_precision, chain)
    scores = _scores(error_precision, chain)
    solve_roots(roots, scores)
    squares = dot(error_precision.ravel(), error_scatter(chain).ravel())
    chain.sums.deviance[0] = squares - dot(scores.ravel(), scores.ravel()) + effects_logdet(roots)


@part
def add_effects(values: np.ndarray, factor: float, effects: np.ndarray, equation: int, chain: Chain) -> None:
    """Add a multiple of the units' ``effects`` to their rows' values, with the loadings of this equation."""
    unit_of_row = chain.panel.unit_of_row
    loading = chain.rows.loading
    if loading.size:
        for row in range(len(unit_of_row)):
            values[row] += factor * loading[equation, row] * effects[unit_of_row[row]]
    else:
        for row in range(len(unit_of_row)):
            values[row] += factor * effects[unit_of_row[row]]


@part
def _draw_effects(chain: Chain, rng: np.random.Generator) -> None:
    fill_residuals(chain)
    errors = chain.rows.errors
    effects = chain.rows.effects
    error_precision = inverted(chain.state.covariances[0]).inverse
    roots = effect_roots(error_precision, chain)
    drawn = _scores(error_precision, chain)
    solve_roots(roots, drawn)
    for g in range(len(errors) - 1, -1, -1):
        own = drawn[g]
        for unit in range(len(own)):
            own[unit] += rng.standard_normal()
        for h in range(g + 1, len(errors)):
            _take_product(own, roots[h, g], drawn[h])
        _multiply(own, roots[g, g])
        for unit in range(len(own)):
            effects[unit, g] = own[unit]
        add_effects(errors[g], -1.0, own, g, chain)


@compiled
def effects(chain: Chain) -> None:
    _draw_effects(chain, chain.rng)


@compiled
def keep_effects(chain: Chain) -> None:
    _draw_effects(chain, chain.aside)
    assign(chain.kept.effects[chain.draw], chain.rows.effects)
