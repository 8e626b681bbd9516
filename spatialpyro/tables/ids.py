"""Ids match by value: 1, 1.0 and "1" are one id, and so are a date and its text."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

PART_SEPARATOR = "/"  # between the parts of an id that is made of several columns


def id_text(value: Any) -> str:
    """The text that all spellings of one id share. Leading zeros and case are part of an id."""
    if isinstance(value, tuple):
        return PART_SEPARATOR.join(
            id_text(part).replace("\\", "\\\\").replace(PART_SEPARATOR, f"\\{PART_SEPARATOR}") for part in value
        )
    if isinstance(value, str):
        return re.sub(r"^(-?\d+)\.0*$|^(\d{4}-\d\d-\d\d)[ T]00:00:00$", lambda match: match[1] or match[2], value)
    if isinstance(value, datetime.date | np.datetime64):
        return id_text(str(pd.Timestamp(value)))
    if isinstance(value, numbers.Number) and not isinstance(value, bool | complex):
        number: Any = value
        return str(int(number)) if math.isfinite(number) and number == int(number) else str(value)
    return str(value)


def id_texts(ids: Iterable[Any]) -> pd.Index:
    """`id_text` of each."""
    return pd.Index([id_text(value) for value in ids], dtype=object)


def id_positions(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted id is among the distinct ``known`` ones; −1 if it is not."""
    if known.dtype == wanted.dtype != object and known.nlevels == wanted.nlevels == 1:
        return known.get_indexer(wanted)
    texts = id_texts(known)
    if not texts.is_unique:
        return known.get_indexer(wanted)
    codes, distinct = wanted.factorize(use_na_sentinel=False)
    return texts.get_indexer(id_texts(distinct))[codes]
