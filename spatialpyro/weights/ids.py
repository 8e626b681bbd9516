"""Checks on the ids that tie weights to data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import WeightsError, some
from spatialpyro.tables.columns import plain_column
from spatialpyro.tables.ids import id_positions, id_texts, one_spelling


def id_index(ids: Any) -> pd.Index:
    """``ids`` as an index without gaps or repeats. A Panel gives its units, and a number n gives 0 … n − 1."""
    if isinstance(ids, int | np.integer):
        return pd.RangeIndex(ids)
    index = plain_index(getattr(ids, "units", ids) if not isinstance(ids, pd.Series | pd.Index | pd.DataFrame) else ids)
    if index.hasnans:
        raise WeightsError("Some ids are missing. Give every unit an id.")
    if not index.is_unique:
        raise WeightsError(f"Ids must be unique, but these repeat: {some(index[index.duplicated()].unique())}.")
    return index


def plain_index(values: Any) -> pd.Index:
    """An unnamed index that compares and sorts by value, even for categorical data."""
    if isinstance(values, pd.DataFrame):
        values = pd.MultiIndex.from_frame(values)
    if isinstance(values, pd.MultiIndex):
        return id_texts(values)
    if not pd.api.types.is_list_like(values) or (np.ndim(values) > 1 and isinstance(values, np.ndarray)):
        raise WeightsError(
            f"ids takes a list with one id for each unit, or a Panel, and not this {type(values).__name__}."
        )
    index = pd.Index(plain_column(pd.Index(values, tupleize_cols=False).to_series()).array, tupleize_cols=False)
    return pd.Index(np.asarray(index)) if isinstance(index, pd.CategoricalIndex) else index


def sort_order(ids: pd.Index) -> np.ndarray:
    """The positions that sort ``ids``."""
    try:
        return ids.argsort()
    except TypeError as error:
        examples = {type(value): value for value in ids}.values()
        raise WeightsError(f"The ids mix types, such as {some(examples)}. Convert them all to one type.") from error


def mismatch_cause(missing: pd.Index, known: pd.Index) -> str:
    """Say why ``missing`` are probably not among ``known``, and what to do."""

    def text(index: pd.Index) -> pd.Index:
        return index.astype(str).str.replace(r"\.0$", "", regex=True)

    causes = {
        "leading zeros were lost on one side, as when text is read as numbers": lambda i: text(i).str.lstrip("0"),
        "they differ in case or in surrounding spaces": lambda index: text(index).str.strip().str.lower(),
    }
    for cause, simplify in causes.items():
        matches = np.flatnonzero(simplify(known).isin(simplify(missing)))
        if len(matches):
            return f"The weights have {some(known[matches], 2)}: probably {cause}. Write the ids alike on both sides."
    return (
        f"The weights have ids such as {some(known, 3)}. If these units have no neighbours, name them in the "
        "builder's ids=; otherwise check that both sides use the same kind of id, or leave their rows out."
    )


def group_codes(groups: Any, ids: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The number of each id's group, and the sorted groups. ``groups`` maps ids to groups, and may repeat a pair."""
    if not isinstance(groups, pd.Series | Mapping):
        raise WeightsError("Groups are matched by id. Pass a Series indexed by id, or a dict.")
    series = one_spelling(pd.Series(groups).dropna())
    table = pd.DataFrame({"id": plain_index(series.index), "group": series.to_numpy()}).drop_duplicates()
    known = plain_index(table["id"])
    if not known.is_unique:
        raise WeightsError(f"Units {some(known[known.duplicated()].unique())} are in several groups. Give each one.")
    positions = id_positions(known, ids)
    if (positions < 0).any():
        raise WeightsError(f"Units {some(ids[positions < 0])} have no group. Give each one, indexed by its id.")
    return pd.factorize(plain_index(table["group"])[positions], sort=True)
