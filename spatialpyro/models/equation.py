"""What the single-equation models share: putting the labels back on their estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import ConvergenceWarning, IdentificationError, OptionError, Unavailable, some, warn
from spatialpyro.fitted.fixed_effects import absorbing, labelled_effects
from spatialpyro.fitted.structure import structure_of
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping
from spatialpyro.formulas.design.row_weights import RowWeights
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.statistics import Verdict
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.eigen import is_admissible
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.common import common_fields, sample_facts, sorted_tests
from spatialpyro.models.warnings import unknown_outcome_notes
from spatialpyro.options import as_list
from spatialpyro.results.clusters import Clusters
from spatialpyro.results.likelihood import Likelihoods
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.errors.model import Errors


def error_matrices(error: str | Sequence[str] | None) -> list[str]:
    """The distinct names in a model's ``error``."""
    names = as_list(error)
    if len(set(names)) < len(names):
        raise OptionError(f"error names a matrix twice: {some(names)}.")
    return names


@dataclass(frozen=True, kw_only=True)
class EquationFit:
    """What an estimator hands over. ``estimate`` is (δ, ρ), with δ in the order of the design's columns."""

    title: str
    estimate: Tensor
    covariance: Tensor
    variances: Mapping[str, float]
    facts: Mapping[str, str]
    notes: Sequence[str]
    tests: Mapping[str, Verdict]
    likelihoods: Likelihoods | Unavailable
    instruments: tuple[str, ...] = ()
    dropped_instruments: tuple[str, ...] = ()
    follow_ups: tuple[str, ...] = ()  # see results/follow_ups.py
    linearised: Linearised | None = None  # on the host, for δ
    clusters: Clusters | None = None
    row_weights: RowWeights | None = None
    second_maximum: str = ""  # a sentence on one that the data do not rule out


def dependence_follow_up(design: Design, has_period_effects: bool) -> tuple[str, ...]:
    """The test of dependence between units that suits a fit."""
    if design.nobs == design.units.count:
        return ()
    return ("signed dependence" if has_period_effects else "dependence",)


def equation_results(
    design: Design,
    errors: Sequence[str],
    groupings: Sequence[Grouping],
    fit: EquationFit,
    absorber: AbsorbedEffects | None = None,
) -> RegressionResults:
    """The results of a model with these spatial ``errors``, whose fixed effects are ``groupings``.

    Their ``absorber`` is made anew unless it is given.
    """
    equation = design.equation
    params = pd.Series(host(fit.estimate), [*equation.names, *(f"rho[{name}]" for name in errors)], name="estimate")
    covariance = host(fit.covariance + fit.covariance.T) / 2
    _require_variances(covariance, params.index)
    coefficients = params.iloc[: len(equation.columns)]
    rho = params.iloc[len(equation.columns) :]

    notes = [*design.notes, *unknown_outcome_notes(design), *fit.notes]
    structure = structure_of(design)
    lags = coefficients.iloc[list(structure.form.spillovers)]
    if structure.obstacle is None and not is_admissible(lags.to_numpy(), structure.form.wide.matrices):
        notes.append(warn(f"{_outside(lags)} There are no impacts or predictions.", ConvergenceWarning))
        structure = replace(structure, obstacle=Unavailable(notes[-1]))
    operators = {name: design.extended.operator(name) for name in errors}
    error_is_admissible = is_admissible(rho.to_numpy(), list(operators.values()))
    if not error_is_admissible:
        notes.append(warn(_outside(rho), ConvergenceWarning))

    y = host(equation.y)
    absorber = absorbing(groupings, design.nobs) if absorber is None else absorber
    weights = None if fit.row_weights is None else tensor(fit.row_weights.relative)
    weighted = absorber.under(Errors.of_rows(design.nobs, weights))
    estimator = weighted
    if groupings and error_is_admissible and (errors or "unit" in fit.variances):
        error = Filter.of(list(operators.values()), len(design.extended.rows)).among(design.extended.used)
        units = design.units if "unit" in fit.variances else None
        ratio = (
            fit.variances.get("unit", 0.0) / fit.variances["error"] * (fit.row_weights.scale if fit.row_weights else 1)
        )
        estimator = absorber.under(Errors.of_equation(error, tensor(rho.to_numpy()), units, ratio, weights=weights))
    unexplained = y - host(equation.x) @ coefficients.to_numpy()
    effects = labelled_effects(groupings, estimator.refit(unexplained[:, None]))
    residuals = unexplained - sum(effect.by_row for effect in effects)
    roots = np.ones(design.nobs) if weights is None else host(weights) ** 0.5
    centred = roots * (y - np.average(y, weights=roots**2))
    if groupings:
        centred = host(weighted.residualise(tensor(roots * y)[:, None]))[:, 0]

    tests, reasons = sorted_tests(fit.tests)
    likelihoods = fit.likelihoods
    return RegressionResults(
        **common_fields(design),
        title=fit.title,
        params=params,
        variances=pd.Series(fit.variances, name="variance"),
        facts={"Outcome": equation.outcome, **sample_facts(design), **fit.facts},
        notes=(*notes, *reasons),
        resids=pd.Series(residuals, design.index, name="residual"),
        instruments=fit.instruments,
        dropped_instruments=fit.dropped_instruments,
        _covariance=covariance,
        _loglik=likelihoods if isinstance(likelihoods, Unavailable) else likelihoods.reported.value,
        _likelihoods=None if isinstance(likelihoods, Unavailable) else likelihoods,
        _tests=tests,
        _y=y,
        _unit_codes=host(design.units.codes),
        _structure=structure,
        _errors=operators,
        _error_is_admissible=error_is_admissible,
        _effects=effects,
        _follow_ups=fit.follow_ups,
        _rsquared=float(1 - np.square(roots * residuals).sum() / (centred @ centred)),
        _clusters=fit.clusters,
        _row_weights=fit.row_weights,
    )


def _outside(coefficients: pd.Series) -> str:
    return (
        f"The estimate of {some(coefficients.index)} is outside the admissible region, where spillovers do not die out."
    )


def _require_variances(covariance: np.ndarray, names: pd.Index) -> None:
    unusable = ~(covariance.diagonal() > 0) | ~np.isfinite(covariance).all(0)
    if unusable.any():
        raise IdentificationError(
            f"The estimated variance of {some(names[unusable])} is negative, zero or undefined. The fit may "
            "be exact or the term unidentified; with cov='conley', change the cutoff or use cov='cluster'."
        )
