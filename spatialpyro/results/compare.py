"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, UnavailableError, some, warn
from spatialpyro.formulas.sample.evaluate import STRANDED
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.impacts.impacts import AverageImpacts
from spatialpyro.options import check_count
from spatialpyro.report.description import Description, description_rows
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.grid import MOST_DIGITS, number
from spatialpyro.report.labels import as_tuples, flat_names
from spatialpyro.report.summary import Layout, Summary
from spatialpyro.results.base import LikelihoodBasis, Results
from spatialpyro.results.description import diagnostic_in_words
from spatialpyro.results.loo import ranking
from spatialpyro.results.sampled.base import BayesianResults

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
    tests: bool | str | Sequence[str] = True,
) -> Summary:
    """A regression table with one column per fit: estimates over their standard errors, what each model is, its
    statistics and its tests.

    A Bayesian fit shows posterior means and sds, and a heterogeneous one its mean-group estimates. It warns if the
    fits' likelihoods are not comparable.

    Args:
        fits: The fits by name; or their ``impacts()`` or ``marginal_effects()``, to set those side by side.
        stars: Mark p-values below 0.1, 0.05 and 0.01; for effects, intervals of those levels that exclude zero.
        drop: Leave out these coefficients or terms; or rows at the foot, such as ``"AIC"`` or ``"moran_z"``.
        labels: New names for coefficients, terms, outcomes, columns of the data, matrices, and the rows at the foot.
        loo: Rank the Bayesian fits by leave-one-out, in a second table. By default that is done if there are several,
            with a warning in its place if they differ in their rows or outcomes. With True, that is an error.
        tests: Show all tests, none, or those with these names in ``diagnostics()``. A star stands for any text.

    Example:
        >>> data = spp.datasets.columbus()
        >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights)
        >>> list(spp.compare({"2SLS": model.fit(), "QML": model.fit("qml")}).tables[""].columns)
        ['2SLS', 'QML']
    """
    check_count("digits", digits, least=0, most=MOST_DIGITS)
    given = fits if isinstance(fits, Mapping) else {}
    results = {name: fit for name, fit in given.items() if isinstance(fit, Results)}
    effects = {name: fit for name, fit in given.items() if isinstance(fit, AverageImpacts)}
    if not given or len(given) not in (len(results), len(effects)):
        raise OptionError(
            "compare takes a dict of fits by name, such as {'OLS': first, 'Lag': second}, or a dict of their impacts."
        )
    blocks = {name: block for fit in given.values() for name, block in fit._blocks.items()}
    display = Display(blocks, keep, drop, labels, joins=True)
    if results:
        return _of_fits(results, _Style(display, digits, stars), loo, tests)
    if loo:
        raise OptionError("loo=True ranks fits, and not their effects. Pass the fits.")
    return _of_effects(effects, _Style(display, digits, stars))


class _Style(NamedTuple):
    display: Display
    digits: int
    stars: bool

    def entry(self, estimate: float, se: float, star_count: int) -> list[str]:
        if np.isnan(estimate):
            return ["n/a", ""]
        return [number(estimate, self.digits) + "*" * (star_count * self.stars), f"({number(se, self.digits)})"]

    def foot(self, rows: Iterable[_FootRow]) -> Lines:
        """Those that are not dropped, under their labels."""
        shown = (row for row in rows if not self.display.drops(row.names))
        return {str(self.display.first_label(row.names)): row.cells for row in shown}


class _FootRow(NamedTuple):
    """A row below the coefficients, with the ``names`` that it answers to. The first is printed."""

    names: tuple[str, ...]
    cells: dict[str, list[str]]


def _model_rows(descriptions: Mapping[str, Description], display: Display) -> list[_FootRow]:
    rows = description_rows(descriptions, display.label)
    return [_FootRow((row,), {name: [cell] for name, cell in cells.items()}) for row, cells in rows.items()]


