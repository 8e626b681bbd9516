"""A system's predictions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.fitted.measurement import Measured, Measurement
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.uncertainty import Estimates
from spatialpyro.formulas.observations import Observations
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.options import check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.innovations import Errors
from spatialpyro.prediction.limited import Limited
from spatialpyro.prediction.models import SystemPredictor
from spatialpyro.prediction.target import Target
from spatialpyro.results.posterior.fields import COVARIANCES, Scale, SystemFields, check_scale
from spatialpyro.tables.panel import Panel


@checked
class SystemPredictions(SystemFields):
    """A part of `SystemResults`."""

    def _system_target(self, panel: Panel | None, weights: WeightsArgument, given: Given) -> Target:
        target = self._target(self._structure.index, panel, weights, given)
        return Target(self._with_latent_boundary(target.design)) if target.extended.has_boundary else target

    def _predictor(self, target: Target, given: Given) -> SystemPredictor:
        """At the posterior means. Student errors are taken as normal with their variance."""
        of_errors, *of_units = (self._flat(name).mean(0) for name in COVARIANCES if name in self._draws)
        if (df := self._df(None)) is not None:
            of_errors = of_errors * np.median(df) / (np.median(df) - 2)
        matrices = self._specification.errors
        erring = [g for g, name in enumerate(self._structure.outcomes) if name in matrices]
        names = [matrices[self._structure.outcomes[g]] for g in erring]
        errors = Errors(of_errors, of_units[0] if of_units else None, names, equations=erring)
        limited = Limited.of(target.design, {g: edges.mean(0) for g, edges in self._edges(None).items()})
        return SystemPredictor(self.params.to_numpy(), self.cov.to_numpy(), errors, limited, target, given)

    def _approximated(self, predictor: SystemPredictor, scale: Scale) -> Measured:
        """The outcomes under the predictor's normal approximation, as one draw."""
        latent = predictor.distribution()
        measurement = self._measurement(scale, None, _cells_of(predictor.target))
        if measurement is None:
            unbounded = np.full((latent.mean.shape[1], 1), np.inf)
            measurement = Measurement(self._reported("latent"), -unbounded, unbounded, np.zeros(1))
        edges = {g: own.mean(0, keepdims=True) for g, own in measurement.edges.items()}
        return Measured(
            replace(measurement, edges=edges), latent.mean.T[None], np.sqrt(latent.variance).T[None, None], np.ones(1)
        )

    def _notes(self, predictor: SystemPredictor) -> tuple[str, ...]:
        return predictor.notes + ("The Student errors are taken as normal ones of the same variance.",) * (
            self._df(2) is not None
        )

    def _over_draws(self, form: ReducedForm, cells: Observations, scale: Scale, draws: int) -> np.ndarray:
        """(n, reported): the posterior mean of a reduced form's expectation."""
        points = self._flat("coef", draws)
        predictions = Predictions(form, points, self._measurement(scale, draws, cells))
        total = np.zeros((len(self._reported(scale)), form.spatial.rows))
        for batch in in_batches(len(points), total.size, "Predictions"):
            means = (
                predictions.mean(batch) if predictions.measurement is None else predictions.measured(batch).expectation
            )
            total += means.sum(0)
        return total.T / len(points)

    def _predictions(self, values: np.ndarray, scale: Scale, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, pd.Index([one.name for one in self._reported(scale)], name="equation"))

    def predict(
        self,
        scale: Scale = "observed",
        draws: int = 200,
        *,
        panel: Panel | None = None,
        given: Given = "regressors",
        weights: WeightsArgument = None,
    ) -> pd.DataFrame:
        """Each outcome's expectation in every row that has the regressors, over so many ``draws``.

        On the observed scale a binary outcome's column is a probability, and an ordered one has a column for each
        class. The other options are those of `RegressionResults.predict`. Forecasts, and predictions given the
        outcomes, use a normal approximation in the place of the draws, which ``attrs["notes"]`` describes.
        """
        check_scale(scale)
        structure = self._structure
        if panel is None and weights is None and given == "regressors":
            return self._predictions(
                self._over_draws(structure.form, self._observed.cells, scale, draws), scale, structure.index
            )
        target = self._system_target(panel, weights, given)
        if given == "regressors" and not target.depth:
            return self._predictions(
                self._over_draws(target.form(), _cells_of(target), scale, draws), scale, target.design.index
            )
        predictor = self._predictor(target, given)
        table = self._predictions(self._approximated(predictor, scale).expectation[0].T, scale, target.design.index)
        table.attrs["notes"] = self._notes(predictor)
        return table

    def predict_interval(
        self,
        scale: Scale = "observed",
        draws: int = 200,
        *,
        panel: Panel | None = None,
        given: Given = "regressors",
        weights: WeightsArgument = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """For each column of `predict`: it as ``prediction``, with the ``se``, ``lower`` and ``upper`` of the outcome
        itself.

        They include both error components, and the posterior's spread by a normal approximation. The outcome of a class
        is zero or one.
        """
        check_scale(scale)
        check_level(level)
        target = self._system_target(panel, weights, given)
        predictor = self._predictor(target, given)
        outcomes = self._approximated(predictor, scale)
        is_direct = given == "regressors" and not target.depth
        means = (
            self._over_draws(target.form(), _cells_of(target), scale, draws).T if is_direct else outcomes.expectation[0]
        )
        latent = Estimates.normal(outcomes.latent_mean[0], outcomes.sds[0, 0], level)
        measurement = outcomes.measurement
        tables = {}
        for (name, g, code), mean, spread in zip(measurement.reported, means, outcomes.spread[0], strict=True):
            if code is None:
                bounds = np.clip([latent.lower[g], latent.upper[g]], measurement.low[g], measurement.high[g])
            else:
                bounds = np.array([mean > (1 + level) / 2, mean >= (1 - level) / 2], dtype=float)
            tables[name] = Estimates(mean, spread, *bounds).table(target.design.index, estimate="prediction")
        table = pd.concat(tables, axis=1, names=["equation", None])
        table.attrs["notes"] = self._notes(predictor)
        return table


def _cells_of(target: Target) -> Observations:
    return target.design.observations.take(target.extended.used)
