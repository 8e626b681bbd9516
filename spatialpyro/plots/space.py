"""Figures of how values lie, and shocks spread, among neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, UnavailableError, some, suggestion, warn
from spatialpyro.formulas.design.build import expression_values
from spatialpyro.linalg.tensors import as_graph, host, tensor
from spatialpyro.report.figures import canvas, legend, text
from spatialpyro.report.labels import in_words
from spatialpyro.results.base import Results
from spatialpyro.tables.ids import id_positions, id_text, id_texts
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import Weights
from spatialpyro.weights.geography import as_weights
from spatialpyro.weights.ids import mismatch_cause


@checked
def moran(values: str | pd.Series, panel: Panel, weights: Weights, *, ax: Any = None) -> Any:
    """A variable against its spatial lag, both in its standard deviations from the mean; with Moran's I.

    Args:
        values: A column of the panel, an expression such as ``log(y)``, or a Series indexed like it, such as a fit's
            ``resids``.
        weights: The matrix of the lag.

    Example:
        >>> data = spp.datasets.columbus()
        >>> spp.plots.moran("CRIME", data.panel, data.weights).axes[0].get_title()
        "Moran's I = 0.500"
    """
    series = expression_values(values, panel, weights) if isinstance(values, str) else values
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
    result = canvas(ax, (5, 4.6))
    (axes,) = result.panels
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
    return result.finished()


@checked
def shock(
    fit: Results,
    unit: Any,
    distances: pd.Series | None = None,
    *,
    period: Any = None,
    equation: str | None = None,
    ax: Any = None,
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
    result = canvas(ax, (6.5, 4))
    (axes,) = result.panels
    handles = []
    for g in range(len(outcomes)):
        handles.append(axes.scatter(x, response[others, g], s=14, alpha=0.6, linewidths=0, color=f"C{g}"))
        if distances is None:
            axes.plot(pd.Series(response[others, g]).groupby(x).mean(), linewidth=1, color=f"C{g}")
            axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(
        xlabel="Order of neighbour" if distances is None else "Distance",
        ylabel="Effect on the other unit",
        title=text(f"A unit shock to {unit}"),
    )
    legend(
        axes,
        handles,
        [f"{name} (own effect {own:.3f})" for name, own in zip(outcomes, response[rows[-1]], strict=False)],
    )
    return result.finished()


@checked
def choropleth(values: pd.Series, polygons: Any, unit: str | None = None, *, ax: Any = None, **options: Any) -> Any:
    """A map of one value per unit. Units without a value are grey.

    Args:
        values: A Series indexed by unit. Its name labels the colours.
        polygons: A GeoDataFrame.
        unit: Its column of ids; by default its index.
        **options: For ``GeoDataFrame.plot``, such as ``cmap``.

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
    look = {
        "legend": True,
        "legend_kwds": {"shrink": 0.7, "label": text(in_words(values.name) or "Value")},
        "edgecolor": "white",
        "linewidth": 0.3,
        "missing_kwds": {"color": "0.85"},
    }
    result = canvas(ax, (7.5, 4.8))
    (axes,) = result.panels
    polygons.plot(
        column=np.append(values.to_numpy(dtype=float), np.nan)[id_positions(values.index, ids)],
        ax=axes,
        **(colours | look | options),
    )  # type: ignore[operator]
    axes.axis("off")
    return result.finished()
