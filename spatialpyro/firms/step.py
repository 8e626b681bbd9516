"""The result of one cleaning step, and the account behind it."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, some, suggestion, warn
from spatialpyro.tables.cells import MISSING_MARKS

_PLACEHOLDERS = MISSING_MARKS | {"n.a", "unknown", "notavailable", "notapplicable", "nil", "无", "未知", "不详"}
_COLUMNS = ["row", "action", "column", "old", "new", "reason"]


class Step(NamedTuple):
    """What one step of cleaning returns.

    Args:
        data: The records after it.
        changes: One line for each ``row``, by its index label, that was changed, dropped or flagged.

    Example:
        >>> records = pd.DataFrame({"firm": 1, "year": [1, 2, 3], "area": ["a", "b", "a"]})
        >>> spp.firms.most_frequent(records, "area").changes.to_numpy().tolist()[0]
        [1, 'changed', 'area', 'b', 'a', "the firm's most frequent value"]
    """

    data: pd.DataFrame
    changes: pd.DataFrame

    def summary(self) -> pd.Series:
        """The number of rows by action and reason.

        Returns:
            A Series of counts.
        """
        return self.changes.groupby(["action", "column", "reason"], sort=False).size().rename("rows")

    def __repr__(self) -> str:
        return f"<Step: {len(self.data):,} rows>\n" + (
            self.summary().to_string() if len(self.changes) else "no changes"
        )


class Account:
    """Collects what a step does to ``records``, which must have the named columns and a unique index."""

    def __init__(self, records: pd.DataFrame, columns: Sequence[str | None], complete: Sequence[str] = ()) -> None:
        for column in [*columns, *complete]:
            if column is not None and column not in records.columns:
                raise DataError(f"There is no column {column!r}. {suggestion(column, records.columns)}")
        if not records.index.is_unique:
            raise DataError("The account names rows by their index, which has repeats. Use reset_index(drop=True).")
        for column in complete:
            if records[column].isna().any():
                raise DataError(
                    f"Column {column!r} is missing in rows {some(records.index[records[column].isna()])}. Fill it in."
                )
        self.records = records
        self._parts = list[pd.DataFrame]()

    def numbers(self, column: str) -> pd.Series:
        """A numeric column as floats."""
        if not pd.api.types.is_numeric_dtype(self.records[column]):
            raise DataError(
                f"Column {column!r} must be numeric, but holds {some(self.records[column].dropna(), 2)}. Convert it."
            )
        return self.records[column].astype(float)

    def add(self, rows: Any, action: str, column: str, reason: str, new: Any = None) -> None:
        """Record the rows at which the mask holds. ``new`` has a value for every record."""
        mask = np.asarray(rows, dtype=bool)
        if mask.any():
            old = self.records[column][mask].to_numpy(dtype=object)
            values = None if new is None else pd.Series(new)[mask].to_numpy(dtype=object)
            self._parts.append(
                pd.DataFrame(
                    dict(zip(_COLUMNS, (self.records.index[mask], action, column, old, values, reason), strict=True))
                )
            )

    def step(self, data: pd.DataFrame) -> Step:
        """The finished step. Rows that were flagged or dropped are also announced by a warning."""
        step = Step(data, pd.concat(self._parts, ignore_index=True) if self._parts else pd.DataFrame(columns=_COLUMNS))
        counts = [
            f"{n:,} {action} ({column}: {why})"
            for (action, column, why), n in step.summary().items()
            if action != "changed"
        ]
        if counts:
            warn(f"Rows {'; '.join(counts)}. The step's .changes lists them.")
        return step


def is_blank(values: pd.Series) -> np.ndarray:
    """Missing, or text that only stands for a missing value, such as spaces, ``N/A`` or ``unknown``.

    Among codes of two letters, ``NA`` is a code.
    """
    codes, distinct = pd.factorize(values)
    blank = np.array([isinstance(value, str) and _is_placeholder(value) for value in distinct], dtype=bool)
    others = distinct[~blank]
    if len(others) and all(isinstance(value, str) and len(value) == 2 and value.isupper() for value in others):
        blank &= np.asarray(distinct != "NA", dtype=bool)
    return np.append(blank, True)[codes]


def _is_placeholder(text: str) -> bool:
    """Whatever its case, spacing or width. Text without a letter or a digit names nothing."""
    plain = folded(text)
    return plain in _PLACEHOLDERS or not any(character.isalnum() for character in plain)


def folded(text: str) -> str:
    """Text without its case, its spaces and its full-width forms."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())
