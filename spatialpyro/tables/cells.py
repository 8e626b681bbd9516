"""Turning a table's cells into numbers, dates, truth values or text."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, some
from spatialpyro.tables.periods import parse_dates

MISSING_MARKS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "nat",
        "null",
        "none",
        "missing",
        "\\n",
        ".",
        "..",
        "...",
        "-",
        "--",
        "–",
        "—",
        "?",
    ]
)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|"
        rf"[1-9]\d?(?:{re.escape(other)}\d\d)+{re.escape(other)}\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}|"
    r"\d\d?\.?[- ]?[a-z]{3,9}\.?[- ]?(?:\d\d){1,2}|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|[-+]\d\d:?\d\d)?)?"
)
_NUMBER = re.compile(r"\s*[-+−(<>$€£¥]*\s*[\d.,'’\s]*\d\.?(?:[eE][-+]?\d+)?\s*[-)%*$€£¥]*\s*")
_PLAIN = re.compile(r"(?:(?:-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[-+]?\d+)?)?\n)*+", re.ASCII)
_SIGNS = str.maketrans({"−": "-", "’": "'"})


@dataclass(frozen=True)
class Rules:
    """The options of ``read_table`` that concern cells."""

    file: str
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    missing: list[str]
    text: list[str]


class _Column:
    """A column's distinct values. Numbers from a spreadsheet are already typed, and the rest is text."""

    def __init__(self, name: str, cells: pd.Series, rules: Rules) -> None:
        self.name = name
        self.rows = cells.index
        self.rules = rules
        self.codes, distinct = pd.factorize(cells)
        self.values: list[Any] = distinct.tolist()
        self.plain = [_plain(value) if isinstance(value, str) else None for value in self.values]
        extra = {value.lower() for value in rules.missing}
        self.absent = np.array(
            [
                text in MISSING_MARKS or str(value).lower() in extra
                for text, value in zip(self.plain, self.values, strict=True)
            ]
        )
        self.reads = {
            mark: np.array([text is None or bool(pattern.fullmatch(text)) for text in self.plain]) & ~self.absent
            for mark, pattern in _NUMBERS.items()
        }
        self.is_date = self.every(_DATE)
        is_id = any(text and re.fullmatch(r"0\d+|\d{19,}", text) for text in self.plain)
        mostly = looks_numeric(cells[~self.absent[self.codes]])
        self.is_number = name not in rules.text and not self.is_date and not is_id and mostly

    def every(self, pattern: re.Pattern[str]) -> bool:
        return not self.absent.all() and all(
            gone or (text and pattern.fullmatch(text)) for text, gone in zip(self.plain, self.absent, strict=True)
        )

    def where(self, chosen: np.ndarray) -> str:
        """The first of the chosen values, for a message."""
        first = int(np.flatnonzero(chosen[self.codes])[0])
        return f"{self.values[self.codes[first]]!r} in row {self.rows[first]}, column {self.name!r}"

    def numbers(self, mark: str) -> np.ndarray:
        stray = ~self.reads[mark] & ~self.absent
        if stray.any():
            is_first = stray[self.codes[0]] and stray[self.codes].sum() == 1
            remedy = "If that row holds units, delete it. Otherwise correct it" if is_first else "Correct it"
            raise DataError(
                f"{self.rules.file} has {self.where(stray)}, which otherwise holds numbers. {remedy}; or pass "
                f"na_values=[{some(np.array(self.values, dtype=object)[stray], 3)}] "
                "if it means missing, decimal= if the "
                f"decimal mark is not {mark!r}, or text=[{self.name!r}] if the column holds codes."
            )
        table = str.maketrans({" ": None, "'": None, ".": None, ",": None} | {mark: "."})
        cleaned = [
            np.nan if gone else value if text is None else text.translate(table)
            for value, text, gone in zip(self.values, self.plain, self.absent, strict=True)
        ]
        present = [value for value, gone in zip(cleaned, self.absent, strict=True) if not gone]
        if present and all(type(v) is int or (isinstance(v, str) and v.lstrip("+-").isdecimal()) for v in present):
            whole = [None if gone else int(value) for value, gone in zip(cleaned, self.absent, strict=True)]
            if not self.absent.any():
                return np.array(whole, dtype=np.int64)
            if max(abs(int(value)) for value in present) > 2**53:  # floats would merge such ids
                return pd.array(whole, dtype="Int64")
        return np.array([float(value) for value in cleaned])

    def other(self) -> Any:
        if self.name not in self.rules.text and self.is_date:
            found = parse_dates(
                pd.Index([v for v, gone in zip(self.values, self.absent, strict=True) if not gone]),
                self.name,
                self.rules.dayfirst,
                self.where(~self.absent),
            )
            return found.take(
                np.where(self.absent, -1, np.cumsum(~self.absent) - 1), allow_fill=True, fill_value=pd.NaT
            )
        if self.name not in self.rules.text and self.every(re.compile("true|false")):
            truth = [None if gone else text == "true" for text, gone in zip(self.plain, self.absent, strict=True)]
            return pd.array(truth, dtype="boolean") if self.absent.any() else np.array(truth)
        # Among words, 'None' may be a category; among two-letter codes, 'NA' is Namibia.
        kept = {"None", "none", "missing", "Nan"} | ({"NA"} if self.every(re.compile("[a-z]{2}")) else set())
        if self.name in self.rules.text:
            kept = set(self.values) - {""}
        kept -= set(self.rules.missing)
        return np.array(
            [None if gone and v not in kept else str(v) for v, gone in zip(self.values, self.absent, strict=True)],
            dtype=object,
        )


