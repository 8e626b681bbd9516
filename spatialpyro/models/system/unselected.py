"""Regressors that are known only in the selected rows, as a tenure is for those who work.

A row that is not selected has no outcome for them to explain, and yet the selection equation needs it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatialpyro.errors import some, warn
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.design.derived import with_columns
from spatialpyro.formulas.observations import SELECTED
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import Formula, Specification
from spatialpyro.formulas.syntax.normal_form import Use, Vocabulary
from spatialpyro.formulas.syntax.parser import Parsed
from spatialpyro.models.system.options import Kinds
from spatialpyro.tables.panel import Panel


def with_stand_ins(
    formulas: Sequence[Parsed], panel: Panel, kinds: Kinds, matrices: Sequence[str]
) -> tuple[Panel, list[str]]:
    """The table with a typical value of each such regressor in those rows, and notes that say so."""
    if not kinds.binary or len(formulas) < 2:
        return panel, []
    vocabulary = Vocabulary(frozenset(panel.frame.columns), frozenset(matrices))
    bare = tuple(Formula(parsed, ()) for parsed in formulas)
    specification = Specification(bare, vocabulary, {}, Coding(), "all", kinds.limits, classes=kinds.classes)
    outcomes = pd.DataFrame(
        Evaluator(specification, Neighbours(panel, {}, {})).outcomes(), columns=specification.outcomes
    )
    uses = {
        formula.outcome: {use for factor in formula.parsed.factors for use in vocabulary.uses(factor.tree)}
        for formula in bare
    }
    notes = []
    for chooser in kinds.binary:
        is_out = outcomes[chooser] == outcomes[chooser].min()
        selected = [name for name in outcomes if outcomes[name][is_out].isna().mean() >= SELECTED]
        is_out &= outcomes[selected].isna().all(axis=1)
        of_others = {use.column for name, own in uses.items() if name not in selected for use in own}
        of_outcomes = {
            use.column for parsed in formulas if parsed.outcome for use in vocabulary.uses(parsed.outcome.tree)
        }
        own = {use for name in selected for use in uses[name]}
        columns = {use.column for use in own} - of_others - of_outcomes
        gaps = {name: is_out & panel.frame[name].isna() for name in sorted(columns)}
        gaps = {name: rows for name, rows in gaps.items() if rows.any() and panel.frame[name].notna().any()}
        lagged = [name for name in gaps if any(use.column == name and use != Use(name) for use in own)]
        plain = [name for name in gaps if name not in lagged]
        if lagged:
            notes.append(
                warn(
                    f"{some(lagged)} is missing in rows that {chooser} does not select, and is lagged, so those rows "
                    "are dropped. That biases the selection equation. Fill it in there, or leave out its lag."
                )
            )
        if plain:
            panel = with_columns(panel, {name: _filled(panel.frame[name], gaps[name]) for name in plain})
            note = (
                f"{some(plain)} is missing in {np.any([gaps[name] for name in plain], axis=0).sum():,} rows that "
                f"{chooser} does not select. They stay in its equation. A typical value stands in there, for the "
                f"predictions and the imputed values of {some(selected)}"
            )
            is_passed_on = any(use.is_spatial or use.periods for use in own if use.column in of_outcomes)
            notes.append(warn(f"{note}, and in its lags, which that can bias.") if is_passed_on else f"{note}.")
    return panel, notes


def _filled(column: pd.Series, is_gap: pd.Series) -> pd.Series:
    """With the median, which any function of the column can take, or else with the commonest value."""
    known = column.dropna()
    typical = (
        known.sort_values().iloc[len(known) // 2] if pd.api.types.is_numeric_dtype(known) else known.mode().iloc[0]
    )
    return column.mask(is_gap, typical)
