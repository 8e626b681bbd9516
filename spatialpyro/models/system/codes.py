"""Warnings about values that a model takes as measurements, and that look like codes or like a limit."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from spatialpyro.errors import warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.observations import SELECTED, Observations

_CODES = [sign * (10**digits - less) for digits in range(1, 10) for less in (1, 2, 3) for sign in (1, -1)]
_HEAP = 0.05  # the share of the rows on one value
_FEWEST = 10  # rows, or distinct values


def code_warnings(design: Design, observed: Observations) -> list[str]:
    """At most one for each column."""
    specification = design.specification
    messages = []
    for g, name in enumerate(specification.outcomes):
        message = _constant_when_unselected(design, observed, g) or _heap(design, observed, g)
        messages.append(message or _far_code(name, observed.y[:, g]))
    regressors = {name for column in specification.columns if column.is_regressor for name in column.term.data_columns}
    for name in sorted(regressors - {design.panel.unit, design.panel.time}):
        is_category = any(
            re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", factor) for factor in specification.coding.levels
        )
        if pd.api.types.is_numeric_dtype(column := design.panel.frame[name]) and not is_category:
            messages.append(_far_code(name, column.to_numpy(dtype=float, na_value=np.nan)[design.rows]))
    return [warn(message) for message in messages if message]


def _constant_when_unselected(design: Design, observed: Observations, g: int) -> str | None:
    """An outcome that has one value wherever a binary one is in one class, and hardly anywhere else."""
    specification = design.specification
    name = specification.outcomes[g]
    y = observed.y[:, g]
    for chooser, classes in specification.classes.items():
        choices = observed.y[:, specification.outcomes.index(chooser)]
        for label, value in zip(classes.labels, classes.values, strict=True) if len(classes.values) == 2 else ():
            values, counts = np.unique(y[choices == value], return_counts=True)
            if chooser == name or not len(values) or np.isnan(code := values[counts.argmax()]):
                continue
            is_constant = counts.max() >= max(_FEWEST, 0.99 * counts.sum())
            is_rare_elsewhere = (y[choices != value] == code).mean() < (
                1 - SELECTED if specification.on_own_scale[g] else 0.8
            )
            if is_constant and is_rare_elsewhere:
                return (
                    f"{name} is {code:g} wherever {chooser} is {label}. The model takes that as a measurement, and so "
                    f"drives the errors' correlation to its bound. If it stands for 'not seen', set {name} to NaN "
                    f"there, which makes this a selection model; or leave out the equation of {chooser}."
                )
    return None


def _heap(design: Design, observed: Observations, g: int) -> str | None:
    """Many exact values on one number, where the others are all but distinct."""
    name = design.specification.outcomes[g]
    values, counts = np.unique(observed.y[~observed.is_latent[:, g], g], return_counts=True)
    if len(values) < _FEWEST:
        return None
    heap = counts.argmax()
    if counts[heap] < max(_FEWEST, _HEAP * len(observed.y), 10 * np.delete(counts, heap).max()):
        return None
    limits = {0: f"({values[heap]:g}, None)", len(values) - 1: f"(None, {values[heap]:g})"}.get(int(heap))
    as_limit = f" If it is a limit, pass censored={{{name!r}: {limits}}}." if limits else ""
    return (
        f"{name} is exactly {values[heap]:g} in {counts[heap]:,} rows, which the model takes as measurements. If that "
        f"is a code for 'not seen', set it to NaN.{as_limit}"
    )


def _far_code(name: str, values: np.ndarray) -> str | None:
    """A number such as −99 or 999 that is repeated, and lies further from all others than they are spread."""
    known = values[np.isfinite(values)]
    rest = known[~np.isin(known, _CODES)]
    if len(rest) < _FEWEST or not np.ptp(rest):
        return None
    for code in np.intersect1d(known, _CODES):
        gap = np.abs(rest - code).min()
        if (count := (known == code).sum()) >= 2 and gap > max(0.6 * np.ptp(rest), 0.3 * abs(code)):
            return (
                f"{name} is {code:g} in {count:,} rows, far from its other values. If that is a code for 'not seen', "
                "set it to NaN."
            )
    return None
