"""How the reduced form responds to an experiment's shocks, at many parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spatialpyro.effects.censoring import Censoring, Clipped
from spatialpyro.effects.emulation import Emulated
from spatialpyro.effects.question import Experiment, Question
from spatialpyro.effects.reduced_form import ReducedForm
from spatialpyro.errors import UnavailableError
from spatialpyro.linalg.multipliers import COLUMN_SUMS, DIRECT, ROW_SUMS, Multipliers
from spatialpyro.linalg.tensors import host, tensor


class ProbingError(NamedTuple):
    """The probes' relative error in a mean diagonal, and in one row's."""

    of_averages: float
    of_one_row: float


class Predictions:
    """The mean and the spread of y* given the regressors, at each row of ``parameters``, as (G, n) arrays."""

    def __init__(
        self,
        form: ReducedForm,
        parameters: np.ndarray,
        censoring: Censoring | None = None,
        absorbed: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.form = form
        self.parameters = parameters
        self.censoring = censoring
        self.absorbed = absorbed
        self.emulations: list[Emulated] = []

    def mean(self, point: np.ndarray, form: ReducedForm | None = None) -> np.ndarray:
        """At any parameters; by another ``form``, if one is given."""
        effects = 0.0 if self.absorbed is None else tensor(self.absorbed(point))[:, None]
        return host((form or self.form).solve(tensor(point), effects)).T

    @cached_property
    def _variances(self) -> Emulated:
        form = self.form
        points = self.parameters[:, list(form.spillovers)]
        multipliers = Multipliers(form.wide, [])

        def variances(point: np.ndarray) -> np.ndarray:
            found = multipliers.variances(point)[..., form.used]
            multipliers.release()
            return found

        self.emulations.append(Emulated(variances, points, (1, 2, 3)))
        return self.emulations[-1]

    def clipped(self, draw: int, form: ReducedForm | None = None) -> Clipped:
        """The censored outcomes at one row of the parameters."""
        assert self.censoring is not None
        sd = np.sqrt(np.einsum("gabn,ab->gn", self._variances[draw], self.censoring.covariances[draw]))
        return Clipped(
            self.mean(self.parameters[draw], form), sd, self.censoring.low[:, None], self.censoring.high[:, None]
        )


class Responses:
    """The multipliers of an experiment's sources at each row of ``parameters``.

    A shock spreads through the lenders too, and is reported for the sample's rows. Each of those weighs what reaches
    it: with ``censoring`` by the probability that y* lies within its limits, and for elasticities by its expectation.
    """

    def __init__(
        self, question: Question, experiment: Experiment, parameters: np.ndarray, censoring: Censoring | None
    ) -> None:
        self.experiment = experiment
        self.form = experiment.form
        self.to_logs = question.to_logs
        self.predictions = Predictions(self.form, parameters, censoring, question.absorbed)
        shocks = [source.shock for source in experiment.sources]
        self.multipliers = Multipliers(self.form.wide, shocks, list(experiment.carried.values()))
        self._spillovers = experiment.spillovers
        self._needs_predictions = any(source.size and source.size.lag for source in experiment.sources)
        self.points = parameters if self._needs_predictions else parameters[:, self._spillovers]
        self.emulations = self.predictions.emulations

    def _emulated(self, function: Callable[[np.ndarray], np.ndarray], axes: tuple[int, ...]) -> Emulated:
        self.emulations.append(Emulated(function, self.points, axes))
        return self.emulations[-1]

    def _in_sample(self, values: np.ndarray) -> np.ndarray:
        return values if self.form.lenders is None else values[..., self.form.used]

    def _coefficients(self, point: np.ndarray) -> np.ndarray:
        return point[self._spillovers] if self._needs_predictions else point

    def _sizes(self, point: np.ndarray) -> list[np.ndarray | None]:
        outcomes = np.zeros((self.form.wide.equations, self.form.wide.rows))
        if self._needs_predictions:
            if self.form.lenders is not None:
                outcomes += host(self.form.lenders.y).T
            outcomes[:, self.form.used] = self.predictions.mean(point, self.experiment.baseline)
        sizes: list[np.ndarray | None] = []
        for _, size in self.experiment.sources:
            if size is None:
                sizes.append(None)
            elif size.lag is None or size.lag.operator is None:
                sizes.append(size.values)
            else:
                sizes.append(size.values * size.lag.operator.apply_host(outcomes[size.lag.source]))
        return sizes

    def _sums(self, point: np.ndarray, resign: int = 0) -> np.ndarray:
        return self._in_sample(self.multipliers(self._coefficients(point), resign, self._sizes(point)))

    @cached_property
    def _by_row(self) -> Emulated:
        return self._emulated(self._sums, (0, 3))

    @property
    def _is_weighted(self) -> bool:
        return self.predictions.censoring is not None or self.to_logs is not None

    def _weights(self, draw: int) -> np.ndarray:
        """(G, n): the slope of what is reported in the mean of y*. For a switch it is the secant."""
        predictions = self.predictions
        baseline = self.experiment.baseline
        weights = np.ones((self.form.spatial.equations, self.form.spatial.rows))
        if predictions.censoring is not None:
            before = predictions.clipped(draw, baseline)
            weights = before.uncensored.copy()
            if baseline is not None:
                after = predictions.clipped(draw)
                moved = after.mean - before.mean
                np.divide(
                    after.expectation - before.expectation, moved, out=weights, where=np.abs(moved) > 1e-6 * before.sd
                )
        for g, factor in enumerate(self.to_logs or ()):
            if factor is not None:
                weights[g] *= factor
            elif predictions.censoring is not None:
                weights[g] /= require_positive(before.expectation[g])
            else:
                weights[g] /= require_positive(predictions.mean(predictions.parameters[draw], baseline)[g])
        return weights

    def averages(self, groups: Any) -> np.ndarray:
        """(values, 2, sources, G, groups): the mean diagonal and row sum, by a sparse (n, groups) matrix of weights."""

        def averaged(sums: np.ndarray) -> np.ndarray:
            return (sums.reshape(-1, sums.shape[-1]) @ groups).reshape(*sums.shape[:-1], -1)

        kinds = [DIRECT, ROW_SUMS]
        if self._is_weighted:
            found = np.stack(
                [averaged(self._by_row[draw][kinds] * self._weights(draw)) for draw in range(len(self.points))]
            )
        else:
            found = self._emulated(lambda point: averaged(self._sums(point)[kinds]), (0,)).stacked()
        self.multipliers.release()
        return found

    def by_row(self) -> Iterator[np.ndarray]:
        """For each parameter value, (3, sources, G, n): direct, received and emitted effects."""
        for draw, point in enumerate(self.points):
            sums = self._by_row[draw].copy()
            if self._is_weighted:
                weights = self._weights(draw)
                sums[[DIRECT, ROW_SUMS]] *= weights
                wide = np.zeros((len(weights), self.form.wide.rows))
                wide[:, self.form.used] = weights
                emitted = self.multipliers.column_sums(self._coefficients(point), wide, self._sizes(point))
                sums[COLUMN_SUMS] = self._in_sample(emitted)
            sums[[ROW_SUMS, COLUMN_SUMS]] -= sums[DIRECT]
            yield sums
        self.multipliers.release()

    def probing_error(self) -> ProbingError:
        """Measured from two sets of signs."""
        first, second = (self._sums(self.points.mean(0), resign)[DIRECT] for resign in (0, 1))
        self.multipliers.release()
        scale = np.maximum(np.abs(first).mean(-1).max(-1), 1e-300)[:, None]
        by_row = (np.sqrt(np.square(first - second).mean(-1) / 2) / scale).max()
        overall = (np.abs((first - second).mean(-1)) / scale).max()
        return ProbingError(float(max(overall, by_row / np.sqrt(first.shape[-1]))), float(by_row))


def require_positive(means: np.ndarray) -> np.ndarray:
    """The predicted outcomes by which elasticities divide."""
    if (means <= 0).any():
        raise UnavailableError(
            f"An elasticity needs a positive outcome, but {(means <= 0).sum():,} rows are predicted at zero or below. "
            "Leave out elasticities=True, or write the outcome as log(...)."
        )
    return means
