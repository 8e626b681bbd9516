"""A square matrix in a CSV, Excel or Stata file, with labels along both sides, one, or none."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from spatialpyro.errors import WeightsError, some, warn
from spatialpyro.tables.cells import Rules, converted, looks_numeric
from spatialpyro.tables.ids import id_texts
from spatialpyro.tables.reader import TOTAL, read_grid, reading
from spatialpyro.tables.typed import TYPED, read_typed
from spatialpyro.weights.ids import id_index
from spatialpyro.weights.links_files import Contents


def read_matrix(file: Path, sheet: str | int | None, encoding: str | None, count: int | None) -> Contents:
    """``count`` is the number of units, if it is known. It tells a corner of labels from a corner of weights."""
    delimiter = None
    if file.suffix.lower() in TYPED:
        with reading(file):
            frame = read_typed(file)
        rows = [list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]
    else:
        grid = read_grid(file, sheet, encoding, None)
        delimiter = grid.delimiter
        rows = [cells for _, cells in grid.rows if any(cell != "" for cell in cells)]
    is_title = [sum(cell != "" for cell in cells) == 1 for cells in rows]
    titles = is_title.index(False) if False in is_title and len(rows[-1]) > 2 else 0
    if titles:
        warn(
            f"{file.name}: Skipped rows that are no weights: "
            f"{some(next(filter(None, cells), 0) for cells in rows[:titles])}."
        )
        rows = rows[titles:]
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:  # R leaves out the corner
        rows[0] = ["", *rows[0]]
    ragged = pd.DataFrame(rows, dtype=object)
    cells = pd.DataFrame(np.where(ragged.isna(), "", ragged.to_numpy()), dtype=object)
    cells = cells.loc[:, (cells != "").any()]
    cells = _without_totals(cells, file.name)
    height, width = cells.shape
    if abs(height - width) > 1 or min(height, width) < 2:
        raise WeightsError(
            f"{file.name} has {height} rows and {width} columns, and so is no square matrix. For a table of links use "
            "from_edges(read_table(path))."
        )
    first_row, first_column = cells.iloc[0], cells.iloc[:, 0]
    is_word = not looks_numeric(first_row.iloc[:1])
    is_bare_with_blank_diagonal = count == height and all(cells.iat[k, k] == "" for k in range(min(cells.shape)))
    has_both = height == width and (count == height - 1 or (is_word and not is_bare_with_blank_diagonal))
    top = int(has_both or height > width)
    left = int(has_both or width > height)
    row_labels = id_texts(first_column.iloc[top:]) if left else None
    column_labels = id_texts(first_row.iloc[left:]) if top else None
    matrix = _numbers(cells.iloc[top:, left:], Rules(file.name, delimiter, None, None, [], []))

    if row_labels is not None and column_labels is not None:
        matrix = matrix[:, _column_order(row_labels, column_labels, file.name)]
    labels = row_labels if row_labels is not None else column_labels
    if labels is None or (row_labels is None and _are_generic(labels) and not looks_numeric(labels.to_series())):
        return Contents([str(number) for number in range(1, len(matrix) + 1)], matrix, has_labels=False)
    return Contents(list(id_index(labels if row_labels is not None else _without_prefix(labels, "_"))), matrix)


def _without_totals(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Without a last row and a last column that are labelled as totals, with a warning."""
    if min(cells.shape) < 3:
        return cells
    has_row, has_column = (bool(TOTAL.fullmatch(str(label))) for label in (cells.iat[-1, 0], cells.iat[0, -1]))
    if has_row or has_column:
        which = " and the last ".join(["row"] * has_row + ["column"] * has_column)
        warn(f"{name}: Skipped the totals in the last {which}. If that is a unit, rename it.")
    return cells.iloc[: len(cells) - has_row, : cells.shape[1] - has_column]


def _numbers(cells: pd.DataFrame, rules: Rules) -> np.ndarray:
    """An empty cell on the diagonal is a zero. Rows and columns are named by their numbers in the table."""
    values = cells.to_numpy().copy()
    diagonal = values.diagonal()
    np.fill_diagonal(values, np.where(diagonal == "", "0", diagonal))
    table = converted(pd.DataFrame(values, cells.index + 1, [str(column + 1) for column in cells.columns]), rules)
    numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise WeightsError(
            f"{rules.file} has {values[row, column]!r} in row {cells.index[row] + 1}, column "
            f"{cells.columns[column] + 1}, where a weight belongs. Write 0 where there is no link."
        )
    return numbers


def _without_prefix(labels: pd.Index, prefix: str = r"\D+") -> pd.Index:
    """Stata and R put a letter or an underscore before a name that begins with a digit."""
    return labels.str.replace(rf"^(?:{prefix})(?=\d)", "", regex=True)


def _are_generic(labels: pd.Index) -> bool:
    """Whether they only count the columns, as V1, V2, … do."""
    numbers = list(_without_prefix(labels))
    return any(numbers == [str(number) for number in range(first, first + len(labels))] for first in (0, 1))


def _column_order(rows: pd.Index, columns: pd.Index, name: str) -> np.ndarray:
    """The column of each row's unit."""

    def simplified(labels: pd.Index) -> pd.Index:
        return labels.str.replace(r"[\W_]", "", regex=True).str.lower()

    for own, other in ((rows, columns), (rows, _without_prefix(columns)), (simplified(rows), simplified(columns))):
        is_counting = other is not columns and _are_generic(columns)  # V1 is the first column, and not unit 1's
        if other.is_unique and not is_counting and (order := other.get_indexer(own)).min() >= 0:
            return order
    if _are_generic(columns):
        return np.arange(len(rows))
    raise WeightsError(
        f"The rows of {name} are labelled {some(rows, 3)}, but its columns {some(columns, 3)}. Label both sides alike. "
        "For a table of links use from_edges(read_table(path))."
    )
