"""A model's formulas as fitted to a table. Every question about a term is put to this, never to the term's label."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spatialpyro.errors import FormulaError, Unavailable, suggestion
from spatialpyro.formulas.coding import Coding
from spatialpyro.formulas.syntax.names import meaning_of
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import TIME_LAG, Factor, Parsed, key, parse_term
from spatialpyro.formulas.terms import Column, Term
from spatialpyro.weights.core import Weights

Limit = float | str  # a number, or the name of a column
FIRST_ROW = "first row"  # the names of two columns that a model with ``first_rows`` adds to the table
FIRST_PERIOD = "first period"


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
        controls: Those of the summaries that ``effects="correlated"`` or a latent lag has added. They have no impacts.
        variances: The terms of the errors' log variance, by outcome. Their columns leave out the constant.
        serial: The outcomes whose errors persist.
        counts: For each count, the column with its exposure, or None.
        first_rows: The outcomes whose equation holds an earlier y*, and so has terms of its own for a unit's first row.
        first_loadings: Those of them whose unit effect has a loading of its own there.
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
    controls: tuple[str, ...] = ()
    variances: Mapping[str, Formula] = field(default_factory=dict)
    serial: tuple[str, ...] = ()
    counts: Mapping[str, str | None] = field(default_factory=dict)
    first_rows: tuple[str, ...] = ()
    first_loadings: tuple[str, ...] = ()

    @property
    def equations(self) -> tuple[Formula, ...]:
        """The formulas that have an outcome."""
        return tuple(formula for formula in self.formulas if formula.parsed.outcome is not None)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(equation.outcome for equation in self.equations)

    @property
    def on_own_scale(self) -> list[bool]:
        """For each outcome, whether its recorded values are in the units of y*. Classes and counts are not."""
        return [name not in self.classes and name not in self.counts for name in self.outcomes]

    @property
    def columns(self) -> list[Column]:
        """The columns of all equations, in the order of the coefficients."""
        return [column for equation in self.equations for column in equation.columns]

    @property
    def variance_columns(self) -> list[Column]:
        """Those of all variance models, in the order of their coefficients."""
        return [column for formula in self.variances.values() for column in formula.columns]

    @property
    def error_labels(self) -> list[tuple[str, str]]:
        """The (equation, term) of the coefficients that follow those of the `columns`, in a system."""
        labels = [(name, f"log_variance[{term}]") for name, own in self.variances.items() for term in own.names]
        labels += [(name, f"log_loading[{FIRST_ROW}]") for name in self.first_loadings]
        labels += [(name, f"rho[{TIME_LAG}]") for name in self.serial]
        return labels + [(name, f"rho[{self.errors[name]}]") for name in self.outcomes if name in self.errors]

    @property
    def effect_controls(self) -> list[str]:
        """The ``controls`` on which the unit effects depend. Any others enter only a unit's first row."""
        names = {column.name for column in self.columns}
        return [name for name in self.controls if name in names]

    def is_control(self, column: Column) -> bool:
        """Whether the column is one of the ``controls``, or belongs to the equation of the first rows."""
        return column.name in self.controls or not column.term.data_columns.isdisjoint((FIRST_ROW, FIRST_PERIOD))

    def named(self, text: str, equation: int = 0) -> list[int]:
        """The positions of the columns that a user means by a coefficient's name, or by any spelling of a term."""
        formula = self.formulas[equation]
        if text in formula.names:
            return [formula.names.index(text)]
        wanted = meaning_of(text)
        if own := [j for j, column in enumerate(formula.columns) if any(column.parts) and column.meaning == wanted]:
            return own
        written = parse_term(text)
        if written is None:
            return []
        form = self.vocabulary.form(written)
        return formula.where(lambda term: term.form == form or term.meaning == wanted)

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
        return any(use.periods > 0 for column in self.columns for use in column.term.uses)
