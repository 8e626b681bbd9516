"""A model's formulas as fitted to a table. Every question about a term is put to this, never to the term's label."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spatialpyro.errors import FormulaError, Unavailable, suggestion
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import Factor, Parsed, key, parse_term
from spatialpyro.formulas.terms import Column, Term
from spatialpyro.weights.core import Weights

Limit = float | str  # a number, or the name of a column


class Classes(NamedTuple):
    """The classes of a binary or ordered outcome, from the lowest, and the ``values`` that stand for them.

    A categorical column ``is_coded``: its values are 0, 1, 2, …
    """

    labels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    is_coded: bool = False


@dataclass(frozen=True)
class Formula:
    """One formula with the columns that have coefficients. A list of instruments has no outcome."""

    parsed: Parsed
    columns: tuple[Column, ...]

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return "" if self.parsed.outcome is None else self.parsed.outcome.text

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return [column.name for column in self.columns]

    def where(self, holds: Callable[[Term], object]) -> list[int]:
        """The positions of the columns whose term passes a test."""
        return [j for j, column in enumerate(self.columns) if holds(column.term)]

    def select(self, kept: Sequence[int]) -> Formula:
        """Only some of the columns."""
        return Formula(self.parsed, tuple(self.columns[j] for j in kept))


@dataclass(frozen=True)
class Specification:
    """The formulas, their weights and their coding: all that is needed to evaluate them on another table.

    Attributes:
        formulas: The equations, then any lists of instruments.
        vocabulary: Which names are columns and which are weights.
        weights: The weights that the model uses, by name.
        coding: What was learnt from the sample.
        neighbours: Who enters a spatial lag: ``"all"`` rows in which the variable is known, or the ``"sample"``.
        limits: The limits of the censored outcomes, by name.
        refusal: Why it cannot be evaluated on new rows, if it came from a file and cannot.
        classes: Those of the binary and ordered outcomes, by name.
        intervals: The columns with the bounds of the interval-coded outcomes, by name.
        errors: The weights of a system's spatial errors, by outcome.
        draws_missing: Whether a row whose outcome is missing stays in the sample.
        summaries: The terms such as ``initial(y)``, each of which is made a column of the table.
    """

    formulas: tuple[Formula, ...]
    vocabulary: Vocabulary
    weights: Mapping[str, Weights]
    coding: Coding
    neighbours: str
    limits: Mapping[str, tuple[Limit, Limit]]
    refusal: Unavailable | None = None
    classes: Mapping[str, Classes] = field(default_factory=dict)
    intervals: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    errors: Mapping[str, str] = field(default_factory=dict)
    draws_missing: bool = False
    summaries: tuple[str, ...] = ()

    @property
    def equations(self) -> tuple[Formula, ...]:
        """The formulas that have an outcome."""
        return tuple(formula for formula in self.formulas if formula.parsed.outcome is not None)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(equation.outcome for equation in self.equations)

    @property
    def columns(self) -> list[Column]:
        """The columns of all equations, in the order of the coefficients."""
        return [column for equation in self.equations for column in equation.columns]

    def named(self, text: str, equation: int = 0) -> list[int]:
        """The positions of the columns that a user means by a coefficient's name, or by any spelling of a term."""
        formula = self.formulas[equation]
        if text in formula.names:
            return [formula.names.index(text)]
        written = parse_term(text)
        if written is None:
            return []
        form = self.vocabulary.form(written)
        return formula.where(lambda term: term.form == form)

    def require_named(self, text: str, option: str) -> list[int]:
        """`named`, or an error that says which ``option`` is wrong."""
        if found := self.named(text):
            return found
        known = dict.fromkeys(column.term.name for column in self.formulas[0].columns if not column.term.is_intercept)
        raise FormulaError(f"{option} names {text!r}, which is no term of the formula. {suggestion(text, known)}")

    def built_from(self, texts: Sequence[str], option: str, through_time: bool) -> list[bool]:
        """Which columns are one of these terms, or a spatial lag, function or interaction of one; or a time lag."""
        columns = self.formulas[0].columns
        holdings = [
            {part for factor in column.term.factors for part in self.vocabulary.parts(factor.tree, through_time)}
            for column in columns
        ]
        chosen = np.zeros(len(columns), dtype=bool)
        for text in texts:
            term = columns[self.require_named(text, option)[0]].term
            if term.is_intercept:
                raise FormulaError(f"{option} names the intercept, which is a constant. Leave it out.")
            wanted = {self.vocabulary.spelling(factor.tree) for factor in term.factors}
            chosen |= [wanted <= held for held in holdings]
        return chosen.tolist()

    def is_categorical(self, factor: Factor) -> bool:
        """Whether the factor is coded as dummies or contrasts."""
        return factor.text in self.coding.levels

    def lags_categories(self, factor: Factor) -> bool:
        """Whether the factor is a spatial lag of dummies or contrasts, or of their interaction."""
        expression = key(factor.tree)
        return any(name == expression or name.startswith(f"{expression}: ") for name in self.coding.lagged_levels)

    @property
    def has_time_lags(self) -> bool:
        """Whether any term reaches into an earlier period."""
        return any(use.periods for column in self.columns for use in column.term.uses)
