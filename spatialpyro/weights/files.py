"""Weights from files, and the ids that a file's units stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, WeightsError, some, warn
from spatialpyro.options import check_choice
from spatialpyro.tables.compressed import unpacked
from spatialpyro.tables.ids import id_texts
from spatialpyro.tables.panel import Panel
from spatialpyro.tables.text import read_text
from spatialpyro.weights.builders import from_matrix
from spatialpyro.weights.core import Islands, Normalize, Weights
from spatialpyro.weights.ids import id_index
from spatialpyro.weights.links_files import (
    LISTS,
    THROUGH_LIBPYSAL,
    UNLABELLED,
    Contents,
    looks_like_distances,
    read_list,
    read_through_libpysal,
)
from spatialpyro.weights.matrix_files import read_matrix

_BY_SUFFIX = {"dbf": "arcgis_dbf", **{kind: kind for kind in (*LISTS, "swm", *UNLABELLED)}}
_MOSTLY = 0.9  # the share of a file's ids that match by value, above which the rest are mistakes


@checked
def read(
    path: str | Path,
    *,
    ids: Any = None,
    binary: bool = False,
    encoding: str | None = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
    kind: str | None = None,
    distances: bool | None = None,
    sheet: str | int | None = None,
) -> Weights:
    """Weights from a GAL, GWT, KWT or DAT file, a square matrix in CSV, Excel or Stata form, or libpysal's other
    formats.

    Ids become integers if all are written as such without leading zeros, and otherwise stay text.

    Args:
        path: The file, which may be packed as for `read_table`.
        ids: All units. If the file names them, this gives their type and any islands that the file omits. If the
            file has no labels, or only numbers its records from 0 or 1, these are the records' ids in order.
        binary: Count each link as one.
        encoding: By default it is detected.
        kind: The format, if the name and the first line do not show it: ``"matrix"``, or one of libpysal's names, such
            as ``"gal"``, ``"swm"``, ``"mat"`` or ``"stata_text"``. Those beyond GAL, GWT, KWT and DAT need the ``geo``
            extra.
        distances: True takes the values' inverses, and False says that they are weights. GeoDa writes distances into
            GWT files, so by default values that look like distances are a warning.
        sheet: Of an Excel file.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "w.gal")).write_text("2\\n01 1\\n02\\n02 1\\n01\\n")
        ...     list(spp.weights.read(path).ids)
        ['01', '02']
    """
    check_choice("kind", kind, (None, "matrix", *LISTS, *THROUGH_LIBPYSAL))
    check_choice("distances", distances, (None, True, False))
    if binary and distances:
        raise OptionError("binary=True ignores the values, and distances=True inverts them. Choose one.")
    index = None if ids is None else id_index(ids)
    with unpacked(path) as file:
        kind = kind or _kind(file, encoding)
        if sheet is not None and file.suffix.lower() not in (".xlsx", ".xlsm"):
            raise OptionError("sheet= applies to Excel files only. Leave it out.")
        if kind == "matrix":
            contents = read_matrix(file, sheet, encoding, None if index is None else len(index))
        else:
            contents = read_list(file, kind, encoding) if kind in LISTS else read_through_libpysal(file, kind)
    if kind == "matrix" and not contents.has_labels and index is None:
        raise WeightsError(
            f"{file.name} has no labels, and rows are never matched to data by position. Pass ids=, the unit of "
            "each row."
        )
    _check_count(contents, index, kind, file.name)

    matrix = contents.matrix
    if binary or distances:
        matrix = sp.csr_array(matrix, dtype=float)
        matrix.eliminate_zeros()
        matrix.data = 1 / matrix.data if distances else np.ones(matrix.nnz)
    elif distances is None and kind in ("gwt", "dat") and looks_like_distances(matrix):
        warn(
            f"The values in {file.name} look like distances, under which the farthest neighbour weighs most. Use "
            "binary=True, or distances=True for their inverses. If they are weights, say so with distances=False."
        )
    if index is None:
        numbers = _whole_numbers(contents.units)
        return from_matrix(matrix, contents.units if numbers is None else numbers, normalize=normalize, islands=islands)
    places = _places(contents, index, isinstance(ids, Panel), file.name)
    if len(places) < len(index):
        matrix = sp.block_diag([matrix, sp.csr_array((len(index) - len(places),) * 2)])
    order = np.r_[places, np.setdiff1d(np.arange(len(index)), places)]
    return from_matrix(matrix, index[order], normalize=normalize, islands=islands)


def _kind(file: Path, encoding: str | None) -> str:
    suffix = file.suffix.lower().removeprefix(".")
    if suffix not in ("txt", ""):
        return _BY_SUFFIX.get(suffix, "matrix")
    first = read_text(file, encoding)[0].lstrip().partition("\n")[0].strip()
    if first.startswith("list("):
        return "geobugs_text"
    return "stata_text" if first.isdecimal() else "arcgis_text" if first.isidentifier() else "matrix"


def _check_count(contents: Contents, index: pd.Index | None, kind: str, name: str) -> None:
    """A list of links cannot name its islands, so it may have fewer units than its header says."""
    found = len(contents.units)
    if contents.announced is None or found == contents.announced:
        return
    mismatch = f"The header of {name} announces {contents.announced} units, but the file has {found}."
    if found > contents.announced:
        raise WeightsError(f"{mismatch} Correct the header.")
    if index is None:
        cure = "It may be cut short. If the others are islands, name all units in ids=."
        if kind == "gal":
            raise WeightsError(f"{mismatch} {cure}")
        warn(f"{mismatch} {cure}")


def _whole_numbers(units: Sequence[str]) -> np.ndarray | None:
    is_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", unit) for unit in units)
    return np.array(list(map(int, units))) if is_whole else None


def _places(contents: Contents, index: pd.Index, is_unordered: bool, name: str) -> np.ndarray:
    """Where each of the file's units is in ``index``: by value wherever that is possible, and else by record number."""
    units = id_texts(contents.units)
    matched = np.zeros(len(units), dtype=bool)
    if contents.has_labels:
        texts = id_texts(index)
        for own, known in ((units, texts), (_unpadded(units), _unpadded(texts))):
            if known.is_unique and own.is_unique and (matched := own.isin(known)).all():
                return known.get_indexer(own)
    elif is_unordered or len(index) != len(units):
        raise WeightsError(
            f"{name} has {len(units):,} rows without labels. Pass as ids= a list of their units, in that order."
        )

    numbers = _whole_numbers(list(units))
    first = None if numbers is None else 0 if numbers.min() == 0 else 1 if numbers.max() == len(index) else None
    is_complete = len(index) == (contents.announced or len(units))
    is_range = pd.api.types.is_numeric_dtype(index) and bool((np.diff(index) == 1).all())
    may_be_values = not is_range and (matched.mean() >= _MOSTLY or (matched.any() and contents.key is not None))
    if (
        numbers is None
        or first is None
        or numbers.min() < 0
        or numbers.max() - first >= len(index)
        or not is_complete
        or is_unordered
        or may_be_values
    ):
        strangers = units[~matched]
        raise WeightsError(
            f"{name} has ids that ids= lacks, such as {some(strangers)}, and they cannot safely be taken as record "
            f"numbers. Pass the values of {contents.key or 'the variable that the file was made with'}."
        )
    if contents.key is not None or (matched.any() and not is_range):
        warn(
            f"The ids in {name} are not those of ids=, and are taken as record numbers. Check that ids= is in the "
            "file's order."
        )
    return numbers - first


def _unpadded(ids: pd.Index) -> pd.Index:
    return ids.str.replace(r"^0+(?=\d+$)", "", regex=True)
