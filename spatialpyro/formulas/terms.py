"""A formula's terms and their columns, with all that a model may ask of them."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spatialpyro.formulas.syntax.names import meaning
from spatialpyro.formulas.syntax.normal_form import Lag, NormalForm, Use, Vocabulary
from spatialpyro.formulas.syntax.parser import LATENT, OBSERVED, TIME_LAG, Factor, Parsed, Product, called, spelled

INTERCEPT = "Intercept"
SHARED_COLUMN_CURE = (
    "If a column of the outcome is free of the error, make it a regressor in its own row too, or lag a copy of it "
    "under another name."
)


class Feedback(NamedTuple):
    """A term that is linear in an outcome: ``factor`` is these ``lags`` of outcome number ``source``.

    It ``reads`` y* or the recorded value. Unless it says which, that is y* in this period and the record in earlier
    ones.
    """

    source: int
    lags: tuple[Lag, ...]
    factor: Factor
    is_interacted: bool
    reads: str

    @property
    def periods(self) -> int:
        """How far back it reaches."""
        return sum(lag.periods for lag in self.lags)

    @property
    def is_latent_lag(self) -> bool:
        """Whether it reads an earlier y*."""
        return self.reads == LATENT and self.periods > 0

    @property
    def is_relay(self) -> bool:
        """Whether it reads this period's recorded value."""
        return self.reads == OBSERVED and not self.periods


@dataclass(frozen=True)
class Term:
    """One term, and what it means.

    Attributes:
        written: Its factors as the formula has them.
        form: Its lags and its core, which are the same for every spelling.
        uses: The columns that it is a function of, with their lags.
        is_endogenous: Whether it involves an outcome of the current period, other than through ``observed``.
        is_dynamic: Whether it involves an outcome of an earlier period.
        feedback: How it depends on an outcome, if it is linear in one.
    """

    written: Product
    form: NormalForm
    uses: frozenset[Use]
    is_endogenous: bool
    is_dynamic: bool
    feedback: Feedback | None

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Its factors; the intercept has none."""
        return self.written.factors

    @property
    def name(self) -> str:
        """For messages."""
        return ":".join(factor.text for factor in self.factors) or INTERCEPT

    @property
    def meaning(self) -> Hashable:
        """What all spellings of its name share."""
        return meaning((factor, "") for factor in self.factors)

    @property
    def is_intercept(self) -> bool:
        """Whether it is the constant."""
        return not self.factors

    @property
    def data_columns(self) -> frozenset[str]:
        """The columns of the table that it reads."""
        return frozenset(use.column for use in self.uses)

    @property
    def is_observed(self) -> bool:
        """Whether it involves this period's recorded value of an outcome."""
        return _is_observed(self.uses)

    @property
    def latent_source(self) -> int | None:
        """The outcome whose y* it is linear in, if any."""
        return self.feedback.source if self.feedback is not None and self.feedback.reads == LATENT else None

    @property
    def link(self) -> Feedback | None:
        """Its place in the spatial filter, if it is this period's outcome itself or one spatial lag of it."""
        feedback = self.feedback
        if feedback is None or feedback.periods or feedback.is_relay or len(feedback.lags) > 1:
            return None
        return feedback if feedback.lags or not feedback.is_interacted else None


class Regressor(NamedTuple):
    """What a column shares with its spatial lags."""

    form: NormalForm
    coding: tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """One column of a design matrix.

    ``parts`` says which column of each of the term's factors it multiplies: ``"[T.b]"`` for a level or a spline's
    column, ``""`` for a factor that has one, and None for a factor that the coding leaves out here.
    """

    term: Term
    parts: tuple[str | None, ...]

    @property
    def name(self) -> str:
        """Its coefficient's name."""
        return self.without(None) or INTERCEPT

    @property
    def meaning(self) -> Hashable:
        """What all spellings of its name share."""
        pairs = zip(self.term.factors, self.parts, strict=True)
        return meaning((factor, part) for factor, part in pairs if part is not None)

    def without(self, left_out: Factor | None) -> str:
        """The name of what is left of it without one factor."""
        pairs = zip(self.term.factors, self.parts, strict=True)
        return ":".join(factor.text + part for factor, part in pairs if part is not None and factor != left_out)

    @property
    def regressor(self) -> Regressor:
        """What pairs ``W(x)`` with ``x``."""
        return Regressor(
            self.term.form.unlagged_in_space(),
            tuple(sorted(re.findall(r"\[.*?\](?=\[|$)", "".join(filter(None, self.parts))))),
        )

    @property
    def regressor_name(self) -> str:
        """Its name without the spatial lags that it begins with."""
        return self._name_inside(self.term.form.matrices)

    @property
    def is_regressor(self) -> bool:
        """Whether it is neither the constant nor a function of an outcome."""
        return not (self.term.is_intercept or self.term.is_endogenous or self.term.is_dynamic or self.term.is_observed)

    @property
    def core(self) -> Regressor:
        """What pairs ``L(x)`` and ``W(L(x))`` with ``x``."""
        return self.regressor._replace(form=NormalForm((), self.term.form.core))

    @property
    def core_name(self) -> str:
        """Its name without the lags that it begins with, in space or in time."""
        lags = [lag.matrix or TIME_LAG for lag in self.term.form.lags]
        if lags and (len(self.term.factors) > 1 or called(self.term.factors[0].tree) not in ("I", *lags)):
            return self.term.form.core + "".join(filter(None, self.parts))
        return self._name_inside(lags)

    def _name_inside(self, lags: Sequence[str]) -> str:
        if not lags:
            return self.name
        node = self.term.factors[0].tree
        while isinstance(node, ast.Call) and called(node) in ("I", *lags):
            node = node.args[0]
        return spelled(node) + (self.parts[0] or "")


