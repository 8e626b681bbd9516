"""How many factors a regression can have, and how many it gets."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from spatialpyro.errors import ConvergenceWarning, OptionError, some, warn
from spatialpyro.formulas.design.checks import require_repeated_units
from spatialpyro.inference.factors import MOST_FOUND
from spatialpyro.models.regression.factors.search import MOST_ROUNDS, FactorSearch, has_series
from spatialpyro.models.regression.problem import Options, Regression
from spatialpyro.options import check_choice, check_count

Factors = int | Literal["auto"]

_RIVAL_MOVE = 1.5  # in standard errors


def most_factors(regression: Regression) -> int:
    """How many factors the panel can carry."""
    design = regression.design
    return (min(design.units.count, design.periods) - 1) // 2


def check_factors(regression: Regression, count: Factors, whitens: bool) -> None:
    """Raise unless the regression can have so many."""
    if count != "auto":
        check_count("factors", count, least=0)
    check_choice("whiten_factors", whitens, (False, True))
    if whitens and (count == 0 or not has_series(regression.design)):
        raise OptionError("whiten_factors= goes with factors=, in a panel of four periods or more. Leave it out.")
    if count == 0:
        return
    design = regression.design
    require_repeated_units(design, "A common factor", "Leave out factors=.")
    if count != "auto" and count > most_factors(regression):
        raise OptionError(
            f"{design.units.count:,} units in {design.periods} periods can carry at most {most_factors(regression)} "
            "factors. Use fewer."
        )
    if regression.dummy_columns:
        names = some((design.equation.names[j] for j in regression.dummy_columns), 3)
        raise OptionError(
            f"Factors leave the coefficients of {names} undetermined. Leave those terms out, and use effects='twoway', "
            "trends=True or absorb=."
        )


class WithFactors(NamedTuple):
    """The ``regression`` that absorbs the factors, the ``search``, its ``notes``, and a ``rival``'s coefficients."""

    regression: Regression
    search: FactorSearch
    notes: list[str]
    rival: np.ndarray | None = None

    def rival_warning(self, estimates: np.ndarray, std_errors: np.ndarray) -> list[str]:
        """Warn if allowing for the errors' memory and variances in the components gives another answer."""
        if self.rival is None:
            return []
        count = len(self.rival)
        moves = np.abs(self.rival - estimates[:count]) / std_errors[:count]
        j = int(moves.argmax())
        if moves[j] < _RIVAL_MOVE:
            return []
        message = (
            "The factors partly fit errors that persist or differ in variance. With components that allow for those, "
            f"{self.regression.equation.names[j]} is {self.rival[j]:.3g}, not {estimates[j]:.3g}, a move of "
            f"{moves[j]:.1f} standard errors. Use whiten_factors=True."
        )
        return [warn(message)]


def with_factors(regression: Regression, count: Factors, whitens: bool, options: Options) -> WithFactors:
    """Search for so many factors. If it ``whitens``, their components allow for memory and unequal variances."""
    search = FactorSearch(regression, options)
    found = None
    notes = []
    if count == "auto":
        coefficients, components = search.estimator.first, None
        for known in range(min(MOST_FOUND, most_factors(regression))):
            is_wanted = search.shows_factor(coefficients, components)
            if not is_wanted and not known:  # the terms may be fitting it, so that it shows only in a fit that has it
                is_wanted = search.confirms(search.best(1, coefficients, search.has_series))
            if not is_wanted:
                break
            found = search.best(known + 1, coefficients, whitens)
            coefficients, components = found.coefficients, found.components
        number = 0 if components is None else components.factors.shape[1]
        notes.append(f"factors='auto' found {number}. The standard errors take that number as known.")
    else:
        found = search.best(count, search.estimator.first, whitens)

    if found is None:
        return WithFactors(regression, search, notes)
    if not found.is_settled:
        message = f"The search for the factors had not settled after {MOST_ROUNDS} rounds. Use fewer factors."
        notes.append(warn(message, ConvergenceWarning))
    rival = None if whitens else search.whitened_rival(found)
    return WithFactors(search.absorbing(found.components), search, notes, rival)
