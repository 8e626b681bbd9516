"""A system's predictions and replicated outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.effects.predictions import Predictions
from spatialpyro.effects.reduced_form import ReducedForm
from spatialpyro.effects.routes import in_batches
from spatialpyro.effects.uncertainty import Estimates
from spatialpyro.formulas.neighbours import WeightsArgument
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.innovations import Errors
from spatialpyro.prediction.models import SystemPredictor
from spatialpyro.prediction.target import Target
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.fields import COVARIANCES, Scale, SystemFields, check_scale
from spatialpyro.tables.panel import Panel


@checked
class SystemPredictions(SystemFields):
    """A part of `SystemResults`."""

    def _system_target(self, panel: Panel | None, weights: WeightsArgument, given: Given) -> Target:
        target = self._target(self._structure.index, panel, weights, given)
        return Target(self._with_latent_lenders(target.design)) if target.reach.has_lenders else target

    def _predictor(self, target: Target, given: Given) -> SystemPredictor:
        errors = Errors(*(self._flat(name).mean(0) for name in COVARIANCES if name in self._draws))
        limits = np.array([self._observed.low, self._observed.high])
        return SystemPredictor(self.params.to_numpy(), self.cov.to_numpy(), errors, limits, target, given)

    def _over_draws(self, form: ReducedForm, scale: Scale, draws: int) -> np.ndarray:
        """(n, G): the posterior mean of a reduced form's expectation."""
        points = self._flat("coef", draws)
        predictions = Predictions(form, points, self._censoring(scale, draws))
        total = np.zeros((form.spatial.equations, form.spatial.rows))
        for batch in in_batches(len(points), total.size, "Predictions"):
            means = predictions.mean(batch) if predictions.censoring is None else predictions.clipped(batch).expectation
            total += means.sum(0)
        return total.T / len(points)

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

        The other options are those of `RegressionResults.predict`. Forecasts, and predictions given the outcomes, use a
        normal approximation in the place of the draws, which ``attrs["notes"]`` describes.
        """
        check_scale(scale)
        if panel is None and weights is None and given == "regressors":
            return self._frame(self._over_draws(self._structure.form, scale, draws))
        target = self._system_target(panel, weights, given)
        if given == "regressors" and not target.depth:
            return self._frame(self._over_draws(target.form(), scale, draws), target.design.index)
        predictor = self._predictor(target, given)
        table = self._frame(predictor.distribution(scale == "observed").expectation, target.design.index)
        table.attrs["notes"] = predictor.notes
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
        """For each outcome, `predict` as ``prediction``, with the ``se``, ``lower`` and ``upper`` of the outcome
        itself.

        They include both error components, and the posterior's spread by a normal approximation.
        """
        check_scale(scale)
        check_level(level)
        target = self._system_target(panel, weights, given)
        predictor = self._predictor(target, given)
        outcomes = predictor.distribution(scale == "observed")
        is_direct = given == "regressors" and not target.depth
        means = self._over_draws(target.form(), scale, draws) if is_direct else outcomes.expectation
        latent = Estimates.normal(outcomes.mean, outcomes.sd, level)
        found = Estimates(means, outcomes.spread, *np.clip([latent.lower, latent.upper], outcomes.low, outcomes.high))
        tables = {
            outcome: Estimates(*(values[:, g] for values in found)).table(target.design.index, estimate="prediction")
            for g, outcome in enumerate(self._structure.outcomes)
        }
        table = pd.concat(tables, axis=1, names=["equation", None])
        table.attrs["notes"] = predictor.notes
        return table

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation)."""
        import xarray

        check_scale(scale)
        observed = self._observed
        seed = resolve_seed(seed)
        roots = {name: np.linalg.cholesky(self._flat(name, draws)) for name in COVARIANCES if name in self._draws}

        def errors_of(draw: int) -> np.ndarray:
            rng = generator(seed, draw)
            errors = rng.standard_normal(observed.y.shape) @ roots["error_cov"][draw].T
            if "unit_cov" in roots:
                effects = rng.standard_normal((len(observed.unit_ids), observed.y.shape[1])) @ roots["unit_cov"][draw].T
                errors += effects[observed.unit_codes]
            return errors.T

        predictions = Predictions(self._structure.form, self._flat("coef", draws))
        replicas: list[np.ndarray] = []
        for batch in in_batches(len(predictions.parameters), observed.y.size, "Replicating"):
            latent = predictions.mean(batch, errors=np.stack([errors_of(draw) for draw in batch.tolist()])).swapaxes(
                1, 2
            )
            replicas.extend(latent if scale == "latent" else latent.clip(observed.low, observed.high))
        axes = {"draw": range(len(replicas)), "observation": flat_names(self._structure.index)}
        return xarray.DataArray(np.stack(replicas), {**axes, "equation": list(self._structure.outcomes)}, name="y")
