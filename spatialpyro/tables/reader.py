"""Reading a table as people really save it."""

from __future__ import annotations

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, SpatialError, some, suggestion, warn
from spatialpyro.linalg.memory import require_memory
from spatialpyro.options import as_list, check_choice, check_count
from spatialpyro.tables.cells import Rules, begins_with_units, converted
from spatialpyro.tables.compressed import unpacked
from spatialpyro.tables.excel import Rows, sheet_rows
from spatialpyro.tables.rows import remember_source
from spatialpyro.tables.text import read_text
from spatialpyro.tables.typed import MAPS, TYPED, read_typed

_DELIMITERS = "\t;,|"
_EXCEL = (".xlsx", ".xlsm")
_SAMPLE = 200
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|合计|总计):?", re.IGNORECASE)


@checked
def read_table(
    path: str | Path,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    na_values: str | Sequence[str] = (),
    text: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, Excel (``.xlsx``), Stata (``.dta``), Parquet, a DBF file or a map into a DataFrame.

    A shapefile, GeoPackage or GeoJSON file gives a GeoDataFrame. The layout is detected. Where a file is ambiguous, the
    error names the row, the column and the argument that settles it. Title rows and notes are skipped with a warning.
    Ids with leading zeros stay text. Files may have up to 2 GB, and delimited text or Excel needs about 25 times its
    uncompressed size in memory.

    Args:
        path: The file. It may be packed as ``.gz``, ``.bz2``, ``.xz``, or a ``.zip`` of one table.
        sheet: The name or position of an Excel sheet or a GeoPackage's layer; needed if several hold data.
        encoding: Of a text file, a shapefile or a DBF file. UTF-8, UTF-16, Windows-1252 and GB18030 are detected.
        delimiter: Of a text file. Commas, semicolons, tabs and bars are detected.
        header: The row of the column names, counting from 1.
        decimal: The decimal mark. The other mark, spaces and apostrophes may separate thousands.
        dayfirst: Whether 01/02/2020 is the first of February.
        na_values: Further spellings of a missing value, such as ``"-999"``.
        text: Columns to keep as they are written.

    Returns:
        The table, as a pandas DataFrame.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "t.csv")).write_text("fips; income\\n01001;1.234,5\\n01003;n/a")
        ...     spp.read_table(path).to_dict("list")
        {'fips': ['01001', '01003'], 'income': [1234.5, nan]}
    """
    check_choice("decimal", decimal, (".", ",", None))
    check_choice("dayfirst", dayfirst, (True, False, None))
    if header is not None:
        check_count("header", header)
    given: dict[str, Any] = {
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "header": header,
        "decimal": decimal,
    }
    given |= {"dayfirst": dayfirst, "na_values": na_values or None, "text": text or None}
    with unpacked(path) as file:
        kind = file.suffix.lower()
        foreign = list(given) if kind in TYPED else ["encoding", "delimiter"] if kind in _EXCEL else ["sheet"]
        allowed = ("sheet", "encoding") if kind in MAPS else ()
        if unused := [name for name in foreign if given[name] is not None and name not in allowed]:
            raise OptionError(f"{some(unused)} do not apply to a {kind or 'text'} file. Leave them out.")
        if kind in TYPED:
            with reading(file):
                return read_typed(file, sheet, encoding)
        grid = read_grid(file, sheet, encoding, delimiter)
    names, body, skipped = _table(grid.rows, header, file.name)
    if unknown := [name for name in as_list(text) if name not in names]:
        raise OptionError(f"text names {unknown[0]!r}, which is no column. {suggestion(unknown[0], names)}")
    missing = [str(value) for value in ([na_values] if isinstance(na_values, str | int | float) else na_values)]
    rules = Rules(file.name, grid.delimiter, decimal, dayfirst, missing, as_list(text))
    cells = pd.DataFrame([cells for _, cells in body], [number for number, _ in body], names, dtype=object)
    notes = list(grid.notes)
    if begins_with_units(cells.iloc[:_SAMPLE], rules):
        notes.append(
            f"Row {cells.index[0]} holds units and no data, and was skipped: {some(filter(None, cells.iloc[0]))}."
        )
        cells = cells.iloc[1:]
    frame = converted(cells, rules).reset_index(drop=True)
    remember_source(frame, file.name, cells.index.tolist())
    if skipped:
        lines = (f"{number}: {' '.join(str(cell) for cell in cells if cell != '')[:60]}" for number, cells in skipped)
        notes.append(f"Skipped rows that are no data: {some(lines)}.")
    if notes:
        warn(f"{file.name}: {' '.join(notes)}")
    return frame


class Grid(NamedTuple):
    """A file's cells as they stand, the ``delimiter`` of a text file, and what was inferred."""

    rows: Rows
    delimiter: str | None
    notes: list[str]


def read_grid(file: Path, sheet: str | int | None, encoding: str | None, delimiter: str | None) -> Grid:
    """Of delimited text or Excel."""
    kind = file.suffix.lower()
    if kind in (".xls", ".ods", ".numbers", ".7z", ".rar", ".zst", ".tar", ".tgz"):
        raise DataError(f"{kind} files are not read. Save or unpack {file.name} as .xlsx or .csv.")
    for name, value in (("encoding", encoding), ("delimiter", delimiter)):
        if not isinstance(value, str | None):
            raise OptionError(f"{name} must be text, not {value!r}. Leave it out to have it detected.")
    with reading(file):
        return (
            Grid(sheet_rows(file, sheet), None, []) if kind in _EXCEL else Grid(*_delimited(file, encoding, delimiter))
        )


