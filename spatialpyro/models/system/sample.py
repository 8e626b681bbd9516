"""Settling a system's rows and the classes of its discrete outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from spatialpyro.errors import DataError, some, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.design.first_rows import without_redundant_deviations
from spatialpyro.formulas.design.redundant import without_redundant_levels
from spatialpyro.formulas.sample.evaluate import Evaluator, Lack
from spatialpyro.formulas.specification import Classes
from spatialpyro.linalg.tensors import host

_MOST_CLASSES = 30


def system_design(build: Callable[[Sequence[Lack]], Design], binary: Sequence[str]) -> Design:
    """``build`` makes the design without some rows."""
    left_out: list[Lack] = []
    while True:
        design = build(left_out)
        y = Evaluator(design.specification, design.extended.neighbours).outcomes()[design.rows]
        uninformed = _uninformed_rows(design, np.isnan(y))
        if not uninformed:
            return _with_classes(without_redundant_levels(without_redundant_deviations(design)), y, binary)
        left_out += uninformed


def _uninformed_rows(design: Design, is_missing: np.ndarray) -> list[Lack]:
    """Rows whose missing outcome depends on a coefficient of which no known outcome tells, such as a future year's."""
    lacks = []
    for equation, missing in zip(design.equations, is_missing.T, strict=True):
        x = host(equation.x[:, equation.formula.where(lambda term: not term.is_endogenous)])
        if missing.any() and x.shape[1]:
            x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
            unknown = scipy.linalg.null_space(np.linalg.qr(x[~missing], mode="r"), rcond=1e-9)
            rows = design.rows[missing & (np.abs(x @ unknown).sum(1) > 1e-7)]
            if len(rows):
                cause = f"with {equation.outcome} missing, and a level that no row with it has"
                lacks.append(Lack(np.isin(np.arange(design.panel.nobs), rows), cause))
    return lacks


def _with_classes(design: Design, y: np.ndarray, binary: Sequence[str]) -> Design:
    specification = design.specification
    classes = {}
    notes = []
    for name, values in zip(specification.outcomes, y.T, strict=True):
        if name in specification.classes:
            seen = np.unique(values[~np.isnan(values)])
            given = specification.classes[name]
            classes[name] = (
                given if given.is_coded else Classes(tuple(f"{value:g}" for value in seen), tuple(seen.tolist()))
            )
            notes += _check_classes(name, classes[name], seen, name in binary)
    return replace(design, specification=replace(specification, classes=classes), notes=(*design.notes, *notes))


def _check_classes(name: str, classes: Classes, seen: np.ndarray, is_binary: bool) -> list[str]:
    present = [label for label, value in zip(classes.labels, classes.values, strict=True) if value in seen]
    if len(present) == 1:
        raise DataError(f"{name} takes only the value {present[0]} in the sample, so there is nothing to explain.")
    if is_binary and len(present) > 2:
        raise DataError(
            f"{name} is declared binary, but takes {len(present)} values: {some(present)}. Recode it, or use ordered=."
        )
    if empty := [label for label in classes.labels if label not in present]:
        raise DataError(
            f"The classes {some(empty)} of {name} are empty in the sample, so they have no thresholds. Merge them with "
            "a neighbour, or use .cat.remove_unused_categories()."
        )
    if len(present) > _MOST_CLASSES:
        raise DataError(
            f"{name} has {len(present):,} classes. Group them into {_MOST_CLASSES} or fewer, or leave it out of "
            "ordered=."
        )
    steps = np.diff(seen)
    if not is_binary and steps.min() == 1 and (seen % 1 == 0).all() and steps.max() > 1:
        skipped = some(int(value) + 1 for value in seen[:-1][steps > 1])
        return [
            warn(f"{name} never takes the value {skipped}. A class that is empty has no threshold, and no probability.")
        ]
    return []
