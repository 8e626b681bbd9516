"""How a lasting shock spreads within one period, and from there through time.

With lagged outcomes, each period is followed on its own, as if its weights were to last. A lasting shock has then moved
the outcomes after h periods by Φ_h = L⁻¹ (I + Σ_k C_k Φ_{h−k}), and in the long run by (L − Σ_k C_k)⁻¹.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg as spla

from spatialpyro.linalg.filters.factor import Factor, Pencil
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.operators.base import Operator

_DENSE_STATES = 300  # up to here all roots are found, and beyond only the largest
LONG_RUN = -1  # in the place of a number of periods


@dataclass(frozen=True)
class Shock:
    """A lasting change that has entered ``equation`` for so many ``periods`` before this one.

    It enters through the product M of ``lags``; none means the identity.
    """

    equation: int
    lags: tuple[Operator, ...] = ()
    periods: int = 0


class Carried(NamedTuple):
    """A ``link`` from the outcomes of ``delay`` periods before."""

    delay: int
    link: Link


class Propagation:
    """The factorisations of one period, and the products that carry its outcomes forward."""

    def __init__(self, pencil: Pencil, number: int, coefficients: np.ndarray, carried: Mapping[int, Carried]) -> None:
        """``carried`` is keyed by position among the ``coefficients``."""
        self.pencil = pencil
        self.number = number
        self.coefficients = coefficients
        self.carried = carried

    @cached_property
    def current(self) -> Factor:
        """Of L."""
        coefficients = self.coefficients.copy()
        coefficients[list(self.carried)] = 0
        return self.pencil.factor(coefficients)

    @cached_property
    def _long_run(self) -> Factor:
        return self.pencil.factor(self.coefficients) if self.carried else self.current

    def lagged(self, lags: Sequence[Operator], x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """M x, or M′ x."""
        for lag in lags if transpose else reversed(lags):
            x = lag.blocks[self.number].apply_host(x, transpose)
        return x

    def entering(self, shock: Shock, columns: np.ndarray) -> np.ndarray:
        """(G, n, columns): e_h ⊗ M columns."""
        sides = np.zeros((self.pencil.size // self.pencil.rows, *columns.shape))
        sides[shock.equation] = self.lagged(shock.lags, columns)
        return sides

    def step(self, sides: np.ndarray, past: Sequence[np.ndarray], transpose: bool = False) -> np.ndarray:
        """L⁻¹ (sides + Σ_k C_k past[−k]), for arrays of shape (G, n, columns)."""
        total = sides.copy()
        for j, (delay, link) in self.carried.items():
            if delay <= len(past):
                into, source = (link.source, link.equation) if transpose else (link.equation, link.source)
                lags = () if link.operator is None else (link.operator,)
                total[into] += self.coefficients[j] * self.lagged(lags, past[-delay][source], transpose)
        return self.current.solve(total.reshape(self.pencil.size, -1), transpose).reshape(sides.shape)

    def responses(
        self, sides: np.ndarray, periods: Collection[int], transpose: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Φ_h sides, or Φ_h′ sides, for each of these h."""
        if LONG_RUN in periods:
            yield LONG_RUN, self._long_run.solve(sides.reshape(self.pencil.size, -1), transpose).reshape(sides.shape)
        past: deque[np.ndarray] = deque(maxlen=max((carried.delay for carried in self.carried.values()), default=1))
        for period in range(max(periods) + 1):
            past.append(self.step(sides, past, transpose))
            if period in periods:
                yield period, past[-1]

    def root(self) -> float:
        """The largest modulus among the roots of the process, which is stable if that is below one."""
        depth = max(carried.delay for carried in self.carried.values())
        shape = (depth, self.pencil.size // self.pencil.rows, self.pencil.rows, -1)
        size = depth * self.pencil.size

        def advance(states: np.ndarray) -> np.ndarray:
            past = states.reshape(shape)
            return np.stack([*past[1:], self.step(np.zeros_like(past[0]), list(past))]).reshape(states.shape)

        if size <= _DENSE_STATES:
            return float(np.abs(np.linalg.eigvals(advance(np.eye(size)))).max())
        state = np.ones(size) + np.random.default_rng(0).standard_normal(size) / 10
        companion = spla.LinearOperator((size, size), advance, dtype=float)
        return float(np.abs(spla.eigs(companion, 1, v0=state, ncv=40, tol=1e-8, return_eigenvectors=False))[0])
