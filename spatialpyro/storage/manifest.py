"""Decoding a file of format 1.

Its variable ``manifest`` holds JSON that describes a tree of values. A value is one of JSON's scalars, or a list of a
tag and its parts; arrays are variables of their own. Objects have the class and field names of the release that wrote
them, and are read as plain records.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatialpyro.linalg.operators.base import DenseOperator, PeriodOperator, SparseOperator
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import typed_index
from spatialpyro.storage.matrices import checked_sparse


def decoded_manifest(root: Group) -> Any:
    """The file's one value. An object is an operator, or a namespace with its fields and its ``class_name``."""
    manifest = json.loads(root.array("manifest", None).tobytes())
    objects: list[Any] = []
    builders: dict[str, Callable[..., Any]] = {
        "list": lambda *parts: list(parts),
        "tuple": lambda *parts: parts,
        "dict": lambda *pairs: dict(pairs),
        "sparse": checked_sparse,
        "frame": _frame,
        "series": lambda values, labels, name: pd.Series(values.array, labels, name=name),
        "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "categories": _categories,
        "index": _index,
        "object": objects.__getitem__,
    }

    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        tag, *parts = node
        if tag not in ("array", "tensor"):
            return builders[tag](*map(decode, parts))
        number, dtype, shape = parts
        flat = root.array(f"array_{number}", None) if all(shape) else np.zeros(0)
        values = flat.astype(dtype).reshape(shape)
        return values if tag == "array" else torch.from_numpy(values)

    for name, fields in manifest["objects"]:
        objects.append(_object(name, {field: decode(part) for field, part in fields.items()}))
    return decode(manifest["root"])


def _object(name: str, fields: dict[str, Any]) -> Any:
    if name == "SparseOperator":
        return SparseOperator(fields["matrix"])
    if name == "DenseOperator":
        return DenseOperator(fields["matrix"], fields["scale"])
    if name == "GroupOperator":
        return GroupOperator(fields["spread"], fields["gather"], fields["own"])
    if name == "PeriodOperator":
        return PeriodOperator(fields["blocks"])
    return SimpleNamespace(class_name=name, **fields)


def _frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({j: column.array for j, column in enumerate(columns)}, index).set_axis(names, axis=1)


def _categories(codes: np.ndarray, levels: pd.Index, ordered: bool, name: Any) -> pd.Index:
    return pd.CategoricalIndex(pd.Categorical.from_codes(codes, levels, ordered), name=name)


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    index = pd.Index(values, dtype=dtype) if isinstance(values, np.ndarray) else typed_index(values, dtype)
    return index.set_names([name])
