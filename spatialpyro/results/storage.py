"""Saving results and checkpoints as netCDF-4, with no pickle.

The variable ``manifest`` holds JSON that describes a tree of values, and the arrays in it are variables of their own.
Only the classes in ``_CLASSES`` can be built from a file. Their names and fields there are the format: to rename a
field, raise ``FORMAT`` and add a function to ``_MIGRATIONS`` that rewrites the previous version's manifest.
"""

from __future__ import annotations

import dataclasses
import importlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatialpyro._version import __version__
from spatialpyro.errors import StorageError
from spatialpyro.linalg.tensors import host

FORMAT = 1
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}  # from each earlier format to the next
_CLASSES = {
    "SparseOperator": "linalg.operators",
    "DenseOperator": "linalg.operators",
    "PeriodOperator": "linalg.operators",
    "GroupOperator": "linalg.groups",
    "Filter": "linalg.filter",
    "Link": "linalg.filter",
    "ReducedForm": "inference.effects",
    "Data": "inference.heterogeneous",
    "Spread": "inference.heterogeneous",
    "Run": "inference.system.driver",
    "Structure": "results.structure",
    "Channel": "results.structure",
    "Observed": "results.posterior",
    "SystemResults": "results.posterior",
    "RegressionResults": "results.regression",
    "HeterogeneousResults": "results.heterogeneous",
    "ProductionResults": "results.production",
}
_ARGUMENTS = {  # of the classes that are not dataclasses
    "SparseOperator": ("matrix",),
    "DenseOperator": ("matrix", "scale"),
    "PeriodOperator": ("blocks",),
    "GroupOperator": ("spread", "gather", "own"),
    "Filter": ("links", "rows", "equations"),
}


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.objects: list[Any] = []
        self._seen: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        """JSON's own scalars, or a list of a tag and its parts."""
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return value.item()
        if isinstance(value, np.ndarray | torch.Tensor):
            array = value if isinstance(value, np.ndarray) else host(value)
            self.arrays.append(array.ravel().view(np.uint8) if array.dtype == bool else array.ravel())
            return ["array" if array is value else "tensor", len(self.arrays) - 1, array.dtype.name, array.shape]
        if isinstance(value, list | tuple):
            return ["list" if isinstance(value, list) else "tuple", *map(self, value)]
        if isinstance(value, dict):
            return ["dict", *map(self, value.items())]
        if sp.issparse(value):
            return ["sparse", *map(self, (value.data, value.indices, value.indptr, value.shape))]
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self._labelled(value)
        return ["object", self._object(value)]

    def _labelled(self, value: Any) -> list[Any]:
        if isinstance(value, pd.DataFrame):
            columns = [pd.Index(value.iloc[:, j]) for j in range(value.shape[1])]
            return ["frame", *map(self, (columns, value.index, value.columns))]
        if isinstance(value, pd.Series):
            return ["series", *map(self, (pd.Index(value), value.index, value.name))]
        if isinstance(value, pd.MultiIndex):
            return ["levels", *map(self, (list(value.levels), list(value.codes), list(value.names)))]
        if isinstance(value, pd.CategoricalIndex):
            return ["categories", *map(self, (value.codes, value.categories, value.ordered, value.name))]
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
            return ["index", self(value.to_numpy()), value.dtype.name, self(value.name)]
        dated = isinstance(value, pd.DatetimeIndex | pd.PeriodIndex)
        return ["index", self((value.astype(str) if dated else value).tolist()), str(value.dtype), self(value.name)]

    def _object(self, value: Any) -> int:
        name = type(value).__name__
        if name not in _CLASSES:
            raise StorageError(
                f"A value of type {name} cannot be saved. Use numbers, text or timestamps as ids and periods."
            )
        if id(value) not in self._seen:  # a matrix that several periods share is stored once
            names = _ARGUMENTS.get(name) or [field.name for field in dataclasses.fields(value)]
            fields = {key: self(part) for key in names if not callable(part := getattr(value, key))}
            self._seen[id(value)] = len(self.objects)
            self.objects.append([name, fields])
        return self._seen[id(value)]


