"""Effects over time: what lagged outcomes and lagged regressors add, and whether the process is stable."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from spatialpyro.errors import OptionError, UnavailableError, warn
from spatialpyro.fitted.structure import (
    Channel,
    coefficients_of,
    lead_notes,
    shared_column_notes,
    structure_of,
    variance_coefficients,
)
from spatialpyro.fitted.uncertainty import DeltaMethod, Posterior
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.terms import Regressor
from spatialpyro.impacts.dynamics import Dynamics, History, dynamics_of
from spatialpyro.impacts.estimand import Counterfactual, Estimand, Label, PartialEffect, Per, Source, change_sizes
from spatialpyro.linalg.multipliers.factorised import Multipliers
from spatialpyro.linalg.multipliers.propagation import LONG_RUN, Shock
from spatialpyro.linalg.tensors import host, tensor

Horizon = int | Literal["long"] | Iterable[int | Literal["long"]] | None
_MOST_PERIODS = 1000
_MOST_ROOTS = 200  # draws whose roots are found, of those that no bound shows to be stable


@dataclass(frozen=True)
class Horizons:
    """The numbers of ``periods`` that are asked for. ``is_listed`` makes them a level of the table."""

    periods: tuple[int, ...]
    is_listed: bool

    @classmethod
    def of(cls, horizon: Horizon) -> Horizons:
        """From a user's option."""
        is_listed = isinstance(horizon, Iterable) and not isinstance(horizon, str)
        given: Any = horizon if is_listed else [0 if horizon is None else horizon]
        given = given if isinstance(given, range) else list(given)  # an absurd range is refused before it is listed
        for one in given or [None]:
            is_count = isinstance(one, numbers.Integral) and not isinstance(one, bool) and int(one) >= 0
            if not is_count and not (isinstance(one, str) and one == "long"):
                raise OptionError(
                    f"horizon takes 'long', a number of periods from 0, or a list of those, not {horizon!r}."
                )
            if is_count and int(one) > _MOST_PERIODS:
                raise OptionError(f"horizon={one:,} is too far. Use at most {_MOST_PERIODS:,} periods, or 'long'.")
        return cls(tuple(dict.fromkeys(LONG_RUN if one == "long" else int(one) for one in given)), is_listed)

    @property
    def reach_forward(self) -> bool:
        """Whether any lies beyond the period of the change."""
        return any(self.periods)

    @property
    def names(self) -> tuple[str, ...]:
        """The level that they add to a table."""
        return ("horizon",) * self.is_listed

    def _label(self, label: Label, periods: int) -> Label:
        return (*label, "long" if periods == LONG_RUN else periods) if self.is_listed else label

    def labels(self, labels: Iterable[Label]) -> tuple[Label, ...]:
        """Each row at each horizon."""
        return tuple(self._label(label, periods) for label in labels for periods in self.periods)

    def partial_effects(self, partial_effect: PartialEffect, delay: int) -> Iterator[PartialEffect]:
        """A partial effect that begins ``delay`` periods after the change, at each horizon that it has reached.

        One that would come before the change is a lead, and no effect.
        """
        for periods in self.periods if delay >= 0 else ():
            if periods == LONG_RUN or periods >= delay:
                shock = replace(
                    partial_effect.source.shock, periods=LONG_RUN if periods == LONG_RUN else periods - delay
                )
                yield partial_effect._replace(
                    label=self._label(partial_effect.label, periods), source=partial_effect.source._replace(shock=shock)
                )

    def describe(self, change: str) -> str:
        """The words for a ``change`` that lasts."""
        if self.is_listed:
            return f"{change} that lasts, after each number of periods,"
        if not self.reach_forward:
            return change
        (periods,) = self.periods
        return f"{change} that lasts, {'in the long run' if periods == LONG_RUN else f'after {periods} periods'},"


