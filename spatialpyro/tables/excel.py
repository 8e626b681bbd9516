"""The cells of an Excel sheet that hold values."""

from __future__ import annotations

import contextlib
import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from spatialpyro.errors import DataError, OptionError, some, suggestion
from spatialpyro.linalg.memory import require_memory
from spatialpyro.optional import require

Rows = list[tuple[int, list[Any]]]  # each with its number in the file


def sheet_rows(file: Path, sheet: str | int | None) -> Rows:
    """The filled rows, cut to the last filled column. A cell that is only formatted costs nothing, however far out."""
    openpyxl = require("openpyxl", "files", "Reading Excel")
    with zipfile.ZipFile(file) as archive:
        require_memory(
            10 * sum(part.file_size for part in archive.infolist()), f"Reading {file.name}", "Save it as CSV."
        )
    with contextlib.ExitStack() as stack:
        results, formulas = (
            stack.enter_context(contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=values)))
            for values in (True, False)
        )
        for page in (*results.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # the declared size may be wrong, and counts cells that are only formatted
        name = _chosen_sheet(results, sheet, file.name)
        rows = []
        for number, (cells, sources) in enumerate(zip(results[name], formulas[name], strict=True), 1):
            if sources:
                filled = [place for place, source in enumerate(sources, 1) if source.value is not None]
                if filled:
                    rows.append((number, list(map(_cell, cells[: filled[-1]], sources))))
    width = max((len(cells) for _, cells in rows), default=0)
    require_memory(
        60 * width * len(rows), f"The {width:,} columns of {file.name}", "Delete the stray cells to the right."
    )
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _chosen_sheet(book: Any, sheet: str | int | None, file: str) -> str:
    names = book.sheetnames
    if sheet is None:
        filled = [
            page.title for page in book.worksheets if any(cell is not None for row in page.values for cell in row)
        ]
        if len(filled) != 1:
            raise DataError(f"{file} has data on {len(filled)} sheets: {some(filled, 10)}. Choose one with sheet=.")
        return filled[0]
    name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
    if name not in names:
        raise OptionError(f"{file} has no sheet {sheet!r}. {suggestion(sheet, names)}")
    return str(name)


def _cell(cell: Any, source: Any) -> Any:
    value = cell.value
    if value is None and source.data_type == "f" and cell.data_type != "str":
        raise DataError(
            f"Cell {source.coordinate} has a formula with no stored result. Open the file in a spreadsheet and save it."
        )
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id that is shown with leading zeros
    if isinstance(value, datetime.date | bool):
        return str(value)
    return "" if value is None else value if isinstance(value, int | float) else str(value).strip()
