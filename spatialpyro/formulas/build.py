"""Fitting formulas to a table, and evaluating the Specification that results on any other."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, WeightsError, some, suggestion
from spatialpyro.formulas.coding import Coding, as_outcome, encode
from spatialpyro.formulas.design import Design, Equation, Regressors
from spatialpyro.formulas.evaluate import Evaluator, Lack
from spatialpyro.formulas.neighbours import Neighbours, WeightsArgument, named_weights
from spatialpyro.formulas.normal_form import Vocabulary
from spatialpyro.formulas.reach import Reach
from spatialpyro.formulas.sample import Sample, Subset, subset_mask
from spatialpyro.formulas.specification import Formula, Specification
from spatialpyro.formulas.syntax import Factor, Parsed, called, names_in
from spatialpyro.formulas.terms import Column, Outcomes, Term
from spatialpyro.linalg.tensors import tensor
from spatialpyro.options import check_choice
from spatialpyro.tables.panel import Panel, require_panel


def build_design(
    formulas: Sequence[Parsed],
    panel: Panel,
    weights: WeightsArgument,
    *,
    errors: Sequence[str] = (),
    also_used: Sequence[str] = (),
    needed: Sequence[str] = (),
    limits: Mapping[str, tuple[float, float]] | None = None,
    neighbours: str = "all",
    subset: Subset = None,
) -> Design:
    """Settle the sample, align the weights with it, and learn the formulas' coding.

    Args:
        formulas: The equations, then any lists of instruments.
        panel: The data.
        weights: One matrix, named W, or several by name.
        errors: Names of the weights of a spatial error.
        also_used: Names of other weights that the model needs although no formula calls them.
        needed: Other columns without which a row cannot be used.
        limits: The censored outcomes' limits.
        neighbours: See `Specification`.
        subset: The rows to estimate on.
    """
    require_panel(panel)
    check_choice("neighbours", neighbours, ("all", "sample"))
    named = named_weights(weights)
    for name in errors:
        if name not in named:
            raise WeightsError(f"The model has no weights named {name!r}. {suggestion(name, named)}")
    trees = [factor.tree for formula in formulas for factor in formula.factors]
    wanted = {*errors, *also_used, *(called(node) for tree in trees for node in ast.walk(tree))}
    columns = frozenset(name for tree in trees for name in names_in(tree) if name in panel.frame.columns)
    columns |= {panel._column(name).name for name in needed}
    unfitted = Specification(
        formulas=tuple(Formula(parsed, ()) for parsed in formulas),
        vocabulary=Vocabulary(columns, frozenset(named)),
        weights={name: matrix for name, matrix in named.items() if name in wanted},
        coding=Coding(),
        neighbours=neighbours,
        limits=dict(limits or {}),
    )
    design = _Builder(unfitted, panel, with_outcomes=True).design(subset, needed, has_spatial_error=bool(errors))
    design.specification.coding.is_fitted = True
    return design


def design_on(specification: Specification, panel: Panel, with_outcomes: bool = False) -> Design:
    """A fitted specification's equations on another table, coded as the sample was.

    Without outcomes, the table need not have them, and a column that holds a current outcome is not evaluated: it has
    only what that outcome is multiplied by.
    """
    require_panel(panel)
    if specification.refusal is not None:
        raise specification.refusal.error()
    own = replace(specification, formulas=specification.equations, coding=copy.deepcopy(specification.coding))
    return _Builder(own, panel, with_outcomes).design(None, (), has_spatial_error=False)


class _Builder:
    """One evaluation of a specification on one panel."""

    def __init__(self, specification: Specification, panel: Panel, with_outcomes: bool) -> None:
        self.specification = specification
        self.panel = panel
        self.with_outcomes = with_outcomes
        self.uses_all_rows = specification.neighbours == "all"
        self.formulas = [formula.parsed for formula in specification.formulas]
        self.outcomes = [parsed.outcome for parsed in self.formulas if parsed.outcome is not None]
        reading = Outcomes(self.formulas, specification.vocabulary)
        self.terms = [[reading.term(written) for written in parsed.terms] for parsed in self.formulas]
        self.feedbacks = [term.feedback for terms in self.terms for term in terms if term.feedback is not None]
        self.spreads = any(term.is_endogenous or term.is_dynamic for terms in self.terms for term in terms)

        factors = dict.fromkeys(factor for parsed in self.formulas for factor in parsed.factors)
        self.factors = [factor for factor in factors if with_outcomes or not reading.is_endogenous(factor)]
        self.neighbours = Neighbours(panel, specification.weights, specification.coding.scales)
        self.evaluator = Evaluator(specification, self.neighbours)

    def design(self, subset: Subset, needed: Sequence[str], has_spatial_error: bool) -> Design:
        for factor in self.factors if self.specification.coding.is_fitted else []:
            self._require_columns(factor)
        sample = Sample(self.neighbours)
        if subset is not None:
            sample.drop(Lack(~subset_mask(subset, self.panel), "outside the subset", is_expected=True))
        lacks = [lack for factor in self.factors for lack in self.evaluator.lacks(factor.tree)]
        lacks += [Lack(self.panel.frame[name].isna().to_numpy(), f"with {name} missing") for name in needed]
        for lack in sorted(lacks, key=lambda lack: not lack.is_expected):
            sample.drop(lack)
        sample.drop_islands(among_sample=not self.uses_all_rows)
        if self.uses_all_rows and not self.with_outcomes:
            self._drop_unpredictable(sample)
        notes = sample.notes(among_sample=not self.uses_all_rows)

        rows = sample.rows
        reach = self._reach(sample.kept, has_spatial_error)
        for name in self.specification.weights:
            reach.operator(name)  # the first operator of a matrix fixes its scale
        complete = sample.kept
        if subset is not None and self.uses_all_rows:
            complete = np.all([self.evaluator.known(factor.tree) for factor in self.factors], axis=0)
            complete &= self.neighbours.in_periods_of(rows)
        regressors = self._regressors(np.flatnonzero(complete), np.flatnonzero(sample.kept[complete]))
        equations = regressors.equations
        if len(regressors.rows) > len(rows):
            equations = tuple(equation.take(np.searchsorted(regressors.rows, rows)) for equation in equations)
        specification = replace(self.specification, formulas=tuple(equation.formula for equation in equations))
        return Design(specification, rows, equations, regressors, reach, sample.dropped, tuple(notes))

    def _require_columns(self, factor: Factor) -> None:
        for use in sorted(self.specification.vocabulary.uses(factor.tree)):
            if use.column not in self.panel.frame.columns:
                raise DataError(
                    f"The term {factor.text} needs the column {use.column!r}, which this table lacks. Add it."
                )

    def _observed(self, outcome: Factor) -> np.ndarray:
        """A mask of the rows in which the table has this outcome."""
        needed = {use.column for use in self.specification.vocabulary.uses(outcome.tree)}
        if needed <= set(self.panel.frame.columns):
            return self.evaluator.known(outcome.tree)
        return np.zeros(self.panel.nobs, dtype=bool)

    def _drop_unpredictable(self, sample: Sample) -> None:
        """Drop the rows whose neighbours have neither a prediction nor a known outcome."""
        current = [feedback for feedback in self.feedbacks if feedback.lags and not feedback.periods]
        count = None
        while count != sample.kept.sum():
            count = sample.kept.sum()
            for feedback in current:
                known = sample.kept | self._observed(self.outcomes[feedback.source])
                stranded = self.neighbours.stranded(str(feedback.lags[0].matrix), known)
                sample.drop(Lack(stranded, f"with no known neighbour for {feedback.factor.text}"))

    def _reach(self, kept: np.ndarray, has_spatial_error: bool) -> Reach:
        observed = np.column_stack([self._observed(outcome) for outcome in self.outcomes])
        known = observed | kept[:, None]
        inside = kept
        if self.uses_all_rows and (self.spreads or has_spatial_error):
            inside = self._lending(known) & self._periods_reached(kept)
        rows = np.flatnonzero(inside)
        y = np.zeros((len(rows), len(self.outcomes)))
        for g, outcome in enumerate(self.outcomes):
            has_value = observed[rows, g] & ~kept[rows]
            if has_value.any():
                y[has_value, g] = as_outcome(self.evaluator.values(outcome.tree, rows[has_value]), outcome.text)
        return Reach(self.neighbours, rows, np.flatnonzero(kept[rows]), known, tensor(y), self.uses_all_rows)

    def _lending(self, known: np.ndarray) -> np.ndarray:
        """A mask of the rows with an outcome, or with an earlier one that their neighbours take, as in ``W(L(y))``."""
        lending = np.asarray(known.any(axis=1))
        for feedback in self.feedbacks:
            if feedback.periods and feedback.lags[0].matrix is not None:
                earlier = self.panel._earlier(feedback.periods)
                lending = lending | ((earlier >= 0) & known[earlier, feedback.source])
        return lending

    def _periods_reached(self, kept: np.ndarray) -> np.ndarray:
        """A mask of the sample's periods and, if outcomes carry forward, of those between them."""
        if not any(feedback.periods for feedback in self.feedbacks):
            return self.neighbours.in_periods_of(kept)
        periods = self.panel._period_codes
        return (periods >= periods[kept][0]) & (periods <= periods[kept][-1])

    def _regressors(self, rows: np.ndarray, estimated: np.ndarray) -> Regressors:
        """The equations on ``rows``, with the levels that occur at the positions ``estimated``."""
        vocabulary = self.specification.vocabulary
        index = self.panel.index[rows]

        def comes_later(factor: Factor) -> bool:
            """A spatial lag may read more rows, and a spline must learn its range from those."""
            return self.uses_all_rows and not any(use.is_spatial for use in vocabulary.uses(factor.tree))

        values = {}
        for factor in sorted(self.factors, key=comes_later):
            value = self.evaluator.values(factor.tree, rows)
            values[factor] = self.specification.coding.coded(value, factor.text, index, estimated)
        pairs = zip(self.specification.formulas, self.terms, strict=True)
        return Regressors(rows, tuple(self._equation(formula, terms, values, index) for formula, terms in pairs))

    def _equation(self, formula: Formula, terms: list[Term], values: dict[Factor, Any], index: pd.Index) -> Equation:
        parsed = formula.parsed
        ones = pd.Series(np.ones(len(index)))
        values = {factor: values.get(factor, ones) for factor in parsed.factors}
        encoded = encode(parsed.terms, values, len(index))
        columns = [Column(terms[number], parts) for number, parts in encoded.origins]

        multipliers = {}
        interacted = [term.feedback for term in terms if term.feedback is not None and term.feedback.is_interacted]
        for factor in dict.fromkeys(feedback.factor for feedback in interacted):
            without = encode(parsed.terms, values | {factor: ones}, len(index)).values
            for j, column in enumerate(columns):
                if column.term.feedback in interacted and column.term.feedback.factor == factor:
                    multipliers[column] = without[:, j].copy()

        y = np.zeros(0)
        if parsed.outcome is not None and self.with_outcomes:
            y = as_outcome(values[parsed.outcome], formula.outcome)
            _require_finite(y, formula.outcome, index)
        for column, numbers in zip(columns, encoded.values.T, strict=True):
            _require_finite(numbers, column.name, index)
        equation = Equation(Formula(parsed, tuple(columns)), tensor(y), tensor(encoded.values), multipliers)
        return _as_fitted(equation, formula) if self.specification.coding.is_fitted else equation


def _as_fitted(equation: Equation, fitted: Formula) -> Equation:
    """The columns that have coefficients, in their order."""
    places = {(column.term.written, column.parts): j for j, column in enumerate(equation.columns)}
    absent = [column.name for column in fitted.columns if (column.term.written, column.parts) not in places]
    if absent:
        raise DataError(
            f"This table does not give the fit's terms {some(absent)}. Give its columns the sample's types."
        )
    return equation.select([places[column.term.written, column.parts] for column in fitted.columns])


def _require_finite(values: np.ndarray, name: str, index: pd.Index) -> None:
    if not np.isfinite(values).all():
        raise DataError(
            f"{name} is not finite for {some(index[~np.isfinite(values)])}, although what it is made of is. "
            "Change the term, or leave those rows out."
        )
