"""Finding the dummies of an event study among a fit's terms."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from spatialpyro.errors import OptionError, some, suggestion
from spatialpyro.formulas.specification import Specification
from spatialpyro.formulas.terms import Column


class Events(NamedTuple):
    """The ``periods`` by the name of their dummy, the ``bases`` that have none, and a ``name`` for their axis."""

    periods: Mapping[str, float]
    bases: list[float]
    name: str


def event_times(specification: Specification, term: str | Mapping[str, float]) -> Events:
    """From a term, from the column that holds its periods, or from a user's own list."""
    if isinstance(term, Mapping):
        return Events({name: float(period) for name, period in term.items()}, [], "Period")
    columns = _dummies(specification, term)
    factors = columns[0].term.factors
    varying = [j for j in range(len(factors)) if len({column.parts[j] for column in columns}) > 1]
    if len(varying) != 1:
        raise OptionError(f"{term!r} must have one dummy for each period. Pass a dict of each dummy's period.")
    (place,) = varying
    labels = [re.sub(r"^\[(T\.)?|\]$", "", column.parts[place] or "") for column in columns]
    levels = specification.coding.levels.get(factors[place].text, labels)
    try:
        periods = dict(zip((column.name for column in columns), map(float, labels), strict=True))
        bases = [float(level) for level in levels if float(level) not in periods.values()]
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"The levels of {term!r} are no numbers: {some(labels)}. Pass a dict of each dummy's period."
        ) from error
    named = [name for name in columns[0].term.data_columns if re.search(rf"\b{re.escape(name)}\b", factors[place].text)]
    return Events(periods, bases, named[0] if named else "Period")


def _dummies(specification: Specification, term: str) -> list[Column]:
    """The columns of the term, or of the one unlagged term with levels that is made from a column of the data."""
    columns = specification.columns
    if named := specification.named(term):
        return [columns[j] for j in named]
    candidates = [column for column in columns if any(column.parts) and not column.term.form.matrices]
    found = [column for column in candidates if term in column.term.data_columns]
    terms = list(dict.fromkeys(column.term.name for column in found))
    if len(terms) > 1:
        raise OptionError(f"{term!r} enters several terms: {some(terms)}. Name the event study's.")
    if not found:
        known = dict.fromkeys(column.term.name for column in candidates)
        raise OptionError(f"{term!r} is no term with a dummy for each period. {suggestion(term, known)}")
    return found
