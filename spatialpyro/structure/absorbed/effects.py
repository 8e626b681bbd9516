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
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.structure.absorbed.projection import Projection, TransformedProjection, independent_columns
from spatialpyro.structure.absorbed.sets import Categories, EffectSet, Terms
from spatialpyro.structure.errors.model import Errors


class Basis(NamedTuple):
    """D without its redundant columns. Column c is effect ``levels[c]`` of the set ``owners[c]``."""

    matrix: Any
    owners: np.ndarray
    levels: np.ndarray


class AbsorbedEffects:
    """Least squares on the columns D of some ``sets`` of effects, among so many ``rows``.

    One set of categories needs only its means, and stays on the data's device. Any `Terms` come last.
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
        doubtful = [number for number, one in enumerate(self.sets) if not isinstance(one, Terms)]
        if len(doubtful) > 1:
            candidates = np.flatnonzero(is_kept & np.isin(owners, doubtful))
            is_kept[candidates] = independent_columns(matrix[:, candidates])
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
        """The rank, less that of the sets which are nested in any of these clusters of the rows."""
        nested = [one for one in self.sets if any(map(one.is_nested_in, clusterings))]
        return 0 if len(nested) == len(self.sets) else self.rank - AbsorbedEffects(nested, self.rows).rank

    @cached_property
    def projection(self) -> Projection:
        """On the whitened basis, on the host."""
        if self.errors is None:
            return Projection(self.basis.matrix)
        if self.errors.is_sparse:
            return Projection(self.errors.whiten_sparse(self.basis.matrix))
        return TransformedProjection(self._plain.projection, self.errors.whiten)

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
        """For each set, the (effects, k) that fit the (n, k) values best. Categories after the first begin at zero."""
        if not self.sets:
            return []
        if self._groups is not None and self._are_means:
            return [host(self._groups.means(tensor(values)))]
        whitened = values if self.errors is None else host(self.errors.whiten(tensor(values)))
        coefficients = self.projection.coefficients(whitened)
        by_set = [np.zeros((one.columns().shape[1], values.shape[1])) for one in self.sets]
        for number, own in enumerate(by_set):
            members = self.basis.owners == number
            own[self.basis.levels[members]] = coefficients[members]
        intercepts = [own for own, one in zip(by_set, self.sets, strict=True) if isinstance(one, Categories)]
        for own in intercepts[1:]:
            intercepts[0] += own[0]
            own -= own[0]
        return by_set
