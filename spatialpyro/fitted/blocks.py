"""The term behind each name that a table of coefficients or of effects can have."""

from __future__ import annotations

import re

from spatialpyro.formulas.specification import Specification
from spatialpyro.report.display import Block

_NEGATIVE = re.compile(r"\[(T\.)?-\d")


def term_blocks(specification: Specification) -> dict[str, Block]:
    """By the names of the coefficients, of the regressors in impacts, and of the levels in marginal effects."""
    blocks = {}
    # An event study: its author chose the base, or its levels count periods before something.
    of_interest = {
        column.term
        for column in specification.columns
        if "contr.treatment(" in column.term.name or any(_NEGATIVE.search(part or "") for part in column.parts)
    }
    for column in specification.columns:
        term = column.term
        is_dummy = bool(term.factors) and all(
            specification.is_categorical(factor) or specification.lags_categories(factor) for factor in term.factors
        )
        blocks[column.name] = Block(term.name, is_dummy and term not in of_interest, column.meaning, term.meaning)
        if is_dummy and len(term.factors) == 1 and len(term.data_columns) == 1:
            (name,) = term.data_columns
            blocks.setdefault(f"{name}{column.parts[0]}", Block(name, term not in of_interest))
    return blocks
