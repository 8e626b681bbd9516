"""The tests that accompany a GM fit, and the warnings that follow from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from spatialpyro.errors import Unavailable, warn
from spatialpyro.fitted.structure import structure_of
from spatialpyro.inference import statistics
from spatialpyro.inference.covariance.bootstrap import Resampled, bootstrap
from spatialpyro.inference.covariance.estimators import Clustered, Robust
from spatialpyro.inference.linear import orthonormal, regress
from spatialpyro.inference.moments.gm import GMFit
from spatialpyro.inference.moments.quadratic import Space
from spatialpyro.inference.moments.strength import instrument_strength
from spatialpyro.inference.statistics import Statistic, Verdict
from spatialpyro.inference.tests.spatial import SpatialTests
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import indices
from spatialpyro.models.regression.best_instruments import stable_coefficients
from spatialpyro.models.regression.gm_estimation import GMEstimation, Solved
from spatialpyro.models.warnings import LARGEST_BIAS, TEST_LEVEL, WEAK_F
from spatialpyro.structure.errors.model import Errors

_DENSE_CELLS = 20_000_000  # of the dummies for which the spatial tests are recentred


def gm_tests(
    estimation: GMEstimation, solved: Solved, estimator: Robust | None, std_errors: Tensor
) -> tuple[dict[str, Verdict], list[str]]:
    """The tests by name, and the warnings given."""
    regression = estimation.regression
    fit = solved.fit
    found = _spatial_tests(estimation, fit)
    residuals = fit.final.residuals
    if regression.is_random:
        residuals = estimation.units.within(residuals[:, None])[:, 0]
    units = None if regression.unit_effects == "none" else estimation.units
    found["breusch_pagan"] = statistics.breusch_pagan(residuals, estimation.z[:, estimation.exogenous_terms], units)
    notes: list[str] = []
    if estimation.endogenous:
        found |= _instrument_tests(estimation, fit, estimator, std_errors, notes)
    if regression.is_random:
        found["hausman"] = _hausman(estimation, solved)
    return found, notes


def _spatial_tests(estimation: GMEstimation, fit: GMFit) -> dict[str, Verdict]:
    regression = estimation.regression
    operators = regression.design.operators
    matrices = {name: matrix for name, matrix in operators.items() if abs(matrix.diagonal()).max() < 1e-12}
    ignores_endogeneity = regression.endogenous and not estimation.endogenous
    if not estimation.is_plain or ignores_endogeneity or not matrices:
        return {}
    if regression.is_fixed and not regression.has_steady_weights:
        return {"moran_z": Unavailable("the row weights change within units. Use lr_test after QML")}
    most = _DENSE_CELLS / (20 if regression.factor_count else 1)  # a search for factors is slow enough already
    if len(estimation.y) * sum(len(grouping.levels) for grouping in regression.other_groupings) > most:
        return {"moran_z": Unavailable("there are too many absorbed effects to allow for. Use lr_test after QML")}

    written = list(regression.dummy_columns) if estimation.options.bias_correction else []
    effects = estimation.weighted(torch.cat([estimation.z[:, written], estimation.other_dummies()], 1))
    space = Space(
        "within" if regression.is_fixed else "all", estimation.units if regression.is_fixed else None, effects[:, :0]
    )
    if effects.shape[1]:
        space = replace(space, removed=orthonormal(space.project(effects), effects.norm(dim=0)))
    found: dict[str, Verdict] = {}
    for name, operator in matrices.items():
        suffix = f"[{name}]" if len(matrices) > 1 else ""
        outcome = estimation.weighted(estimation.y[:, None])[:, 0]
        verdicts = SpatialTests(fit.final, estimation.on_weighted(operator), space, outcome).verdicts()
        found |= {test + suffix: verdict for test, verdict in verdicts.items()}
    return found


def _instrument_tests(
    estimation: GMEstimation, fit: GMFit, estimator: Robust | None, std_errors: Tensor, notes: list[str]
) -> dict[str, Verdict]:
    final = fit.final
    endogenous = estimation.endogenous
    absorbed = estimation.absorber.rank
    names = [estimation.regression.equation.names[j] for j in endogenous]
    stages = statistics.first_stage(final.z[:, endogenous], final.z[:, estimation.exogenous], final.basis, absorbed)
    strength = instrument_strength(
        final, endogenous, float(fit.variance), _first_stage_errors(estimation, fit), estimator
    )
    found: dict[str, Verdict] = {f"first_stage_f[{name}]": stage for name, stage in zip(names, stages, strict=True)}
    found |= {f"effective_f[{name}]": test for name, test in zip(names, strength.effective_f, strict=True)}

    biases = (strength.bias / std_errors[endogenous]).tolist()
    for name, test, bias in zip(names, strength.effective_f, biases, strict=True):
        if test.statistic < WEAK_F or abs(bias) > LARGEST_BIAS:
            notes.append(warn(_weak_message(estimation, name, test, bias)))

    weighing = Clustered(estimation.units) if estimation.options.iv == "gmm" else estimator
    verdict = found["overidentification"] = statistics.overidentification(final, weighing, absorbed)
    if isinstance(verdict, Statistic) and verdict.pvalue < TEST_LEVEL:
        message = (
            f"The over-identification test rejects (p = {verdict.pvalue:.2g}): some instruments are correlated with "
            "the error, which biases every coefficient. The usual cause is a missing term, such as a regressor's "
            "spatial lag; or errors that the covariance does not allow for."
        )
        notes.append(warn(message))
    return found


def _weak_message(estimation: GMEstimation, name: str, test: Statistic, bias: float) -> str:
    finding = f"its effective F is {test.statistic:.1f}, with {test.df} excluded instruments"
    if abs(bias) > LARGEST_BIAS:
        finding += f", which biases it by about {abs(bias):.1f} standard errors"
    regression = estimation.regression
    formula = regression.equation.formula
    lags = formula.where(lambda term: term.link)
    cures = []
    if lags and lags == formula.where(lambda term: term.is_endogenous) and estimation.options.iv != "optimal":
        cures.append("iv='optimal'")
    if lags == regression.endogenous and len(regression.design.equations) == 1:
        is_own = estimation.options.covariance.kind in ("bootstrap", "conley")
        cures.append("method='qml' with cov='cluster'" if is_own else "method='qml'")
    cure = f"Use {', or '.join(cures)}." if cures else "Find stronger instruments."
    return f"The instruments of {name} are weak: {finding}. Its interval may mislead. {cure}"


def _first_stage_errors(estimation: GMEstimation, fit: GMFit) -> dict[int, Callable[[Tensor], Tensor]]:
    """For each spatial lag, the product with (C G C⁻¹)′, where C whitens the errors. See `instrument_strength`."""
    regression = estimation.regression
    form = structure_of(regression.design).form
    spatial = form.wide
    lags = stable_coefficients(spatial, fit.coefficients[list(form.spillovers)])
    error = Filter.of(regression.error_operators, len(estimation.y))
    ratio = 0.0 if fit.unit_variance is None else max(float(fit.unit_variance / fit.variance), 0.0)
    whitening = Errors.of_equation(
        error,
        stable_coefficients(error, fit.rho),
        estimation.units if regression.is_random else None,
        ratio,
        weights=estimation.weights,
    )
    used = indices(form.used, lags.device)
    boundary = indices(regression.design.extended.boundary, lags.device)

    def solved(filtered_by: Filter, coefficients: Tensor, columns: Tensor) -> Tensor:
        return filtered_by.solve_transposed(coefficients, columns.T[..., None], tolerance=1e-2)[..., 0].T

    def onto_errors(matrix: Operator, columns: Tensor) -> Tensor:
        wide = columns.new_zeros((spatial.rows, columns.shape[1]))
        wide[used] = whitening.whiten(columns, transpose=True)
        reached = solved(spatial, lags, matrix.apply(wide, transpose=True))
        of_sample = whitening.components.colour(solved(error, whitening.spatial.rho, reached[used]))
        return torch.cat([of_sample, reached[boundary] * (1 + ratio) ** 0.5])

    return {j: partial(onto_errors, matrix) for j, matrix in zip(form.spillovers, spatial.matrices, strict=True)}


def _hausman(estimation: GMEstimation, solved: Solved) -> Verdict:
    """Random against fixed effects, by one bootstrap of both on the spatially filtered data."""
    fit = solved.fit
    units = estimation.units
    chosen = estimation.options.covariance
    y, z = fit.filtered.tensor_split([1], 1)
    demeaned = units.within(z)
    varying = independent(demeaned, z.norm(dim=0))
    means = units.means(z[:, varying])
    tested = independent(means - means.mean(0), means.norm(dim=0))
    if not tested or chosen.draws < 5 * len(tested) or units.count < 3 * len(tested):
        return Unavailable("it needs terms that vary over time and between units, and several units and draws for each")

    within = regress(units.within(y)[:, 0], demeaned[:, varying], solved.within_basis)
    draws = bootstrap(Resampled([within, fit.final], units, chosen.seed), chosen.draws, chosen.executor)
    of_within, of_random = draws.tensor_split([len(varying)], 1)
    fixed = of_within[:, tested]
    difference = fixed - of_random[:, varying][:, tested]
    usable = difference.isfinite().all(1)
    if usable.sum() < len(draws) / 2:
        return Unavailable("most bootstrap samples lack the few units behind some term")
    gap = (within.coefficients - fit.coefficients[varying])[tested]
    of_difference = torch.atleast_2d(difference[usable].T.cov())
    return statistics.contrast(gap, of_difference, torch.atleast_2d(fixed[usable].T.cov()), len(tested))
