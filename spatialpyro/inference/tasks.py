"""Running independent tasks here, on a ``concurrent.futures`` executor, or on a Dask cluster."""

from __future__ import annotations

import io
import pickle
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from spatialpyro.errors import OptionError
from spatialpyro.linalg.tensors import FORK_CURE

T = TypeVar("T")
_KEPT = 2  # jobs whose data a worker process remembers
_received: OrderedDict[str, Any] = OrderedDict()


def _run(token: str, payload: bytes | None, function: Callable[..., Any], task: bytes) -> bytes | None:
    """In a worker: run a task on the job's data, or return None to ask for them.

    Everything travels as bytes, which keeps torch from moving the caller's tensors into shared memory.
    """
    if token not in _received:
        if payload is None:
            return None
        _received[token] = pickle.loads(payload)
    data = _received[token]
    while len(_received) > _KEPT:
        _received.popitem(last=False)
    return pickle.dumps(function(data, pickle.loads(task)))


class _HostPickler(pickle.Pickler):
    """For a forked worker, which would crash on a device's tensor."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor) and value.device.type != "cpu":
            raise OptionError(f"This pool forks, and a forked worker cannot use {value.device}. {FORK_CURE}")
        return NotImplemented


class Tasks:
    """``map(function, tasks)`` is ``[function(data, task) for task in tasks]``. A worker receives ``data`` once.

    ``function`` must be importable. The executor stays open: it is the caller's.
    """

    def __init__(self, executor: Any, data: Any) -> None:
        self.executor = executor
        self.data = data
        self._token = uuid.uuid4().hex
        self._is_dask = hasattr(executor, "scatter") and hasattr(executor, "submit")
        if executor is not None and not self._is_dask and not isinstance(executor, Executor):
            raise OptionError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
        self._payload: Any = None

    def __enter__(self) -> Tasks:
        return self

    def __exit__(self, *_: object) -> None:
        self._payload = None  # Dask frees the data with their last future

    def map(
        self, function: Callable[[Any, Any], T], tasks: Sequence[Any], done: Callable[[Any], Any] = lambda _: None
    ) -> list[T]:
        """The results, in order. ``done`` hears of each task when its result is in."""
        results: Iterable[Any]
        if self.executor is None:
            results = (function(self.data, task) for task in tasks)
        elif isinstance(self.executor, ThreadPoolExecutor):
            results = _gathered([self.executor.submit(function, self.data, task) for task in tasks])
        else:
            packed = [self._packed(task) for task in tasks]
            results = map(pickle.loads, (self._on_dask if self._is_dask else self._on_pool)(function, packed))
        found = []
        for task, result in zip(tasks, results, strict=True):
            found.append(result)
            done(task)
        return found

    def _packed(self, value: Any) -> bytes:
        context = getattr(self.executor, "_mp_context", None)
        is_forked = context is not None and context.get_start_method() == "fork"
        buffer = io.BytesIO()
        (_HostPickler if is_forked else pickle.Pickler)(buffer).dump(value)
        return buffer.getvalue()

    def _on_dask(self, function: Callable[..., Any], tasks: list[bytes]) -> Iterable[bytes]:
        if self._payload is None:
            import cloudpickle  # comes with Dask, and carries functions that were defined in a notebook

            # Scattered data are lost with their workers, whereas the scheduler can run a task again.
            self._payload = self.executor.submit(
                bytes, cloudpickle.dumps(self.data), key=f"spatialpyro-data-{self._token}"
            )
        return _gathered(
            [self.executor.submit(_run, self._token, self._payload, function, task, pure=False) for task in tasks]
        )

    def _on_pool(self, function: Callable[..., Any], tasks: list[bytes]) -> Iterable[bytes]:
        """A pool does not say who takes a task, so the data go along only after a worker has asked for them."""
        results: dict[int, bytes] = {}
        supplied = 0
        while waiting := [i for i in range(len(tasks)) if i not in results]:
            if supplied and self._payload is None:
                self._payload = self._packed(self.data)
            futures = [
                self.executor.submit(_run, self._token, self._payload if rank < supplied else None, function, tasks[i])
                for rank, i in enumerate(waiting)
            ]
            results |= {i: result for i, result in zip(waiting, _gathered(futures), strict=True) if result is not None}
            supplied = getattr(self.executor, "_max_workers", len(tasks))
        return [results[i] for i in range(len(tasks))]


def _gathered(futures: list[Any]) -> Iterator[Any]:
    """The results in order. After an error or an interrupt, the tasks that have not begun are cancelled."""
    for position, future in enumerate(futures):
        try:
            result = future.result()
        except BaseException:
            for waiting in futures[position:]:
                waiting.cancel()
            raise
        yield result


def batches(count: int, size: int) -> list[range]:
    """0 … count − 1 in runs of ``size``, which do not depend on the number of workers."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def on_threads(function: Callable[[Any], T], tasks: Sequence[Any], is_worthwhile: bool = True) -> list[T]:
    """``[function(task) for task in tasks]`` on as many threads as torch may use, for work that releases the lock."""
    workers = min(len(tasks), torch.get_num_threads())
    if workers < 2 or not is_worthwhile:
        return [function(task) for task in tasks]
    with ThreadPoolExecutor(workers) as pool:
        return list(_gathered([pool.submit(function, task) for task in tasks]))
