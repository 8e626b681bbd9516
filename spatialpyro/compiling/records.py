"""A record of named groups of arrays, which compiled code takes by reference.

numba counts a reference to every array of a group whenever the group is named. The record keeps its groups alive, so
those that never change are handed out as borrowed, and only the array that is taken from one is counted.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from numba import types
from numba.core import cgutils
from numba.core.datamodel import models
from numba.experimental import structref
from numba.extending import intrinsic, register_model


class _Borrowed(types.NamedTuple):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.name = f"borrowed {self.instance_class.__name__}"


class _BorrowedAlike(types.NamedUniTuple):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.name = f"borrowed {self.instance_class.__name__}"


class _Uncounted:
    def traverse(self, builder: Any) -> list[Any]:
        return []

    def inner_models(self) -> list[Any]:
        return []


register_model(_Borrowed)(type("_BorrowedModel", (_Uncounted, models.TupleModel), {}))
register_model(_BorrowedAlike)(type("_BorrowedAlikeModel", (_Uncounted, models.UniTupleModel), {}))


def _borrowed(kind: Any) -> Any:
    if isinstance(kind, types.NamedUniTuple):
        return _BorrowedAlike(_borrowed(kind.dtype), kind.count, kind.instance_class)
    if isinstance(kind, types.NamedTuple):
        return _Borrowed([_borrowed(member) for member in kind.types], kind.instance_class)
    return kind


class RecordType(types.StructRef):
    """A subclass lists its `FIELDS`, and those of them that compiled code assigns to, as `ASSIGNED`."""

    FIELDS: ClassVar[tuple[str, ...]]
    ASSIGNED: ClassVar[tuple[str, ...]]

    @property
    def field_dict(self) -> Mapping[str, Any]:
        return {name: kind if name in self.ASSIGNED else _borrowed(kind) for name, kind in super().field_dict.items()}


def constructor(record: type[RecordType]) -> Any:
    """A function for compiled code, from a tuple of all the fields to a record."""

    def typed(typing: Any, fields: Any) -> Any:
        kind = record(list(zip(record.FIELDS, fields, strict=True)))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            made = context.compile_internal(builder, lambda: structref.new(kind), kind(), [])  # type: ignore[call-arg]
            payload = structref._Utils(context, builder, kind).get_data_struct(made)
            for name, value in zip(record.FIELDS, cgutils.unpack_tuple(builder, values[0]), strict=True):
                setattr(payload, name, value)
            context.nrt.incref(builder, fields, values[0])
            return made

        return kind(fields), generate

    return intrinsic(typed)
