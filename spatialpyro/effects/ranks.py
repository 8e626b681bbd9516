"""A few order statistics of many short rows, without sorting them."""

from __future__ import annotations

import numpy as np

from spatialpyro.compiling import compiled, inner

_BUCKETS = 128
_WORTH_COMPILING = 100_000  # values; fewer are sorted sooner than compiled code is loaded


def order_statistics(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The values with these ranks, from zero, along the last axis."""
    if values.size < _WORTH_COMPILING or not np.isfinite(values.sum()):
        return np.sort(values, axis=-1)[..., ranks]
    rows = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    return _selected(rows, rows.min(1), rows.max(1), ranks).reshape(*values.shape[:-1], len(ranks))


@compiled
def _selected(rows: np.ndarray, lowest: np.ndarray, highest: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Deal each row into buckets of equal width, and sort only those that hold a wanted rank."""
    found = np.empty((len(rows), len(ranks)))
    buckets = np.empty(rows.shape[1], np.uint8)
    dealt = np.empty(rows.shape[1])
    starts = np.empty(_BUCKETS + 1, np.uint64)
    for number, row in enumerate(rows):
        scale = (_BUCKETS - 1) / max(highest[number] - lowest[number], 1e-300)
        for i in range(len(row)):
            buckets[i] = np.uint8((row[i] - lowest[number]) * scale)
        starts.fill(0)
        for own in buckets:
            starts[own] += np.uint64(1)
        for lower in range(_BUCKETS):
            starts[lower + 1] += starts[lower]
        for i in range(len(row)):
            starts[buckets[i]] -= np.uint64(1)
            dealt[starts[buckets[i]]] = row[i]
        last = -1
        for k, rank in enumerate(ranks):
            bucket = int(np.searchsorted(starts, np.uint64(rank), side="right")) - 1
            if bucket != last:
                _sort(dealt[starts[bucket] : starts[bucket + 1]])
            last = bucket
            found[number, k] = dealt[rank]
    return found


@inner
def _sort(values: np.ndarray) -> None:
    """Shell's sort, which needs no memory, and is quick for a few values and for many."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 8 else 1
        for i in range(gap, len(values)):
            value = values[i]
            while i >= gap and values[i - gap] > value:
                values[i] = values[i - gap]
                i -= gap
            values[i] = value
