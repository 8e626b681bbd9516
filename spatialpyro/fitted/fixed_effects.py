"""Fixed effects with their labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpyro.errors import UnavailableError, some
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping, Multiplier, levels_of
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Categories, EffectSet, Slopes
from spatialpyro.tables.ids import id_positions
from spatialpyro.tables.periods import time_steps


@dataclass(frozen=True)
class Effect:
    """The ``values`` of one set of effects. Their index is named for the columns whose combinations are the levels.

    ``codes`` holds the level of each of the sample's rows. With a ``multiplier`` they are its slopes.
    """

    values: pd.Series
    codes: np.ndarray
    is_unit: bool
    multiplier: Multiplier | None = None

    @property
    def name(self) -> str:
        """As ``absorb=`` spells it."""
        return self.grouping.name

    @property
    def grouping(self) -> Grouping:
        """The rows by level."""
        return Grouping(self.values.index, self.codes, self.is_unit, is_period=False, multiplier=self.multiplier)

    @property
    def by_row(self) -> np.ndarray:
        """What it adds to each of the sample's rows."""
        return self.values.to_numpy()[self.codes] * self.grouping.values

    def on(self, design: Design, sample: pd.Index) -> Slopes:
        """The level and the multiplier of each row of another table. ``sample`` labels the fit's rows."""
        is_by_unit = self.is_unit or (self.multiplier is not None and self.multiplier.is_by_unit)
        levels = design.index.get_level_values(0) if is_by_unit else levels_of(design, self.values.index.names)
        codes = _positions(self.values.index, levels, self.name)
        if self.multiplier is None:
            return Slopes(codes, np.ones(design.nobs))
        if self.multiplier.kind == "trend":
            return Slopes(codes, self._trend(design, sample, codes))

        level = -1 if is_by_unit else 0
        known = pd.Series(self.multiplier.values, sample.get_level_values(level))
        known = known[~known.index.duplicated()]
        return Slopes(codes, known.to_numpy()[_positions(known.index, design.index.get_level_values(level), self.name)])

    def _trend(self, design: Design, sample: pd.Index, codes: np.ndarray) -> np.ndarray:
        """Another table may count its periods from another start, and in other steps."""
        old, new = (index.get_level_values(-1) for index in (sample, design.index))
        periods = old.unique()
        periods = periods.append(new[id_positions(periods, new) < 0].unique())
        steps = time_steps(periods, str(design.panel.time))
        old_times, new_times = (steps[id_positions(periods, labels)] for labels in (old, new))
        middles = np.bincount(self.codes, old_times) / np.bincount(self.codes)
        step = np.linalg.norm(self.grouping.values) / np.linalg.norm(old_times - middles[self.codes])
        return step * (new_times - middles[codes])


def _positions(known: pd.Index, levels: pd.Index, name: str) -> np.ndarray:
    positions = id_positions(known, levels)
    if (positions < 0).any():
        raise UnavailableError(
            f"The sample lacks {some(levels[positions < 0].unique())} of {name}, so they have no fixed "
            "effect. Leave them out, or fit without that effect: random unit effects and trends do reach new rows."
        )
    return positions


def effect_set(grouping: Grouping, codes: np.ndarray, values: np.ndarray) -> EffectSet:
    """A grouping's columns in rows with these levels and multipliers."""
    return Categories(codes, grouping.is_unit) if grouping.multiplier is None else Slopes(codes, values)


def absorbing(groupings: Sequence[Grouping], rows: int) -> AbsorbedEffects:
    """An effect for each level of these groupings of the sample's rows."""
    return AbsorbedEffects([effect_set(one, one.codes, one.values) for one in groupings], rows)


def labelled_effects(groupings: Sequence[Grouping], values: Sequence[np.ndarray]) -> tuple[Effect, ...]:
    """From one column of `AbsorbedEffects.refit`."""
    return tuple(
        Effect(pd.Series(own[:, 0], one.levels, name="fixed_effect"), one.codes, one.is_unit, one.multiplier)
        for own, one in zip(values, groupings, strict=True)
    )