def _decoded(manifest: dict[str, Any], array: Callable[[int], np.ndarray]) -> Any:
    objects: list[Any] = []

    def frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({j: column.array for j, column in enumerate(columns)}, index).set_axis(names, axis=1)

    def index(values: Any, dtype: str, name: Any) -> pd.Index:
        return pd.Index(
            values, dtype=object if dtype == "str" and pd.__version__ < "3" else dtype, name=name, tupleize_cols=False
        )

    builders: dict[str, Callable[..., Any]] = {
        "list": lambda *parts: list(parts),
        "tuple": lambda *parts: parts,
        "dict": lambda *pairs: dict(pairs),
        "sparse": lambda data, columns, offsets, shape: sp.csr_array((data, columns, offsets), shape=shape),
        "frame": frame,
        "series": lambda values, labels, name: pd.Series(values.array, labels, name=name),
        "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "categories": lambda codes, levels, ordered, name: pd.CategoricalIndex(
            pd.Categorical.from_codes(codes, levels, ordered), name=name
        ),
        "index": index,
        "object": objects.__getitem__,
    }

    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        if node[0] not in ("array", "tensor"):
            return builders[node[0]](*map(decode, node[1:]))
        values = (array(node[1]) if all(node[3]) else np.zeros(0)).astype(node[2]).reshape(node[3])
        return values if node[0] == "array" else torch.from_numpy(values)

    for name, fields in manifest["objects"]:
        kind = getattr(importlib.import_module(f"spatialpyro.{_CLASSES[name]}"), name)
        objects.append(kind(**{key: decode(part) for key, part in fields.items()}))
    return decode(manifest["root"])


def write(path: str | Path, kind: str, value: Any) -> None:
    """Write a temporary file and move it into place, so that the path never holds half a file."""
    import h5netcdf

    target = Path(path).expanduser()
    encode = _Encoder()
    manifest = json.dumps({"root": encode(value), "objects": encode.objects}).encode()
    if not target.parent.is_dir() or target.is_dir():
        raise StorageError(f"Cannot write {str(target)!r}. Name a file in a folder that exists.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with h5netcdf.File(draft, "w") as file:
            file.attrs.update(spatialpyro_format=FORMAT, spatialpyro_version=__version__, spatialpyro_kind=kind)
            arrays = {f"array_{j}": values for j, values in enumerate(encode.arrays) if values.size}
            for name, values in {"manifest": np.frombuffer(manifest, np.uint8), **arrays}.items():
                if (axis := f"length_{len(values)}") not in file.dimensions:
                    file.dimensions[axis] = len(values)
                file.create_variable(name, (axis,), data=values, fletcher32=True)
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | Path, kind: str) -> Any:
    """The value in a file of this kind."""
    import h5netcdf

    source = Path(path).expanduser()
    if not source.is_file():
        raise StorageError(f"There is no file {str(source)!r}. Check the path.")
    try:
        with h5netcdf.File(source, "r") as file:
            version = file.attrs.get("spatialpyro_format")
            found = file.attrs.get("spatialpyro_kind")
            if version is not None and version > FORMAT:
                raise StorageError(
                    f"{source.name} has format {version}, from spatialpyro "
                    f"{file.attrs['spatialpyro_version']}, but this "
                    f"version reads up to format {FORMAT}. Upgrade spatialpyro."
                )
            if version is None or found != kind:
                raise StorageError(
                    f"{source.name} is {f'a {found}' if found else 'not from spatialpyro'}, "
                    f"and no {kind}. Check the path."
                )
            manifest = json.loads(file["manifest"][:].tobytes())
            for older in range(int(version), FORMAT):
                manifest = _MIGRATIONS[older](manifest)
            return _decoded(manifest, lambda j: file[f"array_{j}"][:])
    except StorageError:
        raise
    except Exception as error:
        raise StorageError(
            f"{source.name} is truncated, damaged or no netCDF file ({error}). Restore it, or save it again."
        ) from error


def load(path: str | Path) -> Any:
    """Open a result that ``.save(path)`` wrote. It gives its summary, tests, predictions and impacts as before.

    Example:
        >>> import tempfile
        >>> fit = spp.SpatialRegression("CRIME ~ INC", spp.datasets.columbus().panel).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     spp.load(f"{folder}/fit.nc").params.equals(fit.params)
        True
    """
    return read(path, "result")
