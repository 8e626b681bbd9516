"""Tests that follow from a fitted equation, and are computed when they are first asked for.

An estimator lists those whose assumptions it shares: ``"spatial"`` or ``"robust spatial"``, ``"effects"``,
``"hausman"``, ``"durbin"``, and ``"dependence"`` or ``"signed dependence"``.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from spatialpyro.errors import IdentificationError
from spatialpyro.fitted.equation import FittedEquation
from spatialpyro.fitted.fixed_effects import Effect, absorbing
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import Column
from spatialpyro.inference.factors import Cells
from spatialpyro.inference.linear import orthonormal
from spatialpyro.inference.statistics import Statistic, chi_squared
from spatialpyro.inference.tests.panel import pesaran_cd
from spatialpyro.inference.tests.scores import FilteredFit, remaining_dependence
from spatialpyro.linalg.operators.base import Operator, same_matrix
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.hypotheses import wald

Within = Callable[[Tensor], Tensor]


def _clear_of(fitted: FittedEquation, effects: Sequence[Effect], columns: np.ndarray) -> tuple[Within, int]:
    """What takes these effects and columns, whitened, out of a matrix; and how many dimensions that removes."""
    rows = len(fitted.y)
    absorber = absorbing([effect.grouping for effect in effects], rows)
    of_effects = absorber.under(fitted.whitening).residualise
    whitened = fitted.whitening.whiten(tensor(columns))
    basis = orthonormal(of_effects(whitened), whitened.norm(dim=0))

    def within(x: Tensor) -> Tensor:
        left = of_effects(x)
        return left - basis @ (basis.T @ left)

    return within, absorber.rank + basis.shape[1]


def _predicted_lags(fitted: FittedEquation) -> np.ndarray:
    """The spatial lags of what the regressors alone predict."""
    return fitted.lags_of(host(fitted.form.solve(tensor(fitted.estimate)))[:, 0])


def spatial_tests(
    fitted: FittedEquation, matrices: Mapping[str, Operator], is_heteroskedastic: bool
) -> dict[str, Statistic]:
    """Moran's z and the LM tests on the filtered residuals, for a fit without boundary units."""
    form = fitted.form
    within, _ = _clear_of(fitted, fitted.effects, fitted.x)
    lags = tensor(fitted.estimate[list(form.spillovers)])
    filtered = FilteredFit(tensor(fitted.y), form.spatial, lags, fitted.whitening, within, is_heteroskedastic)
    found: dict[str, Statistic] = {}
    for name, matrix in matrices.items():
        suffix = f"[{name}]" if len(matrices) > 1 else ""
        has_lag = any(same_matrix(matrix, lag) for lag in form.spatial.matrices)
        found |= {test + suffix: one for test, one in remaining_dependence(filtered, matrix, has_lag).items()}
    return found


def dependence_test(fitted: FittedEquation, residuals: pd.Series, is_signed: bool) -> dict[str, Statistic]:
    """Pesaran's CD, on the residuals after any spatial filter."""
    whitening = fitted.whitening
    filtered = whitening.scales.whiten(whitening.filters.whiten(tensor(residuals.to_numpy())[:, None]))
    cells = Cells(residuals.index.get_level_values(-1).factorize()[0], fitted.unit_codes)
    test = pesaran_cd(host(filtered)[:, 0], cells, is_signed)
    return {"pesaran_cd": test} if isinstance(test, Statistic) else {}


def effect_tests(fitted: FittedEquation) -> dict[str, Statistic]:
    """For each set of fixed effects, the F test that all are equal, on the spatially filtered data.

    An error in λ̂ or ρ̂ changes both sums of squares in proportion, and so leaves their ratio as it is.
    """
    spillovers = list(fitted.form.spillovers)
    outcome = fitted.whitening.whiten(tensor(fitted.y - fitted.z[:, spillovers] @ fitted.estimate[spillovers])[:, None])
    columns = np.column_stack([np.ones(len(fitted.y)), fitted.x, _predicted_lags(fitted)])
    within, rank = _clear_of(fitted, fitted.effects, columns)
    squares = float(within(outcome).square().sum())
    free = len(fitted.y) - rank
    found = {}
    for effect in fitted.effects:
        without, fewer = _clear_of(fitted, [other for other in fitted.effects if other is not effect], columns)
        df = rank - fewer
        if df > 0 and free > 0 and squares > 0:
            ratio = (float(without(outcome).square().sum()) / squares - 1) * free / df
            name = "fixed_effects" if effect.is_unit else f"fixed_effects[{effect.name}]"
            found[name] = Statistic(ratio, df, float(stats.f.sf(ratio, df, free)))
    return found


