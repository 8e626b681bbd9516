"""Figures of estimates and effects, as points with intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, suggestion
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.impacts.impacts import AverageImpacts
from spatialpyro.options import as_list
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.figures import canvas, intervals, legend, text
from spatialpyro.report.labels import flat_names
from spatialpyro.results.base import Results
from spatialpyro.results.heterogeneous import HeterogeneousResults

KINDS = ("direct", "indirect", "total")


def of_kind(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The ``estimate``, ``lower`` and ``upper`` of one kind of effect."""
    return table[[kind, f"{kind}_lower", f"{kind}_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)


def effect_words(effects: AverageImpacts, display: Display) -> str:
    """Such as "Effect on log(sales)"."""
    outcomes = [] if effects._description is None else effects._description.cells["Outcome"]
    is_elasticity = "lasticit" in effects._heading().title
    words = "Elasticity" if is_elasticity else "Effect"
    return f"{words} {'of' if is_elasticity else 'on'} {display.label(outcomes[0])}" if len(outcomes) == 1 else words


@checked
def coefficients(
    fit: Results | Mapping[str, Results],
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    sort: bool = False,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Labels = None,
    ax: Any = None,
) -> Any:
    """Estimates with their intervals. A unit whose ψ lies on its bound has no valid ones, and is a hollow point.

    Args:
        fit: One fit, or several by name. Among several, a heterogeneous fit shows its mean group, unless all are such.
        terms: The terms to show; by default all but the intercept.
        sort: Order the rows by the first fit's estimates.

    Example:
        >>> fit = spp.SpatialRegression("CRIME ~ INC + HOVAL", spp.datasets.columbus().panel).fit()
        >>> len(spp.plots.coefficients(fit).axes)
        1
    """
    fits = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    if not fits:
        raise OptionError("coefficients takes a fit, or a dict of fits by name.")
    is_by_unit = all(isinstance(one, HeterogeneousResults) for one in fits.values())
    tables = {name: _estimates(one, level, is_by_unit) for name, one in fits.items()}
    wanted = _named_coefficients(as_list(terms), list(fits.values()))
    blocks = {name: block for one in fits.values() for name, block in one._blocks.items()}
    display = Display(blocks, "*" if wanted and keep is None else keep, drop, labels, joins=True)
    is_single = len(wanted) == 1 and all(table.index.nlevels > 1 for table in tables.values())

    for name, table in tables.items():
        names = table.index.get_level_values(-1)
        is_shown = names.isin(wanted) if wanted else (names != INTERCEPT) | (len(names) == 1) | (keep is not None)
        tables[name] = table[is_shown]
    display.require_matches(table.index for table in tables.values())
    series, remarks = zip(*map(display.unfolded, tables.values()), strict=True)
    series = tuple(one.set_axis(flat_names(one.index.droplevel(-1) if is_single else one.index)) for one in series)
    rows = pd.Index(list(dict.fromkeys(label for one in series for label in one.index)))
    if rows.empty or not all(one.index.is_unique for one in series):
        raise OptionError("keep= and drop= leave no row to draw, or labels= gives two rows one name.")
    if sort:
        rows = series[0]["estimate"].reindex(rows).sort_values(ascending=False).index

    result = canvas(ax, (6.5, min(1.3 + (0.1 + 0.1 * len(fits)) * len(rows), 40)))
    (axes,) = result.panels
    handles = intervals(axes, list(rows), [one.reindex(rows) for one in series])
    axes.set_xlabel(text(f"{display.label(wanted[0]) if is_single else 'Estimate'}, with {100 * level:g}% interval"))
    axes.set_ylabel(text(display.label(next(iter(tables.values())).index.names[0]) if is_single else "Term"))
    if isinstance(fit, Mapping):
        legend(axes, handles, list(fits), is_above=True)
    has_bare = any(one["lower"].isna().any() for one in series)
    remarks += ("Hollow: ψ lies on its bound, where no interval is valid",) * has_bare
    return result.finished(". ".join(filter(None, dict.fromkeys(remarks))))


def _estimates(fit: Results, level: float, is_by_unit: bool) -> pd.DataFrame:
    if isinstance(fit, HeterogeneousResults) and not is_by_unit:
        return fit.mean_group(level=level)[["lower", "upper", "estimate"]]
    table = fit.conf_int(level).assign(estimate=fit.params)
    if isinstance(fit, HeterogeneousResults):
        table.loc[fit.on_bound.reindex(table.index.get_level_values(0)).to_numpy(), ["lower", "upper"]] = np.nan
    return table


def _named_coefficients(terms: Sequence[str], fits: Sequence[Results]) -> list[str]:
    known = pd.Index([name for fit in fits for name in fit.params.index.get_level_values(-1).unique()])
    wanted: list[str] = []
    for term in terms:
        named = [term] if term in known else []
        for specification in (fit._specification for fit in fits):
            for g, equation in enumerate(specification.equations):
                named += [equation.names[j] for j in specification.named(term, g)]
        if not named:
            raise OptionError(f"{term!r} is no coefficient. {suggestion(term, known.unique())}")
        wanted += dict.fromkeys(named)
    return wanted


@checked
def impacts(
    effects: AverageImpacts, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None, ax: Any = None
) -> Any:
    """The average direct, indirect and total effects, with their intervals.

    Args:
        ax: Three matplotlib Axes, or one for all three kinds; by default a new figure.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml")
        >>> len(spp.plots.impacts(fit.impacts()).axes)
        3
    """
    display = Display(effects._blocks, keep, drop, labels)
    table, remark = display.drawn(effects.table)
    result = canvas(ax, (10, 1.4 + 0.3 * len(table)), (1, 3), may_overlay=True, sharex=True, sharey=True)
    for axes in dict.fromkeys(result.panels):
        kinds = [kind for kind, own in zip(KINDS, result.panels, strict=True) if own is axes]
        handles = intervals(axes, flat_names(table.index), [of_kind(table, kind) for kind in kinds])
        axes.set_xlabel(text(effect_words(effects, display)))
        if len(kinds) > 1:
            legend(axes, handles, [kind.capitalize() for kind in kinds], is_above=True)
        else:
            axes.set_title(f"{kinds[0].capitalize()} effect", fontsize=10)
    result.panels[0].set_ylabel("Regressor")
    return result.finished(remark)
