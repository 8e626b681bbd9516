"""Compiling with numba, with a cache on disk wherever there is room for one."""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from spatialpyro.progress import say

Function = TypeVar("Function", bound=Callable[..., Any])
_PART = {"error_model": "numpy", "fastmath": {"contract"}}


def compiled(function: Function) -> Function:
    """Compile at the first call, and release the interpreter's lock while running.

    numba's cache watches only the function's own file. Its name therefore gets a digest of the files beside it, which
    hold the `part` functions that it calls.
    """
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return cast(Function, numba.njit(**options)(function))


def announce(function: Any, *arguments: Any) -> None:
    """Compile a `compiled` function for these arguments now, and say so unless its code is in the cache."""
    if function.signatures:
        return
    with event.install_listener("numba:compile", _Notice()):
        function.compile(tuple(map(numba.typeof, arguments)))


class _Notice(event.Listener):
    """Speaks when the first compilation starts."""

    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken:
            say("Compiling the sampler. That takes up to a minute, once after installing.")
        self.has_spoken = True

    def on_end(self, _: event.Event) -> None:
        """There is nothing more to say."""


def part(function: Function) -> Function:
    """A function that compiled code may call, and that stays plain Python for other callers."""
    return cast(Function, register_jitable(**_PART)(function))


def inner(function: Function) -> Function:
    """A `part` that makes no array. It counts no references, which in a tight loop would cost more than its work."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_PART)(function))


def reduction(function: Function) -> Function:
    """An `inner` function whose long sum may be reordered, so that the processor takes several terms at once."""
    return cast(Function, register_jitable(_nrt=False, fastmath={"reassoc", "contract"})(function))


@functools.cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:8]
