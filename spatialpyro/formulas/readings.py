"""What a formula may do with ``observed(y)`` and ``latent(y)``."""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse import csgraph

from spatialpyro.errors import FormulaError, some
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import LATENT, OBSERVED, Parsed, called, key
from spatialpyro.formulas.terms import Outcomes, Term


def _calls(term: Term, vocabulary: Vocabulary) -> list[ast.Call]:
    nodes = (node for factor in term.factors for node in ast.walk(factor.tree))
    return [node for node in nodes if isinstance(node, ast.Call) and vocabulary.reading(node)]


def reads_latent(formulas: Sequence[Parsed], matrices: Collection[str]) -> bool:
    """Whether any term calls ``latent``, which a matrix of that name would hide."""
    nodes = (node for formula in formulas for factor in formula.factors for node in ast.walk(factor.tree))
    return LATENT not in matrices and any(called(node) == LATENT for node in nodes)


def check_readings(formulas: Sequence[Parsed], vocabulary: Vocabulary, is_system: bool) -> None:
    """Raise unless each names an outcome of a system, and the system then has one solution; and for a lead of one."""
    reading = Outcomes(formulas, vocabulary)
    outcomes = [formula.outcome for formula in formulas if formula.outcome is not None]
    numbers = {vocabulary.spelling(outcome.tree): g for g, outcome in enumerate(outcomes)}
    arrows = np.zeros((len(formulas), len(formulas)))
    of_records = []
    for g, formula in enumerate(formulas):
        for term in map(reading.term, formula.terms):
            if any(use.periods < 0 and use.column in reading.carriers for use in term.uses):
                raise FormulaError(
                    f"The term {term.name} is a lead of an outcome, and so holds later errors and this row's own. Take "
                    "leads of regressors only."
                )
            if term.link is not None:
                arrows[g, term.link.source] = 1
            for call in _calls(term, vocabulary):
                if not is_system:
                    raise FormulaError(f"{key(call)} is for the outcomes of a SpatialSystem. Here, write the column.")
                source = numbers.get(vocabulary.spelling(call.args[0])) if len(call.args) == 1 else None
                if source is None or call.keywords:
                    raise FormulaError(
                        f"{key(call)} takes one outcome as it stands on the left: {some(numbers)}. Put any lag or "
                        "function outside it."
                    )
                _check_use(term, str(vocabulary.reading(call)))
                if vocabulary.reading(call) == OBSERVED and term.is_observed:
                    arrows[g, source] = 1
                    of_records.append((term, g, source))
    _, cycles = csgraph.connected_components(arrows, connection="strong")
    for term, g, source in of_records:
        if cycles[g] == cycles[source]:
            name = outcomes[source].text
            raise FormulaError(
                f"The system is not recursive: {term.name} enters the equation of {outcomes[g].text}, and so helps to "
                f"decide {name} itself. The same errors could then give no outcome, or several, and there is no "
                f"likelihood. Use the latent {name}, last period's L({name}), or break the cycle."
            )


def _check_use(term: Term, reads: str) -> None:
    feedback = term.feedback
    if reads == LATENT and (feedback is None or feedback.periods > 1):
        raise FormulaError(
            f"The term {term.name} is not supported. A latent outcome enters linearly, and from at most one period "
            "before, as in L(latent(y)) and W(L(latent(y)))."
        )
    if reads == OBSERVED and term.is_observed and (term.is_endogenous or term.is_dynamic):
        raise FormulaError(
            f"The term {term.name} multiplies a recorded outcome by another outcome, which is not supported. Interact "
            "it with regressors only."
        )
