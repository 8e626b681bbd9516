"""Direct, indirect and total effects of regressors, for every model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, UnavailableError, check_choice, check_level, some
from spatialpyro.inference.effects import Censoring, Effects
from spatialpyro.linalg.multipliers import Shock
from spatialpyro.results.structure import Structure
from spatialpyro.results.tables import Summary
from spatialpyro.results.uncertainty import DeltaMethod, Posterior

Per = Literal["unit", "sd"]
_KINDS = ["direct", "received", "emitted", "total"]
_STATISTICS = ["min", "p25", "p50", "p75", "max", "mean"]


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


class Impacts(AverageImpacts):
    """The effects S = L⁻¹ Σ_m β_m W_m of a regressor, which enters itself (W_m = I) and through its spatial lags.

    S_ij is the effect on observation i of a change at observation j (LeSage and Pace 2009; Baltagi, Egger and Kesina
    2017, eqs. 20 to 23). Get this object from a fit's ``impacts()``.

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
    ) -> None:
        check_choice("per", per, ("unit", "sd"))
        check_level(level)
        channels = structure.require().channels
        if not channels:
            raise UnavailableError("The model has no regressors, so it has no impacts.")
        self._structure = structure
        self._uncertainty = uncertainty
        self._per = per
        self._level = level
        shocks = list(dict.fromkeys(Shock(channel.equation, channel.lags) for channel in channels))
        self._effects = Effects(structure.form, shocks, uncertainty.points, censoring)

        # A route is a regressor in one equation. Its loading on a shock is the sum of its coefficients there.
        self._routes = list(dict.fromkeys((channel.equation, channel.regressor) for channel in channels))
        self._regressors = list(dict.fromkeys(regressor for _, regressor in self._routes))
        sizes = self._sizes()
        self._loadings = np.zeros((len(uncertainty.points), len(self._routes), len(shocks)))
        for channel in channels:
            route = self._routes.index((channel.equation, channel.regressor))
            shock = Shock(channel.equation, channel.lags)
            self._loadings[:, route, shocks.index(shock)] += (
                uncertainty.points[:, channel.position] * sizes[channel.regressor]
            )
        self._pooling = np.array(
            [[name == regressor for _, regressor in self._routes] for name in self._regressors], float
        )

        averages = np.einsum("srk,sakg->sagr", self._loadings, self._effects.averages())
        self.by_equation = self._average_table(averages, self._index(by_equation=True))
        self.table = self._average_table(averages @ self._pooling.T, self._index(by_equation=False))

    def _sizes(self) -> dict[str, float]:
        if self._per == "unit":
            return dict.fromkeys(self._regressors, 1.0)
        sizes = {channel.regressor: channel.sd for channel in self._structure.channels if channel.sd is not None}
        if lagged_only := [name for name in self._regressors if name not in sizes]:
            raise OptionError(f"{some(lagged_only)} enter only through lags, so their sd is not known. Use per='unit'.")
        return sizes

    def _index(self, by_equation: bool) -> pd.Index:
        outcomes = self._structure.outcomes
        if len(outcomes) == 1:
            return pd.Index(self._regressors, name="regressor")
        if not by_equation:
            return labelled([(g, name) for g in outcomes for name in self._regressors], ["outcome", "regressor"])
        labels = [(g, outcomes[h], name) for g in outcomes for h, name in self._routes]
        return labelled(labels, ["outcome", "equation", "regressor"])

    def _average_table(self, averages: np.ndarray, index: pd.Index) -> pd.DataFrame:
        direct, total = averages.reshape(len(averages), 2, -1).transpose(1, 0, 2)
        kinds = {"direct": direct, "indirect": total - direct, "total": total}
        found = {kind: self._uncertainty.summarise(values, self._level) for kind, values in kinds.items()}
        columns = {kind: statistics.pop("") for kind, statistics in found.items()}
        columns |= {f"{kind}_{name}": value for kind, rest in found.items() for name, value in rest.items()}
        return pd.DataFrame(columns, index)

    @cached_property
    def _spread(self) -> tuple[dict[bool, np.ndarray], np.ndarray]:
        """For each point the statistics over observations, by route and pooled; and each observation's estimate."""
        found: dict[bool, list[np.ndarray]] = {True: [], False: []}
        estimate = np.zeros(())
        for loadings, weight, rows in zip(
            self._loadings, self._uncertainty.weights, self._effects.by_row(), strict=True
        ):
            rows = np.concatenate([rows, rows[:1] + rows[2:]]).transpose(2, 0, 1, 3)  # (G, kinds, shocks, n)
            ordered = _statistics(rows)
            for by_equation, weights in ((True, loadings), (False, self._pooling @ loadings)):
                # A multiple of one shock has that shock's quantiles, reversed if it is negative.
                statistics = weights @ ordered
                statistics[:, :, weights.sum(1) < 0, :5] = statistics[:, :, weights.sum(1) < 0, 4::-1]
                mixed = (weights != 0).sum(1) > 1
                statistics[:, :, mixed] = _statistics(weights[mixed] @ rows)
                found[by_equation].append(statistics.swapaxes(1, 2))
            if weight:
                estimate = estimate + weight * (self._pooling @ loadings) @ rows
        return {key: np.stack(values) for key, values in found.items()}, estimate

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
        found = self._uncertainty.summarise(self._spread[0][by_equation], self._level)
        index = self._index(by_equation)
        labels = [(*(label if isinstance(label, tuple) else (label,)), kind) for label in index for kind in _KINDS]
        if not uncertainty:
            return pd.DataFrame(found[""].reshape(-1, 6), labelled(labels, [*index.names, "effect"]), _STATISTICS)
        long = labelled(
            [(*label, name) for label in labels for name in _STATISTICS], [*index.names, "effect", "statistic"]
        )
        return pd.DataFrame({name or "estimate": values.ravel() for name, values in found.items()}, long)

    def by_observation(self) -> pd.DataFrame:
        """Each observation's direct, received, emitted and total effect, with columns by regressor and kind."""
        index = self._index(by_equation=False)
        labels = [(*(label if isinstance(label, tuple) else (label,)), kind) for label in index for kind in _KINDS]
        values = self._spread[1].swapaxes(1, 2).reshape(len(labels), -1).T
        return pd.DataFrame(values, self._structure.index, labelled(labels, [*index.names, "effect"]))

    @cached_property
    def _probing(self) -> tuple[str, ...]:
        if self._effects.multipliers.is_exact:
            return ()
        mean, single = self._effects.probing_error()
        count = max(probes.count for probes in self._effects.multipliers.probes)
        return (
            f"Direct effects use {count} random probe vectors, a stochastic approximation. Its relative error is about "
            f"{mean:.0e} in the averages and {single:.0e} for one observation.",
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats, and each approximation with its error."""
        error = max(emulation.error for emulation in self._effects.emulations)
        interpolated = f"Multipliers are interpolated over the draws, with a relative error of at most {error:.0e}."
        return self._structure.caveats + self._probing + ((interpolated,) if error else ())

    def summary(self) -> Summary:
        """The averages with their intervals, for printing or export."""
        scale = "the observed outcome's expectation" if self._effects.censoring else "the outcome before any censoring"
        facts = {
            "Effect": f"of one {self._per} on {scale}",
            "Columns": f"{self._uncertainty.method} ({self._level:.0%})",
        }
        return Summary("Average impacts", facts, self._tables(), self.notes)


def labelled(labels: Sequence[tuple[object, ...]], names: Sequence[object]) -> pd.MultiIndex:
    """A MultiIndex whose levels keep their order of appearance, so that pandas can slice it without warnings."""
    parts = [pd.factorize(pd.Index(level, tupleize_cols=False)) for level in zip(*labels, strict=True)]
    return pd.MultiIndex([levels for _, levels in parts], [codes for codes, _ in parts], names=names)


def _statistics(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=-1)
    place = np.linspace(0, values.shape[-1] - 1, 5)
    below = ordered[..., np.floor(place).astype(int)]
    above = ordered[..., np.ceil(place).astype(int)]
    return np.concatenate([below + (above - below) * (place % 1), values.mean(-1, keepdims=True)], -1)
