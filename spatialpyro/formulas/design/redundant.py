"""Leaving out the levels of categorical terms that other levels, or the fixed effects, already span."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from spatialpyro.errors import some, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import Column, Term
from spatialpyro.linalg.rank import dependencies


def without_redundant_levels(design: Design, within: Callable[[Tensor], Tensor] | None = None) -> Design:
    """The design without them, and with a note that lists them. ``within`` removes the fixed effects.

    A term's earliest levels go first, and so become its reference. A plain term that is crossed with categories counts
    as one of their levels. Any other regressor is never left out, nor identified at a level's expense.
    """
    dropped = []
    for number in range(len(design.specification.equations)):
        equation = design.equations[number]
        order = _candidates(design.specification, equation.columns)
        if not any(_kind(design.specification, equation.columns[j].term) for j in order):
            continue
        x = equation.x[:, order]
        redundant = sorted(order[j] for j in dependencies(x if within is None else within(x), x.norm(dim=0)))
        if redundant:
            dropped += [equation.names[j] for j in redundant]
            design = design.select([j for j in range(len(equation.columns)) if j not in redundant], number)
    if not dropped:
        return design
    note = (
        "Left out as redundant, so that their coefficients are zero and the others are relative to them: "
        f"{some(dropped, 40)}."
    )
    return replace(design, notes=(*design.notes, warn(note)))


def _kind(specification: Specification, term: Term) -> str | None:
    """Whether all of the term's factors are categorical ("dummies"), some ("slopes"), or none."""
    are_coded = [specification.is_categorical(factor) for factor in term.factors]
    if term.is_endogenous:
        return None
    if any(are_coded):
        return "dummies" if all(are_coded) else "slopes"
    return "slopes" if any(map(specification.lags_categories, term.factors)) else None


def _candidates(specification: Specification, columns: Sequence[Column]) -> list[int]:
    """The positions of the constant and of the columns that may go, with those to be kept first."""
    kinds = {column.term: _kind(specification, column.term) for column in columns}
    crossed = [set(term.factors) for term, kind in kinds.items() if kind == "slopes"]
    margins = [
        term
        for term, kind in kinds.items()
        if kind is None and term.factors and any(set(term.factors) < factors for factors in crossed)
    ]
    dummies, slopes = (
        sorted((term for term in kinds if kinds[term] == kind), key=lambda term: len(term.factors))
        for kind in ("dummies", "slopes")
    )
    terms = [*(term for term in kinds if term.is_intercept), *dummies, *margins, *slopes]
    return [j for term in terms for j in reversed(range(len(columns))) if columns[j].term == term]
