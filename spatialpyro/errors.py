"""The package's errors and warnings. Every error is a ``ValueError`` that names the cause and the cure."""

from __future__ import annotations

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Sequence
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


def warn(message: str, category: type[Warning] = SpatialWarning) -> str:
    """Warn at the caller's line outside the package, and return the message for the summary to repeat."""
    package = str(Path(__file__).parent)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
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


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise OptionError(f"{name}={value!r} is not supported. Use one of {some(choices, 12)}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    """Raise unless ``level`` is the probability of an interval."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
