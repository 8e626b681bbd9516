"""A system's predictions."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.fitted.measurement import NORMAL_BEHIND_RELAYS, Measured, Measurement
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.structure import held_record_notes, row_errors_of
from spatialpyro.fitted.uncertainty import Estimates
from spatialpyro.formulas.observations import Observations
from spatialpyro.prediction.conditional import Conditional, Given, steps_along
from spatialpyro.prediction.innovations import ErrorParameters, Parameters
from spatialpyro.prediction.limited import Limited
from spatialpyro.prediction.target import Target
from spatialpyro.results.posterior.draws import Scale, SystemPosterior
from spatialpyro.structure.errors.by_row import RowErrors
from spatialpyro.structure.families.base import Bounds


class Coefficients(NamedTuple):
    """Their posterior ``mean`` and ``covariance``."""

    mean: np.ndarray
    covariance: np.ndarray


def posterior_mean(
    posterior: SystemPosterior, form: ReducedForm, observed: Observations, scale: Scale, draws: int
) -> np.ndarray:
    """(reported, n): the mean of a reduced form's expectation over so many draws."""
    points = posterior.flat("coef", draws)
    predictions = Predictions(form, points, posterior.measurement(scale, draws, observed))
    count = form.spatial.equations if predictions.measurement is None else len(predictions.measurement.reported)
    total = np.zeros((count, form.spatial.rows))
    for batch in in_batches(len(points), total.size, "Predictions"):
        means = predictions.mean(batch) if predictions.measurement is None else predictions.measured(batch).expectation
        total += means.sum(0)
    return total / len(points)


def labelled_means(posterior: SystemPosterior, means: np.ndarray, scale: Scale, index: pd.Index) -> pd.DataFrame:
    """What `SystemResults.predict` returns."""
    names = [one.name for one in Measurement(posterior.families(scale), posterior.covariances).reported]
    table = pd.DataFrame(means.T, index, pd.Index(names, name="equation"))
    families = list(posterior.families(scale).values())
    notes = held_record_notes(posterior.specification)
    if any(np.any(families[relay.link.equation].is_limited) for relay in posterior.structure.form.relays):
        notes += (NORMAL_BEHIND_RELAYS,)
    table.attrs |= {"notes": notes} if notes else {}
    return table


class SystemPredictor:
    """For a target. What the draws cannot give directly comes from the ``coefficients``' mean and covariance."""

    def __init__(
        self,
        posterior: SystemPosterior,
        coefficients: Coefficients,
        target: Target,
        given: Given,
        scale: Scale,
        draws: int,
    ) -> None:
        self.coefficients = coefficients
        self.posterior = posterior
        self.target = Target(posterior.with_latent_boundary(target.design)) if target.extended.has_boundary else target
        self.given = given
        self.scale = scale
        self.draws = draws
        self.is_direct = given == "regressors" and not self.target.depth and not posterior.specification.first_rows
        self._observed = self.target.design.observations.take(self.target.extended.used)

    def _parameters(self, point: np.ndarray) -> Parameters:
        return Parameters(point[: len(self.posterior.specification.columns)], self.posterior.structure.form.rho(point))

    def _row_errors(self) -> RowErrors | None:
        model = row_errors_of(self.target.design)
        positions = self.posterior.structure.form.row_error_positions
        return model.at(self.coefficients.mean[positions]) if model else None

    @cached_property
    def _conditional(self) -> Conditional:
        posterior = self.posterior
        of_errors, *of_units = posterior.covariances.mean(0)
        matrices = posterior.specification.errors
        outcomes = posterior.structure.outcomes
        errors = ErrorParameters(
            covariance=of_errors * posterior.tails.variance,
            unit_covariance=of_units[0] if of_units else None,
            matrices=[(g, matrices[name]) for g, name in enumerate(outcomes) if name in matrices],
            by_row=self._row_errors(),
        )
        observed = self.target.design.observations
        families = [family.at_mean() for family in posterior.families("observed", observed).values()]
        centre = self._parameters(self.coefficients.mean)
        return Conditional(self.target, errors, centre, self.given, Limited.of(families, observed))

    @cached_property
    def _approximated(self) -> Measured:
        """The outcomes under the normal approximation, as one draw."""
        mean, covariance = self.coefficients
        latent = self._conditional.distribution(map(self._parameters, mean + steps_along(covariance)))
        families = self.posterior.families(self.scale, self._observed)
        measurement = Measurement({name: family.at_mean() for name, family in families.items()}, np.zeros(1))
        return Measured(measurement, latent.mean.T[None], np.sqrt(latent.variance).T[None, None], np.ones(1))

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        notes = ["The posterior enters by its mean and covariance."]
        if self._conditional.is_approximate:
            notes.append(
                "Outcomes that are not observed exactly enter by expectation propagation, a normal approximation."
            )
        notes += self.posterior.tails.notes("The Student errors are taken as normal ones of the same variance.")
        table.attrs["notes"] = (*table.attrs.get("notes", ()), *notes)
        return table

    def _means(self) -> np.ndarray:
        if self.is_direct:
            return posterior_mean(self.posterior, self.target.form(), self._observed, self.scale, self.draws)
        return self._approximated.expectation[0]

    def means(self) -> pd.DataFrame:
        """See `SystemResults.predict`."""
        table = labelled_means(self.posterior, self._means(), self.scale, self.target.design.index)
        return table if self.is_direct else self._noted(table)

    def intervals(self, level: float) -> pd.DataFrame:
        """See `SystemResults.predict_interval`."""
        outcomes = self._approximated
        latent = Estimates.normal(outcomes.latent_mean[0], outcomes.sds[0, 0], level)
        families = list(outcomes.measurement.families.values())
        tables = {}
        for (name, g, _), mean, sd in zip(outcomes.measurement.reported, self._means(), outcomes.sd[0], strict=True):
            bounds = families[g].interval(Bounds(latent.lower[g], latent.upper[g]), mean, level)
            tables[name] = Estimates(mean, sd, *bounds).table(self.target.design.index, estimate="prediction")
        return self._noted(pd.concat(tables, axis=1, names=["equation", None]))