def horizon_estimand(design: Design, per: Per, horizons: Horizons) -> Estimand:
    """Each regressor's effect through all its lags, in space and in time."""
    structure = structure_of(design).require()
    dynamics = dynamics_of(design, History(design)) if horizons.reach_forward else Dynamics()
    acting = [
        entry
        for entry in (*coefficients_of(design), *variance_coefficients(design))
        if (entry.column.is_regressor or entry.column.term.is_observed)
        and not design.specification.is_control(entry.column)
        and entry.column not in dynamics.columns
        and sum(lag.periods for lag in entry.column.term.form.lags) >= 0
    ]
    names: dict[Regressor, str] = {}
    for entry in sorted(acting, key=lambda entry: len(entry.column.term.form.lags)):  # unlagged ones give the name
        names.setdefault(entry.column.core, entry.column.core_name)
    channels = []
    for entry in acting:
        lags = tuple(
            design.extended.operator(lag.matrix) for lag in entry.column.term.form.lags if lag.matrix is not None
        )
        sd = None if lags else float(entry.values.std())
        channels.append(Channel(names[entry.column.core], entry.position, entry.equation, lags, sd))
    delays = {entry.position: sum(lag.periods for lag in entry.column.term.form.lags) for entry in acting}
    sizes = change_sizes(sorted(channels, key=lambda channel: -delays[channel.position]), per)  # the latest sd counts

    partial_effects: list[PartialEffect] = []
    for channel in channels:
        source = Source(Shock(channel.equation, channel.lags))
        partial_effects += horizons.partial_effects(
            PartialEffect((channel.regressor,), source, channel.position, sizes[channel.regressor]),
            delays[channel.position],
        )
    require_partial_effects(partial_effects)
    labels = horizons.labels(dict.fromkeys((channel.regressor,) for channel in channels))
    return Estimand(
        counterfactuals=(Counterfactual(structure.form, tuple(partial_effects), dynamics.carried),),
        labels=labels,
        names=("regressor", *horizons.names),
        title="Average impacts",
        change=horizons.describe(f"one {per}"),
        notes=(
            *shared_column_notes(design.specification, across_time=True),
            *lead_notes(design.specification),
            *dynamics.notes,
        ),
    )


def require_partial_effects(partial_effects: Sequence[PartialEffect]) -> None:
    """Raise if nothing has an effect."""
    if not partial_effects:
        raise UnavailableError(
            "The change has no effect at this horizon: it enters only through time lags, or through steps such as "
            "I(x > 0). Use horizon='long', or compare two values with variables={'x': (before, after)}."
        )


def stability_notes(
    counterfactuals: Sequence[Counterfactual], uncertainty: Posterior | DeltaMethod, level: float
) -> tuple[str, ...]:
    """Raise if a process is unstable, and warn if it may be."""
    notes = []
    for counterfactual in counterfactuals:
        if counterfactual.carried:
            multipliers = Multipliers(counterfactual.form.wide, [], counterfactual.carried_links)
            points = uncertainty.points[:, counterfactual.spillovers]
            notes += _stability(multipliers, points, uncertainty, level, counterfactual.has_long_run)
    return tuple(map(warn, dict.fromkeys(notes)))


def _stability(
    multipliers: Multipliers, points: np.ndarray, uncertainty: Posterior | DeltaMethod, level: float, is_long: bool
) -> list[str]:
    sizes = host(multipliers.spatial.bound.size(tensor(points)))  # below one, they prove stability
    if max(sizes.max(), uncertainty.summarise(sizes, level).upper) < 1:
        return []
    root = multipliers.root(uncertainty.weights @ points)
    require_stable(root)
    if not is_long:
        return []
    if isinstance(uncertainty, Posterior):
        doubtful = points[sizes >= 1]
        checked = doubtful[:: len(doubtful) // _MOST_ROOTS + 1]
        unstable = np.mean([multipliers.root(point) >= 1 for point in checked]) * len(doubtful) / len(points)
        if unstable:
            raise UnavailableError(
                f"The process has a root of {root:.3f}, and is unstable in {unstable:.1%} of the draws, so its "
                "long-run effects have no posterior mean. Use a number of periods as the horizon."
            )
        return []
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    roots = np.array([multipliers.root(point) for point in distinct])[which.ravel()]
    upper = float(uncertainty.summarise(roots, level).upper)
    if upper < 1:
        return []
    return [
        f"The process has a root of {root:.3f}, whose interval reaches {upper:.3f}. It may have no long run, and the "
        "long-run effects' standard errors are not valid. Use a number of periods as the horizon."
    ]


def require_stable(root: float) -> None:
    """Raise unless the largest root is below one."""
    if root >= 1:
        raise UnavailableError(
            f"The process is not stable: its largest root is {root:.3f}, so effects grow without end. "
            "Model the outcome's changes instead, or leave out horizon=."
        )


def long_run_denominators(counterfactuals: Sequence[Counterfactual], points: np.ndarray) -> np.ndarray | None:
    """At each point, one over the long-run multiplier of a common shock; None if no effect has one.

    With rows that sum to one it is 1 − λ − τ − η. Dividing by it is what makes a long-run effect's errors skewed.
    """
    for counterfactual in counterfactuals:
        if counterfactual.carried and counterfactual.has_long_run:
            wide = counterfactual.form.wide
            multipliers = Multipliers(wide, [Shock(0, (), LONG_RUN)], counterfactual.carried_links)
            distinct, which = np.unique(points[:, counterfactual.spillovers], axis=0, return_inverse=True)
            totals = [
                multipliers.column_sums(point, np.ones((wide.equations, wide.rows)))[0, 0].mean() for point in distinct
            ]
            return 1 / np.array(totals)[which.ravel()]
    return None
