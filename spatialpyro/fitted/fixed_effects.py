"""Fixed effects with their labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpyro.errors import UnavailableError, some
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping, levels_of
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Categories
from spatialpyro.tables.ids import id_positions


@dataclass(frozen=True)
class Effect:
    """The ``values`` of one set of effects. Their index is named for the columns whose combinations are the levels.

    ``codes`` holds the level of each of the sample's rows.
    """

    values: pd.Series
    codes: np.ndarray
    is_unit: bool

    @property
    def name(self) -> str:
        """As ``absorb=`` spells it."""
        return ":".join(map(str, self.values.index.names))

    @property
    def grouping(self) -> Grouping:
        """The rows by level."""
        return Grouping(self.values.index, self.codes, self.is_unit, is_period=False)

    def codes_on(self, design: Design) -> np.ndarray:
        """The level of each row of another table."""
        levels = design.index.get_level_values(0) if self.is_unit else levels_of(design, self.values.index.names)
        positions = id_positions(self.values.index, levels)
        if (positions < 0).any():
            raise UnavailableError(
                f"The sample lacks {some(levels[positions < 0].unique())} of {self.name}, so they have no fixed "
                "effect. Leave them out, or fit without that effect: random unit effects and trends do reach new rows."
            )
        return positions


def absorbing(groupings: Sequence[Grouping], rows: int) -> AbsorbedEffects:
    """An effect for each level of these groupings of the sample's rows."""
    return AbsorbedEffects([Categories(grouping.codes, grouping.is_unit) for grouping in groupings], rows)


def labelled_effects(groupings: Sequence[Grouping], values: Sequence[np.ndarray]) -> tuple[Effect, ...]:
    """From one column of `AbsorbedEffects.refit`."""
    pairs = zip(values, groupings, strict=True)
    return tuple(
        Effect(pd.Series(own[:, 0], one.levels, name="fixed_effect"), one.codes, one.is_unit) for own, one in pairs
    )
