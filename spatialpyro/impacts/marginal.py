"""Marginal effects: from the paths by which a column of the table enters a model, to the partial effects that it
gives."""

from __future__ import annotations

import itertools
import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, UnavailableError, some, warn
from spatialpyro.fitted.estimability import NullSpace, is_unidentified
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import (
    WITHIN_ONE_PERIOD,
    coefficients_of,
    held_record_notes,
    lead_notes,
    left_out_coefficients,
    structure_of,
    variance_coefficients,
)
from spatialpyro.formulas.derivatives.chain_rule import Path, paths
from spatialpyro.formulas.derivatives.changes import Change, Variable, Variables, requested_changes
from spatialpyro.formulas.derivatives.scenario import Scenarios, Settings
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.syntax.functions import forbidden_part
from spatialpyro.formulas.terms import Column
from spatialpyro.impacts.dynamics import Dynamics, History, dynamics_of
from spatialpyro.impacts.elasticities import to_logs
from spatialpyro.impacts.estimand import Counterfactual, Estimand, Label, PartialEffect, Per, Size, Source
from spatialpyro.impacts.horizons import Horizons, require_partial_effects
from spatialpyro.impacts.impacts import warn_of_blanks
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.multipliers.propagation import Shock
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.options import check_choice

_MOST_POINTS = 2000

_CONSTANT = 1e-8  # the relative range below which finite differences count as one number


@dataclass(frozen=True)
class MarginalRequest:
    """The options of ``marginal_effects`` that decide what changes."""

    variables: Variables
    at: Mapping[str, Any] | None
    per: Per
    elasticities: bool
    horizons: Horizons
    is_censored: bool = False

    def __post_init__(self) -> None:
        check_choice("per", self.per, ("unit", "sd"))
        check_choice("elasticities", self.elasticities, (False, True))
        if self.elasticities and self.per != "unit":
            raise OptionError("An elasticity has no units. Leave out per= or elasticities=.")
        if self.at is not None and not isinstance(self.at, Mapping):
            raise OptionError("at takes values by column, such as {'age': [10, 20, 30]}.")


def marginal_estimand(design: Design, request: MarginalRequest, free: NullSpace) -> Estimand:
    """The effects of columns of the table, through every term that they enter, and their drift where it is ``free``."""
    structure_of(design).require()
    scenarios = Scenarios(design)
    changes = requested_changes(scenarios, request.variables)
    history = History(design) if request.horizons.reach_forward else None
    if request.variables is None and history is not None:
        outcomes = {name for column in dynamics_of(design, history).columns for name in column.term.data_columns}
        changes = [change for change in changes if change.name not in outcomes]
    points = _points(scenarios, request.at or {})
    builder = _Builder(scenarios, request, free, history)
    counterfactuals = [
        counterfactual
        for values, settings in points.items()
        for counterfactual in builder.counterfactuals(changes, values, settings)
    ]
    require_partial_effects(
        [partial_effect for counterfactual in counterfactuals for partial_effect in counterfactual.partial_effects]
    )

    notes = [*dict.fromkeys(builder.notes), *held_record_notes(design.specification), *lead_notes(design.specification)]
    if not request.horizons.reach_forward and design.specification.has_time_lags:
        notes.append(WITHIN_ONE_PERIOD)
    if switches := [change.name for change in changes if change.ends is not None]:
        relative = ", as a share of the outcome" if request.elasticities else ""
        notes.append(
            f"{some(switches)}: the effect of a switch from the base, or the first value, in place of a "
            f"slope{relative}."
        )
    factors, of_logs = to_logs(scenarios) if request.elasticities else (None, [])
    notes += of_logs
    labels = [(change.name, *values) for change in changes for values in points]
    return Estimand(
        counterfactuals=tuple(counterfactuals),
        labels=request.horizons.labels(labels),
        names=("variable", *(request.at or {}), *request.horizons.names),
        title="Average elasticities" if request.elasticities else "Average marginal effects",
        change=request.horizons.describe("1%, in percent," if request.elasticities else f"one {request.per}"),
        notes=tuple(notes),
        to_logs=factors,
    )


def _points(scenarios: Scenarios, at: Mapping[str, Any]) -> dict[Label, Settings]:
    """The settings of every combination of the values in ``at``."""
    listed = {
        text: list(itertools.islice(given, _MOST_POINTS + 1)) if pd.api.types.is_list_like(given) else [given]
        for text, given in at.items()
    }
    if math.prod(map(len, listed.values())) > _MOST_POINTS:
        raise OptionError(f"at has too many combinations of values, each an evaluation. Use {_MOST_POINTS:,} at most.")
    choices = []
    for text, values in listed.items():
        variable = Variable(scenarios, text)
        if not values:
            raise OptionError(f"at gives no value for {text!r}.")
        choices.append([(value, {variable.spelling: variable.set_to(value)}) for value in values])
    return {
        tuple(value for value, _ in combination): dict(ChainMap(*(setting for _, setting in combination)))
        for combination in itertools.product(*choices)
    }


