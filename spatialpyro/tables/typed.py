"""Files whose columns have types of their own: Stata, Parquet, and maps."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, OptionError, some, suggestion, warn
from spatialpyro.optional import require
from spatialpyro.tables.rows import remember_source

MAPS = (".shp", ".gpkg", ".geojson", ".dbf")
TYPED = (".dta", ".parquet", ".pq", *MAPS)
_STATA_ORIGIN = 1960


def read_typed(file: Path, layer: str | int | None = None, encoding: str | None = None) -> pd.DataFrame:
    """The file's table. ``layer`` and ``encoding`` are for maps."""
    kind = file.suffix.lower()
    if kind in MAPS:
        frame = _map(file, layer, encoding)
    elif kind == ".dta":
        frame = _stata(file)
    else:
        require("pyarrow", "files", "Reading Parquet")
        frame = pd.read_parquet(file)
        frame = frame.reset_index(drop=not any(frame.index.names))
    frame = frame.rename(columns=lambda name: str(name).strip())
    remember_source(frame, file.name, range(1, len(frame) + 1))
    return frame


def _map(file: Path, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo", "Reading maps and DBF files")
    kind = file.suffix.lower()
    if kind == ".shp" and not any(file.with_suffix(suffix).exists() for suffix in (".shx", ".SHX")):
        raise DataError(f"{file.name} needs its .shx and .dbf files beside it. Copy them into the same folder.")
    names = geopandas.list_layers(file)["name"].tolist()
    if layer is None and len(names) > 1:
        raise DataError(f"{file.name} has the layers {some(names, 10)}. Choose one with sheet=.")
    if layer is not None and layer not in (*names, *range(len(names))):
        raise OptionError(f"{file.name} has no layer {layer!r}. {suggestion(layer, names)}")
    return geopandas.read_file(file, layer=layer, encoding=encoding, ignore_geometry=kind == ".dbf")


def _stata(file: Path) -> pd.DataFrame:
    frame = pd.read_stata(file, convert_categoricals=False)
    dates = list(frame.select_dtypes("datetime"))
    if dates:
        counts = pd.read_stata(file, convert_categoricals=False, convert_dates=False, columns=dates)
        for name in dates:
            frame[name] = _periods(frame[name], counts[name])
    for name, labels in _labelled(file, list(frame.select_dtypes("number"))).items():
        # A variable with only some of its values labelled is a number, and must not turn into categories.
        if all(isinstance(level, str) for level in labels.cat.categories):
            frame[name] = labels
    return frame


def _periods(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Years as numbers, and quarters and months as periods. pandas makes dates of all; what they count tells which."""
    known = dates.dropna().dt
    counted = counts.dropna().to_numpy()
    if np.array_equal(counted, known.year):
        return counts if counts.hasnans else counts.astype(np.int64)
    for frequency, parts, part in (("Q", 4, known.quarter), ("M", 12, known.month)):
        if np.array_equal(counted, (known.year - _STATA_ORIGIN) * parts + part - 1):
            return dates.dt.to_period(frequency)
    return dates


def _labelled(file: Path, names: list[str]) -> dict[str, pd.Series]:
    """Those of these columns that have value labels, unless two of a column's codes share one."""
    if not names:
        return {}
    try:
        labelled = pd.read_stata(file, columns=names, convert_dates=False, order_categoricals=True)
    except ValueError:
        if len(names) > 1:
            return _labelled(file, names[::2]) | _labelled(file, names[1::2])
        warn(f"{file.name}: several codes of {names[0]!r} share a value label, so the column keeps its codes.")
        return {}
    return dict(labelled.select_dtypes("category").items())
