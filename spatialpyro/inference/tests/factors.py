"""Whether a panel's errors have a common factor that the fit lacks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from scipy import stats
from torch import Tensor

from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.factors import Cells, Components
from spatialpyro.inference.linear import orthonormal
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.tests.panel import Omission, added_shifts
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host, indices, tensor

_LEVEL = 0.002  # of the tests of all regressors together
_CLEAR = 1.2  # a first component's share, over that of noise
_STRONG = 2.0
_FEW_PATTERNS = 4
_MOST_SMOOTHED_UNITS = 400  # among more, the first principal component is sensitive enough


class FactorSigns(NamedTuple):
    """Where to look for a factor.

    Attributes:
        cells: Of the rows.
        previous: The position of the same unit's row a period before; −1 if it has none.
        known: The (T, r) factors that the fit has.
        regressors: The positions of the exogenous columns.
        matrix: The weights of a spatial lag or error.
        estimates: The coefficients of the columns.
        has_unit_effects: Whether the model has them. A factor's mean over time then belongs to those.
    """

    cells: Cells
    previous: np.ndarray
    known: np.ndarray | None = None
    regressors: Sequence[int] = ()
    matrix: Operator | None = None
    estimates: np.ndarray | None = None
    has_unit_effects: bool = False


def further_factor(fit: Linearised, signs: FactorSigns) -> np.ndarray | None:
    """How another factor would move the estimates; None if neither the residuals nor the regressors show one."""
    loadings = residual_loadings(host(fit.residuals), signs)
    if loadings is not None:
        return host(_factor_shifts(fit, signs, host(fit.residuals), loadings))
    shifts = _hidden_factor(fit, signs)
    if shifts is not None:
        return shifts
    omissions = _shared_factor(fit, signs.cells, Units.from_codes(indices(signs.cells.units)), signs.regressors)
    clearest = min(omissions, key=lambda omission: omission.test.pvalue, default=None)
    return host(clearest.shifts) if clearest is not None and clearest.test.pvalue * len(omissions) < _LEVEL else None


def _hidden_factor(fit: Linearised, signs: FactorSigns) -> np.ndarray | None:
    """The step that absorbs the outcome's own first component, if the residuals after that step have a strong
    factor."""
    if signs.estimates is None or signs.matrix is None or signs.known is not None:
        return None
    residuals, columns = host(fit.residuals), host(fit.columns)
    outcome = residuals + columns @ signs.estimates
    standard = _standardised(outcome, signs)
    if standard is None or standard.strength < _STRONG:
        return None
    shifts = host(_factor_shifts(fit, signs, outcome, standard.loadings))
    return shifts if is_strong_factor(residuals - columns @ shifts, signs) else None


def is_strong_factor(residuals: np.ndarray, signs: FactorSigns) -> bool:
    """For residuals at coefficients that were estimated with a factor, which makes that factor look stronger."""
    standard = _standardised(residuals, signs) if np.isfinite(residuals).all() else None
    return standard is not None and standard.strength > _STRONG


def innovations(residuals: np.ndarray, cells: Cells, previous: np.ndarray) -> tuple[np.ndarray, float]:
    """The residuals less their ``memory`` times their lag, as a (T − 1, N) table with a mean of zero for each unit.

    The memory is their pooled slope on their lag, plus what removing the units' means has taken from it.
    """
    units = cells.shape[1]
    later = np.flatnonzero(previous >= 0)
    centred = residuals - (np.bincount(cells.units, residuals) / np.bincount(cells.units))[cells.units]
    earlier = centred[previous[later]]
    slope = centred[later] @ earlier / max(earlier @ earlier, 1e-300)
    memory = min(slope + (1 + slope) / (len(residuals) / units - 1), 1.0)

    differences = np.zeros(len(residuals))
    differences[later] = centred[later] - memory * earlier
    means = np.bincount(cells.units, differences) / np.bincount(cells.units[later], minlength=units).clip(min=1)
    differences[later] -= means[cells.units[later]]
    return cells.table(differences)[1:], memory


class _Standard(NamedTuple):
    """The `innovations`, each unit's divided by its entry of ``norms``, with their first principal component.

    Attributes:
        length: What is free of a unit's series.
        strength: The component's share of the table, over that of noise.
    """

    table: np.ndarray
    norms: np.ndarray
    length: float
    loadings: np.ndarray
    strength: float


def _standardised(residuals: np.ndarray, signs: FactorSigns) -> _Standard | None:
    """Memory and unequal variances would pass for a factor. None if the panel is too small to tell."""
    cells, known = signs.cells, signs.known
    periods, units = cells.shape
    estimated = 0 if known is None else known.shape[1]
    length = (signs.previous >= 0).sum() / units - 1 - estimated
    breadth = len(residuals) / periods - 1 - estimated
    if min(length, breadth) < 1.5 or not cells.is_compact:
        return None

    table, memory = innovations(residuals, cells, signs.previous)
    if known is not None:  # the errors in their loadings would pass for another factor
        differenced = known[1:] - memory * known[:-1]
        basis = np.linalg.qr(differenced - differenced.mean(0))[0]
        table = table - basis @ (basis.T @ table)
    norms = np.linalg.norm(table, axis=0)
    varies = norms > 1e-10 * norms.max()
    if not varies.any():
        return None
    norms = np.where(varies, norms, norms.max())
    table = table / norms

    first = Components.of(table, 1).loadings[:, 0]
    share = len(table) * first @ first / varies.sum()
    return _Standard(table, norms, length, first * norms, share / (length**-0.5 + breadth**-0.5) ** 2)


def residual_loadings(residuals: np.ndarray, signs: FactorSigns) -> np.ndarray | None:
    """Those of a principal component that explains more than it would of noise; None if there is none.

    A spatial coefficient fits most of a regional factor, so it is also sought among the few patterns that neighbours
    share most.
    """
    standard = _standardised(residuals, signs)
    if standard is None:
        return None
    if standard.strength > _CLEAR:
        return standard.loadings
    table, norms, length = standard.table, standard.norms, standard.length
    if signs.matrix is None or not _FEW_PATTERNS * 4 <= len(norms) <= _MOST_SMOOTHED_UNITS:
        return None
    smooth = _smooth_patterns(signs.matrix, signs.cells) / norms[:, None]
    patterns = np.linalg.qr(smooth)[0]
    _, sizes, directions = np.linalg.svd(table @ patterns, full_matrices=False)
    if sizes[0] ** 2 * length > _of_noise(round(length), patterns.shape[1]).largest:
        return patterns @ directions[0] * norms
    if signs.known is not None:
        return None

    # A coefficient that is too high flattens all these patterns but the factor's. Period effects flatten the first.
    patterns = np.linalg.qr(np.column_stack([norms, smooth[:, 1:]]))[0][:, 1:]
    _, sizes, directions = np.linalg.svd(table @ patterns, full_matrices=False)
    stands_out = sizes[0] ** 2 > _of_noise(round(length), patterns.shape[1]).share * sizes @ sizes
    return patterns @ directions[0] * norms if stands_out else None


def _smooth_patterns(matrix: Operator, cells: Cells) -> np.ndarray:
    """(N, a few): the values by unit that their spatial lags reproduce best, on average over the periods."""
    units = cells.shape[1]
    lagged = np.zeros((units, units))
    ends = np.cumsum([block.n for block in matrix.blocks])
    for block, end in list(zip(matrix.blocks, ends, strict=True))[:: max(len(ends) // 4, 1)]:
        present = cells.units[end - block.n : end]
        lagged[np.ix_(present, present)] += block.to_dense()
    sums = np.abs(lagged).sum(1, keepdims=True)
    roughness = np.eye(units) - np.divide(lagged, sums, out=lagged, where=sums > 0)
    count = min(max(units // 8, _FEW_PATTERNS), 2 * _FEW_PATTERNS)
    return scipy.linalg.eigh(roughness.T @ roughness, subset_by_index=(0, count - 1))[1]


class _Limits(NamedTuple):
    """For the largest eigenvalue of a matrix's cross-products, and for its share of their sum."""

    largest: float
    share: float


