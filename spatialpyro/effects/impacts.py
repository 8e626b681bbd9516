"""Direct, indirect and total effects of regressors, for every model with one coefficient per term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.effects.censoring import Censoring
from spatialpyro.effects.groups import RowGroups
from spatialpyro.effects.horizons import long_run_denominators, stability_notes
from spatialpyro.effects.question import Experiment, Label, Per, Question, regressor_question
from spatialpyro.effects.responses import Responses
from spatialpyro.effects.structure import Structure
from spatialpyro.effects.uncertainty import DeltaMethod, Estimates, Posterior
from spatialpyro.linalg.multipliers import DIRECT, ROW_SUMS
from spatialpyro.linalg.propagation import LONG_RUN
from spatialpyro.options import check_level
from spatialpyro.report.labels import crossed, label_index, labelled
from spatialpyro.report.summary import Summary

_KINDS = ["direct", "received", "emitted", "total"]
_QUANTILES = {"min": 0.0, "p25": 0.25, "p50": 0.5, "p75": 0.75, "max": 1.0}
_STATISTICS = [*_QUANTILES, "mean"]


class AverageImpacts(ABC):
    """A ``table`` of direct, indirect and total effects, each with ``_se``, ``_lower`` and ``_upper`` columns."""

    table: pd.DataFrame

    @abstractmethod
    def summary(self) -> Summary:
        """The averages with their intervals, for printing or export."""

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = {"": "estimate", "_se": "se", "_lower": "lower", "_upper": "upper"}
        return {
            kind.capitalize(): pd.DataFrame({name: self.table[kind + suffix] for suffix, name in names.items()})
            for kind in ("direct", "indirect", "total")
        }

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def average_table(found: Mapping[str, Estimates], index: pd.Index) -> pd.DataFrame:
    """The ``table`` of `AverageImpacts`, from the direct, indirect and total effects."""
    columns = {kind: estimates.estimate for kind, estimates in found.items()}
    for kind, estimates in found.items():
        columns |= {f"{kind}_se": estimates.se, f"{kind}_lower": estimates.lower, f"{kind}_upper": estimates.upper}
    return pd.DataFrame(columns, index)


class _Route(NamedTuple):
    """A row of the table in one equation."""

    equation: int
    label: Label


class _OverRows(NamedTuple):
    """The statistics over observations, (points, G, routes or regressors, kinds, statistics); and the estimate of
    each observation's own effects, (G, regressors, kinds, n)."""

    by_route: np.ndarray
    by_regressor: np.ndarray
    each_row: np.ndarray


