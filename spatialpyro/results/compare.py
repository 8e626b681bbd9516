"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, some, warn
from spatialpyro.report.labels import flat_names
from spatialpyro.report.summary import Summary, number
from spatialpyro.results.base import LikelihoodBasis, Results

_LEVELS = (0.1, 0.05, 0.01)


@checked
def compare(fits: Mapping[str, Results], digits: int = 4, stars: bool = True) -> Summary:
    """A regression table with one column per fit: estimates over their standard errors, then statistics and tests.

    A Bayesian fit shows posterior means and sds, and a heterogeneous one its mean-group estimates. It warns if the
    fits' likelihoods are not comparable.

    Example:
        >>> data = spp.datasets.columbus()
        >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights)
        >>> list(spp.compare({"2SLS": model.fit(), "QML": model.fit("qml")}).tables[""].columns)
        ['2SLS', 'QML']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Results) for fit in fits.values()):
        raise OptionError("compare takes a dict of fits by name, such as {'OLS': first, 'Lag': second}.")
    terms: dict[str, dict[str, list[str]]] = {}
    errors: dict[str, dict[str, list[str]]] = {}
    footer: dict[str, dict[str, list[str]]] = {}
    for name, fit in fits.items():
        headline = fit._headline()
        for position, label in enumerate(flat_names(headline.index)):
            estimate, error, pvalue = headline.iloc[position]
            marks = "*" * sum(bool(stars and pvalue < level) for level in _LEVELS)
            block = errors if position in fit._error_positions() else terms
            block.setdefault(label, {})[name] = [number(estimate, digits) + marks, f"({number(error, digits)})"]
        for label, value in {"Observations": fit.nobs, **fit._statistics()}.items():
            footer.setdefault(label, {})[name] = [number(value, digits)]
        for label, test in fit._model_tests.iterrows():
            footer.setdefault(label, {})[name] = [number(test["statistic"], 2), f"[{test['pvalue']:.3f}]"]

    parts = []
    for label, cells in [*terms.items(), *errors.items(), *footer.items()]:
        lines = pd.DataFrame(cells, columns=list(fits))
        parts.append(lines.set_axis([label, ""][: len(lines)]))
    legend = "Standard errors are in parentheses, and the tests' p-values in brackets."
    if stars:
        legend += " One, two and three stars mark p < 0.1, 0.05 and 0.01."
    notes = (legend, *_likelihood_notes(fits), *(f"{name}: {note}" for name, fit in fits.items() for note in fit.notes))
    titles = {str(name): fit.title for name, fit in fits.items()}
    return Summary("Comparison of fits", titles, {"": pd.concat(parts).fillna("")}, notes)


def _likelihood_notes(fits: Mapping[str, Results]) -> list[str]:
    """Likelihoods are comparable if they are densities of the same data."""
    families: list[tuple[LikelihoodBasis, list[str]]] = []
    for name, fit in fits.items():
        basis = fit._likelihood_basis()
        if basis is None:
            continue
        for other, members in families:
            if other.dimensions == basis.dimensions and np.array_equal(other.y, basis.y):
                members.append(name)
                break
        else:
            families.append((basis, [name]))
    if len(families) < 2:
        return []
    apart = "; ".join(some(members, 12) for _, members in families)
    message = (
        f"Log-likelihoods, AIC and BIC are not comparable between these groups of fits: {apart}. They differ in the "
        "outcome, the rows, or the fixed effects that are taken out of the data, so their ranking changes with the "
        "units of the outcome. To choose between effects, use the tests in diagnostics()."
    )
    return [warn(message)]
