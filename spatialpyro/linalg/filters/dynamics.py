"""The filter S(φ) = I − Σ_j φ_j B_j of one equation with lags in time as well as in space.

Rows are sorted by period, so S is block triangular, and is solved one period after another.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.filters.factor import Factor, Pencil
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.filters.neumann import ROUNDING, neumann_solve, terms_needed
from spatialpyro.linalg.operators.base import Block, Operator
from spatialpyro.linalg.sparse_map import SparseMap
from spatialpyro.linalg.tensors import host, tensor

_COLUMNS = 64  # about how many a caller solves for


@dataclass(frozen=True)
class TimeShift:
    """Row i takes row ``earlier[i]`` times ``factors[i]``; nothing where ``earlier`` is −1.

    That row lies so many ``periods`` back.
    """

    earlier: np.ndarray
    periods: int
    factors: np.ndarray | None = None

    def scale_rows(self, factors: np.ndarray) -> TimeShift:
        """diag(factors) times this map."""
        return TimeShift(self.earlier, self.periods, factors if self.factors is None else factors * self.factors)

    def to_sparse(self) -> Any:
        """The map as a SciPy CSR array."""
        linked = np.flatnonzero(self.earlier >= 0)
        values = np.ones(len(linked)) if self.factors is None else self.factors[linked]
        return sp.csr_array((values, (linked, self.earlier[linked])), shape=(len(self.earlier),) * 2)

    def apply_host(self, x: np.ndarray) -> np.ndarray:
        """The map's product with x."""
        return self.to_sparse() @ x


Step = Operator | TimeShift


class _Passage(NamedTuple):
    """How one period's values reach the period ``target``: through ``maps``, in order."""

    source: int
    target: int
    maps: tuple[Block | SparseMap, ...]

    def forward(self, x: Tensor) -> Tensor:
        for step in self.maps:
            x = step.apply(x)
        return x

    def backward(self, x: Tensor) -> Tensor:
        for step in reversed(self.maps):
            x = step.apply(x, transpose=True)
        return x


class DynamicFilter:
    """φ holds the coefficients of the ``current`` filter's links, and then one for each chain of steps in
    ``delayed``."""

    def __init__(self, current: Filter, delayed: Sequence[Sequence[Step]], period_sizes: Sequence[int]) -> None:
        self.current = current
        self.size = len(current.links) + len(delayed)
        self._ends = np.cumsum(period_sizes)
        self._periods = [slice(end - size, end) for end, size in zip(self._ends, period_sizes, strict=True)]
        self._passages = [self._split(steps) for steps in delayed]
        self._factorised: tuple[bytes, dict[Pencil, Factor]] = (b"", {})

    @property
    def is_static(self) -> bool:
        """Whether no term reaches into an earlier period."""
        return not self._passages

    def _split(self, steps: Sequence[Step]) -> dict[int, _Passage]:
        """The passage into each period that has one."""
        passages = {}
        for target in range(len(self._periods)):
            source = target
            maps: list[Block | SparseMap] = []
            for step in reversed(steps):
                if isinstance(step, Operator):
                    maps.append(step.blocks[source])
                    continue
                earlier = step.earlier[self._periods[source]]
                linked = np.flatnonzero(earlier >= 0)
                if not len(linked):
                    break
                values = np.ones(len(linked)) if step.factors is None else step.factors[self._periods[source]][linked]
                source = int(np.searchsorted(self._ends, earlier[linked[0]], side="right"))
                rows = self._periods[source]
                shape = (len(earlier), rows.stop - rows.start)
                maps.append(SparseMap(sp.csr_array((values, (linked, earlier[linked] - rows.start)), shape=shape)))
            else:
                passages[target] = _Passage(source, target, tuple(reversed(maps)))
        return passages

    def lag(self, j: int, x: Tensor, transpose: bool = False) -> Tensor:
        """B_j x, or B_j′ x, for x of shape (n, k)."""
        matrices = self.current.matrices
        if j < len(matrices):
            return matrices[j].apply(x, transpose)
        result = torch.zeros_like(x)
        for passage in self._passages[j - len(matrices)].values():
            source = self._periods[passage.source]
            target = self._periods[passage.target]
            if transpose:
                result[source] += passage.backward(x[target])
            else:
                result[target] = passage.forward(x[source])
        return result

    def solver(self, coefficients: Tensor, tolerance: float | None) -> Callable[[Tensor, bool], Tensor]:
        """`solve` at these coefficients. Given a ``tolerance``, a large static filter may stop its series there."""
        if self.is_static and tolerance is not None:
            solve = self.current.solver(coefficients, _COLUMNS, tolerance)
            return lambda sides, transpose: solve(sides[None], transpose)[0]
        return partial(self.solve, host(coefficients))

    def gains(self, rows: np.ndarray) -> np.ndarray:
        """How much of a rise in all outcomes each lag passes on, on average over those of these rows that it
        reaches."""
        ones = torch.ones_like(self.solve(np.zeros(self.size), tensor(np.zeros((self.current.rows, 1)))))
        lags = [host(self.lag(j, ones))[rows, 0] for j in range(self.size)]
        return np.array([lag.sum() / max(np.count_nonzero(lag), 1) for lag in lags])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factorised": (b"", {})}

    def _solve_period(self, pencil: Pencil, spatial: np.ndarray, sides: Tensor, transpose: bool) -> Tensor:
        """On a device by products, if their series is short enough. The last point's factorisations are kept."""
        if sides.device.type != "cpu":
            terms = terms_needed(float(self.current.bound.size(tensor(spatial))), ROUNDING)
            each = tensor(spatial, sides.device)[:, None].expand(-1, sides.shape[-1])
            solution = neumann_solve(pencil, each, sides[None], transpose, ROUNDING, terms) if terms < np.inf else None
            if solution is not None:
                return solution[0]
        if self._factorised[0] != spatial.tobytes():
            self._factorised = (spatial.tobytes(), {})
        factors = self._factorised[1]
        if pencil not in factors:
            factors[pencil] = pencil.factor(spatial)
        return tensor(factors[pencil].solve(host(sides), transpose), sides.device)

    def solve(self, coefficients: np.ndarray, sides: Tensor, transpose: bool = False) -> Tensor:
        """S⁻¹ sides, or S′⁻¹ sides, for sides of shape (n, k)."""
        spatial, delayed = np.split(coefficients, [len(self.current.links)])
        pencils = {
            rows.start: pencil for pencil, periods in (self.current.pencils if len(spatial) else []) for rows in periods
        }
        result = sides.clone(memory_format=torch.contiguous_format)
        order = range(len(self._periods))
        for period in reversed(order) if transpose else order:
            rows = self._periods[period]
            pairs = zip(delayed.tolist(), self._passages, strict=True)
            arriving = [(value, passages[period]) for value, passages in pairs if period in passages]
            if not transpose:
                for value, passage in arriving:
                    result[rows] += value * passage.forward(result[self._periods[passage.source]])
            if pencils:
                result[rows] = self._solve_period(pencils[rows.start], spatial, result[rows], transpose)
            if transpose:
                for value, passage in arriving:
                    result[self._periods[passage.source]] += value * passage.backward(result[rows])
        return result
