"""The derivatives of a translog function from its terms alone, where the formula cannot be differentiated."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from spatialpyro.errors import OptionError, some, suggestion, warn
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.normal_form import Use
from spatialpyro.formulas.syntax.parser import Factor


def is_variable(specification: Specification, name: str) -> bool:
    """Whether the formula can be differentiated in an input: not if it is a level, a product or a lag, or was
    refused."""
    columns = [specification.columns[j] for j in specification.named(name)]
    is_plain = all(
        column.parts == ("",) and not any(use.periods or use.is_spatial for use in column.term.uses)
        for column in columns
    )
    return is_plain and specification.refusal is None


def translog_slopes(specification: Specification, name: str, means: Mapping[int, float]) -> np.ndarray:
    """The derivative of each column in one input, at the exogenous columns' ``means``, which are given by position."""
    columns = specification.columns
    named = specification.named(name)
    if len(named) != 1 or named[0] not in means:
        raise OptionError(f"{name!r} is no term of the model. {suggestion(name, [columns[j].name for j in means])}")
    (own,) = named
    slopes = np.zeros(len(columns))
    slopes[own] = 1.0
    slopes[specification.named(f"I({name} ** 2)")] = 2 * means[own]

    def pieces(j: int) -> set[tuple[Factor, str | None]]:
        return set(zip(columns[j].term.factors, columns[j].parts, strict=True))

    for product, partner in itertools.product(means, means):
        if pieces(partner) and pieces(own) < pieces(product) == pieces(own) | pieces(partner) != pieces(partner):
            slopes[product] = means[partner]
    made_of = columns[own].term.data_columns
    skipped = [
        column.name
        for column, slope in zip(columns, slopes, strict=True)
        if not slope and any(Use(name) in column.term.uses for name in made_of)
    ]
    if skipped:
        warn(f"{some(skipped)} are no translog terms of {name}, and are held fixed.")
    return slopes