class Impacts(AverageImpacts):
    """The effects S = L⁻¹ Σ_m β_m W_m of a regressor, which enters itself (W_m = I) and through its spatial lags.

    S_ij is the effect on observation i of a change at observation j (LeSage and Pace 2009; Baltagi, Egger and Kesina
    2017, eqs. 20 to 23). Get this object from a fit's ``impacts()`` or ``marginal_effects()``.

    Attributes:
        table: The averages, by regressor or, for several equations, by (outcome, regressor). ``direct`` is the mean
            diagonal of S, ``total`` the mean row sum, and ``indirect`` their difference. Each has ``_se``, ``_lower``
            and ``_upper`` columns.
        by_equation: The same, split by the equation through which the regressor enters.
    """

    def __init__(
        self,
        structure: Structure,
        uncertainty: Posterior | DeltaMethod,
        per: Per = "unit",
        level: float = 0.95,
        censoring: Censoring | None = None,
        *,
        question: Question | None = None,
        groups: RowGroups | None = None,
    ) -> None:
        check_level(level)
        question = question or regressor_question(structure, per)
        self._structure = structure
        self._question = question
        self._uncertainty = uncertainty
        self._level = level
        self._is_observed = censoring is not None
        experiments = [experiment for experiment in question.experiments if experiment.pushes]
        self._responses = [Responses(question, experiment, uncertainty.points, censoring) for experiment in experiments]
        self._stability = stability_notes(experiments, uncertainty, level)
        is_delta = isinstance(uncertainty, DeltaMethod)
        self._denominators = long_run_denominators(experiments, uncertainty.points) if is_delta else None
        pushes = [push for experiment in experiments for push in experiment.pushes]
        self._routes = list(dict.fromkeys(_Route(push.source.shock.equation, push.label) for push in pushes))
        self._loadings = np.concatenate([self._route_loadings(experiment) for experiment in experiments], axis=-1)
        self._pooling = np.array([[route.label == label for route in self._routes] for label in question.labels], float)

        averaging = (groups or RowGroups.whole(len(structure.index))).averaging
        averages = np.concatenate([responses.averages(averaging) for responses in self._responses], axis=2)
        by_route = np.einsum("prs,pksgb->pkgrb", self._loadings, averages)
        self.by_equation = self._average_table(by_route, True, groups)
        self.table = self._average_table(self._pooling @ by_route, False, groups)
        if len(structure.outcomes) == 1:
            self.by_equation = self.table.copy()

    def _route_loadings(self, experiment: Experiment) -> np.ndarray:
        """(points, routes, sources): the sum of a route's coefficients on each source, times the size of the change."""
        points = self._uncertainty.points
        loadings = np.zeros((len(points), len(self._routes), len(experiment.sources)))
        for push in experiment.pushes:
            route = self._routes.index(_Route(push.source.shock.equation, push.label))
            loadings[:, route, experiment.sources.index(push.source)] += points[:, push.position] * push.factor
        return loadings

    def _index(self, by_equation: bool) -> pd.Index:
        outcomes = self._structure.outcomes
        question = self._question
        if len(outcomes) == 1:
            return label_index(
                [route.label for route in self._routes] if by_equation else question.labels, question.names
            )
        if not by_equation:
            labels = [(outcome, *label) for outcome in outcomes for label in question.labels]
            return labelled(labels, ["outcome", *question.names])
        routes = [(outcome, outcomes[route.equation], *route.label) for outcome in outcomes for route in self._routes]
        return labelled(routes, ["outcome", "equation", *question.names])

    def _average_table(self, averages: np.ndarray, by_equation: bool, groups: RowGroups | None) -> pd.DataFrame:
        """From (points, the diagonal or the row sums, G, routes or labels, groups)."""
        direct = averages[:, DIRECT].reshape(len(averages), -1)
        total = averages[:, ROW_SUMS].reshape(len(averages), -1)
        kinds = {"direct": direct, "indirect": total - direct, "total": total}
        found = {kind: self._uncertainty.summarise(values, self._level) for kind, values in kinds.items()}
        if self._denominators is not None:
            assert isinstance(self._uncertainty, DeltaMethod)
            pushes = (push for experiment in self._question.experiments for push in experiment.pushes)
            long_run = {push.label for push in pushes if push.source.shock.periods == LONG_RUN}
            labels = [route.label for route in self._routes] if by_equation else self._question.labels
            is_long = np.repeat([label in long_run for label in labels], averages.shape[-1])
            for kind, values in kinds.items():
                ratios = self._uncertainty.summarise_ratio(values, self._denominators, self._level)
                found[kind] = Estimates(*np.where(is_long, ratios, found[kind]))
        index = self._index(by_equation)
        return average_table(found, index if groups is None else crossed(index, groups.labels, groups.labels.name))

    @cached_property
    def _over_rows(self) -> _OverRows:
        by_route = []
        by_regressor = []
        each_row = np.zeros(())
        by_row = [responses.by_row() for responses in self._responses]
        for loadings, weight, *sums in zip(self._loadings, self._uncertainty.weights, *by_row, strict=True):
            direct, received, emitted = np.concatenate(sums, axis=1)
            effects = np.stack([direct, received, emitted, direct + emitted])
            effects = effects.transpose(2, 0, 1, 3)  # (G, kinds, shocks, n)
            of_shocks = _statistics(effects)
            pooled = self._pooling @ loadings
            by_route.append(_combined_statistics(loadings, effects, of_shocks).swapaxes(1, 2))
            by_regressor.append(_combined_statistics(pooled, effects, of_shocks).swapaxes(1, 2))
            if weight:
                each_row = each_row + weight * pooled @ effects
        return _OverRows(np.stack(by_route), np.stack(by_regressor), each_row.swapaxes(1, 2))

    def distribution(self, by_equation: bool = False, uncertainty: bool = False) -> pd.DataFrame:
        """How the effects vary over observations, as in Tables 15 and 16 of Baltagi, Egger and Kesina (2017).

        ``direct`` is S_ii; ``received`` is the rest of row i, the effect on i of a change at all others; ``emitted``
        is the rest of column i, the effect on all others of a change at i; ``total`` is direct plus emitted.

        Args:
            by_equation: Split each regressor by the equation through which it enters.
            uncertainty: Return one row per statistic, with its ``estimate``, ``se``, ``lower`` and ``upper``.

        Returns:
            For each regressor and kind of effect: min, p25, p50, p75, max and mean.
        """
        statistics = self._over_rows.by_route if by_equation else self._over_rows.by_regressor
        found = self._uncertainty.summarise(statistics, self._level)
        index = crossed(self._index(by_equation), _KINDS, "effect")
        if uncertainty:
            return found.table(crossed(index, _STATISTICS, "statistic"))
        return pd.DataFrame(found.estimate.reshape(len(index), -1), index, _STATISTICS)

    def by_observation(self) -> pd.DataFrame:
        """Each observation's direct, received, emitted and total effect, with columns by regressor and kind."""
        columns = crossed(self._index(by_equation=False), _KINDS, "effect")
        return pd.DataFrame(self._over_rows.each_row.reshape(len(columns), -1).T, self._structure.index, columns)

    @cached_property
    def _probing(self) -> tuple[str, ...]:
        probed = next((responses for responses in self._responses if not responses.multipliers.is_exact), None)
        if probed is None:
            return ()
        error = probed.probing_error()
        count = max(probes.count for probes in probed.multipliers.probes)
        return (
            f"Direct effects use {count} random probe vectors, a stochastic approximation. Its relative error is about "
            f"{error.of_averages:.0e} in the averages and {error.of_one_row:.0e} for one observation.",
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats, and each approximation with its error."""
        notes = self._question.notes + self._stability + self._probing
        if self._denominators is not None:
            notes += (
                "The long run's intervals are Fieller's: skewed, and unbounded if the process may have no long run.",
            )
        if error := max(emulation.error for responses in self._responses for emulation in responses.emulations):
            notes += (f"Multipliers are interpolated over the draws, with a relative error of at most {error:.0e}.",)
        return notes

    def summary(self) -> Summary:
        """The averages with their intervals, for printing or export."""
        scale = "the observed outcome's expectation" if self._is_observed else "the outcome before any censoring"
        facts = {
            "Effect": f"of {self._question.change} on {scale}",
            "Columns": f"{self._uncertainty.method} ({self._level:.0%})",
        }
        return Summary(self._question.title, facts, self._tables(), self.notes)


def _statistics(values: np.ndarray) -> np.ndarray:
    """The `_STATISTICS` of the last axis. One sort is several times faster than NumPy's quantiles."""
    ordered = np.sort(values, axis=-1)
    places = np.array(list(_QUANTILES.values())) * (values.shape[-1] - 1)
    below = ordered[..., np.floor(places).astype(int)]
    above = ordered[..., np.ceil(places).astype(int)]
    quantiles = below + (above - below) * (places % 1)
    return np.concatenate([quantiles, values.mean(-1, keepdims=True)], -1)


def _combined_statistics(loadings: np.ndarray, effects: np.ndarray, of_shocks: np.ndarray) -> np.ndarray:
    """`_statistics` of ``loadings @ effects``, sorting anew only what mixes several shocks."""
    statistics = loadings @ of_shocks
    # A multiple of one shock has that shock's quantiles, reversed if it is negative.
    is_negative = loadings.sum(1) < 0
    quantiles = statistics[..., : len(_QUANTILES)]
    quantiles[:, :, is_negative] = quantiles[:, :, is_negative, ::-1]
    is_mixed = (loadings != 0).sum(1) > 1
    statistics[:, :, is_mixed] = _statistics(loadings[is_mixed] @ effects)
    return statistics
