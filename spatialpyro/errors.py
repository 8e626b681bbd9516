"""The package's errors and warnings. Every error is a ``ValueError`` that names the cause and the cure."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import functools
import inspect
import numbers
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "IdentificationError",
    "OptionError",
    "SpatialError",
    "SpatialWarning",
    "StorageError",
    "UnavailableError",
    "WeightsError",
]


class SpatialError(ValueError):
    """Base of the package's errors."""


class DataError(SpatialError):
    """The table cannot be used as it stands."""


class WeightsError(SpatialError):
    """The weights are malformed, or do not fit the data or the model."""


class FormulaError(SpatialError):
    """The formula cannot be evaluated, or asks for a term that the model lacks."""


class IdentificationError(SpatialError):
    """The data cannot tell the parameters apart."""


class OptionError(SpatialError):
    """An option has an unknown value, or two options do not go together."""


class StorageError(SpatialError):
    """A saved result or a checkpoint cannot be written or used."""


class UnavailableError(SpatialError, AttributeError):
    """A statistic does not exist for this fit. The message gives the reason."""


class SpatialWarning(UserWarning):
    """The result stands, but something should be known before it is published."""


class ConvergenceWarning(SpatialWarning):
    """An optimiser or a sampler did not converge, or an estimate lies on its bound."""


_is_muted = contextvars.ContextVar("is_muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread, for a fit that the user did not ask for and will not see."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


class _InThisThread:
    """Stands for a filter's pattern, and matches the messages of the thread that made it."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)
        self._thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self._thread == threading.get_ident() and bool(self._pattern.match(message))

    def retire(self) -> None:
        """Another thread's ``catch_warnings`` may have copied the filter, and may put it back."""
        self._thread = None


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning, pattern: str = "") -> Iterator[None]:
    """Hide another library's warnings in this thread. ``warnings.catch_warnings`` is not safe across threads."""
    matcher = _InThisThread(pattern)
    entry = ("ignore", matcher, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.retire()
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def warn(message: str, category: type[Warning] = SpatialWarning) -> str:
    """Warn at the caller's line outside the package, and return the message for the summary to repeat."""
    if _is_muted.get():
        return message
    inside = (str(Path(__file__).parent), functools.__file__)  # the latter for cached properties
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
    return message


def some(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""

    def plain(item: Any) -> Any:
        if isinstance(item, tuple):
            return tuple(map(plain, item))
        return item.item() if isinstance(item, numbers.Number | str) and hasattr(item, "item") else item

    listed = list(items)
    shown = ", ".join(repr(plain(item)) for item in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"


def suggestion(name: object, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or lists the known ones."""
    names = [str(item) for item in known]
    lowered = {item.lower().strip(): item for item in names}
    close = difflib.get_close_matches(str(name).lower().strip(), lowered, n=1)
    return f"Did you mean {lowered[close[0]]!r}?" if close else f"Known: {some(names, 12) or 'none'}."


@dataclass(frozen=True)
class Unavailable:
    """Stands in for a result that does not exist, and says why."""

    reason: str

    def error(self) -> UnavailableError:
        """The error to raise when the result is asked for."""
        return UnavailableError(self.reason)
