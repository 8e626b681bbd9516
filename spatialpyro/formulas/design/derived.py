"""Columns that a model adds to the table: a value for each interval-coded outcome, and summaries of each unit."""

from __future__ import annotations

import ast
import contextlib
import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, FormulaError
from spatialpyro.formulas.coding import as_table
from spatialpyro.formulas.observations import interval_bounds
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.neighbours import Neighbours
from spatialpyro.formulas.specification import FIRST_ROW, Specification
from spatialpyro.formulas.syntax.functions import UNIT_SUMMARIES
from spatialpyro.formulas.syntax.parser import Factor, Parsed, Product, called
from spatialpyro.tables.ids import id_positions
from spatialpyro.tables.panel import Panel


@dataclass(frozen=True)
class Controls:
    """The names of the unit means that each equation gets. They are taken over the sample's ``rows``.

    With ``in_first_rows`` they enter the equation of a unit's first row alone.
    """

    by_equation: tuple[tuple[str, ...], ...]
    rows: np.ndarray
    in_first_rows: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """Each one once."""
        return tuple(dict.fromkeys(name for names in self.by_equation for name in names))

    def added_to(self, formulas: Sequence[Parsed]) -> list[Parsed]:
        """The formulas with them as their last terms."""
        marks = [FIRST_ROW] if self.in_first_rows else []

        def term(name: str) -> Product:
            return Product(tuple(Factor(column, is_name=True) for column in (*marks, name)))

        return [
            replace(formula, terms=(*formula.terms, *map(term, names)))
            for formula, names in zip(formulas, self.by_equation, strict=True)
        ]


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


def summary_parts(name: str) -> tuple[str, str]:
    """A summary's call, and which of its columns is meant if it has several, as in ``unit_mean(C(g))[T.b]``."""
    for end in (match.end() for match in re.finditer(r"\)(?=\[)", name)):
        with contextlib.suppress(SyntaxError):
            if isinstance(Factor(name[:end], is_name=False).tree, ast.Call):
                return name[:end], name[end:]
    return name, ""


def _call(name: str) -> ast.Call:
    call = Factor(summary_parts(name)[0], is_name=False).tree
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        raise FormulaError(f"{name} takes one argument, as in initial(y) or unit_mean(x).")
    return call


def summarised(name: str) -> ast.expr:
    """The argument of a unit's summary."""
    return _call(name).args[0]


def with_derived_columns(specification: Specification, panel: Panel, sample: np.ndarray | None = None) -> Panel:
    """The panel with those columns. A summary that it has already, as a fit's own table does, stays.

    A unit of the fit keeps its summaries in any other table. The controls are means over the ``sample``'s rows.
    """
    columns = {}
    for outcome, bounds in specification.intervals.items():
        if all(name in panel.frame.columns for name in bounds):
            lower, upper = interval_bounds(panel, outcome, bounds)
            ends = np.where(np.isfinite([lower, upper]), [lower, upper], [upper, lower])
            columns[outcome] = np.where(np.isfinite(ends), ends, np.nan).mean(0)
    panel = with_columns(panel, columns)
    coding = specification.coding
    wanted = [name for name in specification.summaries if name not in panel.frame.columns]
    if wanted:
        evaluator = Evaluator(specification, Neighbours(panel, specification.weights, dict(coding.scales)))
        by_unit = {name: _summary(name, specification, evaluator, sample) for name in wanted}
        panel = with_columns(panel, {name: values[panel._unit_codes] for name, values in by_unit.items()})
    for name in () if coding.is_fitted else specification.summaries:
        coding.unit_values[name] = panel.frame[name].groupby(panel.units[panel._unit_codes]).first().dropna()
    return panel


def with_columns(panel: Panel, columns: dict[str, np.ndarray]) -> Panel:
    """A copy with these columns too."""
    if not columns:
        return panel
    wider = copy.copy(panel)
    wider.frame = panel.frame.assign(**columns)
    return wider


def _summary(name: str, specification: Specification, evaluator: Evaluator, sample: np.ndarray | None) -> np.ndarray:
    """For each of the panel's units."""
    panel = evaluator.panel
    if panel.time is None:
        raise FormulaError(f"{name} needs periods. Give the Panel its time= column.")
    learnt = specification.coding.unit_values.get(name, pd.Series([], dtype=float))
    places = id_positions(learnt.index, panel.units) if len(learnt) else np.full(len(panel.units), -1)
    kept = np.append(learnt.to_numpy(), np.nan)[places]
    if (places >= 0).all():
        return kept
    if name in specification.controls:
        call, _ = summary_parts(name)
        means = unit_means(call, evaluator, sample)
        if name not in means:
            raise DataError(f"This table does not give {name} for its new units. Give its columns the sample's types.")
        return np.where(places >= 0, kept, means[name])
    argument = summarised(name)
    rows = np.flatnonzero(evaluator.known(argument))
    values = as_table(evaluator.values(argument, rows))
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values):
        raise FormulaError(f"{name} needs one column of numbers. For a category, summarise each dummy, as I(g == 'a').")
    by_unit = values.astype(float).groupby(panel._unit_codes[rows])
    summary = by_unit.first() if called(_call(name)) == "initial" else by_unit.mean()
    return np.where(places >= 0, kept, summary.reindex(range(len(panel.units))))


def unit_means(text: str, evaluator: Evaluator, sample: np.ndarray | None) -> pd.DataFrame:
    """For the ``text`` of ``unit_mean(term)``: each unit's mean of each of the term's columns, under their names.

    It is over the unit's rows in the ``sample``, if it has any.
    """
    call = _call(text)
    units = evaluator.panel._unit_codes
    rows = np.flatnonzero(evaluator.known_before_lag(call.args[0]))
    values = evaluator.before_lag(call, rows)
    table = (
        values.to_frame(text)
        if isinstance(values, pd.Series)
        else values.rename(columns=lambda part: f"{text}[{part}]")
    )
    if sample is not None:
        is_counted = np.isin(rows, sample) | ~np.isin(units[rows], units[sample])
        table = table[is_counted]
        rows = rows[is_counted]
    return table.astype(float).groupby(units[rows]).mean().reindex(range(len(evaluator.panel.units)))
