"""The outcome's variance by blocks of terms (Baltagi, Egger and Kesina 2014, Tables 4 and 5)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, suggestion
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.syntax.parser import parse_term
from spatialpyro.options import as_list


def block_sums(
    specification: Specification,
    contributions: Mapping[int, np.ndarray],
    blocks: Mapping[str, Sequence[str]],
    rows: int,
) -> dict[str, np.ndarray]:
    """The sum of each block's ``contributions``, which are given by position; and that of the other terms."""
    vocabulary = specification.vocabulary
    written = {vocabulary.form(term) for term in specification.equations[0].parsed.terms}
    left = dict(contributions)
    sums = {}
    for block, terms in blocks.items():
        sums[block] = np.zeros(rows)
        for term in as_list(terms):
            named = specification.named(term)
            parsed = parse_term(term)
            is_in_formula = bool(named) or (parsed is not None and vocabulary.form(parsed) in written)
            if not is_in_formula or not left.keys() >= set(named):
                known = specification.equations[0].names
                raise OptionError(f"{term!r} is no term, or is in two blocks. {suggestion(term, known)}")
            sums[block] += sum(left.pop(j) for j in named)
    if rest := [values for j, values in left.items() if not specification.columns[j].term.is_intercept]:
        sums["other_terms"] = np.sum(rest, axis=0)
    return sums


def variance_shares(parts: Mapping[str, np.ndarray], y: np.ndarray) -> pd.DataFrame:
    """Each part's variance, with what their covariances add."""
    variances = pd.Series({name: float(np.var(part)) for name, part in parts.items()})
    variances["covariances"] = y.var() - variances.sum()
    variances["outcome"] = y.var()
    return pd.DataFrame({"variance": variances, "share": variances / y.var()})
