"""Operators as numbered groups. One that several periods or terms share is stored once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialpyro.linalg.operators.base import Block, DenseOperator, Operator, PeriodOperator, SparseOperator
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.storage.group import Group, InvalidContentError, checked_positions


class MatrixWriter:
    """Collects the ``groups`` of the operators to which a file refers."""

    def __init__(self) -> None:
        self.groups: list[Group] = []
        self._numbers: dict[int, int] = {}
        self._alive: list[Any] = []  # an id is unique only while its object lives

    def number(self, operator: Operator) -> int:
        """The operator's place in the file."""
        return self._stored(operator, lambda: self._group(operator))

    def _stored(self, value: Any, describe: Callable[[], Group]) -> int:
        if id(value) not in self._numbers:
            self.groups.append(describe())
            self._numbers[id(value)] = len(self.groups) - 1
            self._alive.append(value)
        return self._numbers[id(value)]

    def _group(self, operator: Operator) -> Group:
        if isinstance(operator, SparseOperator):
            return _sparse_group(operator.matrix)
        if isinstance(operator, DenseOperator):
            entries = self._stored(operator.matrix, lambda: _dense_group(operator.matrix))
            group = Group({"kind": "scaled", "matrix": entries})
            group.put("scale", operator.scale, "matrix_row")
            return group
        if isinstance(operator, GroupOperator):
            parts = {"spread": _sparse_group(operator.spread), "gather": _sparse_group(operator.gather)}
            group = Group({"kind": "group sums"}, groups=parts)
            group.put("own", operator.own, "matrix_row")
            return group
        return Group({"kind": "periods", "blocks": [self.number(block) for block in operator.blocks]})


def _dense_group(entries: np.ndarray) -> Group:
    group = Group({"kind": "dense"})
    group.put("values", entries, "matrix_row", "matrix_column")
    return group


def _sparse_group(matrix: Any) -> Group:
    group = Group({"kind": "sparse", "shape": [int(length) for length in matrix.shape]})
    group.put("data", matrix.data, "entry")
    group.put("indices", matrix.indices, "entry")
    group.put("indptr", matrix.indptr, "offset")
    return group


def checked_sparse(data: np.ndarray, columns: np.ndarray, offsets: np.ndarray, shape: Sequence[int]) -> Any:
    """A CSR array. SciPy and torch read wherever its indices point, so they are checked first."""
    height, width = shape
    columns = checked_positions(columns, "a sparse matrix's indices", width)
    offsets = checked_positions(offsets, "a sparse matrix's indptr", len(data) + 1)
    fits = data.ndim == 1 and columns.shape == data.shape and offsets.shape == (height + 1,)
    if not fits or offsets[0] != 0 or offsets[-1] != len(data) or (offsets[1:] < offsets[:-1]).any():
        raise InvalidContentError("a sparse matrix's indptr does not fit its entries and its shape")
    return sp.csr_array((_finite(data), columns, offsets), shape=(height, width))


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InvalidContentError("a matrix has entries that are not finite")
    return values


class MatrixReader:
    """Builds each operator of a file once, after checking it."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = groups
        self._built: dict[int, Operator] = {}

    def operator(self, number: int, rows: int) -> Operator:
        """The operator at this place, which must have so many rows."""
        operator = self._operator(number, before=len(self._groups))
        if operator.n != rows:
            raise InvalidContentError(f"matrix {number} has {operator.n} rows, where {rows} are needed")
        return operator

    def block(self, number: int, rows: int) -> Block:
        """The same for one period's weights."""
        return _as_block(self.operator(number, rows))

    def _operator(self, number: int, before: int) -> Operator:
        """A matrix refers only to earlier ones, which rules out circles."""
        checked_positions(number, "a reference to a matrix", before)
        if number not in self._built:
            self._built[number] = self._build(number)
        return self._built[number]

    def _build(self, number: int) -> Operator:
        group = self._groups[number]
        if group["kind"] == "periods":
            return PeriodOperator([_as_block(self._operator(block, number)) for block in group["blocks"]])
        if group["kind"] == "scaled":
            scale = _finite(group.numbers("scale", None))
            entries = self._groups[int(checked_positions(group["matrix"], "a reference to a matrix", number))]
            return DenseOperator(_finite(entries.numbers("values", len(scale), len(scale))), scale)
        if group["kind"] == "group sums":
            own = _finite(group.numbers("own", None))
            spread = _read_sparse(group.group("spread"))
            gather = _read_sparse(group.group("gather"))
            if spread.shape != gather.shape[::-1] or spread.shape[0] != len(own):
                raise InvalidContentError(f"the parts of matrix {number} do not fit together")
            return GroupOperator(spread, gather, own)
        matrix = _read_sparse(group)
        if matrix.shape[0] != matrix.shape[1]:
            raise InvalidContentError(f"matrix {number} is not square")
        return SparseOperator(matrix)


def _read_sparse(group: Group) -> Any:
    return checked_sparse(
        group.numbers("data", None), group.array("indices", None), group.array("indptr", None), group["shape"]
    )


def _as_block(operator: Operator) -> Block:
    if not isinstance(operator, Block):
        raise InvalidContentError("a matrix of several periods stands where one period's is needed")
    return operator