def _statistic_rows(fits: Mapping[str, Results], digits: int) -> list[_FootRow]:
    lines: Lines = {}
    for name, fit in fits.items():
        for label, value in {"Observations": fit.nobs, **fit._statistics()}.items():
            lines.setdefault(label, {})[name] = [number(value, digits)]
    return [_FootRow((label,), cells) for label, cells in lines.items()]


def _test_rows(fits: Mapping[str, Results], tests: bool | str | Sequence[str]) -> list[_FootRow]:
    lines: Lines = {}
    for name, fit in fits.items() if tests else ():
        for code, test in fit._model_tests.iterrows():
            lines.setdefault(str(code), {})[name] = [number(test["statistic"], 2), f"[{test['pvalue']:.3f}]"]
    rows = [_FootRow((diagnostic_in_words(code), code, code.partition("[")[0]), cells) for code, cells in lines.items()]
    if isinstance(tests, bool):
        return rows
    wanted = Display({}, None, tests, None)
    wanted.require_matches([], [name for row in rows for name in row.names])
    return [row for row in rows if wanted.drops(row.names)]


def _of_fits(
    fits: Mapping[str, Results], style: _Style, loo: bool | None, tests: bool | str | Sequence[str]
) -> Summary:
    display = style.display
    headlines = {name: fit._headline().set_axis(["estimate", "se", "pvalue"], axis=1) for name, fit in fits.items()}
    test_rows = _test_rows(fits, tests)
    foot = _model_rows({name: fit._description for name, fit in fits.items()}, display)
    foot += _statistic_rows(fits, style.digits) + test_rows
    indexes = [headline.index for headline in headlines.values()]
    display.require_matches(indexes, [name for row in foot for name in row.names])
    folds = _flat_folds(display, indexes)
    terms: Lines = {}
    errors: Lines = {}
    equations: dict[str, tuple[object, ...]] = {}  # by row; empty outside a system
    for name, fit in fits.items():
        headline = headlines[name]
        shown = display.shown(headline.assign(is_error=np.isin(range(len(headline)), fit._error_positions())))
        for label, row in zip(_row_names(shown.index), shown.itertuples(), strict=True):
            entry = style.entry(row.estimate, row.se, sum(row.pvalue < level for level in _LEVELS))
            (errors if row.is_error else terms).setdefault(label, {})[name] = entry
            equations[label] = row.Index[:-1] if isinstance(row.Index, tuple) else ()

    intercept = str(display.label(INTERCEPT))
    if intercept in list(terms)[1:]:  # the mean of fixed effects, which follows each fit's own terms
        terms[intercept] = terms.pop(intercept)
    order = list(dict.fromkeys(equations.values()))
    rows = [*terms.items(), *errors.items()]
    coefficients = sorted(rows, key=lambda row: (row[0] in folds, order.index(equations[row[0]])))
    footer = style.foot(foot)
    table = _stacked([*coefficients, *footer.items()], list(fits))
    legend = "Standard errors are in parentheses" + ", and the tests' p-values in brackets" * bool(
        style.foot(test_rows)
    )
    legend += "." + " One, two and three stars mark p < 0.1, 0.05 and 0.01." * style.stars
    notes = (legend, *_likelihood_notes(fits), *_joined_notes({name: fit.notes for name, fit in fits.items()}))
    titles = {str(name): fit.title for name, fit in fits.items()}
    ranked, ranking_notes = _ranking(fits, loo)
    return Summary(
        "Comparison of fits",
        titles,
        {"": table, **ranked},
        (*notes, *ranking_notes),
        folds,
        style.digits,
        layout=Layout(is_comparison=True, foot=next(iter(footer), None)),
    )


