"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, UnavailableError, some, warn
from spatialpyro.impacts.impacts import AverageImpacts
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.grid import number
from spatialpyro.report.labels import as_tuples, flat_names
from spatialpyro.report.summary import Summary
from spatialpyro.results.base import LikelihoodBasis, Results
from spatialpyro.results.loo import ranking
from spatialpyro.results.posterior.results import SystemResults

_LEVELS = (0.1, 0.05, 0.01)
Lines = dict[str, dict[str, list[str]]]  # by a row's label and then by column: an entry, and what stands under it


@checked
def compare(
    fits: Mapping[str, Results | AverageImpacts],
    digits: int = 4,
    stars: bool = True,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Labels = None,
    loo: bool | None = None,
) -> Summary:
    """A regression table with one column per fit: estimates over their standard errors, then statistics and tests.

    A Bayesian fit shows posterior means and sds, and a heterogeneous one its mean-group estimates. It warns if the
    fits' likelihoods are not comparable.

    Args:
        fits: The fits by name; or their ``impacts()`` or ``marginal_effects()``, to set those side by side.
        digits: After the decimal point.
        stars: Mark small p-values. Effects have none.
        keep: As in a fit's ``summary``.
        drop: Likewise.
        labels: Likewise; they also rename the statistics and the tests.
        loo: Rank the Bayesian fits by leave-one-out, in a second table. By default that is done if there are several,
            with a warning in its place if they differ in their rows or outcomes. With True, that is an error.

    Example:
        >>> data = spp.datasets.columbus()
        >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights)
        >>> list(spp.compare({"2SLS": model.fit(), "QML": model.fit("qml")}).tables[""].columns)
        ['2SLS', 'QML']
    """
    given = fits if isinstance(fits, Mapping) else {}
    results = {name: fit for name, fit in given.items() if isinstance(fit, Results)}
    effects = {name: fit for name, fit in given.items() if isinstance(fit, AverageImpacts)}
    if not given or len(given) not in (len(results), len(effects)):
        raise OptionError(
            "compare takes a dict of fits by name, such as {'OLS': first, 'Lag': second}, or a dict of their impacts."
        )
    blocks = {name: block for fit in given.values() for name, block in fit._blocks.items()}
    display = Display(blocks, keep, drop, labels)
    if results:
        return _of_fits(results, display, digits, stars, loo)
    if loo:
        raise OptionError("loo=True ranks fits, and not their effects. Pass the fits.")
    return _of_effects(effects, display, digits)


def _of_fits(fits: Mapping[str, Results], display: Display, digits: int, stars: bool, loo: bool | None) -> Summary:
    headlines = {name: fit._headline().set_axis(["estimate", "se", "pvalue"], axis=1) for name, fit in fits.items()}
    display.require_matches(headline.index for headline in headlines.values())
    folds = _flat_folds(display, [headline.index for headline in headlines.values()])
    terms: Lines = {}
    errors: Lines = {}
    footer: Lines = {}
    for name, fit in fits.items():
        headline = headlines[name]
        shown = display.shown(headline.assign(is_error=np.isin(range(len(headline)), fit._error_positions())))
        for label, row in zip(_row_names(shown.index), shown.itertuples(), strict=True):
            marks = "*" * sum(bool(stars and row.pvalue < level) for level in _LEVELS)
            block = errors if row.is_error else terms
            block.setdefault(label, {})[name] = [number(row.estimate, digits) + marks, f"({number(row.se, digits)})"]
        for label, value in {"Observations": fit.nobs, **fit._statistics()}.items():
            footer.setdefault(str(display.label(label)), {})[name] = [number(value, digits)]
        for label, test in fit._model_tests.iterrows():
            lines = [number(test["statistic"], 2), f"[{test['pvalue']:.3f}]"]
            footer.setdefault(str(display.label(label)), {})[name] = lines

    coefficients = sorted([*terms.items(), *errors.items()], key=lambda row: row[0] in folds)
    table = _stacked([*coefficients, *footer.items()], list(fits))
    legend = "Standard errors are in parentheses, and the tests' p-values in brackets."
    if stars:
        legend += " One, two and three stars mark p < 0.1, 0.05 and 0.01."
    notes = (legend, *_likelihood_notes(fits), *(f"{name}: {note}" for name, fit in fits.items() for note in fit.notes))
    titles = {str(name): fit.title for name, fit in fits.items()}
    ranked, ranking_notes = _ranking(fits, loo)
    return Summary("Comparison of fits", titles, {"": table, **ranked}, (*notes, *ranking_notes), folds)


