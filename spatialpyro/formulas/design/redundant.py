"""Leaving out the levels of categorical terms that other levels, or the fixed effects, already span."""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace

from formulaic.transforms.contrasts import SASContrasts, TreatmentContrasts
from torch import Tensor

from spatialpyro.errors import some, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.parser import Factor, called
from spatialpyro.formulas.terms import Column, Term
from spatialpyro.linalg.rank import dependencies


def without_redundant_levels(design: Design, within: Callable[[Tensor], Tensor] | None = None) -> Design:
    """The design without them, and with a note that lists them. ``within`` removes the fixed effects.

    A term's chosen base goes first, or else its earliest level, and so becomes its reference. A plain term that is
    crossed with categories counts as one of their levels. Any other regressor is never left out, nor identified at a
    level's expense.
    """
    dropped = []
    for number in range(len(design.specification.equations)):
        equation = design.equations[number]
        order = _candidates(design, equation.columns)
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


def _candidates(design: Design, columns: Sequence[Column]) -> list[int]:
    """The positions of the constant and of the columns that may go, with those to be kept first."""
    specification = design.specification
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
    bases = {factor: _chosen_base(design, factor) for term in terms for factor in term.factors}

    def is_base(j: int) -> bool:
        pairs = zip(columns[j].term.factors, columns[j].parts, strict=True)
        return any(part is not None and part == bases.get(factor) for factor, part in pairs)

    latest_first = sorted(range(len(columns)), key=lambda j: (is_base(j), -j))
    return [j for term in terms for j in latest_first if columns[j].term == term]


def _chosen_base(design: Design, factor: Factor) -> str | None:
    """The part of the level that ``C(g, contr.treatment(level))`` names, where the coding gives it a dummy."""
    specification = design.specification
    call = factor.tree
    if not isinstance(call, ast.Call) or called(call) != "C":
        return None
    given = [*call.args[1:2], *(option.value for option in call.keywords if option.arg == "contrasts")]
    if not given:
        return None
    contrasts = Evaluator(specification, design.extended.neighbours).values(given[0], design.rows)
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, TreatmentContrasts):
        return None
    levels = specification.coding.levels[factor.text]
    default = levels[-1] if isinstance(contrasts, SASContrasts) else levels[0]
    return f"[{next((level for level in levels if level == contrasts.base), default)}]"
