"""How the reported outcomes respond to a counterfactual's shocks, at many parameter values."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.interpolation import Interpolated
from spatialpyro.fitted.measurement import Measurement
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import Effort, in_batches
from spatialpyro.impacts.estimand import Counterfactual, Estimand
from spatialpyro.impacts.multipliers import averaged, multipliers_of
from spatialpyro.linalg.multipliers.factorised import COLUMN_SUMS, DIRECT, ROW_SUMS, Multipliers


class Responses:
    """The multipliers of a counterfactual's sources at each row of ``parameters``.

    Each row weighs what reaches it: with a ``measurement`` by the slope of what is reported in y*, and for
    elasticities by its expectation. ``equations`` has the equation of each reported outcome.
    """

    def __init__(
        self,
        estimand: Estimand,
        counterfactual: Counterfactual,
        parameters: np.ndarray,
        measurement: Measurement | None,
        effort: Effort,
    ) -> None:
        self.counterfactual = counterfactual
        self.form = counterfactual.form
        self.to_logs = estimand.to_logs
        self.predictions = Predictions(self.form, parameters, measurement, estimand.absorbed, effort)
        self.multipliers = multipliers_of(counterfactual, self.predictions)
        self.equations = list(range(self.form.spatial.equations)) if measurement is None else measurement.equations
        self._is_weighted = measurement is not None or self.to_logs is not None

    @property
    def interpolations(self) -> list[Interpolated]:
        """What has been interpolated so far."""
        return self.predictions.interpolations + self.multipliers.interpolations

    @property
    def repeats(self) -> int:
        """How many periods have the same multipliers, if all do; otherwise one."""
        counterfactual = self.counterfactual
        if self._is_weighted or self.form.boundary is not None or any(source.size for source in counterfactual.sources):
            return 1
        shocks = [source.shock for source in counterfactual.sources]
        (_, periods), *others = Multipliers(
            self.form.wide, shocks, list(counterfactual.carried.values())
        ).spatial.pencils
        return 1 if others else len(periods)

    def _weights(self, draws: np.ndarray) -> np.ndarray:
        """(draws, reported, n): the slope of what is reported in the mean of y*. For a switch it is the secant."""
        predictions = self.predictions
        baseline = self.counterfactual.baseline
        if predictions.measurement is None:
            weights = np.ones((len(draws), self.form.spatial.equations, self.form.spatial.rows))
            expected = predictions.mean(draws, baseline) if None in (self.to_logs or ()) else weights
        else:
            before = predictions.measured(draws, baseline)
            weights = before.slope
            expected = before.expectation if baseline is not None or self.to_logs else weights
            if baseline is not None:
                after = predictions.measured(draws)
                moved = (after.latent_mean - before.latent_mean)[:, self.equations]
                is_clear = np.abs(moved) > 1e-6 * before.sds[-1][:, self.equations]
                np.divide(after.expectation - expected, moved, out=weights, where=is_clear)
        for r, g in enumerate(self.equations if self.to_logs else ()):
            factor = (self.to_logs or ())[g]
            weights[:, r] *= 1 / require_positive(expected[:, r]) if factor is None else factor
        return weights

    def averages(self, groups: Any) -> np.ndarray:
        """(values, 2, sources, reported, groups): the mean diagonal and row sum, by a sparse (n, groups) matrix of
        weights."""
        if not self._is_weighted:
            return self.multipliers.averages(groups)
        spatial = self.form.spatial
        entries = len(self.counterfactual.sources) * len(self.equations) * spatial.rows
        parts = []
        for draws in in_batches(len(self.predictions.parameters), entries, "Effects"):
            sums = self.multipliers.sums(draws, slice(None))[:, : ROW_SUMS + 1, :, self.equations]
            parts.append(averaged(sums * self._weights(draws)[:, None, None], groups))
        return np.concatenate(parts)

    def _emitted(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted column sums, for one reported outcome of each equation at a time."""
        equations = np.array(self.equations)
        ranks = np.arange(len(equations)) - np.searchsorted(equations, equations)
        emitted = np.empty((len(draws), len(self.counterfactual.sources), *weights.shape[1:]))
        for rank in range(ranks.max() + 1):
            chosen = np.flatnonzero(ranks == rank)
            wide = np.zeros((len(draws), self.form.wide.equations, self.form.wide.rows))
            wide[:, equations[chosen, None], self.form.used] = weights[:, chosen]
            emitted[:, :, chosen] = self.multipliers.column_sums(draws, wide)[:, :, equations[chosen]]
        return emitted

    def by_row(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        """(draws, 3, sources, reported, rows): direct, received and emitted effects."""
        sums = self.multipliers.sums(draws, rows)
        if self._is_weighted:
            weights = self._weights(draws)
            sums = sums[:, :, :, self.equations] * weights[:, None, None]
            sums[:, COLUMN_SUMS] = self._emitted(draws, weights)
        sums[:, ROW_SUMS] -= sums[:, DIRECT]
        sums[:, COLUMN_SUMS] -= sums[:, DIRECT]
        return sums


def require_positive(means: np.ndarray) -> np.ndarray:
    """The predicted outcomes by which elasticities divide. The last axis runs over the rows."""
    if (means <= 0).any():
        raise UnavailableError(
            f"An elasticity needs a positive outcome, but {(means <= 0).sum(-1).max():,} rows are predicted at zero or "
            "below. Leave out elasticities=True, or write the outcome as log(...)."
        )
    return means
