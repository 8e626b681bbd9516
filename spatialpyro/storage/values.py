"""Single values as JSON. One that JSON lacks becomes an object with one key, which names its type."""

from __future__ import annotations

import datetime
import decimal
import fractions
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import StorageError


class _Kind(NamedTuple):
    type: type
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _timestamp(value: datetime.datetime) -> list[Any]:
    stamp = pd.Timestamp(value)
    return [stamp.isoformat(), None if stamp.tz is None else str(stamp.tz)]


def _from_timestamp(parts: list[Any]) -> pd.Timestamp:
    text, zone = parts
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _each(values: Iterable[Any]) -> list[Any]:
    return [to_json(value) for value in values]


def _from_each(values: list[Any]) -> list[Any]:
    return [from_json(value) for value in values]


_KINDS = {  # a subclass stands before its base
    "missing": _Kind(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "no time": _Kind(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "tuple": _Kind(tuple, _each, lambda parts: tuple(_from_each(parts))),
    "dict": _Kind(dict, lambda value: _each(value.items()), lambda pairs: dict(_from_each(pairs))),
    "array": _Kind(np.ndarray, lambda value: value.astype(float).tolist(), lambda rows: np.array(rows, dtype=float)),
    "timestamp": _Kind(datetime.datetime, _timestamp, _from_timestamp),
    "date": _Kind(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": _Kind(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": _Kind(datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "period": _Kind(
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "interval": _Kind(
        pd.Interval,
        lambda value: _each([value.left, value.right, value.closed]),
        lambda parts: pd.Interval(*_from_each(parts)),
    ),
    "decimal": _Kind(decimal.Decimal, str, decimal.Decimal),
    "fraction": _Kind(
        fractions.Fraction, lambda value: list(value.as_integer_ratio()), lambda parts: fractions.Fraction(*parts)
    ),
    "uuid": _Kind(uuid.UUID, str, uuid.UUID),
    "bytes": _Kind(bytes, bytes.hex, bytes.fromhex),
}


def to_json(value: Any) -> Any:
    """Something that ``json.dumps`` takes, and from which `from_json` makes an equal value."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return _each(value)
    for name, kind in _KINDS.items():
        if isinstance(value, kind.type):
            return {name: kind.write(value)}
    raise StorageError(
        f"A value of type {type(value).__name__} cannot be saved. Use numbers, text or dates as ids and periods."
    )


def from_json(node: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(node, list):
        return _from_each(node)
    if not isinstance(node, dict):
        return node
    ((name, content),) = node.items()
    return _KINDS[name].read(content)
