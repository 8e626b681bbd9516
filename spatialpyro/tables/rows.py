"""Naming a table's rows in messages as the user's file numbers them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import some

_SOURCE = "spatialpyro_source"


def remember_source(frame: pd.DataFrame, file: str, numbers: Sequence[int]) -> None:
    """Note in a table's ``attrs`` from which rows of a file it came, as the positions at which their offset changes."""
    offsets = np.asarray(numbers) - np.arange(len(numbers))
    starts = np.flatnonzero(np.diff(offsets, prepend=-1))
    frame.attrs[_SOURCE] = {
        "file": file,
        "rows": len(frame),
        "starts": starts.tolist(),
        "offsets": offsets[starts].tolist(),
    }


def named_rows(frame: pd.DataFrame, chosen: Any) -> str:
    """The rows in a mask: by their labels and, if the table still has the index that it was read with, by the
    file's."""
    labels = frame.index[np.asarray(chosen)]
    source = frame.attrs.get(_SOURCE)
    if source is None or not frame.index.equals(pd.RangeIndex(source["rows"])):
        return f"rows {some(labels)}"
    numbers = labels + np.array(source["offsets"])[np.searchsorted(source["starts"], labels, side="right") - 1]
    return f"rows {some(numbers)} of {source['file']}, as it was read (index {some(labels)})"
