"""Indexes and tables as groups. Ids and periods keep their values and their types."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import StorageError
from spatialpyro.storage.group import Group
from spatialpyro.storage.values import from_json, to_json
from spatialpyro.tables.panel import Panel


def index_group(index: pd.Index, dimension: str = "label") -> Group:
    """A group from which `read_index` makes an equal index."""
    group = Group({"names": to_json(list(index.names))})
    if isinstance(index, pd.MultiIndex):
        group.attributes["encoding"] = "levels"
        for number, codes in enumerate(index.codes):
            group.put(f"codes_{number}", codes, dimension)
        group.put_list("levels", (index_group(level, f"{dimension}_level") for level in index.levels))
    elif isinstance(index, pd.CategoricalIndex):
        group.attributes |= {"encoding": "categories", "ordered": bool(index.ordered)}
        group.put("codes", index.codes, dimension)
        group.groups["categories"] = index_group(index.categories, f"{dimension}_category")
    else:
        _put_values(group, index, dimension)
    return group


def _put_values(group: Group, index: pd.Index, dimension: str) -> None:
    group.attributes["dtype"] = str(index.dtype)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        group.attributes["encoding"] = "numbers"
        group.put("values", index.to_numpy(), dimension)
    elif isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex | pd.DatetimeIndex):
        group.attributes["encoding"] = "ticks"
        group.put("values", index.asi8, dimension)
    elif all(isinstance(value, str) and value.isprintable() for value in index.tolist()):
        group.attributes["encoding"] = "text"
        group.put_text("values", index.tolist(), dimension)
    else:
        group.attributes["encoding"] = "json"
        group.put_text("values", (json.dumps(to_json(value)) for value in index.tolist()), dimension)


def read_index(group: Group, length: int | None = None) -> pd.Index:
    """The inverse of `index_group`."""
    names = from_json(group["names"])
    if group["encoding"] == "levels":
        levels = [read_index(level) for level in group.members("levels")]
        codes = [group.positions(f"codes_{k}", length, len(level), start=-1) for k, level in enumerate(levels)]
        return pd.MultiIndex(levels, codes, names=names)
    (name,) = names
    if group["encoding"] == "categories":
        categories = read_index(group.group("categories"))
        chosen = group.positions("codes", length, len(categories), start=-1)
        return pd.CategoricalIndex(pd.Categorical.from_codes(chosen, categories, group["ordered"]), name=name)
    return _read_values(group, length).set_names([name])


def _read_values(group: Group, length: int | None) -> pd.Index:
    values = group.array("values", length)
    if group["encoding"] == "numbers":
        return pd.Index(values)
    if group["encoding"] == "ticks":
        dtype = pd.api.types.pandas_dtype(group["dtype"])
        if isinstance(dtype, pd.PeriodDtype):
            return pd.PeriodIndex.from_ordinals(values, freq=dtype.freq)
        if isinstance(dtype, pd.DatetimeTZDtype):
            return pd.DatetimeIndex(values.view(f"datetime64[{dtype.unit}]"), tz="UTC").tz_convert(dtype.tz)
        return pd.Index(values.view(dtype))
    objects = list(values) if group["encoding"] == "text" else [from_json(json.loads(text)) for text in values]
    return typed_index(objects, group["dtype"])


def typed_index(objects: list[Any], dtype: str) -> pd.Index:
    """These values under the named type or, where this installation of pandas lacks that type, as they are."""
    plain = pd.Index(objects, dtype=object, tupleize_cols=False)
    if dtype == "str" and pd.__version__ < "3":
        return plain
    try:
        return plain.astype(dtype)
    except (TypeError, ValueError, NotImplementedError, ImportError):
        return plain


def table_group(table: pd.DataFrame) -> Group:
    """A small table with its labels."""
    group = Group()
    group.groups["index"] = index_group(table.index)
    group.put_list("columns", (index_group(pd.Index(table[name])) for name in table))
    return group


def read_table_group(group: Group) -> pd.DataFrame:
    """The inverse of `table_group`."""
    index = read_index(group.group("index"))
    columns = [read_index(column, len(index)) for column in group.members("columns")]
    return pd.DataFrame({column.name: column.array for column in columns}, index)


def panel_group(panel: Panel, columns: Iterable[str]) -> Group:
    """The panel's keys, and those of these columns whose values can be saved."""
    keys = [panel.unit] if panel.time is None else [panel.unit, panel.time]
    members = [index_group(pd.Index(panel.frame[name])) for name in keys]
    for name in dict.fromkeys(name for name in columns if name not in keys):
        with contextlib.suppress(
            StorageError, NotImplementedError
        ):  # whatever needs the column will say that it is absent
            member = index_group(pd.Index(panel.frame[name]))
            if can_be_read(member):
                members.append(member)
    group = Group({"keys": to_json(keys)})
    group.put_list("columns", members)
    return group


def can_be_read(group: Group) -> bool:
    """Whether `read_index` takes the group. Some time zones, for one, have no name to be found by."""
    try:
        read_index(group)
    except (TypeError, ValueError, KeyError):
        return False
    return True


def read_panel(group: Group) -> Panel:
    """The inverse of `panel_group`."""
    columns = [read_index(column) for column in group.members("columns")]
    return Panel(pd.DataFrame({column.name: column.array for column in columns}), *from_json(group["keys"]))
