"""The kinds of absorbed effects. Each is a set of columns of D."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp


class EffectSet(ABC):
    """Effects that are numbered from zero."""

    @abstractmethod
    def columns(self) -> Any:
        """(n, effects), as a SciPy CSC array. Some may be zero, or redundant."""

    @abstractmethod
    def among(self, rows: np.ndarray) -> EffectSet:
        """The same effects in only some of the rows."""

    def is_nested_in(self, clusters: np.ndarray) -> bool:
        """Whether each effect enters the rows of one cluster only, given each row's cluster."""
        entries = self.columns().tocoo()
        cluster_of_effect = np.zeros(entries.shape[1], dtype=clusters.dtype)
        cluster_of_effect[entries.col] = clusters[entries.row]
        return bool((cluster_of_effect[entries.col] == clusters[entries.row]).all())


@dataclass(frozen=True, eq=False)
class Categories(EffectSet):
    """An intercept for each level, such as a unit or a period. A row with the code −1 has none."""

    codes: np.ndarray
    is_unit: bool = False

    def columns(self) -> Any:
        return Slopes(self.codes, np.ones(len(self.codes))).columns()

    def among(self, rows: np.ndarray) -> Categories:
        return Categories(self.codes[rows], self.is_unit)


@dataclass(frozen=True, eq=False)
class Slopes(EffectSet):
    """A coefficient of the ``values`` for each level: a unit's trend, its loading on a factor, or a period's factor."""

    codes: np.ndarray
    values: np.ndarray

    def columns(self) -> Any:
        members = np.flatnonzero((self.codes >= 0) & (self.values != 0))
        shape = (len(self.codes), self.codes.max(initial=-1) + 1)
        return sp.csc_array((self.values[members], (members, self.codes[members])), shape=shape)

    def among(self, rows: np.ndarray) -> Slopes:
        return Slopes(self.codes[rows], self.values[rows])


@dataclass(frozen=True, eq=False)
class Terms(EffectSet):
    """Effects that a formula spells out: the (n, k) ``values``, which no other set spans."""

    values: np.ndarray

    def columns(self) -> Any:
        return sp.csc_array(self.values)

    def among(self, rows: np.ndarray) -> Terms:
        return Terms(self.values[rows])
