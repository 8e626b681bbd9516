"""Putting period labels in order of time, and counting the steps between them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, ignoring, some

_PATTERNS = (  # spellings of a year and its subdivision, with the number of subdivisions
    (r"(?P<year>\d{4})[-/: ]?q(?P<part>[1-4])", 4),
    (r"q(?P<part>[1-4])[-/: ]?(?P<year>\d{4})", 4),
    (r"(?P<year>\d{4})[-/ ]?[hs](?P<part>[12])", 2),
    (r"(?P<year>\d{4})[-/ ]?m(?P<part>\d{1,2})", 12),
)
_FIRST_YEAR = 1800
_LAST_YEAR = 2200
_DAY_OR_MONTH = r"(\d{1,2})[-/.](\d{1,2})[-/.]\d{2,4}"


def time_steps(labels: pd.Index, column: str) -> np.ndarray:
    """Each distinct label's place in time, as whole steps from the first.

    The step is the greatest common divisor of the distances, so that decades are consecutive and a year that
    is absent for every unit is a gap.
    """
    if len(labels) == 1:
        return np.zeros(1, dtype=np.int64)
    ticks = _ticks(labels, column)
    if len(np.unique(ticks)) < len(ticks):
        twins = labels[pd.Index(ticks).duplicated(keep=False)]
        raise DataError(f"Column {column!r} spells one period in several ways: {some(twins)}. Use one spelling.")
    ticks = ticks - ticks.min()
    return ticks // np.gcd.reduce(ticks)


def _ticks(labels: pd.Index, column: str) -> np.ndarray:
    if isinstance(labels, pd.CategoricalIndex):
        plain = pd.Index(np.asarray(labels))
        is_text = pd.api.types.is_string_dtype(plain)
        return labels.codes.astype(np.int64) if labels.ordered and is_text else _ticks(plain, column)
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8
    if isinstance(labels, pd.DatetimeIndex):
        return _date_ticks(labels)
    if pd.api.types.is_numeric_dtype(labels):
        return _number_ticks(labels.to_numpy(dtype=float))
    return _text_ticks(labels.astype(str).str.strip().str.lower(), column)


def _number_ticks(values: np.ndarray) -> np.ndarray:
    coded = _coded_ticks(values)
    if coded is not None:
        return coded
    if np.array_equal(values, np.round(values)):
        return values.astype(np.int64)
    steps = (values - values.min()) / np.diff(np.sort(values)).min()
    return np.round(steps if np.allclose(steps, np.round(steps), atol=0.05) else values * 1e6).astype(np.int64)


def _coded_ticks(values: np.ndarray) -> np.ndarray | None:
    """Numbers that are a year followed by a part of it: 20004, 200012, 2000.4, 2000.12 or 20001231."""
    for shift, width, most in ((1, 10, 4), (1, 100, 12), (10, 10, 4), (100, 100, 12), (1, 10_000, 1231)):
        codes = np.round(values * shift)
        if np.abs(codes - values * shift).max() > 0.02 * (shift > 1):
            continue
        years, parts = np.divmod(codes.astype(np.int64), width)
        if years.min() < _FIRST_YEAR or years.max() > _LAST_YEAR or parts.min() < 1 or parts.max() > most:
            continue
        if width == 10_000:
            dates = pd.to_datetime(codes.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
            return None if dates.hasnans else _date_ticks(dates)
        # Parts that run from 1 to 2, or to 4, and then begin again are halves or quarters.
        begins_again = np.isin(codes[parts == parts.max()] - parts.max() + width + 1, codes).any()
        return years * (parts.max() if begins_again and parts.max() in (2, 4) else most) + parts
    return None


def _date_ticks(dates: pd.DatetimeIndex) -> np.ndarray:
    """Years if no two dates share a year, months if none share a month, and otherwise the dates themselves."""
    dates = dates.tz_localize(None)
    for ticks in (dates.year, dates.year * 12 + dates.month):
        if ticks.is_unique:
            return ticks.to_numpy(dtype=np.int64)
    return dates.asi8


def _text_ticks(text: pd.Index, column: str) -> np.ndarray:
    numbers = pd.to_numeric(text, errors="coerce")
    if not numbers.hasnans:
        return _number_ticks(numbers.to_numpy(dtype=float))
    for pattern, parts in _PATTERNS:
        found = text.str.extract(f"^{pattern}$")
        if found.notna().all(axis=None):
            return (found["year"].astype(int) * parts + found["part"].astype(int)).to_numpy()
    numbered = text.str.extract(r"^(\D*)(\d+)(\D*)$")  # "wave 2", "FY2010"
    if numbered.notna().all(axis=None) and numbered[0].nunique() == numbered[2].nunique() == 1:
        return numbered[1].astype(np.int64).to_numpy()
    spans = text.str.extract(r"^(\d{4})\s*[-/–]\s*(\d{2}|\d{4})$")  # "1979-84", "2010/11", but not "2010-03"
    if spans.notna().all(axis=None) and spans[0].is_unique:
        return spans[0].astype(np.int64).to_numpy()
    return _date_ticks(parse_dates(text, column))


def parse_dates(text: pd.Index, column: str, day_first: bool | None = None, example: str = "") -> pd.DatetimeIndex:
    """Dates from text. Whether the day comes first is inferred if some day exceeds 12, or if all are the first."""
    numeric = text.str.extract(f"^{_DAY_OR_MONTH}").dropna().astype(int).to_numpy()
    if len(numeric):
        (first, second) = numeric.T
        (largest_first, largest_second) = numeric.max(0)
        if (
            day_first is None
            and max(largest_first, largest_second) <= 12
            and min(largest_first, largest_second) > 1
            and (first != second).any()
        ):
            raise DataError(
                f"Dates such as {example or f'{text[0]!r} in column {column!r}'} may have the day or the month first. "
                "Read the file with dayfirst=True or False, or convert them with pandas.to_datetime."
            )
        day_first = (
            bool(largest_first > 12 or (largest_second <= 12 and largest_first == 1))
            if day_first is None
            else day_first
        )
        if (second if day_first else first).max() > 12:
            raise DataError(
                f"Not all dates in column {column!r} have the {'day' if day_first else 'month'} "
                "first. Write them alike."
            )
    with ignoring(UserWarning):
        dates = pd.to_datetime(
            text, errors="coerce", format="mixed", dayfirst=bool(day_first) and len(numeric) == len(text), utc=True
        )
    if dates.hasnans or dates.year.min() < 1000 or 0 < len(numeric) < len(text):
        raise DataError(
            f"The values of column {column!r} have no clear order in time: "
            f"{some(text[dates.isna()] if dates.hasnans else text)}. "
            "Use numbers, dates in one format, quarters such as '2010Q3', or an ordered pandas.Categorical."
        )
    return dates.tz_localize(None)
