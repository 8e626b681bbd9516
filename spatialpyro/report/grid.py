"""A table as cells of text."""

from __future__ import annotations

import itertools
import numbers
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.report.labels import as_tuples

MOST_DIGITS = 17
PANEL = "\0"  # fills the row of a panel's title


def number(value: Any, digits: int = 4) -> str:
    """A table cell. What does not exist is left blank, and a note gives the reason."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    if isinstance(value, numbers.Integral):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return ""
    least = 10.0 ** (1 - digits) if digits > 3 else 10.0**-digits / 2  # few digits are asked for to round small values
    return f"{value:.{digits}f}" if value == 0 or least <= abs(value) < 1e7 else f"{value:.{max(digits - 2, 1)}e}"


@dataclass(frozen=True)
class Grid:
    """A table as text: its first row is the header, and its first ``stubs`` columns are labels."""

    title: str
    rows: list[list[str]]
    stubs: int

    @classmethod
    def of(cls, title: str, table: pd.DataFrame, repeat: bool, folds: Mapping[object, object], digits: int) -> Grid:
        """Format a frame. Outer labels are shown once unless ``repeat``, and the rows in ``folds`` become one."""
        stubs = table.index.nlevels
        rows = [[str(name or "") for name in table.index.names] + [str(column) for column in table.columns]]
        previous: tuple[Any, ...] = ()
        for label, cells in _folded(list(_formatted(table, digits)), folds):
            same = [not repeat and i < stubs - 1 and label[: i + 1] == previous[: i + 1] for i in range(stubs)]
            rows.append(["" if hide else str(part) for part, hide in zip(label, same, strict=True)] + cells)
            previous = label
        return cls(title, rows, stubs)

    @classmethod
    def joined(cls, grids: Sequence[Grid]) -> Grid:
        """Grids with the same columns as panels of one, each under a row that holds only its title."""
        header = grids[0].rows[0]
        panels = [[[grid.title, *[PANEL] * (len(header) - 1)], *grid.rows[1:]] for grid in grids]
        return cls("", [header, *(row for panel in panels for row in panel)], grids[0].stubs)

    def position(self, label: str | None) -> int | None:
        """Of the last row with this label."""
        return next((j for j in reversed(range(1, len(self.rows))) if self.rows[j][0] == label), None)

    def wrapped(self, width: int) -> Grid:
        """With a cell that is longer than that continued on further lines. The header stays one line."""
        width = max(width, *map(len, self.rows[0][self.stubs :]))
        lines = [self.rows[0]]
        for row in self.rows[1:]:
            cells = [[cell] if j < self.stubs else broken(cell, width) for j, cell in enumerate(row)]
            lines += map(list, itertools.zip_longest(*cells, fillvalue=""))
        return Grid(self.title, lines, self.stubs)


def broken(cell: str, width: int) -> list[str]:
    """A cell's lines, broken at spaces only."""
    return [cell] if len(cell) <= width else textwrap.wrap(cell, width, break_long_words=False, break_on_hyphens=False)


Row = tuple[tuple[Any, ...], list[str]]
_CONTINUED = ("",)  # the label of a second line, such as a standard error under its estimate


def _formatted(table: pd.DataFrame, digits: int) -> Iterator[Row]:
    is_probability = ["pvalue" in str(column) for column in table.columns]
    for label, (_, *values) in zip(as_tuples(table.index), table.itertuples(name=None), strict=True):
        cells = [
            f"{value:.{digits}f}"
            if probability and isinstance(value, float) and value == value
            else number(value, digits)
            for value, probability in zip(values, is_probability, strict=True)
        ]
        yield label, cells


def _folded(rows: list[Row], folds: Mapping[object, object]) -> list[Row]:
    """Where each column is a fit, and so has second lines, each says whether it has the block."""
    has_fits_as_columns = any(label == _CONTINUED for label, _ in rows)
    shown: list[Row] = []
    marks: dict[tuple[Any, ...], list[str]] = {}
    is_folded = False
    for label, cells in rows:
        block = tuple(folds.get(part, part) for part in label)
        is_folded = is_folded if label == _CONTINUED else any(part in folds for part in label)
        if not is_folded:
            shown.append((label, cells))
        elif label != _CONTINUED:
            if block not in marks:
                marks[block] = [""] * len(cells)
                shown.append((block, marks[block]))
            for column, cell in enumerate(cells if has_fits_as_columns else cells[:1]):
                marks[block][column] = "yes" if cell else marks[block][column]
    return shown
