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
from spatialpyro.fitted.structure import WITHIN_ONE_PERIOD, coefficients_of, structure_of
from spatialpyro.formulas.derivatives.chain_rule import Path, paths
from spatialpyro.formulas.derivatives.changes import Change, Variable, Variables, requested_changes
from spatialpyro.formulas.derivatives.scenario import Scenarios, Settings
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.functions import forbidden_part
from spatialpyro.impacts.estimand import Counterfactual, Estimand, Label, PartialEffect, Per, Size, Source
from spatialpyro.impacts.horizons import Horizons, carried_links, require_partial_effects
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.multipliers.propagation import Shock
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.options import check_choice

_CONSTANT = 1e-8  # the relative range below which finite differences count as one number
_TO_NATURAL_LOG = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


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


def marginal_estimand(design: Design, request: MarginalRequest) -> Estimand:
    """The effects of columns of the table, through every term that they enter."""
    structure_of(design).require()
    scenarios = Scenarios(design)
    changes = requested_changes(scenarios, request.variables)
    points = _points(scenarios, request.at or {})
    builder = _Builder(scenarios, request)
    counterfactuals = [
        counterfactual
        for values, settings in points.items()
        for counterfactual in builder.counterfactuals(changes, values, settings)
    ]
    require_partial_effects(
        [partial_effect for counterfactual in counterfactuals for partial_effect in counterfactual.partial_effects]
    )

    notes = list(dict.fromkeys(builder.notes))
    if not request.horizons.reach_forward and design.specification.has_time_lags:
        notes.append(WITHIN_ONE_PERIOD)
    if switches := [change.name for change in changes if change.ends is not None]:
        relative = ", as a share of the outcome" if request.elasticities else ""
        notes.append(
            f"{some(switches)}: the effect of a switch from the base, or the first value, in place of a "
            f"slope{relative}."
        )
    labels = [(change.name, *values) for change in changes for values in points]
    return Estimand(
        counterfactuals=tuple(counterfactuals),
        labels=request.horizons.labels(labels),
        names=("variable", *(request.at or {}), *request.horizons.names),
        title="Average elasticities" if request.elasticities else "Average marginal effects",
        change=request.horizons.describe("1%, in percent," if request.elasticities else f"one {request.per}"),
        notes=tuple(notes),
        to_logs=_to_logs(design.specification) if request.elasticities else None,
    )


def _points(scenarios: Scenarios, at: Mapping[str, Any]) -> dict[Label, Settings]:
    """The settings of every combination of the values in ``at``."""
    choices = []
    for text, given in at.items():
        variable = Variable(scenarios, text)
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values:
            raise OptionError(f"at gives no value for {text!r}.")
        choices.append([(value, {variable.spelling: variable.set_to(value)}) for value in values])
    return {
        tuple(value for value, _ in combination): dict(ChainMap(*(setting for _, setting in combination)))
        for combination in itertools.product(*choices)
    }


def _to_logs(specification: Specification) -> tuple[float | None, ...]:
    factors = []
    for equation in specification.equations:
        assert equation.parsed.outcome is not None
        factors.append(_TO_NATURAL_LOG.get(specification.vocabulary.function(equation.parsed.outcome.tree) or ""))
    return tuple(factors)


class _Builder:
    """Turns changes into counterfactuals, and collects what is to be said of them."""

    def __init__(self, scenarios: Scenarios, request: MarginalRequest) -> None:
        self.scenarios = scenarios
        self.request = request
        self.notes: list[str] = []
        self.extended = scenarios.under({}).extended
        self.coefficients = coefficients_of(scenarios.design)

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
            moves_filter = any(self.coefficients[path.column].column.term.feedback for path in found)
            if change.ends is not None and (moves_filter or self.request.is_censored or self.request.elasticities):
                before, after = ({**settings, change.spelling: end} for end in change.ends)
                baseline = structure_of(self.scenarios.under(before)).form
                counterfactuals.append(replace(self._counterfactual(after, partial_effects), baseline=baseline))
            else:
                shared += partial_effects
        return [self._counterfactual(settings, shared), *counterfactuals]

    def _counterfactual(self, settings: Settings, partial_effects: Sequence[PartialEffect]) -> Counterfactual:
        design = self.scenarios.under(settings)
        carried = carried_links(design) if self.request.horizons.reach_forward else {}
        return Counterfactual(structure_of(design).form, tuple(partial_effects), carried)

    def _note_gaps(self, change: Change, found: Sequence[Path]) -> None:
        """Warn about the terms that hold the change's columns, and through which it is not followed."""
        specification = self.scenarios.specification
        moving = {self.coefficients[path.column].column.term for path in found}
        holding = set(self.scenarios.holding([change.spelling]))
        terms = dict.fromkeys(column.term for column in specification.columns)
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
        return self.request.horizons.partial_effects(
            PartialEffect(label, source, entry.position, factor * constant), path.delay
        )

    def _in_extended(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        """A path's diagonal as one number or, if it varies, as one times an array. A row without a slope has the
        mean."""
        own = values[self.extended.rows]
        known = own[~np.isnan(own)]
        if np.ptp(known) <= _CONSTANT * np.abs(known).max():
            return float(np.median(known)), None
        return 1.0, np.where(np.isnan(own), known.mean(), own)


def own_slopes(design: Design, inputs: Sequence[str]) -> dict[str, np.ndarray]:
    """For each input, the mean derivative of every column in the row's own value of it, in the same period."""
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
        slopes = found[variable.name] = np.zeros(len(columns))
        for path in paths(scenarios, variable.derivative(), {}):
            if not path.hops and not path.delay:
                if columns[path.column].term.is_endogenous:
                    raise UnavailableError(
                        f"{variable.name} interacts with a lag of the outcome. Use marginal_effects()."
                    )
                slopes[path.column] += path.size[design.rows].mean()
        if not slopes.any():
            raise OptionError(
                f"{variable.name!r} is no input of the row itself: it enters only through lags or steps. Use "
                "marginal_effects()."
            )
    return found
