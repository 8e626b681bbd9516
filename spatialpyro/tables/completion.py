"""Values for the rows that an unbalanced panel lacks, from those that it has."""

from __future__ import annotations

import numpy as np
import pandas as pd


def _nearest_other(is_known: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For a (T, N) mask: the nearest other period in which each unit is known, the earlier of two; −1 if none."""
    periods = np.where(is_known, np.arange(len(steps))[:, None], np.nan)
    earlier = pd.DataFrame(periods).shift(1).ffill().fillna(-1).to_numpy(dtype=int)
    later = pd.DataFrame(periods).shift(-1).bfill().fillna(-1).to_numpy(dtype=int)
    is_later = (earlier < 0) | ((later >= 0) & (steps[later] - steps[:, None] < steps[:, None] - steps[earlier]))
    return np.where(is_later, later, earlier)


def _predicted(table: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """The period's mean, plus a regression on the unit's deviations in its other periods and in the nearest one."""
    is_known = ~np.isnan(table)
    counts = is_known.sum(1, keepdims=True)
    means = np.where(counts > 0, np.nansum(table, 1, keepdims=True) / np.maximum(counts, 1), np.nanmean(table))
    deviations = np.nan_to_num(table - means)
    of_unit = (deviations.sum(0) - deviations) / np.maximum(is_known.sum(0) - is_known, 1)
    predictors = np.stack([of_unit, np.take_along_axis(deviations, nearest, 0) * (nearest >= 0)], -1)
    slopes = np.linalg.lstsq(predictors[is_known], deviations[is_known], rcond=1e-8)[0]
    return np.clip(means + predictors @ slopes, np.nanmin(table), np.nanmax(table))


def filled(values: pd.Series, is_added: np.ndarray, steps: np.ndarray) -> pd.Series:
    """A column of a balanced panel, sorted by period, with values in the rows that are added. Others stay missing."""
    codes = pd.factorize(values)[0].reshape(len(steps), -1)
    is_known = codes >= 0
    if not is_known.any():
        return values
    rows = np.arange(codes.size).reshape(codes.shape)
    nearest = _nearest_other(is_known, steps)
    sources = np.where(nearest >= 0, np.take_along_axis(rows, nearest, 0), rows)
    if ((codes == codes.max(1, keepdims=True)) | ~is_known).all():  # a function of the period
        sources = np.broadcast_to(np.take_along_axis(rows, is_known.argmax(1)[:, None], 1), codes.shape)
    elif pd.api.types.is_float_dtype(values) and not ((codes == codes.max(0)) | ~is_known).all():
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if codes.max() >= 10 or (np.nan_to_num(numbers) % 1).any():  # a few whole numbers are categories
            return values.mask(
                is_added, _predicted(numbers.reshape(codes.shape), nearest).ravel().astype(values.dtype.type)
            )
    return values.take(np.where(is_added, sources.ravel(), rows.ravel())).reset_index(drop=True)