def looks_numeric(values: pd.Series) -> bool:
    """Whether most of a text column's cells, or most of its distinct values, are numbers in some notation."""
    counts = values.value_counts()
    numeric = np.array([bool(_NUMBER.fullmatch(str(value))) for value in counts.index], dtype=bool)
    return bool(2 * counts[numeric].sum() >= counts.sum() or 2 * numeric.sum() > len(numeric))


def begins_with_units(cells: pd.DataFrame, rules: Rules) -> bool:
    """Whether the first row has words such as "km" or "[%]" above columns of numbers, and no number of its own."""
    first = {name: str(cell) for name, cell in cells.iloc[0].items()}
    if len(cells) < 3 or any(
        _NUMBER.fullmatch(cell) and not re.fullmatch(r"[(\[]1[,.']?000[)\]]", cell) for cell in first.values()
    ):
        return False
    absent = MISSING_MARKS | {mark.lower() for mark in rules.missing} | {"inf", "-inf", "infinity", "-infinity"}
    below = {name: cells[name].iloc[1:][lambda column: ~column.astype(str).str.lower().isin(absent)] for name in first}
    numeric = [
        name for name, column in below.items() if len(column) and name not in rules.text and looks_numeric(column)
    ]
    words = [first[name] for name in numeric if first[name].lower() not in absent]
    # One word in every column, beside a filled id, is more likely a mark for missing values.
    is_varied = len(set(words)) > 1 or (len(words) > 1 and "" in first.values())
    is_empty = bool(numeric) and all(cell in ("", "-", "–", "—") for cell in first.values())  # "-" is no unit at all
    return is_varied or is_empty or any(re.fullmatch(r"[(\[].*[)\]]", word) for word in words)


def _plain(text: str) -> str:
    text = (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIGNS)).lower()
    text = f"-{text[:-1]}" if text[:1].isdecimal() and text[-1] == "-" else text
    return f"-{text[1:-1]}" if text[:1] == "(" and text[-1] == ")" and text[1].isdecimal() else text


def _decimal_mark(columns: list[_Column], rules: Rules) -> str:
    """The one mark under which all numbers can be read. A cell such as 1,234 fits both."""
    only = {
        mark: [column.where(sure) for column in columns if (sure := column.reads[mark] & ~column.reads[other]).any()]
        for mark, other in (".,", ",.")
    }
    if only["."] and only[","]:
        raise DataError(
            f"{rules.file} mixes decimal marks: {only['.'][0]}, but {only[','][0]}. Use one, or pass text= for codes."
        )
    if only["."] or only[","]:
        return "." if only["."] else ","
    marks = "," if rules.delimiter in (",", " ") else ",."
    for column in columns:
        unclear = (
            np.array([text is not None and any(mark in text for mark in marks) for text in column.plain])
            & column.reads["."]
        )
        if unclear.any():
            raise DataError(
                f"{rules.file} has {column.where(unclear)}, where the mark may separate decimals "
                "or thousands. Pass decimal='.' or decimal=','."
            )
    return "."


def _plain_numbers(cells: pd.Series, rules: Rules) -> np.ndarray | None:
    """A fast path for the usual column: numbers as programs write them, with a point that can only be decimal."""
    if cells.name in rules.text or rules.missing or rules.decimal == "," or rules.delimiter is None:
        return None
    values = cells.tolist()
    joined = "\n".join(values) + "\n"
    if not _PLAIN.fullmatch(joined) or joined.count("\n") != len(values) or ("." in joined and rules.delimiter != ","):
        return None
    if "." in joined or "e" in joined or "" in values:
        return np.array([float(value) if value else np.nan for value in values])
    return np.array(list(map(int, values)), dtype=np.int64)


def converted(cells: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """The typed table. The index of ``cells`` holds the rows' numbers in the file."""
    typed = {name: _plain_numbers(cells[name], rules) for name in cells}
    if any(re.search(r"\d,\d", " ".join(map(str, cells[name]))) for name, values in typed.items() if values is None):
        typed = dict.fromkeys(typed)  # a comma may be a decimal mark, which concerns every column
    columns = [_Column(name, cells[name], rules) for name, values in typed.items() if values is None]
    mark = rules.decimal or _decimal_mark([column for column in columns if column.is_number], rules)
    typed |= {
        column.name: (column.numbers(mark) if column.is_number else column.other())[column.codes] for column in columns
    }
    return pd.DataFrame(typed).infer_objects()