def _is_absorbed(scenarios: Scenarios, change: Change, free: NullSpace, equation: int) -> bool:
    """Whether the fixed effects, and the terms that do not hold a variable, span it or, of a category, either level."""
    holding = set(scenarios.holding([change.spelling]))
    values = change.values.iloc[scenarios.design.rows]
    codings = [values == end.iloc[0] for end in change.ends or ()] if change.is_of_category else [values]

    def stays(column: Column) -> bool:
        return not column.term.is_endogenous and holding.isdisjoint(column.term.factors)

    return any(free.spans(coded.to_numpy(float), equation, stays) for coded in codings)


class _Builder:
    """Turns changes into counterfactuals, and collects what is to be said of them."""

    def __init__(
        self, scenarios: Scenarios, request: MarginalRequest, free: NullSpace, history: History | None
    ) -> None:
        self.scenarios = scenarios
        self.request = request
        self.notes: list[str] = []
        self.extended = scenarios.under({}).extended
        self.coefficients = [*coefficients_of(scenarios.design), *variance_coefficients(scenarios.design)]
        self.free = free
        self.history = history
        self.estimated = len(self.coefficients)
        self.coefficients += left_out_coefficients(scenarios.design, self.estimated)
        self.drifts = free.coefficient_drifts

    def counterfactuals(self, changes: Sequence[Change], values: Label, settings: Settings) -> list[Counterfactual]:
        """One for all derivatives, and one for each switch whose effect depends on where it starts."""
        shared: list[PartialEffect] = []
        counterfactuals = []
        for change in changes:
            found = paths(self.scenarios, change, settings, self.request.elasticities)
            self._note_gaps(change, found)
            partial_effects = [
                partial_effect
                for path in found
                for partial_effect in self._partial_effects(change, (change.name, *values), path)
            ]
            partial_effects += self._absorbed_parts(change, (change.name, *values), found)
            terms = [self.coefficients[path.column].column.term for path in found]
            moves_filter = any(term.is_endogenous or term.is_dynamic for term in terms)
            if change.ends is not None and (moves_filter or self.request.is_censored or self.request.elasticities):
                counterfactuals += self._switches(change, values, settings, partial_effects)
            else:
                shared += partial_effects
        return [self._counterfactual(settings, shared), *counterfactuals]

    def _absorbed_parts(self, change: Change, label: Label, found: Sequence[Path]) -> Iterator[PartialEffect]:
        """A variable that the fixed effects or other terms span has an effect of its own among theirs, of any size."""
        for equation in dict.fromkeys(self.coefficients[path.column].equation for path in found):
            if _is_absorbed(self.scenarios, change, self.free, equation):
                own = PartialEffect(label, Source(Shock(equation, ())), None, factor=0.0, drift=1.0)
                yield from self.request.horizons.partial_effects(own, 0)

    def _switches(
        self, change: Change, values: Label, settings: Settings, partial_effects: Sequence[PartialEffect]
    ) -> list[Counterfactual]:
        """With a limited outcome, one for each horizon, since a row's own switch is no sum of its parts."""
        assert change.ends is not None
        before, after = ({**settings, change.spelling: end} for end in change.ends)
        whole = replace(self._counterfactual(after, partial_effects), baseline=self._counterfactual(before, ()).form)
        if not self.request.is_censored:
            return [whole]
        back = replace(change, ends=(settings.get(change.spelling, change.values), change.ends[0]))
        of_mean = [
            path
            for path in paths(self.scenarios, back, settings)
            if path.column < len(self.scenarios.specification.columns)
        ]
        undoing = [effect for path in of_mean for effect in self._partial_effects(back, (change.name, *values), path)]
        as_it_is = self._counterfactual(settings, ())
        as_it_is = replace(as_it_is, form=self._without_relays_of(as_it_is.form, before))
        return [
            replace(
                whole,
                partial_effects=tuple(effect for effect in partial_effects if effect.label == label),
                to_baseline=replace(
                    as_it_is, partial_effects=tuple(effect for effect in undoing if effect.label == label)
                ),
            )
            for label in dict.fromkeys(effect.label for effect in partial_effects)
        ]

    def _without_relays_of(self, form: ReducedForm, settings: Settings) -> ReducedForm:
        """A recorded outcome that is set no longer follows its own equation."""
        held = set(self.scenarios.holding(settings))
        feedbacks = [entry.column.term.feedback for entry in self.coefficients]
        is_set = [feedback is not None and feedback.factor in held for feedback in feedbacks]
        return replace(form, relays=tuple(relay for relay in form.relays if not is_set[relay.position]))

    def _counterfactual(self, settings: Settings, partial_effects: Sequence[PartialEffect]) -> Counterfactual:
        design = self.scenarios.under(settings)
        dynamics = Dynamics() if self.history is None else dynamics_of(design, self.history)
        self.notes += dynamics.notes
        return Counterfactual(
            self._without_relays_of(structure_of(design).form, settings), tuple(partial_effects), dynamics.carried
        )

    def _note_gaps(self, change: Change, found: Sequence[Path]) -> None:
        """Warn about the terms that hold the change's columns, and through which it is not followed."""
        specification = self.scenarios.specification
        moving = {self.coefficients[path.column].column.term for path in found}
        holding = set(self.scenarios.holding([change.spelling]))
        terms = dict.fromkeys(column.term for column in specification.columns if not specification.is_control(column))
        flat = [term.name for term in terms if term not in moving and holding.intersection(term.factors)]
        if flat and change.ends is None:
            self.notes.append(
                warn(
                    f"{some(flat)} has no slope in {change.name}, as is the case with a step, and so adds nothing to "
                    f"its effect. Compare two values, with variables={{{change.name!r}: (before, after)}}."
                )
            )
        if apart := self.scenarios.reading_apart([change.spelling]):
            self.notes.append(
                warn(
                    f"{some(factor.text for factor in apart)} is made of the same columns as {change.name}, but is "
                    "held fixed. Name the column itself for its whole effect."
                )
            )
        vocabulary = specification.vocabulary
        for factor in holding:
            if unknown := forbidden_part(factor.tree, vocabulary.columns, vocabulary.matrices):
                self.notes.append(
                    warn(
                        f"{unknown} is taken to work row by row. If it does not, the effect of {change.name} is wrong."
                    )
                )

    def _partial_effects(self, change: Change, label: Label, path: Path) -> Iterator[PartialEffect]:
        entry = self.coefficients[path.column]
        factor = 1.0
        if self.request.per == "sd" and change.ends is None:
            factor = float(change.values.iloc[self.scenarios.design.rows].std())
        lags = []
        for hop in path.hops:
            operator = self.extended.operator(hop.matrix, hop.known)
            constant, scale = self._in_extended(hop.scale)
            lags.append(operator if scale is None else operator.scale_rows(scale))
            factor *= constant
        constant, values = self._in_extended(path.size)
        size = None if values is None else Size(values)

        link = entry.column.term.link
        if link is not None:
            if lags:
                raise UnavailableError(
                    f"The term {entry.column.name} multiplies a lag of the outcome by a spatial lag of {change.name}, "
                    "whose effect is not supported. Name the other columns as variables."
                )
            (matrix,) = self.extended.steps(link, None)
            assert isinstance(matrix, Operator)
            size = Size(np.ones(matrix.n) if values is None else values, Link(entry.equation, link.source, matrix))
        source = Source(Shock(entry.equation, tuple(lags)), size)
        factor *= constant
        effect = PartialEffect(label, source, entry.position, factor, factor * self.drifts[path.column])
        if path.column >= self.estimated:
            effect = effect._replace(position=None, factor=0.0)
        return self.request.horizons.partial_effects(effect, path.delay)

    def _in_extended(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        """A path's diagonal as one number or, if it varies, as one times an array. A row without a slope has the
        mean."""
        own = values[self.extended.rows]
        known = own[~np.isnan(own)]
        if np.ptp(known) <= _CONSTANT * np.abs(known).max():
            return float(np.median(known)), None
        return 1.0, np.where(np.isnan(own), known.mean(), own)


def own_slopes(design: Design, inputs: Sequence[str], free: NullSpace) -> dict[str, np.ndarray]:
    """For each input, the mean derivative of every column in the row's own value of it, in the same period.

    They are NaN if their sum is not estimable.
    """
    scenarios = Scenarios(design)
    variables = [Variable(scenarios, text) for text in inputs]
    if apart := scenarios.reading_apart([variable.spelling for variable in variables]):
        warn(
            f"{some(factor.text for factor in apart)} is made of the inputs' columns, but is held fixed. Write it in "
            "the inputs."
        )
    columns = design.specification.columns
    found = {}
    for variable in variables:
        slopes = np.zeros(len(free.coefficient_drifts))
        for path in paths(scenarios, variable.derivative(), {}):
            if not path.hops and not path.delay:
                if path.column < len(columns) and columns[path.column].term.is_endogenous:
                    raise UnavailableError(
                        f"{variable.name} interacts with a lag of the outcome. Use marginal_effects()."
                    )
                slopes[path.column] += path.size[design.rows].mean()
        if not slopes.any():
            raise OptionError(
                f"{variable.name!r} is no input of the row itself: it enters only through lags or steps. Use "
                "marginal_effects()."
            )
        drifts = slopes * free.coefficient_drifts
        is_lost = is_unidentified(drifts.sum(), np.abs(drifts).sum()) or _is_absorbed(
            scenarios, variable.derivative(), free, 0
        )
        found[variable.name] = np.where(is_lost, np.nan, slopes[: len(columns)])
    warn_of_blanks(pd.Index([name for name, slopes in found.items() if np.isnan(slopes).any()]))
    return found
