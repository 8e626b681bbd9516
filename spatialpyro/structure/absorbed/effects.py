"""All of a model's absorbed effects together: their rank, their residuals and their estimates."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from spatialpyro.linalg.panel import Units, commutes
from spatialpyro.linalg.sparse_map import SparseMap
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.structure.absorbed.gram import fills_in
from spatialpyro.structure.absorbed.projection import Projection, TransformedProjection
from spatialpyro.structure.absorbed.redundancy import independent_columns, independent_dummies, independent_pair
from spatialpyro.structure.absorbed.sets import Categories, EffectSet, Slopes, Terms
from spatialpyro.structure.errors.model import Errors


class Basis(NamedTuple):
    """D without its redundant columns. Column c is effect ``levels[c]`` of the set ``owners[c]``."""

    matrix: Any
    owners: np.ndarray
    levels: np.ndarray


class AbsorbedEffects:
    """Least squares on the columns D of some ``sets`` of effects, among so many ``rows``.

    One set of categories needs only its means. Any `Terms` come last.
    """

    def __init__(self, sets: Sequence[EffectSet], rows: int) -> None:
        self.sets = tuple(sets)
        self.rows = rows
        self.errors: Errors | None = None
        self._plain = self

    def under(self, errors: Errors) -> AbsorbedEffects:
        """The same effects by generalised least squares, which is on C D."""
        if not self.sets or errors.is_identity:
            return self._plain
        whitened = copy.copy(self._plain)
        whitened.errors = errors
        vars(whitened).pop("projection", None)
        return whitened

    def _numbers(self, kind: type[EffectSet]) -> list[int]:
        return [number for number, one in enumerate(self.sets) if isinstance(one, kind)]

    @cached_property
    def _pair(self) -> list[int]:
        """The numbers of the two largest sets of categories, if they have the same rows; else none."""
        codes = {number: one.codes for number, one in enumerate(self.sets) if isinstance(one, Categories)}
        shared = [number for number, own in codes.items() if (own >= 0).sum() > own.max(initial=-1) + 1]
        largest = sorted(shared, key=lambda number: -codes[number].max())[:2]
        covered = {(codes[number] >= 0).tobytes() for number in largest}
        return largest if len(largest) == 2 and len(covered) == 1 else []

    @cached_property
    def _is_crossed(self) -> bool:
        """Whether that pair is so crossed that no factorisation pays."""
        if self._plain is not self:
            return self._plain._is_crossed
        return bool(self._pair) and fills_in(*(self.sets[number].columns() for number in self._pair))

    def _disjoint(self, owners: np.ndarray) -> np.ndarray | None:
        """For `gram_solver`."""
        return owners == self._pair[0] if self._is_crossed else None

    @cached_property
    def basis(self) -> Basis:
        """Of the sets' span."""
        if self._plain is not self:
            return self._plain.basis
        blocks = [one.columns() for one in self.sets]
        widths = [block.shape[1] for block in blocks]
        matrix = sp.hstack([sp.csc_array((self.rows, 0)), *blocks], format="csc")
        owners = np.repeat(np.arange(len(blocks)), widths)
        levels = np.concatenate([np.zeros(0, dtype=int), *map(np.arange, widths)])
        is_kept = np.diff(matrix.indptr) > 0
        dummies = np.flatnonzero(is_kept & np.isin(owners, self._numbers(Categories)))
        others = [number for number in self._numbers(Categories) if number not in self._pair]
        if self._pair:
            paired = np.flatnonzero(is_kept & np.isin(owners, self._pair))
            is_kept[paired] = independent_pair(matrix[:, paired])
        is_unsettled = bool(others) and len(self._numbers(Categories)) > 1
        if is_unsettled and not self._is_crossed:
            dummies = dummies[is_kept[dummies]]
            is_kept[dummies] = independent_dummies(matrix[:, dummies])

        if self._numbers(Slopes) or (is_unsettled and self._is_crossed):
            doubtful = np.flatnonzero(is_kept & ~np.isin(owners, self._numbers(Terms)))
            is_kept[doubtful] = independent_columns(matrix[:, doubtful], self._disjoint(owners[doubtful]))
        return Basis(matrix[:, np.flatnonzero(is_kept)], owners[is_kept], levels[is_kept])

    @cached_property
    def _groups(self) -> Units | None:
        """The levels of a lone set of categories, if every row has one."""
        if len(self.sets) != 1 or not isinstance(self.sets[0], Categories) or self.sets[0].codes.min() < 0:
            return None
        groups = Units.from_codes(indices(self.sets[0].codes))
        return groups if groups.sizes.all() else None

    @property
    def rank(self) -> int:
        """The number of independent effects."""
        return self.basis.matrix.shape[1] if self._groups is None else self._groups.count

    def rank_beyond(self, *clusterings: np.ndarray) -> int:
        """The rank, less that of the sets which are nested in any of these clusters of the rows.

        Nested slopes are left out altogether, so that they count as they would if they were written as terms.
        """
        nested = [one for one in self.sets if any(map(one.is_nested_in, clusterings))]
        if len(nested) == len(self.sets):
            return 0
        counted = [one for one in self.sets if not (isinstance(one, Slopes) and one in nested)]
        whole = self if len(counted) == len(self.sets) else AbsorbedEffects(counted, self.rows)
        return whole.rank - AbsorbedEffects([one for one in nested if one in counted], self.rows).rank

    @cached_property
    def informative(self) -> np.ndarray:
        """A mask of the rows that the effects do not fit exactly, as they do a unit's only row."""
        noise = tensor(np.random.default_rng(0).standard_normal((self.rows, 2)))
        return host(self._plain.residualise(noise).norm(dim=1) > 1e-6)

    def among(self, rows: np.ndarray) -> AbsorbedEffects:
        """The same sets in the rows of this mask."""
        return self if rows.all() else AbsorbedEffects([one.among(rows) for one in self.sets], int(rows.sum()))

    @cached_property
    def projection(self) -> Projection:
        """On the whitened basis."""
        disjoint = self._disjoint(self.basis.owners)
        if self.errors is None:
            return Projection(self.basis.matrix, disjoint)
        if self.errors.is_sparse and (disjoint is None or not self.errors.size):
            return Projection(self.errors.whiten_sparse(self.basis.matrix), disjoint)
        return TransformedProjection(self._plain.projection, self.errors.whiten)

    def regress(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients on the `basis` of an (n, k) matrix that is not yet whitened, and what they leave of it."""
        if not self.sets:
            return x[:0], x
        if self._groups is not None and self._are_means:
            groups = self._groups.to(x.device)
            means = groups.means(x)
            return means, x - groups.expand(means)
        coefficients = self.projection.coefficients(x if self.errors is None else self.errors.whiten(x))
        return coefficients, x - self.expand(coefficients)

    @cached_property
    def _columns(self) -> SparseMap:
        return SparseMap(self.basis.matrix)

    def expand(self, coefficients: Tensor) -> Tensor:
        """D α, for coefficients on the `basis`; not whitened."""
        return self._plain._columns.apply(coefficients)

    def residualise(self, x: Tensor) -> Tensor:
        """Q x: what the effects leave of an (n, k) matrix that has been whitened."""
        if not self.sets:
            return x
        if self._groups is not None and self.errors is None:
            return self._groups.to(x.device).within(x)
        return self.projection.residualise(x)

    @property
    def _are_means(self) -> bool:
        if self._groups is None or self.errors is None:
            return self._groups is not None
        is_unit = isinstance(self.sets[0], Categories) and self.sets[0].is_unit
        return is_unit and self.errors.weights is None and commutes(self.errors.spatial.filter.matrices, self._groups)

    def refit(self, values: np.ndarray) -> list[np.ndarray]:
        """For each set, the (effects, k) that fit the (n, k) values best.

        Categories after the first begin at zero. Slopes have a mean of zero, if the categories span a common slope.
        """
        if not self.sets:
            return []
        coefficients = host(self.regress(tensor(values))[0])
        if self._groups is not None:
            return [coefficients]
        by_set = [np.zeros((one.columns().shape[1], values.shape[1])) for one in self.sets]
        for number, own in enumerate(by_set):
            members = self.basis.owners == number
            own[self.basis.levels[members]] = coefficients[members]
        intercepts = [by_set[number] for number in self._numbers(Categories)]
        categories = AbsorbedEffects([self.sets[number] for number in self._numbers(Categories)], self.rows)
        for own, one in zip(by_set, self.sets, strict=True):
            if isinstance(one, Slopes) and categories.spans(one.values):
                common = own.mean(0)
                own -= common
                for intercept, share in zip(intercepts, categories.refit(one.values[:, None]), strict=True):
                    intercept += share * common
        for own in intercepts[1:]:
            intercepts[0] += own[0]
            own -= own[0]
        return by_set

    def spans(self, column: np.ndarray) -> bool:
        """Whether the effects fit these n values exactly."""
        return bool(self._plain.residualise(tensor(column)[:, None]).norm() <= 1e-9 * np.linalg.norm(column))
