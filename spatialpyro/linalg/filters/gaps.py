"""A dynamic filter that carries a unit's errors across the periods in which it is absent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.filters.dynamics import DynamicFilter, Step, TimeShift
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import Block, Operator, PeriodOperator
from spatialpyro.linalg.sparse_map import SparseMap

_LONGEST_GAP = 30  # periods that no row has; a longer run of them counts as this many


class RowPlaces(NamedTuple):
    """Each row's unit and time, sorted by time and then by unit, and the positions of the rows that are ``used``."""

    units: np.ndarray
    times: np.ndarray
    used: np.ndarray

    @property
    def has_gaps(self) -> bool:
        """Whether the used rows of some unit do not follow each other."""
        order = self.used[np.argsort(self.units[self.used], kind="stable")]
        return bool(((np.diff(self.units[order]) == 0) & (np.diff(self.times[order]) > 1)).any())


class _Completion:
    """Every period of each unit from its first row to its last. ``positions`` are those of the given rows."""

    def __init__(self, places: RowPlaces) -> None:
        distinct, periods = np.unique(places.times, return_inverse=True)
        self._given_times = np.r_[0, np.minimum(np.diff(distinct), _LONGEST_GAP).cumsum()]
        times = self._given_times[periods]
        self._count = int(places.units.max()) + 1
        first = np.full(self._count, times[-1])
        last = np.zeros(self._count, dtype=int)
        np.minimum.at(first, places.units, times)
        np.maximum.at(last, places.units, times)

        members = {time: np.flatnonzero((first <= time) & (time <= last)) for time in range(times[-1] + 1)}
        self._members = {time: units for time, units in members.items() if len(units)}
        self._keys = np.concatenate([time * self._count + units for time, units in self._members.items()])
        self._given_members = np.split(places.units, np.flatnonzero(np.diff(periods)) + 1)
        self.positions = np.searchsorted(self._keys, times * self._count + places.units)
        self.period_sizes = [len(units) for units in self._members.values()]
        self.rows = len(self._keys)
        self.given_periods = np.arange(len(distinct))
        self.used_periods = np.unique(periods[places.used])

    def widened(self, x: np.ndarray, fill: float = 0.0) -> np.ndarray:
        wide = np.full((self.rows, *x.shape[1:]), fill)
        wide[self.positions] = x
        return wide

    def operator(self, given: Operator, periods: np.ndarray) -> Operator:
        """With the links of these given ``periods``, and in any other period those of the last one before it."""
        made: dict[tuple[int, bytes], Block] = {}
        blocks = []
        for time, units in self._members.items():
            source = periods[max(int(np.searchsorted(self._given_times[periods], time, side="right")) - 1, 0)]
            _, targets, sources = np.intersect1d(units, self._given_members[source], return_indices=True)
            block = given.blocks[source]
            key = (id(block), np.r_[len(units), targets, sources].tobytes())
            if key not in made:
                placing = sp.csr_array((np.ones(len(targets)), (targets, sources)), shape=(len(units), block.n))
                made[key] = block.multiplied(placing, placing)
            blocks.append(made[key])
        return PeriodOperator(blocks)

    def step(self, given: Step) -> Step:
        if isinstance(given, Operator):
            return self.operator(given, self.used_periods)
        wanted = self._keys - given.periods * self._count
        found = np.searchsorted(self._keys, wanted)
        factors = None if given.factors is None else self.widened(given.factors, float(given.factors.mean()))
        return TimeShift(np.where(self._keys[found] == wanted, found, -1), given.periods, factors)


class BridgedFilter(DynamicFilter):
    """The outcome after a gap holds the unit's errors from before it, so its absent rows keep their time lags.

    That needs none of their data. `solve` gives the outcomes of the absent rows too, and `lag` takes them. A row that
    is absent among present neighbours has no spatial lags; a period that is absent has the links of the one before.
    """

    def __init__(self, current: Filter, delayed: Sequence[Sequence[Step]], places: RowPlaces) -> None:
        completion = _Completion(places)
        self._placing = SparseMap(sp.eye_array(completion.rows, format="csc")[:, completion.positions])
        matrices = [completion.operator(matrix, completion.given_periods) for matrix in current.matrices]
        chains = [[completion.step(step) for step in steps] for steps in delayed]
        self._complete = DynamicFilter(Filter.of(matrices, completion.rows), chains, completion.period_sizes)
        self.current = current
        self.size = self._complete.size

    @property
    def is_static(self) -> bool:
        return self._complete.is_static

    def _widened(self, x: Tensor) -> Tensor:
        return self._placing.apply(x)

    def _narrowed(self, x: Tensor) -> Tensor:
        return self._placing.apply(x, transpose=True)

    def lag(self, j: int, x: Tensor, transpose: bool = False) -> Tensor:
        if transpose:
            return self._complete.lag(j, self._widened(x), True)
        return self._narrowed(self._complete.lag(j, x))

    def solve(self, coefficients: np.ndarray, sides: Tensor, transpose: bool = False) -> Tensor:
        if transpose:
            return self._narrowed(self._complete.solve(coefficients, sides, True))
        return self._complete.solve(coefficients, self._widened(sides))
