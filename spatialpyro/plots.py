"""Figures. Each function returns a matplotlib Figure, which a notebook shows and ``.savefig(path)`` writes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, UnavailableError, some, suggestion, warn
from spatialpyro.impacts.impacts import AverageImpacts
from spatialpyro.linalg.tensors import as_graph, host, tensor
from spatialpyro.options import as_list
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.figures import figure, intervals, remarked, text
from spatialpyro.report.labels import flat_names, in_words
from spatialpyro.results.base import Results
from spatialpyro.tables.ids import id_positions, id_text, id_texts
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import Weights
from spatialpyro.weights.geography import as_weights
from spatialpyro.weights.ids import mismatch_cause

__all__ = ["choropleth", "coefficients", "horizons", "impacts", "moran", "shock"]


@checked
def coefficients(
    fit: Results,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    sort: bool = False,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Labels = None,
) -> Any:
    """Estimates with their intervals: of the given ``terms``, or of all but the intercept; with ``sort``, by size.

    ``keep``, ``drop`` and ``labels`` work as in a fit's ``summary``, here and in the plots of effects.

    Example:
        >>> fit = spp.SpatialRegression("CRIME ~ INC + HOVAL", spp.datasets.columbus().panel).fit()
        >>> len(spp.plots.coefficients(fit).axes)
        1
    """
    table = fit.conf_int(level).assign(estimate=fit.params)
    names = table.index.get_level_values(-1)
    specification = fit._specification
    wanted: list[str] = []
    for term in as_list(terms):
        named = [term] if term in names else []
        for g, equation in enumerate(specification.equations):
            named += [equation.names[j] for j in specification.named(term, g)]
        if not named:
            raise OptionError(f"{term!r} is no coefficient. {suggestion(term, names.unique())}")
        wanted += dict.fromkeys(named)
    intercepts = [column.name for column in specification.columns if column.term.is_intercept]
    table = table[names.isin(wanted) if wanted else ~names.isin(intercepts) | (len(names) == 1) | (keep is not None)]
    display = Display(fit._blocks, "*" if wanted and keep is None else keep, drop, labels)
    table, remark = display.drawn(table)
    table = table.sort_values("estimate", ascending=False) if sort else table
    single = len(wanted) == 1 and table.index.nlevels > 1
    result = figure(6.5, min(1.1 + 0.2 * len(table), 40))
    axes = result.subplots()
    intervals(
        axes,
        flat_names(table.index.droplevel(-1) if single else table.index),
        *table[["estimate", "lower", "upper"]].to_numpy().T,
    )
    axes.set_xlabel(text(f"{display.label(wanted[0]) if single else 'Estimate'}, with {100 * level:g}% interval"))
    return remarked(result, remark)


@checked
def impacts(effects: AverageImpacts, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None) -> Any:
    """The average direct, indirect and total effects from a fit's ``impacts()``, with their intervals.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml")
        >>> len(spp.plots.impacts(fit.impacts()).axes)
        3
    """
    table, remark = Display(effects._blocks, keep, drop, labels).drawn(effects.table)
    result = figure(10, 1.2 + 0.3 * len(table))
    for axes, kind in zip(
        result.subplots(1, 3, sharex=True, sharey=True), ("direct", "indirect", "total"), strict=True
    ):
        intervals(axes, flat_names(table.index), *table[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy().T)
        axes.set_title(f"{kind.capitalize()} effect", fontsize=10)
    return remarked(result, remark)


@checked
def horizons(effects: AverageImpacts, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None) -> Any:
    """The path of the effects from ``impacts(horizon=[...])`` or ``marginal_effects(horizon=[...])``, with intervals.

    A horizon ``"long"`` is drawn as a dashed line.

    Example:
        >>> data = spp.simulate.spatial_panel(30, own_past=0.4, seed=0)
        >>> fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit("qml")
        >>> len(spp.plots.horizons(fit.impacts(horizon=[*range(6), "long"])).axes)
        3
    """
    table, remark = Display(effects._blocks, keep, drop, labels).drawn(effects.table)
    if "horizon" not in table.index.names:
        raise OptionError("A path needs several horizons. Ask for them with horizon=range(11).")
    rows = flat_names(table.index.droplevel("horizon"))
    paths = table.set_axis(table.index.get_level_values("horizon")).groupby(np.array(rows), sort=False)
    result = figure(10, 0.8 + 2.2 * len(paths))
    grid = result.subplots(len(paths), 3, squeeze=False, sharex=True, sharey="row")
    for panels, (name, path) in zip(grid, paths, strict=True):
        finite = path[path.index != "long"].sort_index()
        periods = finite.index.to_numpy(dtype=int)
        for axes, kind in zip(panels, ("direct", "indirect", "total"), strict=True):
            axes.axhline(0, color="0.6", linewidth=0.8)
            axes.fill_between(periods, finite[f"{kind}_lower"], finite[f"{kind}_upper"], alpha=0.2, linewidth=0)
            axes.plot(periods, finite[kind], "o-", markersize=3)
            for value in path.loc[path.index == "long", kind]:
                axes.axhline(value, color="C3", linestyle="--", linewidth=1, label="long run")
            axes.set_title(text(f"{name}: {kind}"), fontsize=10)
            axes.xaxis.get_major_locator().set_params(integer=True)
    for axes in grid[-1]:
        axes.set_xlabel("Periods after the change")
    if "long" in table.index.get_level_values("horizon"):
        grid[0, 0].legend()
    return remarked(result, remark)


@checked
def moran(values: str | pd.Series, panel: Panel, weights: Weights) -> Any:
    """A variable against its spatial lag, both in its standard deviations from the mean; with Moran's I.

    ``values`` is a column of the panel, or a Series indexed like it, such as a fit's ``resids``.

    Example:
        >>> data = spp.datasets.columbus()
        >>> spp.plots.moran("CRIME", data.panel, data.weights).axes[0].get_title()
        "Moran's I = 0.500"
    """
    series = panel._column(values).set_axis(panel.index) if isinstance(values, str) else values
    if len(strangers := series.index.difference(panel.index)):
        raise DataError(
            f"The values are indexed by {some(strangers, 3)}, which the panel lacks. Index them by unit and period."
        )
    x = series.reindex(panel.index).to_numpy(dtype=float)
    known = np.isfinite(x)
    if not known.all():
        warn(f"{(~known).sum():,} rows have no value, and are left out of the plot and the lags.")
    if known.sum() < 3 or not x[known].std() > 0:
        raise DataError("The values are constant or missing, so they have no spatial correlation.")
    weights = as_weights(weights, "W")
    weights._check_covers(panel, "W")
    operator = weights._normalized(weights._restricted(panel, np.flatnonzero(known)))
    z = (x[known] - x[known].mean()) / x[known].std()
    lag = operator.apply_host(z)
    result = figure(5, 4.6)
    axes = result.subplots()
    axes.scatter(z, lag, s=14 if len(z) < 2000 else 3, alpha=0.6, linewidths=0)
    axes.axline((0, lag.mean()), slope=z @ lag / len(z), color="C3")
    for line in (axes.axhline, axes.axvline):
        line(0, color="0.6", linewidth=0.8)
    statistic = z @ lag / operator.apply_host(np.ones(len(z))).sum()
    axes.set(
        xlabel=text(f"{in_words(series.name) or 'Value'}, standardised"),
        ylabel="Spatial lag",
        title=f"Moran's I = {statistic:.3f}",
    )
    return result


@checked
def shock(
    fit: Results, unit: Any, distances: pd.Series | None = None, *, period: Any = None, equation: str | None = None
) -> Any:
    """How a unit shock to one unit's error reaches the others, at the point estimates.

    Args:
        fit: A fit with a spatial lag or a spatial error.
        unit: The unit that is hit.
        distances: Each unit's distance from it, by id. Without them, units are arranged by their order as neighbours.
        period: By default the unit's last.
        equation: In a system, the outcome whose error is hit; by default the first.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml")
        >>> spp.plots.shock(fit, unit=5).axes[0].get_xlabel()
        'Order of neighbour'
    """
    system = fit._shock_system()
    spatial = system.spatial
    outcomes = system.outcomes
    index = system.index
    if equation is not None and equation not in outcomes:
        raise OptionError(f"{equation!r} is no outcome. {suggestion(equation, outcomes)}")
    matrices = [abs(W.to_sparse()) for W in spatial.matrices]
    if not matrices:
        raise UnavailableError("The model has no spatial lag or error, so a shock stays where it is.")
    units = index.get_level_values(0)
    rows = np.flatnonzero(
        (id_texts(units) == id_text(unit))
        & (True if period is None or index.nlevels == 1 else id_texts(index.get_level_values(-1)) == id_text(period))
    )
    if not len(rows):
        raise OptionError(
            f"The sample has no row for unit {unit!r}{f' in {period!r}' * (period is not None)}. "
            f"Its units are {some(units.unique(), 3)}."
        )
    impulse = np.zeros((spatial.rows, spatial.equations))
    source = system.used[rows[-1]]
    impulse[source, outcomes.index(equation) if equation is not None and len(outcomes) > 1 else system.equation] = 1
    response = host(spatial.solve(tensor(system.coefficients), tensor(impulse)))[system.used]
    links = as_graph(sum(matrices[1:], matrices[0]).T)
    order = csgraph.shortest_path(links, unweighted=True, indices=source)[system.used]
    others = np.isfinite(order) & (order > 0)
    x = (
        order[others]
        if distances is None
        else np.append(distances.to_numpy(dtype=float), np.nan)[id_positions(distances.index, units[others])]
    )
    if np.isnan(x).any():
        raise DataError(f"The distances lack units {some(units[others][np.isnan(x)])}. Index them by id.")
    result = figure(6.5, 4)
    axes = result.subplots()
    for g, outcome in enumerate(outcomes):
        axes.scatter(
            x,
            response[others, g],
            s=14,
            alpha=0.6,
            linewidths=0,
            label=text(f"{outcome} (own effect {response[rows[-1], g]:.3f})"),
        )
        if distances is None:
            axes.plot(pd.Series(response[others, g]).groupby(x).mean(), linewidth=1)
            axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(
        xlabel="Order of neighbour" if distances is None else "Distance",
        ylabel="Effect on the other unit",
        title=text(f"A unit shock to {unit}"),
    )
    axes.legend()
    return result


@checked
def choropleth(values: pd.Series, polygons: Any, unit: str | None = None, **options: Any) -> Any:
    """A map of one value per unit on a GeoDataFrame, matched by the column ``unit`` or by its index.

    Units without a value are grey. ``options`` go to ``GeoDataFrame.plot``.

    Example:
        >>> import geopandas, shapely
        >>> squares = geopandas.GeoDataFrame(geometry=[shapely.box(x, 0, x + 1, 1) for x in range(3)])
        >>> len(spp.plots.choropleth(pd.Series([0.2, -0.1], name="effect"), squares).axes)
        2
    """
    if not hasattr(polygons, "geometry") or (unit is not None and unit not in polygons.columns):
        raise OptionError("choropleth takes a GeoDataFrame, and unit= must name its column of ids.")
    if values.index.nlevels > 1 or not values.index.is_unique:
        raise DataError(
            "A map needs one value per unit. Select a period or term with .xs(), or average with .groupby()."
        )
    ids = polygons.index if unit is None else pd.Index(polygons[unit])
    if len(missing := values.index[id_positions(ids.unique(), values.index) < 0]):
        raise DataError(
            f"Units {some(missing)} have no polygon. {mismatch_cause(missing, ids).replace('weights', 'polygons')}"
        )
    extent = float(values.abs().max())
    colours = (
        {"cmap": "RdBu_r", "vmin": -extent, "vmax": extent} if values.min() < 0 < values.max() else {"cmap": "viridis"}
    )
    style = {
        "legend": True,
        "legend_kwds": {"shrink": 0.7},
        "edgecolor": "white",
        "linewidth": 0.3,
        "missing_kwds": {"color": "0.85"},
    }
    result = figure(7.5, 4.8)
    axes = result.subplots()
    polygons.plot(
        column=np.append(values.to_numpy(dtype=float), np.nan)[id_positions(values.index, ids)],
        ax=axes,
        **(colours | style | options),
    )  # type: ignore[operator]
    axes.set_title(text(in_words(values.name)))
    axes.axis("off")
    return result
