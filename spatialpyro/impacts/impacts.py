"""Direct, indirect and total effects of regressors, for every model with one coefficient per term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from spatialpyro.errors import UnavailableError, some, warn
from spatialpyro.explanations import explained
from spatialpyro.fitted.estimability import is_unidentified
from spatialpyro.fitted.measurement import Measurement
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import Effort, TooCostly
from spatialpyro.fitted.structure import Structure
from spatialpyro.fitted.uncertainty import DeltaMethod, Estimates, Posterior, evenly_spaced
from spatialpyro.impacts.estimand import Counterfactual, Estimand, Label, Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import long_run_denominators, stability_notes
from spatialpyro.impacts.over_rows import KINDS, STATISTICS, OverRows, over_rows
from spatialpyro.impacts.responses import Responses
from spatialpyro.impacts.variances import with_variances_apart
from spatialpyro.linalg.multipliers.factorised import DIRECT, ROW_SUMS
from spatialpyro.linalg.multipliers.propagation import LONG_RUN
from spatialpyro.options import check_level
from spatialpyro.progress import showing
from spatialpyro.report.description import Description
from spatialpyro.report.display import Block, Display, Labels, Patterns
from spatialpyro.report.labels import crossed, flat_names, label_index, labelled
from spatialpyro.report.summary import Summary

T = TypeVar("T")


@explained
class AverageImpacts(ABC):
    """A ``table`` of direct, indirect and total effects, each with ``_se``, ``_lower`` and ``_upper`` columns."""

    table: pd.DataFrame
    _blocks: Mapping[str, Block]
    _description: Description | None

    @abstractmethod
    def _table_at(self, level: float) -> pd.DataFrame:
        """The ``table`` with intervals of another level."""

    @abstractmethod
    def _heading(self) -> Summary:
        """The title, the facts and the notes."""

    def summary(
        self, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None, digits: int = 4
    ) -> Summary:
        """The averages with their intervals, for printing or export."""
        display = Display(self._blocks, keep, drop, labels)
        display.require_matches([self.table.index])
        tables = {kind: display.shown(table) for kind, table in self._tables().items()}
        return replace(self._heading(), tables=tables, folds=display.folds(self.table.index), digits=digits)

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


def warn_of_blanks(rows: pd.Index) -> tuple[str, ...]:
    """Of the effects that the data do not identify, if there are any."""
    if rows.empty:
        return ()
    message = (
        f"The data do not identify every effect of {some(flat_names(rows))}, so those are NaN. Each depends on a "
        "coefficient that the fixed effects absorb, or that was left out as redundant. Report the interactions' "
        "coefficients, use by= or at= for where the variable does vary, or absorb less."
    )
    return (warn(message),)


class _Route(NamedTuple):
    """A row of the table in one equation."""

    equation: int
    label: Label


class _Evaluation(NamedTuple):
    """The responses at some parameter values, and the routes' (points, routes, sources) ``loadings`` on them."""

    uncertainty: Posterior | DeltaMethod
    censoring: Measurement | None
    responses: list[Responses]
    loadings: np.ndarray


def _by_kind(direct: np.ndarray, total: np.ndarray) -> dict[str, np.ndarray]:
    return {"direct": direct, "indirect": total - direct, "total": total}


