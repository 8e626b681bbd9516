"""How earlier outcomes enter a model: through L(y), or through columns whose values show that they are made of it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spatialpyro.errors import UnavailableError, muted, some
from spatialpyro.fitted.structure import Coefficient, coefficients_of, link_of
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.terms import Column
from spatialpyro.impacts.estimand import ONE, CarriedTerm
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.multipliers.propagation import Carried
from spatialpyro.linalg.operators.base import Operator, identity
from spatialpyro.linalg.tensors import host

_DEEPEST = 4  # periods back, up to which a column is recognised
_EXACT = 1e-5  # of a column's sd. Single precision leaves less.
_SPARE_ROWS = 8  # beyond the lags that fit a column, lest they do so by chance


class Dynamics(NamedTuple):
    """The links from earlier outcomes, what is to be said of them, and the ``columns`` that were recognised as such."""

    carried: tuple[CarriedTerm, ...] = ()
    notes: tuple[str, ...] = ()
    columns: tuple[Column, ...] = ()


class _Lag(NamedTuple):
    """Outcome number ``source``, so many ``periods`` before, through a ``matrix`` if there is one."""

    source: int
    periods: int
    matrix: str | None


def dynamics_of(design: Design, history: History) -> Dynamics:
    """Those of a ``design`` in which some variables may be set, by the ``history`` of the fitted one.

    Where an outcome is the change in a level that is lagged on the right, they are the dynamics of that level.
    """
    carried: list[CarriedTerm] = []
    recognised = []
    for entry in history.entries:
        term = entry.column.term
        feedback = term.feedback
        if term.link is not None:
            if term.link.source in history.differenced:  # it is that link of the level, less the same a period before
                link = link_of(design, entry)
                carried.append(CarriedTerm(entry.position, Carried(1, _scaled(design, link, -1.0))))
        elif feedback is not None and feedback.periods and sum(lag.matrix is not None for lag in feedback.lags) <= 1:
            matrix = next((lag.matrix for lag in feedback.lags if lag.matrix is not None), None)
            lags = {_Lag(feedback.source, feedback.periods, matrix): 1.0}
            if feedback.source in history.differenced:
                lags[_Lag(feedback.source, feedback.periods + 1, matrix)] = -1.0
            carried += _carried(design, entry, lags)
        elif lags := history.lags_in(entry):
            carried += _carried(design, entry, lags)
            recognised.append(entry.column)
        elif term.is_dynamic:
            outcome = design.specification.outcomes[entry.equation]
            raise UnavailableError(
                f"The term {term.name} is not a lag like L({outcome}) or W(L({outcome})), so effects cannot be "
                "followed over time. Write the model in such lags of its outcome, in levels; for a second-order lag, "
                "pass the product of the matrices as weights."
            )
    carried += [CarriedTerm(ONE, Carried(1, Link(g, g, None))) for g in history.differenced]
    notes = [
        f"By their values, {some(one.name for one in recognised)} are made of earlier outcomes, and carry effects "
        "forward."
    ] * bool(recognised)
    for g, level in history.differenced.items():
        notes.append(
            f"{design.specification.outcomes[g]} is a change, and the effects are on the level that {level} lags."
        )
    return Dynamics(tuple(carried), tuple(notes), tuple(recognised))


def _carried(design: Design, entry: Coefficient, lags: dict[_Lag, float]) -> Iterator[CarriedTerm]:
    """The links of a column that is the sum of these lags with these factors."""
    extended = design.extended
    multiplier = design.equations[entry.equation].multipliers.get(entry.column)
    for lag, factor in lags.items():
        _require_linear(design, entry, lag.source)
        operator = None if lag.matrix is None else extended.operator(lag.matrix, extended.known[:, lag.source])
        link = Link(entry.equation, lag.source, operator)
        if multiplier is not None:
            link = _scaled(design, link, extended.widened(multiplier, float(multiplier.mean())))
        yield CarriedTerm(entry.position, Carried(lag.periods, link if factor == 1 else _scaled(design, link, factor)))


def _scaled(design: Design, link: Link, factors: float | np.ndarray) -> Link:
    operator: Operator = link.operator or identity(design.extended.period_sizes)
    return Link(link.equation, link.source, operator.scale_rows(factors * np.ones(operator.n)))


def _require_linear(design: Design, entry: Coefficient, source: int) -> None:
    specification = design.specification
    term = entry.column.term
    name = specification.outcomes[source]
    if any(column.term.is_observed for column in specification.columns):
        raise UnavailableError(
            "With observed(…) and a lagged outcome the process is not linear, and has no multiplier over time. "
            "Forecast two tables with predict(), and compare them."
        )
    is_limited = name in (*specification.limits, *specification.classes, *specification.counts)
    if is_limited and not (term.feedback is not None and term.feedback.is_latent_lag):
        raise UnavailableError(
            f"The term {term.name} lags a censored or discrete outcome, so the process is not linear, and has no "
            f"multiplier over time. Lag latent({name}), or forecast two tables with predict(), and compare them."
        )


class History:
    """The outcomes' earlier values in the sample's rows.

    Attributes:
        differenced: For each outcome that is the change in a level, the name of the column that lags that level.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self.entries = coefficients_of(design)
        self.differenced: dict[int, str] = {}
        self._lags: dict[_Lag, np.ndarray] = {}
        if design.panel.time is None:
            return
        outcomes = Evaluator(design.specification, design.extended.neighbours).outcomes()
        for g, outcome in enumerate(outcomes.T):
            levels = self._levels(g, outcome)
            for periods in range(1, _DEEPEST + 1):
                self._add_lags(g, periods, levels)

    def _levels(self, g: int, outcome: np.ndarray) -> np.ndarray:
        """In all the panel's rows: the outcome or, if some column grows by it from one period to the next, the sum."""
        rows = self._design.rows
        before = self._design.previous_rows()
        has_before = before >= 0
        changes = outcome[rows][before[has_before]]
        for entry in self.entries:
            values = host(entry.values)
            growth = (values - values[before])[has_before]
            is_free = entry.column.term.feedback is None and len(changes) > _SPARE_ROWS
            if is_free and np.abs(growth - changes).max() < _EXACT * values.std():
                self.differenced[g] = entry.column.name
                earlier = self._design.panel._earlier(1)[rows]
                levels = np.full(len(outcome), np.nan)
                levels[earlier[earlier >= 0]] = values[earlier >= 0]
                levels[rows] = values + outcome[rows]
                return levels
        return outcome

    def _add_lags(self, g: int, periods: int, levels: np.ndarray) -> None:
        design = self._design
        earlier = design.panel._earlier(periods)
        lagged = np.where(earlier >= 0, levels[earlier], np.nan)
        self._lags[_Lag(g, periods, None)] = lagged[design.rows]
        known = np.flatnonzero(~np.isnan(lagged))
        for name in design.specification.weights if len(known) else ():
            averages = np.full(len(lagged), np.nan)
            with muted():
                averages[known] = design.extended.neighbours.operator(name, known).apply_host(lagged[known])
            self._lags[_Lag(g, periods, name)] = averages[design.rows]

    def lags_in(self, entry: Coefficient) -> dict[_Lag, float]:
        """The fewest periods' lags that add up to a column, with their factors; none if no such lags do."""
        values = host(entry.values)
        if entry.column.term.is_endogenous or entry.column.term.feedback or not entry.column.term.uses:
            return {}
        for depth in range(1, _DEEPEST + 1):
            lags = [lag for lag in self._lags if lag.periods <= depth]
            basis = np.column_stack([np.ones(len(values)), *(self._lags[lag] for lag in lags)])
            is_known = np.isfinite(basis).all(axis=1)
            if (
                is_known.sum() < len(lags) + _SPARE_ROWS
                or not (sd := values[is_known].std()) > 1e-9 * np.abs(values).max()
            ):
                break
            basis = basis[is_known]
            factors = np.linalg.lstsq(basis, values[is_known], rcond=None)[0]
            if np.abs(basis @ factors - values[is_known]).max() < _EXACT * sd:
                matters = (np.abs(factors) * basis.std(axis=0) > 100 * _EXACT * sd)[1:]
                return {
                    lag: float(f"{factor:.5g}")
                    for lag, factor, kept in zip(lags, factors[1:], matters, strict=True)
                    if kept
                }
        return {}
