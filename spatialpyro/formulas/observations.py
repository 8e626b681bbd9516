"""What a table says of the latent outcomes: an interval for each value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, some
from spatialpyro.formulas.specification import Classes, Limit, Specification
from spatialpyro.structure.families.base import Bounds, Family
from spatialpyro.structure.families.censored import Censored
from spatialpyro.structure.families.classes import Ordinal
from spatialpyro.structure.families.counts import Poisson
from spatialpyro.tables.panel import Panel

_NO_LIMITS = (-np.inf, np.inf)
SELECTED = 0.9  # of the rows in a binary outcome's lower class, that lack another outcome


class Observations(NamedTuple):
    """Arrays of shape (rows, G).

    Attributes:
        y: As observed, with NaN where it is missing.
        low: The lower censoring limit.
        high: The upper one.
        lower: The least that y* can be. Classes have their thresholds at 0, 1, 2, …
        upper: The most. It equals ``lower`` where y* is observed exactly.
        exposure: That of a count, and otherwise one.
    """

    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    exposure: np.ndarray

    @property
    def is_missing(self) -> np.ndarray:
        """Where nothing is known."""
        return np.isnan(self.y)

    @property
    def is_latent(self) -> np.ndarray:
        """Where y* is not seen exactly."""
        return self.lower < self.upper

    def bounds(self, equation: int) -> Bounds:
        """The nominal ones of one outcome."""
        return Bounds(self.lower[:, equation], self.upper[:, equation])

    def take(self, rows: np.ndarray) -> Observations:
        """Some of the rows."""
        return Observations(*(part[rows] for part in self))


def _numbers(panel: Panel, column: str, role: str) -> np.ndarray:
    values = panel._column(column)
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"Column {column!r} holds {role}, and so must hold numbers. Convert it.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def limit_values(panel: Panel, limits: tuple[Limit, Limit]) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limit in each of the panel's rows. A missing one is no limit."""
    sides = []
    for limit, absent in zip(limits, _NO_LIMITS, strict=True):
        values = _numbers(panel, limit, "censoring limits") if isinstance(limit, str) else np.full(panel.nobs, limit)
        sides.append(np.where(np.isnan(values), absent, values))
    low, high = sides
    _require_order(panel, low >= high, f"The limits {some(limits)} are crossed or equal")
    return low, high


def interval_bounds(panel: Panel, outcome: str, columns: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of an outcome in each of the panel's rows. One missing bound is open; with two, the outcome's own
    column counts, if there is one."""
    lower, upper = (_numbers(panel, column, f"bounds of {outcome}") for column in columns)
    if outcome in panel.frame.columns and pd.api.types.is_numeric_dtype(panel.frame[outcome]):
        own = _numbers(panel, outcome, "an outcome")
        lower, upper = np.where(np.isnan(lower) & np.isnan(upper), own, [lower, upper])
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    _require_order(panel, lower > upper, f"The bounds {some(columns)} of {outcome} are crossed")
    return lower, upper


def _require_order(panel: Panel, is_crossed: np.ndarray, what: str) -> None:
    if is_crossed.any():
        raise DataError(
            f"{what} in {is_crossed.sum():,} rows: {some(panel.index[is_crossed], 3)}. Name the lower one first, and "
            "correct those rows."
        )


def class_codes(name: str, classes: Classes, y: np.ndarray) -> np.ndarray:
    """The number of each value's class, or −1 if it is missing."""
    codes = pd.Index(classes.values).get_indexer(y)
    unseen = np.unique(y[(codes < 0) & ~np.isnan(y)])
    if len(unseen):
        raise DataError(f"{name} has the classes {some(classes.labels)}, and not {some(unseen)}. Recode those rows.")
    return codes


def families_of(
    specification: Specification, observed: Observations, thresholds: Mapping[str, Any] | None = None
) -> dict[str, Family]:
    """Each outcome's, in these rows. The ``thresholds`` by outcome default to the nominal ones."""
    families: dict[str, Family] = {}
    for g, outcome in enumerate(specification.outcomes):
        limits = (observed.low[:, g], observed.high[:, g])
        if outcome in specification.classes:
            labels, values, _ = specification.classes[outcome]
            own = (thresholds or {}).get(outcome, np.arange(len(values) - 1.0))
            families[outcome] = Ordinal(labels, np.array(values), own)
        elif outcome in specification.counts:
            families[outcome] = Poisson(observed.exposure[:, g])
        elif np.isfinite(limits).any():
            families[outcome] = Censored(*limits)
        else:
            families[outcome] = Family()
    return families


def _exposure(panel: Panel, rows: np.ndarray, outcome: str, column: str | None, counts: np.ndarray) -> np.ndarray:
    """That of some counts, which are checked with it."""
    exposure = np.ones(len(rows)) if column is None else _numbers(panel, column, "an exposure")[rows]

    def refuse(is_faulty: np.ndarray, fault: str, cure: str) -> None:
        if is_faulty.any():
            raise DataError(f"{fault} in {is_faulty.sum():,} rows: {some(panel.index[rows[is_faulty]], 5)}. {cure}")

    refuse(
        (counts < 0) | (counts % 1 > 0),
        f"{outcome} is a count, but is negative or fractional",
        "Set codes for unknown values to NaN. For a rate, pass its count, with the population as exposure=.",
    )
    refuse(
        (exposure < 0) | np.isinf(exposure),
        f"The exposure {column} is negative or infinite",
        "Give it in levels, and not as a log.",
    )
    refuse(
        (counts > 0) & ~(exposure > 0),
        f"{outcome} is positive although its exposure {column} is zero or missing",
        "Correct the exposure, or set those counts to NaN.",
    )
    return np.nan_to_num(exposure)


def observations(specification: Specification, panel: Panel, rows: np.ndarray, y: np.ndarray) -> Observations:
    """For the outcomes ``y`` in these rows of the panel's frame."""
    low, high, lower, upper, exposure = np.ones((5, *y.shape))
    found = Observations(y, low, high, lower, upper, exposure)
    for g, outcome in enumerate(specification.outcomes):
        limits = limit_values(panel, specification.limits.get(outcome, _NO_LIMITS))
        low[:, g], high[:, g] = (side[rows] for side in limits)
        if outcome in specification.classes:
            class_codes(outcome, specification.classes[outcome], y[:, g])  # raises for a value that is no class
        if outcome in specification.counts:
            exposure[:, g] = _exposure(panel, rows, outcome, specification.counts[outcome], y[:, g])
    for g, (outcome, family) in enumerate(families_of(specification, found).items()):
        lower[:, g], upper[:, g] = family.bounds(y[:, g])
        columns = specification.intervals.get(outcome)
        if columns is not None and all(column in panel.frame.columns for column in columns):
            lower[:, g], upper[:, g] = (side[rows] for side in interval_bounds(panel, outcome, columns))
    lower[found.is_missing] = -np.inf
    upper[found.is_missing] = np.inf
    return found


def selections(specification: Specification, observed: Observations) -> dict[int, int]:
    """For each outcome that is missing where a binary one is in its lower class, the equation of the latter."""
    found: dict[int, int] = {}
    for chooser, name in enumerate(specification.outcomes):
        values = specification.classes[name].values if name in specification.classes else ()
        if len(values) == 2:
            when_out, when_in = (observed.is_missing[observed.y[:, chooser] == value].mean(0) for value in values)
            found |= dict.fromkeys(np.flatnonzero((when_out >= SELECTED) & (when_in < SELECTED)).tolist(), chooser)
    return found
