"""A column means the same whatever its storage: sparse, decimal, Arrow's or single precision."""

from __future__ import annotations

import decimal

import numpy as np
import pandas as pd

_SINGLE_DIGITS = 7


def plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with pandas' ordinary types in the place of sparse, decimal and Arrow ones."""
    plain = frame.copy(deep=False)
    for name, column in frame.items():
        converted = plain_column(column)
        if converted is not column:
            plain[name] = converted
    return plain


def plain_column(column: pd.Series) -> pd.Series:
    """See `plain_columns`. An ordinary column is returned itself."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__()
        is_whole = column.dtype.kind in "iub" and column.hasnans  # floats would merge large ids
        values = pd.Series(column.tolist()).convert_dtypes() if is_whole else arrow.to_pandas(date_as_object=False)
        column = values.set_axis(column.index)
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) == "decimal":
        values = [None if pd.isna(value) else value for value in column]
        is_whole = all(
            isinstance(value, decimal.Decimal) and value.is_finite() and value == int(value) and abs(value) < 2**63
            for value in values
        )
        column = pd.Series(
            [np.nan if value is None else int(value) if is_whole else float(value) for value in values], column.index
        )
    return column


def widened(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, since smaller types overflow or round in arithmetic.

    A single-precision value becomes the short decimal that it stands for, if there is one: 0.2, and not 0.2000000030.
    """
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(column.dtype.kind)
    if wide is None:
        return column
    values = column.astype(wide)
    if column.dtype != np.float32:
        return values
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_SINGLE_DIGITS - 1 - np.floor(np.log10(values.abs()))).clip(0, 22)
        short = (values * scale).round() / scale
    return short.where(short.astype(np.float32) == column, values)