@cache
def _of_noise(rows: int, columns: int) -> _Limits:
    """What a standard normal matrix exceeds once in a hundred, by simulation."""
    draws = stats.wishart(max(rows, columns), np.eye(min(rows, columns))).rvs(1000, np.random.default_rng(0))
    values = np.linalg.eigvalsh(draws)
    return _Limits(np.quantile(values[:, -1], 0.99), np.quantile(values[:, -1] / values.sum(1), 0.99))


def _shared_factor(fit: Linearised, cells: Cells, units: Units, regressors: Sequence[int]) -> list[Omission]:
    """For each of these exogenous columns, whether its part in their first principal component is a missing term.

    A factor that moves the regressors too is largely fitted by them, and leaves too little in the residuals.
    """
    columns = host(units.within(fit.columns[:, list(regressors)]))
    norms = np.linalg.norm(columns, axis=0)
    varying = np.flatnonzero(norms > 1e-8 * host(fit.columns[:, list(regressors)].norm(dim=0)))
    if not len(varying) or min(cells.shape) < 4 or not cells.is_compact:
        return []
    found = Components.of(np.hstack([cells.table(columns[:, j] / norms[j]) for j in varying]), 1)

    moves = fit.moves(units)
    basis = orthonormal(tensor(columns[:, varying]))
    omissions = []
    for loadings in np.split(found.loadings, len(varying)):
        added = units.within(tensor(Components(found.factors, loadings).common(cells))[:, None])
        # Slopes that unit effects bias must not pass for a factor.
        beyond = added - basis @ (basis.T @ added)
        if beyond.square().sum() > 1e-3 * added.square().sum():
            products = units.sums(beyond * fit.residuals[:, None])[:, 0]
            squared = float(
                products.sum().square() / (products - moves @ (fit.columns.T @ beyond[:, 0])).square().sum()
            )
            test = Statistic(squared, 1, float(stats.chi2.sf(squared, 1)))
            omissions.append(Omission(test, added_shifts(fit.influence, fit.columns, added, products.sum())))
    return omissions


def _factor_shifts(fit: Linearised, signs: FactorSigns, values: np.ndarray, loadings: np.ndarray) -> Tensor:
    """How one Newton step moves the estimates, once the factor that has these loadings in the values is absorbed."""
    cells = signs.cells
    units, periods = (Units.from_codes(indices(codes)) for codes in (cells.units, cells.periods))
    if signs.has_unit_effects:
        values = host(units.within(tensor(values)[:, None]))[:, 0]
    found = Components(cells.table(values) @ loadings[:, None], loadings[:, None])
    left = fit.influence
    for groups, column in ((units, found.factors[cells.periods]), (periods, found.loadings[cells.units])):
        slope = tensor(column)
        squares = groups.sums(slope.square()).clamp(min=1e-300)
        left = left - slope * groups.expand(groups.sums(slope * left) / squares)
    remaining = eye(left.shape[1], left) - (fit.influence - left).T @ fit.columns
    return torch.linalg.solve_ex(remaining, left.T @ fit.residuals)[0]
