"""Posteriors that a mean and a standard deviation describe badly. R-hat and the ESS use ranks, and do not see them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialpyro.errors import ConvergenceWarning, warn

_HEAVY = 1.2  # a standard deviation over that without the most extreme draws
_SPLIT = 0.85  # of the variance, between two groups of draws. A normal's best split has 0.64, and a uniform's 0.75.
_LEAST_MODE = 20  # draws


def shape_warnings(points: np.ndarray, names: Sequence[str]) -> list[str]:
    """About the worst of the (draws, coefficients)."""
    return _two_modes_warning(points, names) or _heavy_tail_warning(points, names)


def _two_modes_warning(points: np.ndarray, names: Sequence[str]) -> list[str]:
    """Warn if the draws fall into two groups, as where a lag and a spatial error can change places."""
    count = len(points)
    below = np.arange(_LEAST_MODE, count - _LEAST_MODE + 1)
    if not len(below) or not points.size:
        return []
    ordered = np.sort(points, axis=0)
    sums = (ordered - ordered.mean(0)).cumsum(0)[below - 1]
    between = np.square(sums) / (below * (count - below))[:, None]
    shares = between / np.maximum(ordered.var(0), 1e-300)
    split, worst = np.unravel_index(shares.argmax(), shares.shape)
    if not shares[split, worst] > _SPLIT:
        return []
    lower, upper = np.split(ordered[:, worst], [below[split]])
    message = (
        f"The draws of {names[worst]} have two modes: {len(lower) / count:.1%} lie around {np.median(lower):.3g}, and "
        f"the rest around {np.median(upper):.3g}. Their mean describes neither, so report the interval from "
        "conf_int(), or both. Stronger regressors would tell them apart."
    )
    return [warn(message, ConvergenceWarning)]


def _heavy_tail_warning(points: np.ndarray, names: Sequence[str]) -> list[str]:
    """Warn if a thousandth of the draws makes up much of a standard deviation.

    An intercept does so where a spatial error's ρ can near one.
    """
    extreme = round(len(points) / 1000)
    if not extreme or not points.size:
        return []
    order = np.abs(points - np.median(points, axis=0)).argsort(axis=0)
    whole = points.std(0)
    trimmed = np.take_along_axis(points, order[:-extreme], axis=0).std(0)
    worst = int(np.argmax(whole / np.maximum(trimmed, 1e-300)))
    if whole[worst] <= _HEAVY * trimmed[worst]:
        return []
    message = (
        f"The posterior of {names[worst]} has a heavy tail: its sd is {whole[worst]:.3g}, and {trimmed[worst]:.3g} "
        f"without the {extreme} most extreme of {len(points):,} draws. Report its interval from conf_int(), which "
        "those hardly move."
    )
    return [warn(message, ConvergenceWarning)]