def _of_effects(effects: Mapping[str, AverageImpacts], display: Display, digits: int) -> Summary:
    indexes = [one.table.index for one in effects.values()]
    display.require_matches(indexes)
    folds = _flat_folds(display, indexes)
    by_kind: dict[str, Lines] = {}
    for name, one in effects.items():
        for kind, table in one._tables().items():
            shown = display.shown(table)
            for label, row in zip(_row_names(shown.index), shown.itertuples(), strict=True):
                lines = [number(row.estimate, digits), f"({number(row.se, digits)})"]
                by_kind.setdefault(kind, {}).setdefault(label, {})[name] = lines
    tables = {
        kind: _stacked(sorted(lines.items(), key=lambda row: row[0] in folds), list(effects))
        for kind, lines in by_kind.items()
    }
    headings = {str(name): one._heading() for name, one in effects.items()}
    facts = {name: f"{heading.title} {heading.facts['Effect']}" for name, heading in headings.items()}
    notes = [f"{name}: {note}" for name, heading in headings.items() for note in heading.notes]
    return Summary("Comparison of effects", facts, tables, ("Standard errors are in parentheses.", *notes), folds)


def _row_names(index: pd.Index) -> list[str]:
    names = flat_names(index)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError(f"labels= gives several rows of one fit the name {some(repeated)}. Make the names differ.")
    return names


def _flat_folds(display: Display, indexes: list[pd.Index]) -> dict[object, object]:
    """The folds, for rows whose levels are joined into one name."""
    flat: dict[object, object] = {}
    for index in indexes:
        folds = display.folds(index)
        rows = display.shown(pd.DataFrame(index=index)).index
        for row, name in zip(as_tuples(rows), flat_names(rows), strict=True):
            if any(part in folds for part in row):
                flat[name] = ": ".join(str(folds.get(part, part)) for part in row)
    return flat


def _stacked(rows: list[tuple[str, dict[str, list[str]]]], columns: list[str]) -> pd.DataFrame:
    parts = []
    for label, cells in rows:
        lines = pd.DataFrame(cells, columns=columns)
        parts.append(lines.set_axis([label, ""][: len(lines)]))
    return pd.concat(parts).fillna("")


def _ranking(fits: Mapping[str, Results], loo: bool | None) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The table of leave-one-out, if there is one, and its notes."""
    bayesian = {name: fit for name, fit in fits.items() if isinstance(fit, SystemResults)}
    if loo and len(bayesian) < len(fits):
        raise OptionError("loo=True needs Bayesian fits only. Fit the others by SpatialSystem, or leave them out.")
    if not (loo or (loo is None and len(bayesian) > 1)):
        return {}, []
    try:
        _require_same_outcomes(bayesian)
        loos = {name: fit.loo() for name, fit in bayesian.items()}
    except (DataError, UnavailableError) as error:
        if loo:
            raise
        return {}, [warn(f"The Bayesian fits are not ranked. {error}")]
    notes = ["A higher elpd predicts better. A difference within two of its standard errors does not tell fits apart."]
    notes += [f"{name}: {note}" for name, found in loos.items() for note in found.notes]
    return {"Leave-one-out, the best first": ranking(loos)}, notes


def _require_same_outcomes(fits: Mapping[str, SystemResults]) -> None:
    (first, wanted), *others = ((name, fit._known_intervals) for name, fit in fits.items())
    for name, known in others:
        has_same_labels = len(known) == len(wanted) and known.index.nlevels == wanted.index.nlevels
        if not has_same_labels or not np.allclose(known.reindex(wanted.index), wanted, rtol=1e-9, atol=0):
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
