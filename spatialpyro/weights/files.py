"""GAL and GWT files."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from spatialpyro.errors import WeightsError, some
from spatialpyro.tables.text import read_text
from spatialpyro.weights.builders import from_edges
from spatialpyro.weights.core import Islands, Normalize, Weights
from spatialpyro.weights.ids import id_index

Lines = list[tuple[int, list[str]]]
Links = list[tuple[str, str, float]]


def read(
    path: str | Path,
    *,
    ids: Any = None,
    binary: bool = False,
    encoding: str | None = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Weights from a ``.gal`` or ``.gwt`` file, with a header of either ``n`` or ``0 n name key``.

    Ids become integers if all are written as such without leading zeros, and otherwise stay text.

    Args:
        path: The file.
        ids: All units. If the file names them, this gives their type and the islands that a GWT file omits. If the
            file only numbers its records from 0 or 1, these are the records' ids in order.
        binary: Count each link as one. GeoDa writes distances into GWT files, which are no weights.
        encoding: By default it is detected.
        normalize: See `Weights`.
        islands: See `Weights`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "w.gal")).write_text("2\\n01 1\\n02\\n02 1\\n01\\n")
        ...     list(spp.weights.read(path).ids)
        ['01', '02']
    """
    name = Path(path).name
    kind = Path(path).suffix.lower()
    if kind not in (".gal", ".gwt"):
        raise WeightsError(f"{name} is neither .gal nor .gwt. For a table of links use from_edges(read_table(path)).")
    text = read_text(path, encoding)[0]
    lines = [(number, fields) for number, line in enumerate(text.split("\n"), 1) if (fields := line.split())]
    header = lines[0][1] if lines else [""]
    count = header[0] if len(header) == 1 else header[1] if header[0] == "0" else ""
    if not count.isdecimal():
        raise WeightsError(f"{name} must begin with 'n' or '0 n name key', not {' '.join(header)!r}.")
    units, links = _gal(lines[1:], name) if kind == ".gal" else _gwt(lines[1:], name)
    if len(units) > int(count) or (len(units) < int(count) and (kind == ".gal" or ids is None)):
        cure = "It may be cut short." + (
            " If the others are islands, name all units in ids=." if kind == ".gwt" else ""
        )
        raise WeightsError(f"The header of {name} announces {count} units, but the file has {len(units)}. {cure}")
    labels = _labels(units, ids, name)
    frame = pd.DataFrame(
        [(labels[a], labels[b], value) for a, b, value in links], columns=["source", "target", "weight"]
    )
    everyone = list(labels.values()) if ids is None else ids
    return from_edges(frame, weight=None if binary else "weight", ids=everyone, normalize=normalize, islands=islands)


def _gal(lines: Lines, name: str) -> tuple[list[str], Links]:
    units = []
    links = []
    remaining = iter(lines)
    for number, fields in remaining:
        if len(fields) != 2 or not fields[1].isdecimal():
            raise WeightsError(
                f"Line {number} of {name} must be an id and its number of neighbours, not {some(fields)}."
            )
        number, others = next(remaining, (number + 1, [])) if int(fields[1]) else (number, [])
        if len(others) != int(fields[1]):
            raise WeightsError(
                f"Line {number} of {name} lists {len(others)} neighbours of {fields[0]}, not {fields[1]}."
            )
        units.append(fields[0])
        links += [(fields[0], other, 1.0) for other in others]
    id_index(units)
    if strangers := sorted({target for _, target, _ in links} - set(units)):
        raise WeightsError(f"{name} lists neighbours that have no record: {some(strangers)}. It may be cut short.")
    return units, links


def _gwt(lines: Lines, name: str) -> tuple[list[str], Links]:
    links = []
    for number, fields in lines:
        try:
            source, target, weight = fields
            links.append((source, target, float(weight.replace(",", "."))))
        except ValueError:
            links.append(("", "", math.nan))
        if not math.isfinite(links[-1][2]):
            raise WeightsError(f"Line {number} of {name} must be two ids and a number, not {some(fields)}.")
    return list(dict.fromkeys(unit for link in links for unit in link[:2])), links


def _labels(units: list[str], ids: Any, name: str) -> dict[str, Any]:
    """What each id in the file stands for."""
    numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", unit) for unit in units)
    if ids is None:
        return {unit: int(unit) if numbers else unit for unit in units}
    index = id_index(ids)
    by_text = dict(zip(index.astype(str), index, strict=True))
    if all(unit in by_text for unit in units):
        return by_text
    first = min(map(int, units)) if numbers else None
    if first in (0, 1) and len(units) == len(index) == max(map(int, units)) + 1 - first and not hasattr(ids, "nobs"):
        return {str(first + position): label for position, label in enumerate(index)}
    strangers = [unit for unit in units if unit not in by_text]
    raise WeightsError(f"{name} has ids that ids= lacks, such as {some(strangers)}, and they are no record numbers.")
