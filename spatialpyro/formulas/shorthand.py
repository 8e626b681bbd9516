"""``W(.)``, which lags all regressors."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Sequence
from dataclasses import replace

from spatialpyro.errors import FormulaError
from spatialpyro.formulas.syntax.normal_form import Vocabulary
from spatialpyro.formulas.syntax.parser import ALL_REGRESSORS, Factor, Parsed, Product, names_in
from spatialpyro.formulas.terms import Outcomes, Term


def with_all_lags(formulas: Sequence[Parsed], vocabulary: Vocabulary, time: str | None) -> list[Parsed]:
    """The formulas with each ``W(.)`` written out.

    It lags every term but the constant, functions of the period alone, lags of outcomes, and terms that have a spatial
    lag already.
    """
    reading = Outcomes(formulas, vocabulary)
    expanded = []
    for formula in formulas:
        written = [term for term in formula.terms if _shorthand(term, vocabulary) is None]
        if any(ALL_REGRESSORS in names_in(factor.tree) for term in written for factor in term.factors):
            raise FormulaError(
                f"In {formula.text!r}, a dot must stand alone in a term such as W(.), for weights that the model has."
            )
        regressors = [term for term in map(reading.term, written) if _is_lagged(term, time)]
        forms = {vocabulary.form(term) for term in written}
        terms = []
        for term in formula.terms:
            matrix = _shorthand(term, vocabulary)
            if matrix is None:
                terms.append(term)
                continue
            if not regressors:
                raise FormulaError(f"{matrix}(.) finds no regressor to lag in {formula.text!r}. Add one.")
            lags = [Product((Factor(f"{matrix}({in_code(regressor)})", is_name=False),)) for regressor in regressors]
            terms += [lag for lag in lags if vocabulary.form(lag) not in forms]
        expanded.append(replace(formula, terms=tuple(terms)))
    return expanded


def _shorthand(term: Product, vocabulary: Vocabulary) -> str | None:
    """The matrix, if the term is ``W(.)``."""
    texts = [factor.text for factor in term.factors]
    return next((name for name in vocabulary.matrices if texts == [f"{name}({ALL_REGRESSORS})"]), None)


def _is_lagged(term: Term, time: str | None) -> bool:
    has_lag = term.is_endogenous or term.is_dynamic or any(use.is_spatial for use in term.uses)
    return not has_lag and bool(term.data_columns - {time})


def in_code(term: Term) -> str:
    """The term as the argument of a call."""

    def quoted(factor: Factor) -> str:
        is_odd = factor.is_name and (not factor.text.isidentifier() or keyword.iskeyword(factor.text))
        is_compound = not isinstance(factor.tree, ast.Name | ast.Call)
        return f"`{factor.text}`" if is_odd else f"I({factor.text})" if is_compound else factor.text

    return ":".join(map(quoted, term.factors))
