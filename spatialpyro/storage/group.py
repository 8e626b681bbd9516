"""A file's content in memory: a tree of groups with attributes and named variables, as in netCDF."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from spatialpyro.linalg.tensors import host


class InvalidContentError(Exception):
    """A file can be read, but does not keep to the schema."""


class Variable(NamedTuple):
    """An array and the names of its axes. Text is an array of ``str`` objects."""

    dimensions: tuple[str, ...]
    values: np.ndarray


@dataclass
class Group:
    """Attributes hold whatever JSON can. The methods that read check what they return."""

    attributes: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)

    def put(self, name: str, values: np.ndarray | Tensor, *dimensions: str) -> None:
        """Add a variable."""
        self.variables[name] = Variable(dimensions, host(values) if isinstance(values, Tensor) else np.asarray(values))

    def put_text(self, name: str, texts: Iterable[str], dimension: str) -> None:
        """Add a variable of texts."""
        self.put(name, np.array(list(texts), dtype=object), dimension)

    def put_list(self, name: str, members: Iterable[Group]) -> None:
        """Add a group whose members are numbered from zero."""
        self.groups[name] = Group(groups={str(number): member for number, member in enumerate(members)})

    def __getitem__(self, name: str) -> Any:
        """An attribute."""
        return _entry(self.attributes, name, "attribute")

    def group(self, name: str) -> Group:
        """A group inside this one."""
        return _entry(self.groups, name, "group")

    def members(self, name: str) -> list[Group]:
        """The inverse of `put_list`."""
        parent = self.group(name)
        return [parent.group(str(number)) for number in range(len(parent.groups))]

    def array(self, name: str, *shape: int | None) -> np.ndarray:
        """A variable of this shape, in which None is any length."""
        values = _entry(self.variables, name, "variable").values
        pairs = zip(values.shape, shape, strict=False)
        if values.ndim != len(shape) or any(wanted not in (None, found) for found, wanted in pairs):
            raise InvalidContentError(f"the variable {name} has shape {values.shape}, where {shape} is needed")
        return values

    def numbers(self, name: str, *shape: int | None) -> np.ndarray:
        """A variable of floats."""
        return self.array(name, *shape).astype(np.float64, copy=False)

    def positions(self, name: str, length: int | None, stop: int, start: int = 0) -> np.ndarray:
        """A variable of whole numbers from ``start`` to before ``stop``."""
        return checked_positions(self.array(name, length), name, stop, start)


def checked_positions(values: Any, name: str, stop: int, start: int = 0) -> np.ndarray:
    """Whole numbers from ``start`` to before ``stop``. Compiled code trusts them, so they must be right."""
    array = np.asarray(values)
    if not array.size:
        return array.astype(np.int64)
    if array.dtype.kind not in "iu" or array.min() < start or array.max() >= stop:
        raise InvalidContentError(f"{name} must hold whole numbers from {start} to {stop - 1}")
    return array


def _entry(entries: Mapping[str, Any], name: str, kind: str) -> Any:
    if name not in entries:
        raise InvalidContentError(f"the {kind} {name} is missing")
    return entries[name]
