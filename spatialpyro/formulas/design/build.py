"""Fitting formulas to a table, and evaluating the Specification that results on any other."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, WeightsError, muted, some, suggestion, warn
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.design.derived import Controls, summaries_as_columns, with_columns, with_derived_columns
from spatialpyro.formulas.design.design import Design, Regressors
from spatialpyro.formulas.design.encoder import Encoder
from spatialpyro.formulas.design.first_rows import with_first_row_terms, with_first_row_variances, with_stand_in_lags
from spatialpyro.formulas.readings import check_readings
from spatialpyro.formulas.sample.evaluate import STRANDED, Evaluator, FillingEvaluator, Lack
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.sample.neighbours import Neighbours, WeightsArgument, named_weights
from spatialpyro.formulas.sample.selection import Sample, Subset, subset_mask
from spatialpyro.formulas.shorthand import with_all_lags
from spatialpyro.formulas.specification import FIRST_PERIOD, FIRST_ROW, Formula, Specification
from spatialpyro.formulas.syntax.misreadings import misreading_warnings
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import OBSERVED, Factor, Parsed, called, names_in, parse
from spatialpyro.linalg.tensors import host, tensor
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
    kinds: Mapping[str, Any] | None = None,
    left_out: Sequence[Lack] = (),
    neighbours: str = "all",
    subset: Subset = None,
    variances: Mapping[str, Parsed] | None = None,
    controls: Controls | None = None,
    has_effects: bool = False,
) -> Design:
    """Settle the sample, align the weights with it, and learn the formulas' coding.

    Args:
        formulas: The equations, then any lists of instruments.
        panel: The data.
        weights: One matrix, named W, or several by name.
        errors: Names of the weights of a spatial error.
        also_used: Names of other weights that the model needs although no formula calls them.
        needed: Other columns without which a row cannot be used.
        kinds: How a system's outcomes are observed, as fields of the `Specification`.
        left_out: Rows to drop, with their causes.
        neighbours: See `Specification`.
        subset: The rows to estimate on.
        variances: The terms of the errors' log variance, by outcome.
        controls: Summaries of the units, to add to the equations.
        has_effects: Whether a system's units may have random effects.
    """
    require_panel(panel)
    check_choice("neighbours", neighbours, ("all", "sample"))
    named = named_weights(weights)
    for name in errors:
        if name not in named:
            raise WeightsError(f"The model has no weights named {name!r}. {suggestion(name, named)}")
    kinds = {"limits": {}, **(kinds or {})}
    variances = variances or {}
    trees = [factor.tree for formula in (*formulas, *variances.values()) for factor in formula.factors]
    renamed, summaries = summaries_as_columns([*formulas, *variances.values()])
    of_variances = dict(zip(variances, renamed[len(formulas) :], strict=True))
    formulas = renamed[: len(formulas)]
    control_names = () if controls is None else controls.names
    wanted = {*errors, *also_used, *(called(node) for tree in trees for node in ast.walk(tree))}
    columns = frozenset(name for tree in trees for name in names_in(tree) if name in panel.frame.columns)
    columns |= {panel._column(name).name for name in needed}
    pairs = [*kinds["limits"].values(), *kinds.get("intervals", {}).values(), kinds.get("counts", {}).values()]
    columns |= {panel._column(name).name for pair in pairs for name in pair if isinstance(name, str)}
    columns |= {*summaries, *control_names, *kinds.get("intervals", {})}
    vocabulary = Vocabulary(columns, frozenset(named))
    formulas = with_all_lags(formulas, vocabulary, panel.time)
    formulas = formulas if controls is None else controls.added_to(formulas)
    check_readings(formulas, vocabulary, is_system="classes" in kinds)
    with_marks = Vocabulary(columns | {FIRST_ROW, FIRST_PERIOD}, vocabulary.matrices)
    formulas, first_rows = with_first_row_terms(formulas, with_marks, panel.time)
    vocabulary = with_marks if first_rows else vocabulary
    outcomes = [formula.outcome.text for formula in formulas if formula.outcome is not None]
    of_variances = with_first_row_variances(of_variances, outcomes, first_rows)
    unfitted = Specification(
        formulas=tuple(Formula(parsed, ()) for parsed in formulas),
        vocabulary=vocabulary,
        weights={name: matrix for name, matrix in named.items() if name in wanted},
        coding=Coding(),
        neighbours=neighbours,
        summaries=(*summaries, *control_names),
        controls=control_names,
        variances={name: Formula(parsed, ()) for name, parsed in of_variances.items()},
        first_rows=first_rows,
        first_loadings=first_rows if has_effects else (),
        **kinds,
    )
    if controls is not None:
        panel = with_derived_columns(unfitted, panel, controls.rows)
    design = _Builder(unfitted, panel, with_outcomes=True).design(subset, needed, bool(errors), left_out)
    design.specification.coding.is_fitted = True
    misread = misreading_warnings([*formulas, *variances.values()], vocabulary, panel.frame)
    return replace(design, notes=(*design.notes, *misread, *_gap_warning(design)))


def _gap_warning(design: Design) -> list[str]:
    """Warn if time lags lose whole periods, as they do when the periods' numbers are codes."""
    panel = design.panel
    gaps = np.flatnonzero(np.diff(panel._steps) > 1)
    if panel.periods is None or not len(gaps) or not design.specification.has_time_lags:
        return []
    jumps = some((f"{panel.periods[gap]} to {panel.periods[gap + 1]}" for gap in gaps), 3)
    return [
        warn(
            f"The periods jump from {jumps}, and a time lag does not cross a gap. If they follow each other, number "
            "them 1, 2, 3, … in the time column."
        )
    ]