class Outcomes:
    """The outcomes of a model's formulas, against which every term is read."""

    def __init__(self, formulas: Sequence[Parsed], vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        outcomes = [formula.outcome for formula in formulas if formula.outcome is not None]
        self.forms = [vocabulary.form(Product((outcome,))) for outcome in outcomes]
        self.made_of = [_current(vocabulary.uses(outcome.tree)) for outcome in outcomes]
        self.carriers = self._carriers(formulas)

    def _carriers(self, formulas: Sequence[Parsed]) -> frozenset[str]:
        """The columns through which the errors enter the table.

        In ``log(va / emp) ~ log(k / emp)`` that is ``va`` alone: a column that is a regressor in its own row is taken
        as given. Without such a regressor, either column may carry the error.
        """
        given: set[str] = set()
        for formula in formulas:
            for factor in (factor for term in formula.terms for factor in term.factors):
                uses = self.vocabulary.uses(factor.tree)
                if not self._holds_an_outcome(uses):
                    given |= {use.column for use in uses if use == Use(use.column)}
        return frozenset(column for columns in self.made_of for column in (columns - given or columns))

    def _holds_an_outcome(self, uses: frozenset[Use]) -> bool:
        return any(columns and columns <= _current(uses) for columns in self.made_of)

    def is_endogenous(self, factor: Factor) -> bool:
        """Whether a factor holds all columns of a current outcome, or the neighbours' values of a carrier."""
        uses = self.vocabulary.uses(factor.tree)
        of_neighbours = _current(use for use in uses if use.is_spatial)
        return self._holds_an_outcome(uses) or not of_neighbours.isdisjoint(self.carriers)

    def is_dynamic(self, factor: Factor) -> bool:
        """Whether a factor holds an earlier value of a carrier."""
        return any(use.periods and use.column in self.carriers for use in self.vocabulary.uses(factor.tree))

    def term(self, written: Product) -> Term:
        """What a term means in this model."""
        endogenous = [factor for factor in written.factors if self.is_endogenous(factor)]
        dynamic = [factor for factor in written.factors if self.is_dynamic(factor)]
        observed = [factor for factor in written.factors if _is_observed(self.vocabulary.uses(factor.tree))]
        return Term(
            written=written,
            form=self.vocabulary.form(written),
            uses=frozenset(use for factor in written.factors for use in self.vocabulary.uses(factor.tree)),
            is_endogenous=bool(endogenous),
            is_dynamic=bool(dynamic),
            feedback=self._feedback(written, endogenous or list(dict.fromkeys(dynamic + observed))),
        )

    def _feedback(self, written: Product, involved: list[Factor]) -> Feedback | None:
        if len(involved) != 1:
            return None
        form = self.vocabulary.form(Product((involved[0],)))
        for source, outcome in enumerate(self.forms):
            for named in (None, OBSERVED, LATENT):
                lags = form.lags_of(outcome._replace(core=f"{named}({outcome.core})") if named else outcome)
                if lags is not None:
                    reads = named or (OBSERVED if any(lag.periods for lag in lags) else LATENT)
                    return Feedback(source, lags, involved[0], len(written.factors) > 1 or written.scale != 1, reads)
        return None


def _is_observed(uses: Iterable[Use]) -> bool:
    return any(use.is_observed and not use.periods for use in uses)


def _current(uses: Iterable[Use]) -> frozenset[str]:
    return frozenset(use.column for use in uses if not use.periods and not use.is_observed)
