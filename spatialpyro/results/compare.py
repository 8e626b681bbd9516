"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, UnavailableError, some, warn
from spatialpyro.report.labels import flat_names
from spatialpyro.report.summary import Summary, number
from spatialpyro.results.base import LikelihoodBasis, Results
from spatialpyro.results.loo import ranking
from spatialpyro.results.posterior.results import SystemResults

_LEVELS = (0.1, 0.05, 0.01)


@checked
def compare(fits: Mapping[str, Results], digits: int = 4, stars: bool = True, *, loo: bool | None = None) -> Summary:
    """A regression table with one column per fit: estimates over their standard errors, then statistics and tests.

    A Bayesian fit shows posterior means and sds, and a heterogeneous one its mean-group estimates. It warns if the
    fits' likelihoods are not comparable.

    Args:
        fits: The fits by name.
        digits: After the decimal point.
        stars: Mark small p-values.
        loo: Rank the Bayesian fits by leave-one-out, in a second table. By default that is done if there are several,
            with a warning in its place if they differ in their rows or outcomes. With True, that is an error.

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
    ranked, ranking_notes = _ranking(fits, loo)
    return Summary("Comparison of fits", titles, {"": pd.concat(parts).fillna(""), **ranked}, (*notes, *ranking_notes))


def _ranking(fits: Mapping[str, Results], loo: bool | None) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The table of leave-one-out, if there is one, and its notes."""
    bayesian = {name: fit for name, fit in fits.items() if isinstance(fit, SystemResults)}
    if loo and len(bayesian) < len(fits):
        raise OptionError("loo=True needs Bayesian fits only. Fit the others by SpatialSystem, or leave them out.")
    if not (loo or (loo is None and len(bayesian) > 1)):
        return {}, []
    try:
        _require_same_cells(bayesian)
        loos = {name: fit.loo() for name, fit in bayesian.items()}
    except (DataError, UnavailableError) as error:
        if loo:
            raise
        return {}, [warn(f"The Bayesian fits are not ranked. {error}")]
    notes = ["A higher elpd predicts better. A difference within two of its standard errors does not tell fits apart."]
    notes += [f"{name}: {note}" for name, found in loos.items() for note in found.notes]
    return {"Leave-one-out, the best first": ranking(loos)}, notes


def _require_same_cells(fits: Mapping[str, SystemResults]) -> None:
    (first, wanted), *others = ((name, fit._known_intervals) for name, fit in fits.items())
    for name, cells in others:
        has_same_labels = len(cells) == len(wanted) and cells.index.nlevels == wanted.index.nlevels
        if not has_same_labels or not np.allclose(cells.reindex(wanted.index), wanted, rtol=1e-9, atol=0):
            raise DataError(
                f"{first} and {name} differ in their rows, their outcomes or their limits, so their predictive "
                "densities are of different things. Fit the same outcomes on the same rows, with subset= if a lag "
                "costs some."
            )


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