def design_on(specification: Specification, panel: Panel, with_outcomes: bool = False, subset: Subset = None) -> Design:
    """A fitted specification's equations on another table, coded as the sample was.

    Without outcomes, the table need not have them, and the design has every row that can be predicted. A column that
    is linear in an outcome, of this period or an earlier one, then holds only what that outcome is multiplied by.
    """
    require_panel(panel)
    if specification.refusal is not None:
        raise specification.refusal.error()
    own = replace(specification, coding=copy.deepcopy(specification.coding))
    builder = _Builder(own, panel, with_outcomes)
    builder.evaluator.extends_splines = subset is not None  # rows outside the subset may lie outside the knots
    return builder.design(subset, (), has_spatial_error=bool(specification.errors))


def sample_design(specification: Specification, table: Panel, sample: pd.Index, with_outcomes: bool = True) -> Design:
    """The design of a fit once more, from its table and the labels of its rows. The fit gave the warnings."""
    with muted():
        return design_on(specification, table, with_outcomes, pd.Series(table.index.isin(sample), table.index))


def expression_values(text: str, panel: Panel, weights: WeightsArgument) -> pd.Series:
    """A column, or an expression such as ``log(y)``, in the rows that have it."""
    if text in panel.frame.columns or text.isidentifier():
        return panel._column(text).set_axis(panel.index)
    with muted():
        design = build_design([parse(f"I({text}) ~ 1")], panel, weights)
    return pd.Series(host(design.equation.y), design.index, name=text)


