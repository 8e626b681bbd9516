"""Columns that a model adds to the table: a value for each interval-coded outcome, and summaries of each unit."""

from __future__ import annotations

import ast
import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpyro.errors import FormulaError
from spatialpyro.formulas.coding import as_table
from spatialpyro.formulas.observations import interval_bounds
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.functions import UNIT_SUMMARIES
from spatialpyro.formulas.syntax.parser import Factor, Parsed, called
from spatialpyro.tables.panel import Panel


def summaries_as_columns(formulas: Sequence[Parsed]) -> tuple[list[Parsed], tuple[str, ...]]:
    """The formulas with each ``initial(…)`` and ``unit_mean(…)`` as the name of a column, and those names.

    As columns they are regressors like any other: not endogenous, and held fixed when their argument changes.
    """
    names = {
        factor: factor.text
        for formula in formulas
        for factor in formula.factors
        if called(factor.tree) in UNIT_SUMMARIES
    }
    renamed = []
    for formula in formulas:
        terms = [
            replace(term, factors=tuple(Factor(names[one], True) if one in names else one for one in term.factors))
            for term in formula.terms
        ]
        renamed.append(replace(formula, terms=tuple(terms)) if names else formula)
    return renamed, tuple(names.values())


def summarised(name: str) -> ast.expr:
    """The argument of a unit's summary."""
    call = Factor(name, is_name=False).tree
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        raise FormulaError(f"{name} takes one argument, as in initial(y) or unit_mean(x).")
    return call.args[0]


def with_derived_columns(specification: Specification, panel: Panel) -> Panel:
    """The panel with those columns. A summary that it has already, as a fit's own table does, stays."""
    columns = {}
    for outcome, bounds in specification.intervals.items():
        if all(name in panel.frame.columns for name in bounds):
            lower, upper = interval_bounds(panel, outcome, bounds)
            ends = np.where(np.isfinite([lower, upper]), [lower, upper], [upper, lower])
            columns[outcome] = np.where(np.isfinite(ends), ends, np.nan).mean(0)
    panel = _with_columns(panel, columns)
    wanted = [name for name in specification.summaries if name not in panel.frame.columns]
    if not wanted:
        return panel
    evaluator = Evaluator(specification, Neighbours(panel, specification.weights, dict(specification.coding.scales)))
    return _with_columns(panel, {name: _summary(name, evaluator) for name in wanted})


def _with_columns(panel: Panel, columns: dict[str, np.ndarray]) -> Panel:
    if not columns:
        return panel
    wider = copy.copy(panel)
    wider.frame = panel.frame.assign(**columns)
    return wider


def _summary(name: str, evaluator: Evaluator) -> np.ndarray:
    panel = evaluator.panel
    if panel.time is None:
        raise FormulaError(f"{name} needs periods. Give the Panel its time= column.")
    argument = summarised(name)
    rows = np.flatnonzero(evaluator.known(argument))
    values = as_table(evaluator.values(argument, rows))
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values):
        raise FormulaError(f"{name} needs one column of numbers. For a category, summarise each dummy, as I(g == 'a').")
    by_unit = values.astype(float).groupby(panel._unit_codes[rows])
    summary = by_unit.first() if called(Factor(name, is_name=False).tree) == "initial" else by_unit.mean()
    return summary.reindex(panel._unit_codes).to_numpy()
