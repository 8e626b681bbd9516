"""Progress bars, words on what takes long, and Ctrl-C."""

from __future__ import annotations

import contextlib
import contextvars
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
_PATIENCE = 3.0  # seconds before a part of a job gets a bar of its own
_wanted: contextvars.ContextVar[bool | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Let a user's ``progress=`` hold for all that runs inside. None changes nothing."""
    token = _wanted.set(_wanted.get() if progress is None else bool(progress))
    try:
        yield
    finally:
        _wanted.reset(token)


def _is_shown(progress: bool | None = None) -> bool:
    """By default progress shows in a terminal or a notebook, and stays out of logs."""
    progress = _wanted.get() if progress is None else progress
    if progress is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress


def progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """The bar of a whole job."""
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, disable=not _is_shown(progress))


def tracked(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """The items, with a bar if going through them takes more than a few seconds."""
    return part_bar(label, total, items) if _is_shown() else items


def part_bar(label: str, total: int | None, items: Iterable[Any] | None = None) -> Any:
    """A bar that appears after a few seconds, and goes when it is done."""
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=_PATIENCE, disable=not _is_shown())


def say(message: str) -> None:
    """Tell of a wait that no bar can measure."""
    if _is_shown():
        from tqdm import tqdm

        tqdm.write(message, sys.stderr)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """While draws are summarised, answer a first Ctrl-C with a message, and go on. A second one stops the work."""
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or not is_default:
        yield
        return

    def postpone(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print("The draws are being summarised. Interrupt again to abandon them.", file=sys.stderr)

    signal.signal(signal.SIGINT, postpone)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
