"""The equation of a unit's first row, where an outcome's earlier y* is not in the data (Heckman 1981).

It is written as deviations from the later rows' equation: in each slope, in the spatial lags, and in the variance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spatialpyro.formulas.design.design import Design, Equation
from spatialpyro.formulas.sample.extended import ExtendedSample
from spatialpyro.formulas.specification import FIRST_PERIOD, FIRST_ROW
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import Factor, Parsed, Product
from spatialpyro.formulas.terms import Outcomes, Term
from spatialpyro.linalg.rank import dependencies
from spatialpyro.linalg.tensors import tensor

_REDUNDANT = 1e-5
_OF_ROW = Factor(FIRST_ROW, is_name=True)
_OF_PERIOD = Factor(FIRST_PERIOD, is_name=True)


def _is_latent_lag(term: Term) -> bool:
    return term.feedback is not None and term.feedback.is_latent_lag


def with_first_row_terms(
    formulas: Sequence[Parsed], vocabulary: Vocabulary, time: str | None
) -> tuple[list[Parsed], tuple[str, ...]]:
    """The formulas with those terms, and the outcomes that have got them.

    A unit that enters later has neighbours that are under way, so only the first period has spatial lags of its own.
    """
    reading = Outcomes(formulas, vocabulary)
    extended = []
    outcomes = []
    for formula in formulas:
        terms = [reading.term(written) for written in formula.terms if _OF_ROW not in written.factors]
        added = []
        if formula.outcome is not None and any(map(_is_latent_lag, terms)):
            outcomes.append(formula.outcome.text)
            added.append(Product((_OF_ROW,)))
            for term in terms:
                if term.link is not None and term.link.lags and not term.link.is_interacted:
                    added.append(Product((_OF_PERIOD, *term.factors)))
                elif term.data_columns - {time} and not (term.is_endogenous or term.is_dynamic):
                    added.append(Product((_OF_ROW, *term.factors)))
        of_first_rows = [written for written in formula.terms if _OF_ROW in written.factors]
        extended.append(replace(formula, terms=(*(term.written for term in terms), *added, *of_first_rows)))
    return extended, tuple(outcomes)


def with_first_row_variances(
    variances: Mapping[str, Parsed], outcomes: Sequence[str], first_rows: Sequence[str]
) -> dict[str, Parsed]:
    """The variance models, in the order of the outcomes."""
    found = dict(variances)
    for name in first_rows:
        own = found.get(name, Parsed("", None, (Product(()),)))
        found[name] = replace(own, terms=(*own.terms, Product((_OF_ROW,))))
    return {name: found[name] for name in outcomes if name in found}


def with_stand_in_lags(equation: Equation, extended: ExtendedSample, outcomes: np.ndarray) -> Equation:
    """With lags of the sample's (n, G) recorded ``outcomes`` in the place of the latent ones, for checks and priors."""
    x = equation.x.clone()
    for j, column in enumerate(equation.columns):
        if (feedback := column.term.feedback) is not None and feedback.is_latent_lag:
            own = outcomes[:, feedback.source]
            lag = extended.latent_lag(feedback, equation.multipliers.get(column))
            x[:, j] = tensor(lag.apply_host(np.where(np.isnan(own), np.nanmean(own), own)))
    return replace(equation, x=x)


def without_redundant_deviations(design: Design) -> Design:
    """Without those that the other terms span, as period dummies span the first rows' intercept."""
    specification = design.specification
    for number in map(specification.outcomes.index, specification.first_rows):
        equation = design.equations[number]
        added = equation.formula.where(lambda term: FIRST_ROW in term.data_columns)
        order = [j for j in range(len(equation.columns)) if j not in added] + added
        redundant = {order[j] for j in dependencies(equation.x[:, order], tolerance=_REDUNDANT)}.intersection(added)
        design = design.select([j for j in range(len(order)) if j not in redundant], number)
    return design
