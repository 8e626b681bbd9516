"""Files that list links: GAL, GWT, KWT and DAT, and through libpysal the other formats that it reads."""

from __future__ import annotations

import contextlib
import io
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.errors import WeightsError, ignoring, some
from spatialpyro.optional import require
from spatialpyro.tables.ids import id_text, id_texts
from spatialpyro.tables.reader import reading
from spatialpyro.tables.text import read_text
from spatialpyro.weights.builders import link_matrix
from spatialpyro.weights.ids import id_index

Lines = list[tuple[int, list[str]]]
Links = list[tuple[str, str, float]]
LISTS = ("gal", "gwt", "kwt", "dat")
UNLABELLED = ("mat", "mtx", "wk1")
THROUGH_LIBPYSAL = ("swm", "arcgis_dbf", "arcgis_text", "stata_text", "geobugs_text", *UNLABELLED)
_CHECKED_ROWS = 200


class Contents(NamedTuple):
    """A file's ``units`` as it spells them, and its raw ``matrix`` in their order.

    ``announced`` is the number of units that its header gives, and ``key`` the variable of ids that it names.
    """

    units: list[str]
    matrix: Any
    announced: int | None = None
    key: str | None = None
    has_labels: bool = True


def read_list(file: Path, kind: str, encoding: str | None) -> Contents:
    """With a header of ``n`` or ``flag n name key``; a DAT file has none."""
    text, _ = read_text(file, encoding)
    lines = [(number, fields) for number, line in enumerate(text.split("\n"), 1) if (fields := line.split())]
    announced = None
    key = None
    if kind != "dat":
        header = lines.pop(0)[1] if lines else [""]
        count = header[len(header) > 1]
        if not count.isdecimal() or not header[0].isdecimal():
            raise WeightsError(f"{file.name} must begin with 'n' or '0 n name key', not {' '.join(header)!r}.")
        announced = int(count)
        key = header[-1] if len(header) > 3 and header[-1].lower() != "unknown" else None
    else:  # MATLAB writes the ids as it does any number
        lines = [(number, [*map(_whole, fields[:2]), *fields[2:]]) for number, fields in lines]
    units, links = _gal(lines, file.name) if kind == "gal" else _gwt(lines, file.name)
    if not units:
        raise WeightsError(f"{file.name} lists no units. Check that it is whole.")
    frame = pd.DataFrame(links, columns=["source", "target", "weight"]).drop_duplicates()
    ends = np.array([pd.Index(units).get_indexer(frame[end]) for end in ("source", "target")])
    matrix = link_matrix(ends, frame["weight"].to_numpy(dtype=float), pd.Index(units), symmetric=False)
    return Contents(units, matrix.to_sparse(), announced, key)


def _whole(text: str) -> str:
    return id_text(float(text)) if re.fullmatch(r"\d+\.\d*(e[-+]?\d+)?", text, re.IGNORECASE) else text


def read_through_libpysal(file: Path, kind: str) -> Contents:
    """The formats that only it parses."""
    libpysal = require("libpysal", "geo", f"Reading {kind} weights")
    # It warns of islands and ids, which are reported in our own words.
    with reading(file), ignoring(), contextlib.redirect_stdout(io.StringIO()):
        with contextlib.closing(libpysal.io.open(str(file), "r", kind)) as source:
            weights = source.read()
        return Contents(list(id_texts(weights.id_order)), weights.sparse, has_labels=kind not in UNLABELLED)


def looks_like_distances(matrix: Any) -> bool:
    """Whether the values vary, agree in both directions, and keep the triangle inequality, as their inverses do not."""
    links = sp.csr_array(matrix)
    values = links.data
    sums = links.sum(axis=1)
    if (
        not len(values)
        or values.min() < 0
        or np.ptp(values) <= 1e-6 * values.max()
        or np.allclose(sums[sums > 0], 1, atol=1e-3)
    ):
        return False
    both = links.maximum(links.T).tocsr()
    if abs(links - both.multiply(links != 0)).max() > 1e-3 * values.max():
        return False
    triangles = []
    for row in np.linspace(0, both.shape[0] - 1, min(both.shape[0], _CHECKED_ROWS)).astype(int):
        own = slice(both.indptr[row], min(both.indptr[row + 1], both.indptr[row] + 10))
        legs = both.data[own]
        across = both[both.indices[own]][:, both.indices[own]].tocoo()
        triangles += list(across.data <= 1.001 * (legs[across.row] + legs[across.col]))
        triangles += list(
            1.001 * across.data >= np.abs(legs[across.row] - legs[across.col]) - 1e-3 * legs.max(initial=0)
        )
    return all(triangles) if triangles else bool(values.max() > 1)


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