class _Builder:
    """One evaluation of a specification on one panel."""

    def __init__(self, specification: Specification, panel: Panel, with_outcomes: bool) -> None:
        self.specification = specification
        self.panel = panel = with_derived_columns(specification, panel)
        self._marks_first_rows = bool(specification.first_rows) and FIRST_ROW not in panel.frame.columns
        if self._marks_first_rows:  # they are filled in once the sample is settled
            self.panel = panel = with_columns(panel, dict.fromkeys((FIRST_ROW, FIRST_PERIOD), np.zeros(panel.nobs)))
        self.with_outcomes = with_outcomes
        self.uses_all_rows = specification.neighbours == "all"
        self.encoder = Encoder(specification)
        self.feedbacks = self.encoder.feedbacks
        self._is_dynamic = any(feedback.periods for feedback in self.feedbacks)
        self.spreads = any(term.is_endogenous or term.is_dynamic for terms in self.encoder.terms for term in terms)
        self._reads_records = any(feedback.is_relay and feedback.lags for feedback in self.feedbacks)
        drawn = [feedback.factor for feedback in self.feedbacks if feedback.is_latent_lag and specification.first_rows]
        self.factors = [factor for factor in self.encoder.factors if factor not in drawn]
        if not with_outcomes:
            predicted = {feedback.factor for feedback in self.feedbacks}
            predicted |= set(filter(self.encoder.reading.is_endogenous, self.factors))
            self.factors = [factor for factor in self.factors if factor not in predicted]
        # In a system, what stands for this period's outcomes depends on the sample, and so waits for it.
        self.latent: set[Factor] = set()
        if with_outcomes and (specification.draws_missing or not all(specification.on_own_scale)):
            links = (term.link for terms in self.encoder.terms for term in terms)
            self.latent = {link.factor for link in links if link is not None}
            self.latent |= {equation.parsed.outcome for equation in specification.equations if equation.parsed.outcome}
        self.neighbours = Neighbours(panel, specification.weights, specification.coding.scales)
        self.evaluator = Evaluator(specification, self.neighbours)

    def design(
        self, subset: Subset, needed: Sequence[str], has_spatial_error: bool, left_out: Sequence[Lack] = ()
    ) -> Design:
        for factor in self.factors if self.specification.coding.is_fitted else []:
            self._require_columns(factor)
        sample = Sample(self.neighbours, is_for_prediction=not self.with_outcomes)
        if subset is not None:
            sample.drop(Lack(~subset_mask(subset, self.panel), "outside the subset", is_expected=True))
        lacks = [
            lack for factor in self.factors if self._must_be_known(factor) for lack in self.evaluator.lacks(factor.tree)
        ]
        lacks += left_out
        lacks += [Lack(self.panel.frame[name].isna().to_numpy(), f"with {name} missing") for name in needed]
        lacks += self._exposure_lacks()
        for lack in sorted(lacks, key=lambda lack: not lack.is_expected):
            sample.drop(lack)
        sample.drop_islands(among_sample=not self.uses_all_rows)
        if not self.with_outcomes:
            self._drop_unpredictable(sample)
        elif self.latent:
            self._drop_stranded(sample)
        notes = sample.notes(among_sample=not self.uses_all_rows)

        rows = sample.rows
        if self._marks_first_rows:
            self._mark_first_rows(sample.kept)
        extended = self._extended(sample.kept, has_spatial_error)
        for name in self.specification.weights:
            extended.operator(name)  # the first operator of a matrix fixes its scale
        filling = self.evaluator
        if self.latent:
            filling = FillingEvaluator(self.specification, self.neighbours, self._outcomes, extended.enters_lags)
        complete = sample.kept
        if subset is not None and self.uses_all_rows:
            complete = self.neighbours.in_periods_of(rows)
            for factor in self.factors:
                complete = complete & (filling if factor in self.latent else self.evaluator).known(factor.tree)
        regressors = self._regressors(np.flatnonzero(complete), np.flatnonzero(sample.kept[complete]), filling)
        equations = regressors.equations
        if len(regressors.rows) > len(rows):
            equations = tuple(equation.take(np.searchsorted(regressors.rows, rows)) for equation in equations)
        if self.specification.first_rows and self.with_outcomes:
            equations = tuple(with_stand_in_lags(equation, extended, self._outcomes[rows]) for equation in equations)
        count = self.encoder.first_variance
        variances = equations[count:]
        if variances:
            equations = equations[:count]
            regressors = replace(regressors, equations=regressors.equations[:count])
        specification = self.specification
        if not specification.coding.is_fitted:
            variances = tuple(one.select(one.formula.where(lambda term: not term.is_intercept)) for one in variances)
            for one in variances:
                specification.coding.centres |= zip(one.names, one.x.mean(0).tolist(), strict=True)
            if specification.first_rows:  # so that Σ belongs to the later rows
                specification.coding.centres[FIRST_ROW] = 0.0
            specification = replace(
                specification,
                formulas=tuple(equation.formula for equation in equations),
                variances={name: one.formula for name, one in zip(specification.variances, variances, strict=True)},
            )
        return Design(specification, rows, equations, regressors, extended, sample.dropped, tuple(notes), variances)

    def _exposure_lacks(self) -> list[Lack]:
        """A positive count without its exposure stays, and is refused later."""
        outcomes = self.specification.outcomes
        return [
            Lack(
                self.panel._column(column).isna().to_numpy() & ~(self._outcomes[:, outcomes.index(name)] > 0),
                f"with {column} missing",
            )
            for name, column in self.specification.counts.items()
            if column is not None
        ]

    def _mark_first_rows(self, kept: np.ndarray) -> None:
        earlier = self.evaluator.earlier(1, "L(latent(…))")
        is_first = (earlier < 0) | ~kept[earlier]
        if is_first[kept].all() and not self.specification.coding.is_fitted:
            raise DataError("No unit has rows in two successive periods, which L(latent(…)) needs. Leave it out.")
        periods = self.panel._period_codes
        self.panel.frame[FIRST_ROW] = is_first.astype(float)
        self.panel.frame[FIRST_PERIOD] = (np.bincount(periods, kept & ~is_first) == 0)[periods].astype(float)

    def _require_columns(self, factor: Factor) -> None:
        for use in sorted(self.specification.vocabulary.uses(factor.tree)):
            if use.column not in self.panel.frame.columns:
                raise DataError(
                    f"The term {factor.text} needs the column {use.column!r}, which this table lacks. Add it."
                )

    @cached_property
    def _outcomes(self) -> np.ndarray:
        return self.evaluator.outcomes()

    def _must_be_known(self, factor: Factor) -> bool:
        """Whether a row needs this factor's value in the table."""
        is_outcome = any(factor == equation.parsed.outcome for equation in self.specification.equations)
        return factor not in self.latent or (is_outcome and not self.specification.draws_missing)

    def _enters_lags(self, kept: np.ndarray) -> np.ndarray:
        """(panel rows, G): the rows that give this period's lags a value of each outcome."""
        has_value = self.specification.on_own_scale
        return (~np.isnan(self._outcomes) & np.array(has_value, dtype=bool)) | kept[:, None]

    def _drop_stranded(self, sample: Sample) -> None:
        """Drop the rows none of whose neighbours has an outcome or a place in the sample."""
        for equation, outcome in zip(self.specification.equations, self._outcomes.T, strict=True):
            assert equation.parsed.outcome is not None
            self.evaluator.lacks(equation.parsed.outcome.tree)  # raises if it cannot be evaluated
            if np.isnan(outcome[sample.kept]).all():
                raise DataError(
                    f"{equation.outcome} is missing, or not finite, in every row that has the regressors. Check that "
                    "column, or drop the equation."
                )
        lags = [link for link in self.feedbacks if link.factor in self.latent and link.lags]
        count = None
        while self.uses_all_rows and count != sample.kept.sum():
            count = sample.kept.sum()
            for link in lags:
                stranded = self.neighbours.stranded(
                    str(link.lags[0].matrix), self._enters_lags(sample.kept)[:, link.source]
                )
                sample.drop(Lack(stranded, f"{STRANDED} for {link.factor.text}"))

    def _drop_unpredictable(self, sample: Sample) -> None:
        """Drop the rows for which a lag of an outcome has neither a known value nor a prediction."""
        observed = ~np.isnan(self._outcomes)
        count = None
        while count != sample.kept.sum():
            count = sample.kept.sum()
            for feedback in (feedback for feedback in self.feedbacks if not feedback.is_latent_lag):
                usable = (
                    sample.kept[:, None] | observed if feedback.reads == OBSERVED else self._enters_lags(sample.kept)
                )
                known = usable[:, feedback.source]
                for lag in reversed(feedback.lags):
                    if lag.matrix is None:
                        earlier = self.evaluator.earlier(lag.periods, feedback.factor.text)
                        known = (earlier >= 0) & known[earlier]
                    elif self.uses_all_rows:
                        stranded = self.neighbours.stranded(lag.matrix, known)
                        known = known & ~stranded
                        if lag is feedback.lags[0]:
                            sample.drop(Lack(stranded, f"{STRANDED} for {feedback.factor.text}"))
                sample.drop(Lack(~known, f"without an earlier outcome for {feedback.factor.text}", is_expected=True))

    def _extended(self, kept: np.ndarray, has_spatial_error: bool) -> ExtendedSample:
        known = ~np.isnan(self._outcomes) | kept[:, None]
        enters_lags = self._enters_lags(kept)
        inside = kept
        if not self.with_outcomes:  # any known outcome may be a lag, or tell of its neighbours' errors
            inside = self._in_lags(known)
        elif self.uses_all_rows and (self.spreads or self._reads_records or has_spatial_error):
            inside = self._in_lags(known if self._is_dynamic or self._reads_records else enters_lags)
            inside = inside & self._periods_reached(kept)
        rows = np.flatnonzero(inside)
        outside = np.where(kept[rows, None], 0.0, np.nan_to_num(self._outcomes[rows]) * enters_lags[rows])
        return ExtendedSample(
            self.neighbours, rows, np.flatnonzero(kept[rows]), known, enters_lags, tensor(outside), self.uses_all_rows
        )

    def _in_lags(self, known: np.ndarray) -> np.ndarray:
        """A mask of the rows with an outcome, or with an earlier one that their neighbours take, as in ``W(L(y))``."""
        in_lags = np.asarray(known.any(axis=1))
        for feedback in self.feedbacks:
            if feedback.periods and feedback.lags[0].matrix is not None:
                earlier = self.panel._earlier(feedback.periods)
                in_lags = in_lags | ((earlier >= 0) & known[earlier, feedback.source])
        return in_lags

    def _periods_reached(self, kept: np.ndarray) -> np.ndarray:
        """A mask of the sample's periods and, if outcomes carry forward, of those between them."""
        if not self._is_dynamic:
            return self.neighbours.in_periods_of(kept)
        periods = self.panel._period_codes
        return (periods >= periods[kept][0]) & (periods <= periods[kept][-1])

    def _regressors(self, rows: np.ndarray, estimated: np.ndarray, filling: Evaluator) -> Regressors:
        """The equations on ``rows``, with the levels that occur at the positions ``estimated``."""
        vocabulary = self.specification.vocabulary
        index = self.panel.index[rows]

        def comes_later(factor: Factor) -> bool:
            """A spatial lag may read more rows, and a spline must learn its range from those."""
            return self.uses_all_rows and not any(use.is_spatial for use in vocabulary.uses(factor.tree))

        values = {}
        for factor in sorted(self.factors, key=comes_later):
            value = (filling if factor in self.latent else self.evaluator).values(factor.tree, rows)
            values[factor] = self.specification.coding.coded(value, factor.text, index, estimated)
        return Regressors(rows, self.encoder.equations(values, index))
