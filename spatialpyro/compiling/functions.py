"""Compiling with numba, with a cache on disk wherever there is room for one."""

from __future__ import annotations

import functools
import gc
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from spatialpyro.compiling.optimising import CompactCompiler, PartCompiler
from spatialpyro.progress import say

Function = TypeVar("Function", bound=Callable[..., Any])
_PART = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}
_ADDRESSES: dict[tuple[Any, Any], int] = {}


def compiled(function: Function, **options: Any) -> Function:
    """Compile at the first call, and release the interpreter's lock while running.

    numba's cache watches only the function's own file. Its name therefore gets a digest of all files with compiled
    code, which hold the `part` functions that it calls.
    """
    function.__qualname__ += f"_{_digest()}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return cast(Function, numba.njit(**options)(function))


def compact(function: Function) -> Function:
    """A `compiled` function that makes no pass over the rows."""
    return compiled(function, pipeline_class=CompactCompiler)


def is_compiled(function: Any) -> bool:
    """Whether it is a `compiled` function."""
    return isinstance(function, Dispatcher)


def compiled_for(function: Any, argument: Any) -> Any:
    """A `compiled` function's code for its one argument. The first that is not in the cache announces the wait."""
    signature = (numba.typeof(argument),)
    if signature not in function.overloads:
        with event.install_listener("numba:compile", _NOTICE):
            compile_signature(function, signature)
    return function.overloads[signature]


def compile_signature(function: Any, signature: tuple[Any, ...]) -> None:
    """Without the garbage collector, whose passes over all that torch and pandas hold would add a tenth."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        function.compile(signature)
    finally:
        if was_collecting:
            gc.enable()


def address_of(function: Any, argument: Any) -> int:
    """Where that code is, for `call_at`."""
    key = (function, numba.typeof(argument))
    if key not in _ADDRESSES:
        code = compiled_for(function, argument)
        _ADDRESSES[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    return _ADDRESSES[key]


class _Notice(event.Listener):
    """Speaks when the first compilation starts."""

    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken:
            say("Compiling the sampler's steps for this kind of model. That takes up to a minute, and is done once.")
        self.has_spoken = True

    def on_end(self, _: event.Event) -> None:
        """There is nothing more to say."""


_NOTICE = _Notice()


def part(function: Function) -> Function:
    """A function that compiled code may call, and that stays plain Python for other callers."""
    return cast(Function, register_jitable(**_PART)(function))


def inner(function: Function) -> Function:
    """A `part` that makes no array. It counts no references, which in a tight loop would cost more than its work."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_PART)(function))


def leaf(function: Function) -> Function:
    """An `inner` function that is too long to be worth a copy in each caller."""
    return cast(Function, register_jitable(_nrt=False, **_PART)(function))


def reduction(function: Function) -> Function:
    """An `inner` function whose long sum may be reordered, so that the processor takes several terms at once."""
    return cast(Function, register_jitable(_nrt=False, **_PART | {"fastmath": {"reassoc", "contract"}})(function))


@functools.cache
def _digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if str(__package__).encode() in source)).hexdigest()[:8]
