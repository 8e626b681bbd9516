"""A second process that compiles some functions into the cache, while the first compiles the others.

Threads would not help, since numba compiles under one lock. If the helper fails, the cache only stays as it was.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.core import event, serialize

from spatialpyro.compiling.functions import compile_signature

_PATIENCE = 120  # seconds


class _Helper(event.Listener):
    """Starts when this process first has to compile, so never if the cache is complete."""

    def __init__(self, functions: Sequence[Any], argument: Any) -> None:
        self._names = [(function.__module__, function.__name__) for function in functions]
        self._signature = (numba.typeof(argument),)
        self._has_tried = False
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: event.Event) -> None:
        if not self._has_tried:
            self._has_tried = True
            with contextlib.suppress(OSError):
                self.process = self._started()

    def on_end(self, _: event.Event) -> None:
        """The helper goes on."""

    def _started(self) -> subprocess.Popen[bytes]:
        with tempfile.TemporaryFile() as request:
            request.write(serialize.dumps((self._names, self._signature)))
            request.seek(0)
            return subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=request,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )


@contextlib.contextmanager
def compiling_aside(functions: Sequence[Any], argument: Any) -> Iterator[None]:
    """If the body has to compile anything, a helper meanwhile compiles these `compiled` functions for this argument."""
    wanted = [function for function in functions if not function.overloads and function.stats.cache_path]
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # and not a program that embeds it
    if not wanted or not is_python:
        yield
        return
    helper = _Helper(wanted, argument)
    try:
        with event.install_listener("numba:compile", helper):
            yield
        if helper.process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                helper.process.wait(_PATIENCE)
    finally:
        if helper.process:
            helper.process.kill()
            helper.process.wait()


def serve() -> None:
    """The helper's own work."""
    names, signature = pickle.load(sys.stdin.buffer)
    for module, name in names:
        compile_signature(getattr(importlib.import_module(module), name), signature)
