"""From the values of a specification's factors to its equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import DataError, some
from spatialpyro.formulas.coding import as_outcome, encode
from spatialpyro.formulas.design.design import Equation
from spatialpyro.formulas.specification import Formula, Specification
from spatialpyro.formulas.syntax.parser import Factor
from spatialpyro.formulas.terms import Column, Outcomes, Term
from spatialpyro.linalg.tensors import tensor


class Encoder:
    """Reads the formulas' terms once, and encodes any values of their factors.

    A fitted specification has only its equations encoded, since instruments serve the fit alone. The variance
    models come last.
    """

    def __init__(self, specification: Specification) -> None:
        self._is_control = specification.is_control
        self.is_fitted = specification.coding.is_fitted
        self.reading = Outcomes([formula.parsed for formula in specification.formulas], specification.vocabulary)
        leading = specification.equations if self.is_fitted else specification.formulas
        self.formulas = (*leading, *specification.variances.values())
        self.first_variance = len(leading)
        self.terms = [[self.reading.term(written) for written in formula.parsed.terms] for formula in self.formulas]
        self.factors = list(dict.fromkeys(factor for formula in self.formulas for factor in formula.parsed.factors))
        self.feedbacks = [term.feedback for terms in self.terms for term in terms if term.feedback is not None]

    def equations(self, values: Mapping[Factor, Any], index: pd.Index) -> tuple[Equation, ...]:
        """A factor without a value counts as one, so that its term holds what it is multiplied by."""
        pairs = zip(self.formulas, self.terms, strict=True)
        return tuple(self._equation(formula, terms, values, index) for formula, terms in pairs)

    def _equation(self, formula: Formula, terms: list[Term], given: Mapping[Factor, Any], index: pd.Index) -> Equation:
        parsed = formula.parsed
        ones = pd.Series(np.ones(len(index)))
        values = {factor: given.get(factor, ones) for factor in parsed.factors}
        encoded = encode(parsed.terms, values, len(index))
        columns = [Column(terms[number], parts) for number, parts in encoded.origins]

        multipliers = {}
        interacted = [term.feedback for term in terms if term.feedback is not None and term.feedback.is_interacted]
        for factor in dict.fromkeys(feedback.factor for feedback in interacted):
            without = encode(parsed.terms, values | {factor: ones}, len(index)) if factor in given else encoded
            for j, column in enumerate(columns):
                if column.term.feedback in interacted and column.term.feedback.factor == factor:
                    multipliers[column] = without.values[:, j].copy()

        y = np.zeros(0)
        if parsed.outcome is not None and parsed.outcome in given:
            y = as_outcome(values[parsed.outcome], formula.outcome)
            _require_finite(y, formula.outcome, index)
        for column, numbers in zip(columns, encoded.values.T, strict=True):
            _require_finite(numbers, column.name, index)
        equation = Equation(Formula(parsed, tuple(columns)), tensor(y), tensor(encoded.values), multipliers)
        if not self.is_fitted:
            return equation
        kept = _fitted_positions(equation, formula)
        others = sorted(set(range(len(columns))) - set(kept))
        redundant = [j for j in others if not columns[j].term.is_intercept and not self._is_control(columns[j])]
        return replace(equation.select(kept), left_out=equation.select(redundant) if redundant else None)


def _fitted_positions(equation: Equation, fitted: Formula) -> list[int]:
    """Those of the columns that have coefficients, in their order."""
    places = {(column.term.written, column.parts): j for j, column in enumerate(equation.columns)}
    absent = [column.name for column in fitted.columns if (column.term.written, column.parts) not in places]
    if absent:
        raise DataError(
            f"This table does not give the fit's terms {some(absent)}. Give its columns the sample's types."
        )
    return [places[column.term.written, column.parts] for column in fitted.columns]


def _require_finite(values: np.ndarray, name: str, index: pd.Index) -> None:
    if not np.isfinite(values).all():
        raise DataError(
            f"{name} is not finite for {some(index[~np.isfinite(values)])}, although what it is made of is. "
            "Change the term, or leave those rows out."
        )
