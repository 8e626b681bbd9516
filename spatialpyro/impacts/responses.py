"""How the reported outcomes respond to a counterfactual's shocks, at many parameter values."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.interpolation import Interpolated
from spatialpyro.fitted.measurement import Measured
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import in_batches
from spatialpyro.impacts.estimand import Counterfactual, Estimand
from spatialpyro.impacts.multipliers import SpatialMultipliers, averaged, multipliers_of
from spatialpyro.impacts.variances import VarianceMultipliers
from spatialpyro.linalg.multipliers.factorised import COLUMN_SUMS, DIRECT, ROW_SUMS, Multipliers


class Responses:
    """The multipliers of a counterfactual's sources at each parameter value of the ``predictions`` of its form.

    Each row weighs what reaches it: with a measurement by the slope of what is reported in y*, and for
    elasticities by its expectation. ``equations`` has the equation of each reported outcome.
    """

    def __init__(
        self,
        estimand: Estimand,
        counterfactual: Counterfactual,
        predictions: Predictions,
    ) -> None:
        self.counterfactual = counterfactual
        self.form = counterfactual.form
        self.to_logs = estimand.to_logs
        self.predictions = predictions
        measurement = predictions.measurement
        route = multipliers_of if counterfactual.shifted is None else VarianceMultipliers
        self.multipliers = route(counterfactual, predictions)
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
        (_, periods), *others = Multipliers(self.form.wide, shocks, counterfactual.carried_links).spatial.pencils
        return 1 if others else len(periods)

    def _weights(self, draws: np.ndarray) -> np.ndarray:
        """(draws, reported, n): the slope of what is reported in the mean of y*. For a switch it is the secant."""
        predictions = self.predictions
        baseline = self.counterfactual.baseline
        if predictions.measurement is None:
            weights = np.ones((len(draws), self.form.spatial.equations, self.form.spatial.rows))
            expected = predictions.mean(draws, baseline) if None in (self.to_logs or ()) else weights
        elif self.counterfactual.shifted is not None:
            weights = self._variance_secants(draws)
            expected = predictions.measured(draws, baseline).expectation if self.to_logs else weights
        else:
            before = predictions.measured(draws, baseline)
            weights = before.slope if baseline is None else self._secants(before, predictions.measured(draws))
            expected = before.expectation if self.to_logs else weights
        return weights * self._to_logs(expected)

    def _to_logs(self, expected: np.ndarray) -> np.ndarray:
        """What turns a change of these expectations into one of their logs, for elasticities."""
        factors = np.ones_like(expected)
        for r, g in enumerate(self.equations if self.to_logs else ()):
            factor = (self.to_logs or ())[g]
            factors[:, r] = 1 / require_positive(expected[:, r]) if factor is None else factor
        return factors

    @cached_property
    def _as_it_is(self) -> Predictions:
        assert self.counterfactual.to_baseline is not None
        own = self.predictions
        return Predictions(self.counterfactual.to_baseline.form, own.parameters, own.measurement, None, own.effort)

    @cached_property
    def _undoing(self) -> SpatialMultipliers:
        back = self.counterfactual.to_baseline
        assert back is not None
        return multipliers_of(replace(back, form=replace(back.form, relays=())), self._as_it_is)

    def _own_switch(self, draws: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The weights of the ``direct`` multipliers: the secant over a row's own switch, while all others stay."""
        back = self.counterfactual.to_baseline
        assert back is not None
        parameters = self.predictions.parameters[draws]
        off = self._as_it_is.measured(draws)
        if back.partial_effects:
            undone = np.einsum(
                "ds,dsgn->dgn", back.loadings(parameters), self._undoing.sums(draws, slice(None))[:, DIRECT]
            )
            off = replace(off, latent_mean=off.latent_mean + undone)
        moved = np.einsum("ds,dsgn->dgn", self.counterfactual.loadings(parameters), direct)
        return self._secants(off, replace(off, latent_mean=off.latent_mean + moved)) * self._to_logs(off.expectation)

    def _secants(self, before: Measured, after: Measured) -> np.ndarray:
        moved = (after.latent_mean - before.latent_mean)[:, self.equations]
        is_clear = np.abs(moved) > 1e-6 * before.sds[-1][:, self.equations]
        return np.divide(after.expectation - before.expectation, moved, out=before.slope, where=is_clear)

    def _weighted(self, draws: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The multipliers' ``sums`` for what is reported."""
        weighted = sums[:, :, :, self.equations] * weights[:, None, None]
        if self.counterfactual.to_baseline is not None:
            direct = sums[:, DIRECT]
            weighted[:, DIRECT] = direct[:, :, self.equations] * self._own_switch(draws, direct)[:, None]
        return weighted

    def _variance_secants(self, draws: np.ndarray) -> np.ndarray:
        """The same in the variance that the errors give y*."""
        before = self.predictions.measured(draws)
        variances = np.square(before.sds)
        change = self.multipliers.sums(draws, slice(None))[:, ROW_SUMS, 0]
        least = 1e-8 * variances.min(0)
        change = np.where(np.abs(change) > least, change, least)
        factors, _ = before.measurement.tails.mixture()
        after = replace(before, sds=np.sqrt(np.maximum(variances + factors[..., None, None] * change, least)))
        return (after.expectation - before.expectation) / change[:, self.equations]

    def averages(self, groups: Any) -> np.ndarray:
        """(values, 2, sources, reported, groups): the mean diagonal and row sum, by a sparse (n, groups) matrix of
        weights."""
        if not self._is_weighted:
            return self.multipliers.averages(groups)
        spatial = self.form.spatial
        entries = len(self.counterfactual.sources) * len(self.equations) * spatial.rows
        parts = []
        for draws in in_batches(len(self.predictions.parameters), entries, "Effects"):
            sums = self.multipliers.sums(draws, slice(None))[:, : ROW_SUMS + 1]
            parts.append(averaged(self._weighted(draws, sums, self._weights(draws)), groups))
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
            own = sums[:, DIRECT][:, :, self.equations] * weights[:, None]
            sums = self._weighted(draws, sums, weights)
            sums[:, COLUMN_SUMS] = self._emitted(draws, weights) + sums[:, DIRECT] - own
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