@contextlib.contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn another library's failure on a file into an error of ours, without judging whose fault it is."""
    try:
        yield
    except (SpatialError, ImportError):
        raise
    except MemoryError as error:
        raise DataError(f"{file.name} does not fit in memory. Read the columns that you need with pandas.") from error
    except OSError as error:
        raise DataError(
            f"Cannot read {file.name}: {error}. Close any program that holds it, and check that it is whole."
        ) from error
    except Exception as error:
        raise DataError(
            f"Cannot read {file.name} as a {file.suffix or 'text'} file: {error}. Check that it is whole and of that "
            "format, or save it again as CSV."
        ) from error


def _delimited(file: Path, encoding: str | None, delimiter: str | None) -> tuple[Rows, str, list[str]]:
    require_memory(25 * file.stat().st_size, f"Reading {file.name}", "Read the columns you need with pandas.read_csv.")
    content, inferred = read_text(file, encoding)
    if declared := re.match(r'"?sep=(.)"?[\t;,|]*\n', content):
        content = content[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    delimiter = delimiter or _delimiter(content)
    if len(delimiter) != 1:
        raise OptionError(f"delimiter must be one character, not {delimiter!r}.")
    rows = []
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if reader.line_num > line and any(cell.count(delimiter) >= 3 and cell.count("\n") > 1 for cell in cells):
            raise DataError(f"A quotation mark in row {line} of {file.name} is not closed. Remove or double it.")
        rows.append((line, [cell.strip() for cell in cells]))
        line = reader.line_num + 1
    return rows, delimiter, [f"It is not UTF-8, and was read as {inferred}; encoding= overrides that."] * bool(inferred)


def _delimiter(content: str) -> str:
    """The one that splits the most rows alike. ``csv.Sniffer`` is misled by title rows and decimal commas."""
    lines = [line for line in content[:1_000_000].split("\n") if line.strip()][:_SAMPLE]

    def agreement(delimiter: str) -> int:
        widths = Counter(
            len(cells) for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if len(cells) > 1
        )
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) else " " if agreement(" ") > max(1, len(lines) / 2) else ","


def _filled(cells: list[Any]) -> list[int]:
    return [j for j, cell in enumerate(cells) if cell != ""]


def _table(rows: Rows, header: int | None, file: str) -> tuple[list[str], Rows, Rows]:
    """The column names, the data rows, and the rows skipped around them."""
    rows = [(number, cells) for number, cells in rows if any(cell != "" for cell in cells)]
    usual = Counter(len(_filled(cells)) for _, cells in rows[:_SAMPLE])
    width = max((count for count, times in usual.items() if times >= max(usual.values()) / 3), default=0)
    starts = (
        i
        for i, (number, cells) in enumerate(rows)
        if (
            number == header
            if header
            else len(_filled(cells)) >= width - (width > 2 and cells[0] == "") and not _is_comment(cells, width)
        )
    )
    start = next(starts, None)
    if start is None or start == len(rows) - 1:
        raise DataError(f"{file} has no row of column names with data below it. Check header= and delimiter=.")
    (number, names) = rows[start]
    body = []
    skipped = rows[:start]
    if header is None and _has_decimals(names):
        raise DataError(
            f"Row {number} of {file} holds numbers where column names are expected. Add names, or set header=."
        )

    columns = _filled(names)
    end = len(rows)
    while end > start + 1 and _is_note(rows[end - 1][1], len(columns), len(names)):
        end -= 1
    for number, cells in rows[start + 1 : end]:
        if cells == names or (str(cells[0]).startswith("#") and _is_note(cells, len(columns), len(names))):
            skipped.append((number, cells))
        elif not columns[-1] < len(cells) or _filled(cells[len(names) :]):
            raise DataError(
                f"Row {number} of {file} has {len(cells)} fields, but the names "
                f"in row {rows[start][0]} have {len(names)}. "
                "Mend that row, or set header= or delimiter=."
            )
        else:
            body.append((number, (cells + [""] * len(names))[: len(names)]))
    kept = [j for j, name in enumerate(names) if name != "" or any(cells[j] != "" for _, cells in body)]
    labels = [" ".join(str(names[j]).split()) or f"column_{j + 1}" for j in kept]
    if not body or len(set(labels)) < len(labels):
        repeats = some(name for name, count in Counter(labels).items() if count > 1)
        raise DataError(f"{file} has no data, or repeats the column names {repeats}. Rename them, or set header=.")
    return (
        labels,
        body if len(kept) == len(names) else [(n, [cells[j] for j in kept]) for n, cells in body],
        skipped + rows[end:],
    )


def _is_comment(cells: list[Any], width: int) -> bool:
    return str(cells[0]).startswith("# ") and len(cells) != width


def _is_note(cells: list[Any], columns: int, fields: int) -> bool:
    """A closing row that is a total, or a few words with no number beside them."""
    filled = [cells[j] for j in _filled(cells)]
    if TOTAL.fullmatch(str(filled[0])):
        return True
    wordy = isinstance(filled[0], str) and re.search(r"[^\W\d_]", filled[0]) is not None
    sentence = wordy and (" " in filled[0] or filled[0].endswith(":"))
    return columns > 1 and (
        (wordy and len(filled) == 1) or (sentence and len(cells) != fields and not _has_decimals(filled))
    )


def _has_decimals(cells: list[Any]) -> bool:
    return any(re.fullmatch(r"[-+]?\d*[.,]\d+", str(cell)) for cell in cells)
