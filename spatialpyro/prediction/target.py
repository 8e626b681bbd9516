"""A fitted model's equations on the table whose outcomes are to be predicted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import WeightsError, some, suggestion, warn
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import coefficients_of, structure_of
from spatialpyro.formulas.design.build import design_on
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.sample.neighbours import WeightsArgument, named_weights
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import Feedback
from spatialpyro.linalg.filters.dynamics import Step
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.tables.panel import Panel, require_panel

Table = TypeVar("Table", pd.Series, pd.DataFrame)


class Reading(Enum):
    """Which value of an outcome a term takes."""

    LATENT = auto()
    RECORD = auto()
    EARLIER_LATENT = auto()
    EARLIER_RECORD = auto()

    @classmethod
    def of(cls, feedback: Feedback) -> Reading:
        """That of a term."""
        if feedback.periods:
            return cls.EARLIER_LATENT if feedback.is_latent_lag else cls.EARLIER_RECORD
        return cls.RECORD if feedback.is_relay else cls.LATENT


class OutcomeLag(NamedTuple):
    """A term that is ``steps`` of outcome ``source``, in order, on the rows of the extended sample."""

    position: int
    equation: int
    source: int
    steps: Sequence[Step]
    reads: Reading


class Target:
    """The rows that get a prediction, among all of the extended sample. Arrays of outcomes are (rows of the extended
    sample, G).

    Attributes:
        observed: The table's outcomes, with NaN where they are unknown.
        lags: The terms that are linear in an outcome.
    """

    def __init__(self, design: Design) -> None:
        """From a design without outcomes."""
        self.design = design
        self.extended = design.extended
        self.coefficients = coefficients_of(design)
        self.observed = Evaluator(design.specification, self.extended.neighbours).outcomes()[self.extended.rows]
        self._is_given_up = np.zeros(design.nobs, dtype=bool)
        self.lags = []
        for entry in self.coefficients:
            feedback = entry.column.term.feedback
            if feedback is not None:
                steps = self.extended.steps(feedback, design.equations[entry.equation].multipliers.get(entry.column))
                self.lags.append(
                    OutcomeLag(entry.position, entry.equation, feedback.source, steps, Reading.of(feedback))
                )

    @classmethod
    def on(cls, specification: Specification, panel: Panel, weights: WeightsArgument) -> Target:
        """For a user's table. Other ``weights`` take the place of the fit's, with the scale that was fitted."""
        if specification.refusal is not None:
            raise specification.refusal.error()
        require_panel(panel)
        fitted = specification.weights
        replacing = named_weights(weights)
        if len(fitted) == 1 and replacing and not isinstance(weights, Mapping):
            replacing = dict.fromkeys(fitted, replacing["W"])
        for name, matrix in replacing.items():
            if name not in fitted:
                raise WeightsError(f"The model has no weights named {name!r}. {suggestion(name, fitted)}")
            if matrix.normalize != fitted[name].normalize:
                raise WeightsError(
                    f"The coefficients belong to weights {name} with normalize={fitted[name].normalize!r}. "
                    "Build the new ones with the same."
                )
        merged = {**fitted, **replacing}
        for name, matrix in merged.items():
            try:
                matrix._check_covers(panel, name)
            except WeightsError as error:
                raise WeightsError(
                    f"{error} If they are new units, pass weights= that link the old and the new."
                ) from None
        return cls(design_on(replace(specification, weights=merged), panel))

    def give_up(self, is_unidentified: np.ndarray, uses_errors: bool) -> None:
        """Predict nothing for these rows, nor for those that their predictions reach.

        Their errors are unknown too. So a predictor that ``uses_errors`` is not shown their outcomes.
        """
        if not is_unidentified.any():
            return
        used = self.extended.used
        is_unknown = np.isnan(self.observed).any(axis=1) | uses_errors
        sizes = np.random.default_rng(0).uniform(1, 2, len(is_unknown))  # so that weights of both signs do not cancel
        is_reached = np.zeros(len(is_unknown), dtype=bool)
        is_reached[used] = is_unidentified
        count = 0
        while count < is_reached.sum():
            count = is_reached.sum()
            for lag in self.lags:
                passes_on = is_reached & is_unknown if lag.reads == Reading.EARLIER_RECORD else is_reached
                is_reached[used] |= reduce(lambda x, step: step.apply_host(x), lag.steps, sizes * passes_on)[used] != 0
        self._is_given_up = is_reached[used]
        if uses_errors:
            self.observed[is_reached] = np.nan
        others = count - is_unidentified.sum()
        warn(
            f"The data do not identify the prediction of {is_unidentified.sum():,} rows, such as "
            f"{some(self.design.index[is_unidentified], 3)}: no rows of the sample connect their fixed effects, or "
            "have their combination of levels. They are NaN"
            + (f", and so are {others:,} rows that depend on them." if others else ".")
            + " Leave them out of the table, or absorb less."
        )

    def blanked(self, table: Table) -> Table:
        """Predictions by row, with NaN in those that were given up."""
        table.loc[self._is_given_up] = np.nan
        return table

    def _columns(self, outcomes: np.ndarray, *kinds: Reading) -> dict[int, np.ndarray]:
        """The terms of these kinds in the predicted rows, by position."""
        columns = {}
        for lag in self.lags:
            if lag.reads in kinds:
                values = reduce(lambda x, step: step.apply_host(x), lag.steps, outcomes[:, lag.source])
                columns[lag.position] = values[self.extended.used]
        return columns

    @cached_property
    def depth(self) -> int:
        """The longest chain of unknown outcomes, each of which needs the prediction of the one before."""
        waiting = np.zeros(self.observed.shape)
        waiting[self.extended.used] = np.isnan(self.observed[self.extended.used])
        waiting *= np.random.default_rng(0).uniform(1, 2, waiting.shape)  # so that weights of both signs do not cancel
        periods = self.extended.neighbours.panel._period_codes[self.extended.rows]
        depth = 0
        while True:
            needs = np.any([column != 0 for column in self._columns(waiting, Reading.EARLIER_RECORD).values()], axis=0)
            if not needs.any():
                return depth
            waiting *= np.isin(periods, periods[self.extended.used][needs])[:, None]
            depth += 1

    def form(self, outcomes: np.ndarray | None = None) -> ReducedForm:
        """The reduced form within a period, given these earlier outcomes; by default the observed ones."""
        outcomes = np.nan_to_num(self.observed) if outcomes is None else outcomes
        delayed = self._columns(outcomes, Reading.EARLIER_RECORD, Reading.RECORD)
        equations = []
        for g, equation in enumerate(self.design.equations):
            own = [entry for entry in self.coefficients if entry.equation == g]
            columns = [tensor(delayed[entry.position]) if entry.position in delayed else entry.values for entry in own]
            equations.append(replace(equation, x=torch.stack(columns, 1)) if delayed else equation)
        return structure_of(replace(self.design, equations=tuple(equations))).require().form

    def forecast(self, solve: Callable[[ReducedForm], Tensor]) -> np.ndarray:
        """(n, G): what ``solve`` makes of the reduced form, in which an unknown earlier outcome is its own
        prediction."""
        outcomes = np.nan_to_num(self.observed)
        is_unknown = np.isnan(self.observed[self.extended.used])
        for _ in range(self.depth + 1):
            predicted = host(solve(self.form(outcomes)))
            outcomes[self.extended.used] = np.where(is_unknown, predicted, outcomes[self.extended.used])
        return predicted
