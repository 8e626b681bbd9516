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
_PADDING = (".", ".0", "00")  # text that ends otherwise is its own id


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


def one_spelling(column: pd.Series) -> pd.Series:
    """The column with each id in one spelling, where it has several. A number or a date is preferred to its text."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
        return column
    distinct = column.cat.categories if is_categorical else pd.Index(column.dropna().unique(), tupleize_cols=False)
    if distinct.inferred_type == "string" and not distinct.str.endswith(_PADDING).any():
        return column
    spellings: dict[str, Any] = {}
    for value in sorted(distinct, key=lambda value: len(value) + 1 if isinstance(value, str) else 0):
        spellings.setdefault(id_text(value), value)
    if len(spellings) == len(distinct):
        return column
    unified = column.astype(object).map(lambda value: spellings[id_text(value)], na_action="ignore")
    if is_categorical:
        order = dict.fromkeys(spellings[id_text(value)] for value in distinct)
        return unified.astype(pd.CategoricalDtype(list(order), column.cat.ordered))
    return unified


def as_spelled_in(column: pd.Series, known: Iterable[Any]) -> pd.Series:
    """The column as objects, in which each id that is ``known`` is spelled as it is there."""
    spellings = {id_text(value): value for value in known if not pd.isna(value)}
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    respelled = pd.Series([spellings.get(id_text(value), value) for value in distinct], dtype=object)
    return respelled.take(codes).set_axis(column.index).rename(column.name)
