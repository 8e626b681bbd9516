"""Reading and checking the options that users pass."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

from spatialpyro.errors import OptionError, some

MOST_REPEATS = 10_000_000


def as_list(names: str | Sequence[str] | None) -> list[str]:
    """One name, several or none, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise OptionError(f"{name}={value!r} is not supported. Use one of {some(choices, 12)}.")


def check_count(name: str, value: object, least: int = 1, most: float = MOST_REPEATS) -> None:
    """Raise unless ``value`` is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise OptionError(f"{name}={int(value):,} is more than a job can finish or hold. Use at most {most:,}.")


def check_level(level: float) -> None:
    """Raise unless ``level`` is the probability of an interval."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
