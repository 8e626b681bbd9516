"""Removing fixed effects from data, and estimating them by level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.errors import UnavailableError, some
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.groupings import Grouping, levels_of
from spatialpyro.inference.whitening import Whitening
from spatialpyro.linalg.absorb import Dummies, Projection
from spatialpyro.linalg.panel import Units, commutes
from spatialpyro.linalg.tensors import host, indices, tensor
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


class Absorber:
    """Least squares on the dummies of some ``groupings`` of the sample's rows. One alone needs only its means.

    Given the errors' ``whitening``, the effects are estimated by GLS, as the coefficients of dummies would be.
    """

    def __init__(self, groupings: Sequence[Grouping], rows: int, whitening: Whitening | None = None) -> None:
        self._whitening = whitening if whitening is not None and whitening.size else None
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

    @cached_property
    def _whitened_projection(self) -> Projection:
        return (
            self._projection if self._whitening is None else self._whitening.projection(self._dummies, self._projection)
        )

    @cached_property
    def _are_means(self) -> bool:
        if len(self.groupings) != 1:
            return not self.groupings
        return self._whitening is None or (
            self.groupings[0].is_unit and commutes(self._whitening.error.matrices, self._groups)
        )

    @property
    def rank(self) -> int:
        """The number of independent effects."""
        return self._dummies.rank if len(self.groupings) > 1 else sum(len(one.levels) for one in self.groupings)

    def within(self, x: Tensor) -> Tensor:
        """What the effects leave of the (n, k) matrix x."""
        if len(self.groupings) > 1:
            return self._projection.within(x)
        return self._groups.to(x.device).within(x) if self.groupings else x

    def coefficients(self, values: np.ndarray) -> list[np.ndarray]:
        """For each set, the (levels, k) effects that fit the (n, k) values best. All sets but the first begin at
        zero."""
        if self._are_means:
            return [host(self._groups.means(tensor(values))) for _ in self.groupings]
        whitened = values if self._whitening is None else host(self._whitening.apply(tensor(values)))
        coefficients = self._whitened_projection.coefficients(whitened)
        by_set = [np.zeros((len(grouping.levels), values.shape[1])) for grouping in self.groupings]
        for number, own in enumerate(by_set):
            members = self._dummies.groupings == number
            own[self._dummies.levels[members]] = coefficients[members]
        for own in by_set[1:]:
            by_set[0] += own[0]
            own -= own[0]
        return by_set

    def fitted(self, values: np.ndarray, codes: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of the `coefficients` in rows that have these levels of each set."""
        return np.sum([own[levels] for own, levels in zip(self.coefficients(values), codes, strict=True)], axis=0)

    def effects(self, values: np.ndarray) -> tuple[Effect, ...]:
        """The `coefficients` of one column, with their labels."""
        pairs = zip(self.coefficients(values[:, None]), self.groupings, strict=True)
        return tuple(
            Effect(pd.Series(own[:, 0], one.levels, name="fixed_effect"), one.codes, one.is_unit) for own, one in pairs
        )