def _averages(averaging: Any, evaluation: _Evaluation) -> np.ndarray:
    """(points, the diagonal or the row sums, sources, G, groups)."""
    return np.concatenate([responses.averages(averaging) for responses in evaluation.responses], axis=2)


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
        censoring: Measurement | None = None,
        *,
        estimand: Estimand | None = None,
        groups: RowGroups | None = None,
        effort: Effort | None = None,
        blocks: Mapping[str, Block] | None = None,
        description: Description | None = None,
    ) -> None:
        self._description = description
        self._groups = groups
        self._blocks = blocks or {}
        check_level(level)
        estimand = estimand or regressor_estimand(structure, per)
        self._structure = structure
        self._estimand = estimand
        self._reported = structure.outcomes if censoring is None else tuple(one.name for one in censoring.reported)
        self._level = level
        self._effort = effort or Effort()
        parts = (part for whole in estimand.counterfactuals for part in with_variances_apart(whole))
        self._counterfactuals = [part for part in parts if part.partial_effects]
        self._stability = stability_notes(self._counterfactuals, uncertainty, level)
        is_delta = isinstance(uncertainty, DeltaMethod)
        self._denominators = long_run_denominators(self._counterfactuals, uncertainty.points) if is_delta else None
        partial_effects = [
            partial_effect
            for counterfactual in self._counterfactuals
            for partial_effect in counterfactual.partial_effects
        ]
        self._routes = list(
            dict.fromkeys(
                _Route(partial_effect.source.shock.equation, partial_effect.label) for partial_effect in partial_effects
            )
        )
        self._pooling = np.array([[route.label == label for route in self._routes] for label in estimand.labels], float)
        self._thinning: tuple[str, ...] = ()
        self._earlier_error = 0.0

        averaging = (groups or RowGroups.whole(len(structure.index))).averaging

        whole = self._evaluation(uncertainty, censoring, self._effort)
        self._averaged, averages = self._within_patience(partial(_averages, averaging), whole, "The averages")
        self._uncertainty = self._averaged.uncertainty
        self._censoring = self._averaged.censoring
        by_route = np.einsum("prs,pksgb->pkgrb", self._averaged.loadings, averages)
        self._averages = self._pooling @ by_route
        self.by_equation = self._average_table(by_route, True, level)
        self.table = self._table_at(level)
        self._unidentified = self._blank_the_unidentified(averages[0])
        if len(self._reported) == 1:
            self.by_equation = self.table.copy()

    @cached_property
    def _averaged(self) -> _Evaluation:
        """At the points behind the ``table``. It is made again only after pickling."""
        return self._evaluation(self._uncertainty, self._censoring, self._effort)

    def __getstate__(self) -> dict[str, Any]:
        """Without the factorisations, which cannot go to another process."""
        kept = {name: value for name, value in vars(self).items() if name not in ("_averaged", "_over_rows")}
        return kept | {"_probing": self._probing, "_earlier_error": self._interpolation_error}

    def _blank_the_unidentified(self, averages: np.ndarray) -> tuple[str, ...]:
        """Turn the effects that drift into NaN, and warn. ``averages`` are the responses at one point."""
        drifts, sizes = np.concatenate([self._route_drifts(one) for one in self._counterfactuals], axis=-1)
        self._is_blank = np.zeros(len(self._estimand.labels), dtype=bool)
        if not sizes.any():
            return ()
        direct, total = averages[DIRECT], averages[ROW_SUMS]
        kinds = _by_kind(direct, total)
        for table, pooling in ((self.by_equation, np.eye(len(self._routes))), (self.table, self._pooling)):
            for kind, responses in kinds.items():
                drift = np.einsum("rs,sgb->grb", pooling @ drifts, responses)
                size = np.einsum("rs,sgb->grb", pooling @ sizes, np.abs(direct) + np.abs(total))
                is_blank = is_unidentified(drift, size)
                table.loc[is_blank.ravel(), table.columns.str.startswith(kind)] = np.nan
        is_missing = self.table[list(kinds)].isna().any(axis=1).to_numpy()
        self._is_blank = is_missing.reshape(drift.shape).any(axis=(0, 2))
        return warn_of_blanks(self.table.index[is_missing])

    def _route_drifts(self, counterfactual: Counterfactual) -> np.ndarray:
        """(2, routes, sources): the sum of the partial effects' drifts, and that of their sizes."""
        found = np.zeros((2, len(self._routes), len(counterfactual.sources)))
        for label, source, _, _, drift in counterfactual.partial_effects:
            route = self._routes.index(_Route(source.shock.equation, label))
            found[:, route, counterfactual.sources.index(source)] += drift, abs(drift)
        return found

    def _blanked(self, values: np.ndarray, by_equation: bool = False) -> np.ndarray:
        """With NaN in all parts of a row that is not wholly identified. The first axis runs over an `_index`."""
        is_blank = self._is_blank @ self._pooling > 0 if by_equation else self._is_blank
        is_blank = np.tile(is_blank, len(self._reported))
        return np.where(np.repeat(is_blank, len(values) // len(is_blank))[:, None], np.nan, values)

    def _evaluation(
        self, uncertainty: Posterior | DeltaMethod, censoring: Measurement | None, effort: Effort
    ) -> _Evaluation:
        points = uncertainty.points
        forms = {id(one.form): one.form for one in self._counterfactuals}
        absorbed = self._estimand.absorbed
        predictions = {key: Predictions(form, points, censoring, absorbed, effort) for key, form in forms.items()}
        responses = [Responses(self._estimand, one, predictions[id(one.form)]) for one in self._counterfactuals]
        loadings = np.concatenate([self._route_loadings(one, points) for one in self._counterfactuals], axis=-1)
        return _Evaluation(uncertainty, censoring, responses, loadings)

    def _within_patience(
        self, compute: Callable[[_Evaluation], T], evaluation: _Evaluation, what: str
    ) -> tuple[_Evaluation, T]:
        """Compute at all points or, with a note, at as many as the general route can afford."""
        with showing(self._effort.progress):
            try:
                return evaluation, compute(evaluation)
            except TooCostly as limit:
                points = evaluation.uncertainty.points
                kept = evenly_spaced(len(points), limit.count)
                censoring = evaluation.censoring and evaluation.censoring.at(kept)
            self._thinning += (
                f"{what} use {len(kept):,} of {len(points):,} draws, since each draw needs a factorisation. Pass "
                "draws= for more.",
            )
            fewer = self._evaluation(Posterior(points[kept]), censoring, replace(self._effort, may_thin=False))
            return fewer, compute(fewer)

    def _route_loadings(self, counterfactual: Counterfactual, points: np.ndarray) -> np.ndarray:
        """(points, routes, sources): the sum of a route's coefficients on each source, times the size of the change."""
        loadings = np.zeros((len(points), len(self._routes), len(counterfactual.sources)))
        for partial_effect in counterfactual.partial_effects:
            route = self._routes.index(_Route(partial_effect.source.shock.equation, partial_effect.label))
            coefficient = 1.0 if partial_effect.position is None else points[:, partial_effect.position]
            loadings[:, route, counterfactual.sources.index(partial_effect.source)] += (
                coefficient * partial_effect.factor
            )
        return loadings

    def _index(self, by_equation: bool) -> pd.Index:
        outcomes = self._structure.outcomes
        reported = self._reported
        estimand = self._estimand
        if len(reported) == 1:
            return label_index(
                [route.label for route in self._routes] if by_equation else estimand.labels, estimand.names
            )
        if not by_equation:
            labels = [(outcome, *label) for outcome in reported for label in estimand.labels]
            return labelled(labels, ["outcome", *estimand.names])
        routes = [(outcome, outcomes[route.equation], *route.label) for outcome in reported for route in self._routes]
        return labelled(routes, ["outcome", "equation", *estimand.names])

    def _table_at(self, level: float) -> pd.DataFrame:
        return self._average_table(self._averages, False, level)

    def _average_table(self, averages: np.ndarray, by_equation: bool, level: float) -> pd.DataFrame:
        """From (points, the diagonal or the row sums, G, routes or labels, groups)."""
        direct = averages[:, DIRECT].reshape(len(averages), -1)
        total = averages[:, ROW_SUMS].reshape(len(averages), -1)
        kinds = _by_kind(direct, total)
        found = {kind: self._uncertainty.summarise(values, level) for kind, values in kinds.items()}
        if self._denominators is not None:
            assert isinstance(self._uncertainty, DeltaMethod)
            partial_effects = (
                partial_effect
                for counterfactual in self._estimand.counterfactuals
                for partial_effect in counterfactual.partial_effects
            )
            long_run = {
                partial_effect.label
                for partial_effect in partial_effects
                if partial_effect.source.shock.periods == LONG_RUN
            }
            labels = [route.label for route in self._routes] if by_equation else self._estimand.labels
            is_long = np.repeat([label in long_run for label in labels], averages.shape[-1])
            for kind, values in kinds.items():
                ratios = self._uncertainty.summarise_ratio(values, self._denominators, level)
                found[kind] = Estimates(*np.where(is_long, ratios, found[kind]))
        index = self._index(by_equation)
        groups = self._groups
        return average_table(found, index if groups is None else crossed(index, groups.labels, groups.labels.name))

    def rate_ratios(self) -> pd.DataFrame:
        """For counts, the ``table`` as factors on the rate: the exponential of each average effect on its log.

        The direct ratio times the indirect one is the total, in every draw.

        Returns:
            A DataFrame like ``table``.
        """
        if not self._estimand.log_rates:
            raise UnavailableError(
                "Rate ratios need a count's effects on its log rate. Use counts= and scale='latent'."
            )
        direct, total = (self._averages[:, kind].reshape(len(self._averages), -1) for kind in (DIRECT, ROW_SUMS))
        is_count = np.repeat(np.isin(self._reported, self._estimand.log_rates), len(self.table) // len(self._reported))
        kinds = _by_kind(direct, total)
        found = {
            kind: self._uncertainty.summarise(np.exp(logs[:, is_count]), self._level) for kind, logs in kinds.items()
        }
        return average_table(found, self.table.index[is_count]).mask(self.table[is_count].isna())

    @cached_property
    def _over_rows(self) -> tuple[_Evaluation, OverRows]:
        def compute(evaluation: _Evaluation) -> OverRows:
            return over_rows(evaluation.responses, evaluation.loadings, self._pooling, evaluation.uncertainty.weights)

        return self._within_patience(compute, self._averaged, "The effects by row")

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
        evaluation, by_row = self._over_rows
        found = evaluation.uncertainty.summarise(by_row.by_route if by_equation else by_row.by_regressor, self._level)
        index = crossed(self._index(by_equation), KINDS, "effect")
        if uncertainty:
            table = found.table(crossed(index, STATISTICS, "statistic"))
            return pd.DataFrame(self._blanked(table.to_numpy(), by_equation), table.index, table.columns)
        return pd.DataFrame(self._blanked(found.estimate.reshape(len(index), -1), by_equation), index, STATISTICS)

    def by_observation(self) -> pd.DataFrame:
        """Each observation's direct, received, emitted and total effect, with columns by regressor and kind.

        Returns:
            A DataFrame by row.
        """
        columns = crossed(self._index(by_equation=False), KINDS, "effect")
        _, by_row = self._over_rows
        return pd.DataFrame(self._blanked(by_row.each_row.reshape(len(columns), -1)).T, self._structure.index, columns)

    @cached_property
    def _probing(self) -> tuple[str, ...]:
        errors = (responses.multipliers.probing_error() for responses in self._averaged.responses)
        error = next(filter(None, errors), None)
        if error is None:
            return ()
        return (
            f"Direct effects use {error.probes} random probe vectors, a stochastic approximation. Its relative error "
            f"is about {error.of_averages:.0e} in the averages and {error.of_one_row:.0e} for one observation.",
        )

    @property
    def _interpolation_error(self) -> float:
        responses = self._averaged.responses if "_averaged" in vars(self) else []
        return max([self._earlier_error, *(one.error for own in responses for one in own.interpolations)])

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats, and each approximation with its error."""
        notes = self._estimand.notes + self._unidentified + self._stability + self._thinning + self._probing
        if self._denominators is not None:
            notes += (
                "The long run's intervals are Fieller's: skewed, and unbounded if the process may have no long run.",
            )
        if error := self._interpolation_error:
            notes += (f"Multipliers are interpolated over the draws, with a relative error of at most {error:.0e}.",)
        return notes

    def _heading(self) -> Summary:
        scale = self._estimand.outcome
        facts = {
            "Effect": f"of {self._estimand.change} on {scale}",
            "Columns": f"{self._uncertainty.method} ({self._level:.0%})",
        }
        return Summary(self._estimand.title, facts, notes=self.notes)
