"""Groups to and from netCDF-4 files, with checksums and no pickle."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spatialpyro.errors import StorageError
from spatialpyro.storage.group import Group

_JSON = "_json"  # ends the name of an attribute that netCDF has no type for


def write_netcdf(path: Path, root: Group, check: Callable[[Path], object] | None = None) -> None:
    """Write a temporary file, ``check`` it, and move it into place, so that the path never holds half a file."""
    import h5netcdf

    if not path.parent.is_dir() or path.is_dir():
        raise StorageError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        if path.exists():  # the rows' data are never more readable than the file that they replace
            draft.touch(mode=0o600)
        with h5netcdf.File(draft, "w") as file:
            _write_group(file, root)
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if check is not None:
            check(draft)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_group(target: Any, group: Group) -> None:
    for name, value in group.attributes.items():
        is_plain_text = isinstance(value, str) and value.isprintable() and value != ""
        if is_plain_text or isinstance(value, float) or (type(value) is int and abs(value) < 2**63):
            target.attrs[name] = value
        else:
            target.attrs[name + _JSON] = json.dumps(value)
    lengths: dict[str, int] = {}
    for name, (dimensions, values) in group.variables.items():
        attributes = {}
        if values.dtype == object:  # as characters, which unlike netCDF's strings can have a checksum
            encoded = np.array([text.encode() for text in values], dtype=bytes)
            values = encoded.view("S1").reshape(len(encoded), encoded.itemsize)
            dimensions = (*dimensions, f"characters_{encoded.itemsize}")
            attributes["_Encoding"] = "utf-8"
        elif values.dtype == bool:
            values = values.astype(np.int8)
            attributes["dtype"] = "bool"
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in lengths:
                lengths[dimension] = target.dimensions[dimension] = length
        content = {"data": values, "fletcher32": True} if values.size else {}
        target.create_variable(name, dimensions, values.dtype, **content).attrs.update(attributes)
    for name, member in group.groups.items():
        _write_group(target.create_group(name), member)


def read_netcdf(path: Path, accept: Callable[[Mapping[str, Any]], None]) -> Group:
    """The whole file, if ``accept`` raises nothing at its root's attributes."""
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        accept(_attributes(file))
        return _read_group(file)


def _attributes(source: Any) -> dict[str, Any]:
    found = {}
    for name, value in source.attrs.items():
        if name.endswith(_JSON):
            found[name.removesuffix(_JSON)] = json.loads(value)
        else:
            found[name] = value.item() if isinstance(value, np.generic) else value
    return found


def _read_group(source: Any) -> Group:
    group = Group(_attributes(source))
    for name, variable in source.variables.items():
        values = variable[...]
        if "_Encoding" in variable.attrs:
            encoded = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[:, 0]
            group.put_text(name, (text.decode() for text in encoded), variable.dimensions[0])
        else:
            is_truth = variable.attrs.get("dtype") == "bool"
            group.put(name, values.astype(bool) if is_truth else values, *variable.dimensions)
    group.groups = {name: _read_group(member) for name, member in source.groups.items()}
    return group