def hausman_test(fitted: FittedEquation) -> dict[str, Statistic]:
    """Random against fixed effects, as the score test of the regressors' unit means (Mundlak 1978).

    In large samples it equals Hausman's contrast of the slopes, and unlike that it cannot be negative.
    """
    whitening = fitted.whitening
    assert whitening.units is not None
    within, _ = _clear_of(fitted, fitted.effects, fitted.x)
    x = whitening.whiten(tensor(fitted.x))
    raw = tensor(fitted.x)
    is_varying = whitening.units.within(raw).norm(dim=0) > 1e-8 * raw.norm(dim=0)
    differs = (whitening.units.between(raw) - raw.mean(0)).norm(dim=0) > 1e-8 * raw.norm(dim=0)
    means = whitening.units.between(x[:, is_varying & differs])
    basis = orthonormal(within(means), means.norm(dim=0))
    if not basis.shape[1]:
        return {}
    residuals = whitening.whiten(tensor(fitted.y - fitted.z @ fitted.estimate[: fitted.terms])[:, None])
    score = host(basis.T @ residuals)[:, 0]
    spillovers = list(fitted.form.spillovers)
    through_lags = host(basis.T @ whitening.whiten(tensor(_predicted_lags(fitted))))
    explained = through_lags @ fitted.covariance[np.ix_(spillovers, spillovers)] @ through_lags.T
    values, vectors = np.linalg.eigh(fitted.variance * np.eye(len(score)) - explained)
    is_left = values > 1e-3 * fitted.variance  # λ̂ can use up a direction
    if not is_left.any():
        return {}
    return {"hausman": chi_squared((np.square(vectors.T @ score) / values)[is_left].sum(), int(is_left.sum()))}


def durbin_tests(
    specification: Specification, form: ReducedForm, estimate: np.ndarray, covariance: np.ndarray, df: float = math.inf
) -> dict[str, Statistic]:
    """For each equation that lags its outcome and regressors by one matrix, the Wald tests of its simplifications.

    The lag model has no lagged regressors, θ = 0. The error model has a common factor, θ = −λβ (Burridge 1981).
    """
    found = {}
    start = 0
    for equation in specification.equations:
        suffix = f"[{equation.outcome}]" if len(specification.equations) > 1 else ""
        columns = dict(enumerate(equation.columns, start))
        start += len(columns)
        for name, (gap, jacobian) in _durbin_restrictions(columns, form, estimate).items():
            with contextlib.suppress(IdentificationError):  # too few clusters for so many restrictions
                test = wald(name, gap, jacobian @ covariance @ jacobian.T, df)
                found[name + suffix] = Statistic(test.statistic, test.df, test.pvalue)
    return found


def _durbin_restrictions(
    columns: Mapping[int, Column], form: ReducedForm, estimate: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The values and the Jacobian of each set of restrictions."""
    lags = [j for j, column in columns.items() if column.term.link is not None and column.term.link.lags]
    if len(lags) != 1 or len(columns[lags[0]].term.form.matrices) != 1:
        return {}
    (lag,) = lags
    others = {j: column for j, column in columns.items() if j != lag}
    lagged = [j for j, column in others.items() if column.term.form.matrices == columns[lag].term.form.matrices]
    if not lagged:
        return {}
    picks = np.eye(len(estimate))
    found = {"durbin_to_lag": (estimate[lagged], picks[lagged])}

    # A regressor without its lag rules the error model out, unless it is its own lag, as the constant is.
    own = {column.regressor: j for j, column in others.items() if not column.term.form.matrices}
    pairs = {j: own.pop(columns[j].regressor, None) for j in lagged}
    matrix = form.spatial.links[form.spillovers.index(lag)].operator
    values = {slope.position: form.x[:, slope.column] for slope in form.slopes}
    assert matrix is not None
    for j in others.keys() - {*pairs, *pairs.values()}:
        is_constant = columns[j].term.is_intercept
        if not is_constant and (
            j not in values or not torch.allclose(matrix @ values[j], values[j] * (matrix @ torch.ones_like(values[j])))
        ):
            return found
    slopes = np.array([np.zeros(len(estimate)) if j is None else picks[j] for j in pairs.values()])
    gap = estimate[lagged] + estimate[lag] * slopes @ estimate
    return found | {
        "durbin_to_error": (gap, picks[lagged] + estimate[lag] * slopes + np.outer(slopes @ estimate, picks[lag]))
    }
