"""Removing fixed effects from data, and estimating them by level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import UnavailableError, some
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.groupings import Grouping, levels_of
from spatialpyro.linalg.absorb import Dummies, Projection
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor


@dataclass(frozen=True)
class Effect:
    """The ``values`` of one set of effects. Their index is named for the columns whose combinations are the levels."""

    values: pd.Series
    is_unit: bool

    @property
    def name(self) -> str:
        """As ``absorb=`` spells it."""
        return ":".join(map(str, self.values.index.names))

    def on(self, design: Design) -> np.ndarray:
        """The effect in each row of another table."""
        levels = design.index.get_level_values(0) if self.is_unit else levels_of(design, self.values.index.names)
        positions = self.values.index.get_indexer(levels)
        if (positions < 0).any():
            raise UnavailableError(
                f"The sample lacks {some(levels[positions < 0].unique())} of {self.name}, so they have no fixed "
                "effect. Leave them out."
            )
        return self.values.to_numpy()[positions]


class Absorber:
    """Least squares on the dummies of some ``groupings`` of the sample's rows. One alone needs only its means."""

    def __init__(self, groupings: Sequence[Grouping], rows: int) -> None:
        self.groupings = groupings
        self._rows = rows

    @cached_property
    def _dummies(self) -> Dummies:
        return Dummies.of([grouping.codes for grouping in self.groupings], self._rows)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self._dummies.matrix)

    @cached_property
    def _groups(self) -> Units:
        return Units.from_codes(indices(self.groupings[0].codes))

    @property
    def rank(self) -> int:
        """The number of independent effects."""
        return self._dummies.rank if len(self.groupings) > 1 else sum(len(one.levels) for one in self.groupings)

    def within(self, x: Tensor) -> Tensor:
        """What the effects leave of the (n, k) matrix x."""
        if len(self.groupings) > 1:
            return self._projection.within(x)
        return self._groups.to(x.device).within(x) if self.groupings else x

    def effects(self, values: np.ndarray) -> tuple[Effect, ...]:
        """The effects that fit the values best. Every set but the first begins at zero, as dummies would."""
        if len(self.groupings) > 1:
            coefficients = self._projection.coefficients(values[:, None])[:, 0]
            by_set = [np.zeros(len(grouping.levels)) for grouping in self.groupings]
            for number, own in enumerate(by_set):
                members = self._dummies.groupings == number
                own[self._dummies.levels[members]] = coefficients[members]
            for own in by_set[1:]:
                by_set[0] += own[0]
                own -= own[0]
        else:
            by_set = [host(self._groups.means(tensor(values)[:, None]))[:, 0] for _ in self.groupings]
        pairs = zip(by_set, self.groupings, strict=True)
        return tuple(Effect(pd.Series(own, one.levels, name="fixed_effect"), one.is_unit) for own, one in pairs)