def _of_effects(effects: Mapping[str, AverageImpacts], style: _Style) -> Summary:
    display = style.display
    descriptions = {name: one._description for name, one in effects.items() if one._description is not None}
    foot = _model_rows(descriptions, display)
    indexes = [one.table.index for one in effects.values()]
    display.require_matches(indexes, [name for row in foot for name in row.names])
    folds = _flat_folds(display, indexes)
    by_kind: dict[str, Lines] = {}
    for name, one in effects.items():
        intervals = [one._table_at(1 - level) for level in _LEVELS]
        for kind, table in one._tables().items():
            sides = [(own[f"{kind.lower()}_lower"] > 0) | (own[f"{kind.lower()}_upper"] < 0) for own in intervals]
            shown = display.shown(table.assign(stars=np.sum(sides, axis=0)))
            for label, row in zip(_row_names(shown.index), shown.itertuples(), strict=True):
                by_kind.setdefault(kind, {}).setdefault(label, {})[name] = style.entry(row.estimate, row.se, row.stars)
    tables = {
        kind: _stacked(sorted(lines.items(), key=lambda row: row[0] in folds), list(effects))
        for kind, lines in by_kind.items()
    }
    if footer := style.foot(foot):
        tables["Models"] = _stacked(list(footer.items()), list(effects))
    headings = {str(name): one._heading() for name, one in effects.items()}
    facts = {name: f"{heading.title} {heading.facts['Effect']}" for name, heading in headings.items()}
    legend = "Standard errors are in parentheses."
    legend += " One, two and three stars mark 90%, 95% and 99% intervals that exclude zero." * style.stars
    notes = _joined_notes({name: (f"{facts[name]}.", *heading.notes) for name, heading in headings.items()})
    layout = Layout(is_comparison=True, foot=None)
    return Summary("Comparison of effects", facts, tables, (legend, *notes), folds, style.digits, layout=layout)


def _joined_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, after the names of the columns that have it, unless all of several do."""
    owners: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            owners.setdefault(note, []).append(str(name))
    return [note if len(names) == len(notes) > 1 else f"{', '.join(names)}: {note}" for note, names in owners.items()]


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
    bayesian = {name: fit for name, fit in fits.items() if isinstance(fit, BayesianResults)}
    if loo and len(bayesian) < len(fits):
        raise OptionError("loo=True needs Bayesian fits only. Fit the others by sample(), or leave them out.")
    if not (loo or (loo is None and len(bayesian) > 1)):
        return {}, []
    try:
        shared = _shared_values(bayesian)
        loos = {name: fit.loo() for name, fit in bayesian.items()}
    except (DataError, UnavailableError) as error:
        if loo:
            raise
        return {}, [warn(f"The Bayesian fits are not ranked. {error}")]
    notes = ["A higher elpd predicts better. A difference within two of its standard errors does not tell fits apart."]
    notes += [f"{name}: {note}" for name, found in loos.items() for note in found.notes]
    if any(len(fit._known_intervals) > len(shared) for fit in bayesian.values()):
        loos = {name: found._among(shared) for name, found in loos.items()}
        notes.append(
            f"The weights leave different rows without a known neighbour, so the scores are of the {len(shared):,} "
            "values that all fits have. p_loo is of each whole fit."
        )
    return {"Leave-one-out, the best first": ranking(loos)}, notes


def _shared_values(fits: Mapping[str, BayesianResults]) -> pd.Index:
    """The labels of the values that all fits have. Only rows that its weights stranded may be missing from one."""
    known = {name: fit._known_intervals for name, fit in fits.items()}
    shared = next(iter(known.values())).index
    for name, other in permutations(fits, 2):
        own = known[name]
        is_shared = own.index.isin(known[other].index) if own.index.nlevels == known[other].index.nlevels else None
        stranded = sum(count for cause, count in fits[other].dropped.items() if cause.startswith(STRANDED))
        if (
            is_shared is None
            or own.index[~is_shared].droplevel(0).nunique() > stranded
            or not np.allclose(known[other].reindex(own.index[is_shared]), own[is_shared], rtol=1e-9, atol=0)
        ):
            raise DataError(
                f"{name} and {other} differ in their rows, their outcomes or their limits, so their predictive "
                "densities are of different things. Fit the same outcomes on the same rows, with subset= if a lag "
                "costs some."
            )
        shared = shared[shared.isin(own.index)]
    return shared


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
