"""Naming the argument that has the wrong type, when a public function fails because of it."""

from __future__ import annotations

import collections.abc
import functools
import inspect
import numbers
import os
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import narwhals.stable.v2 as nw

from spatialpyro.errors import OptionError, SpatialError
from spatialpyro.explanations import Public, explained
from spatialpyro.optional import require

_SYMPTOMS = (AttributeError, LookupError, TypeError, ValueError, ArithmeticError, RuntimeError, OSError)
_WIDER: dict[Any, Any] = {int: numbers.Integral, float: numbers.Real, Path: os.PathLike}
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    type(None): "None",
    Path: "a path",
}
_CURES = {
    "Panel": "Make one with spp.Panel(frame, unit=, time=).",
    "Weights": "Build them with a function of spp.weights.",
    "Results": "Pass what fit() or sample() returns.",
    "AverageImpacts": "Pass what impacts() or marginal_effects() returns.",
}


def checked(public: Public) -> Public:
    """Decorate a public function, or a class's constructor and public methods.

    Tables of polars and Arrow are converted to pandas. Types are compared with the annotations only after a failure,
    so that whatever works stays accepted. The docstrings are `explained`.
    """
    return explained(_guarded(public))


def _guarded(public: Public) -> Public:
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(public, name, _guarded(member))
        return public

    @functools.wraps(public)
    def call(*arguments: Any, **options: Any) -> Any:
        arguments = tuple(map(as_pandas, arguments))
        options = {name: as_pandas(value) for name, value in options.items()}
        try:
            return public(*arguments, **options)
        except SpatialError:
            raise
        except _SYMPTOMS as error:
            if complaint := _complaint(public, arguments, options):
                raise OptionError(complaint) from error
            raise

    return typing.cast(Public, call)


def as_pandas(value: Any) -> Any:
    """A table or a column of polars or Arrow as one of pandas; anything else as it is."""
    if type(value).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return value
    table = nw.from_native(value, allow_series=True, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if not isinstance(table, nw.DataFrame | nw.Series):
        return value
    require("pyarrow", "files", "Converting a table to pandas")
    return table.to_pandas()


def _complaint(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> str | None:
    try:
        given = inspect.signature(function).bind(*arguments, **options).arguments
    except TypeError:  # Python's own message names the missing or unknown argument
        return None
    hints = typing.get_type_hints(function)
    for name, value in given.items():
        if name in hints and not _fits(value, hints[name]):
            kinds = list(dict.fromkeys(_described(hints[name])))
            cure = next((cure for kind, cure in _CURES.items() if f"a {kind}" in kinds), "Convert it.")
            shown = repr(value) if isinstance(value, str | numbers.Number | None) else f"this {type(value).__name__}"
            return f"{name} must be {' or '.join(kinds)}, and not {shown}. {cure}"
    return None


def _fits(value: Any, hint: Any) -> bool:
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str | None) and value in parts
    kind = origin or hint
    if hint is Any or not isinstance(kind, type):
        return True
    if not isinstance(value, _WIDER.get(kind, kind)):
        return False
    if isinstance(value, collections.abc.Mapping) and len(parts) == 2:
        return all(_fits(key, parts[0]) and _fits(item, parts[1]) for key, item in value.items())
    return not isinstance(value, list | tuple) or len(parts) != 1 or all(_fits(item, parts[0]) for item in value)


def _described(hint: Any) -> list[str]:
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return [word for part in parts for word in _described(part)]
    if origin is Literal:
        return list(map(repr, parts))
    if origin is None:
        return [_WORDS.get(hint) or ("anything" if hint is Any else f"a {hint.__name__}")]
    container = "a dict" if issubclass(origin, collections.abc.Mapping) else "a list"
    return [
        f"{container} that holds {' or '.join(_described(parts[-1]))}" if isinstance(parts[-1], type) else container
    ]
