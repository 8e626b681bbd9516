"""Figures of effects and factors along time, or along a variable's values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, UnavailableError, some, suggestion
from spatialpyro.impacts.impacts import AverageImpacts
from spatialpyro.options import as_list, check_choice
from spatialpyro.plots.estimates import KINDS, effect_words, of_kind
from spatialpyro.plots.events import event_times
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.figures import canvas, legend, offsets, style, text
from spatialpyro.report.labels import flat_names
from spatialpyro.results.base import Results

_LONG = "long"


@checked
def horizons(
    effects: AverageImpacts, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None, ax: Any = None
) -> Any:
    """The path of the effects over the periods after a change, with intervals. The long run is a dashed line.

    Args:
        effects: What ``impacts(horizon=[...])`` or ``marginal_effects(horizon=[...])`` returns.
        ax: Three matplotlib Axes for each variable, or one for all; by default a new figure.

    Example:
        >>> data = spp.simulate.spatial_panel(30, own_past=0.4, seed=0)
        >>> fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit("qml")
        >>> len(spp.plots.horizons(fit.impacts(horizon=[*range(6), "long"])).axes)
        3
    """
    if "horizon" not in effects.table.index.names:
        raise OptionError("A path needs several horizons. Ask for them with horizon=range(11).")
    return _along(effects, "horizon", "Periods after the change", Display(effects._blocks, keep, drop, labels), ax)


@checked
def curve(
    effects: AverageImpacts,
    over: str | None = None,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Labels = None,
    ax: Any = None,
) -> Any:
    """The effects as curves over the values of a variable, with intervals.

    Args:
        effects: What ``marginal_effects(at={...})`` returns.
        over: The variable of ``at`` on the horizontal axis; by default the first.
        ax: Three matplotlib Axes for each curve, or one for all; by default a new figure.

    Example:
        >>> data = spp.datasets.columbus()
        >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + I(INC ** 2)", data.panel, data.weights).fit("qml")
        >>> spp.plots.curve(fit.marginal_effects("INC", at={"INC": [5, 15, 25]})).axes[0].get_xlabel()
        'INC'
    """
    index = effects.table.index
    names = list(index.names)
    after = names[names.index("variable") + 1 :] if "variable" in names else []
    numeric = [name for name in after if name != "horizon" and pd.api.types.is_numeric_dtype(index.unique(name))]
    if not numeric:
        raise OptionError("A curve needs several numbers. Ask for them with marginal_effects(at={'x': [1, 2, 3]}).")
    if over is not None and over not in numeric:
        raise OptionError(f"The effects are not taken at values of {over!r}. {suggestion(over, numeric)}")
    display = Display(effects._blocks, keep, drop, labels)
    return _along(effects, over or numeric[0], str(display.label(over or numeric[0])), display, ax)


def _along(effects: AverageImpacts, level: str, words: str, display: Display, ax: Any) -> Any:
    """A row of panels for each of the other labels, with this level of the table's index on the horizontal axis."""
    table, remark = display.drawn(effects.table)
    rows = flat_names(table.index.droplevel(level))
    paths = table.set_axis(table.index.get_level_values(level)).groupby(np.array(rows), sort=False)
    result = canvas(ax, (10, 0.8 + 2.2 * len(paths)), (len(paths), 3), may_overlay=True, sharex=True, sharey="row")
    is_overlaid = result.panels[0] is result.panels[-1]
    named = {}
    series = ((name, path, kind) for name, path in paths for kind in KINDS)
    for number, (axes, (name, path, kind)) in enumerate(zip(result.panels, series, strict=True)):
        look = style(number * is_overlaid) | {"markersize": 3}
        finite = of_kind(path[path.index != _LONG], kind).sort_index()
        x = finite.index.to_numpy(dtype=float)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.fill_between(x, finite["lower"], finite["upper"], alpha=0.2, linewidth=0, color=look["color"])
        (line,) = axes.plot(x, finite["estimate"].to_numpy(), **look)
        if is_overlaid:
            named[f"{name}: {kind}"] = line
        else:
            axes.set_title(text(f"{name}: {kind}"), fontsize=10)
        for value in path.loc[path.index == _LONG, kind]:
            named["long run"] = axes.axhline(value, color=look["color"], linestyle="--", linewidth=1)
        axes.xaxis.get_major_locator().set_params(integer=bool((x % 1 == 0).all()))
        axes.set(xlabel=text(words), ylabel=text(effect_words(effects, display)))
        if result.is_own:
            axes.label_outer()
    if named:
        legend(result.panels[0], list(named.values()), list(named))
    return result.finished(remark)


@checked
def event_study(
    fit: Results,
    term: str | Mapping[str, float],
    level: float = 0.95,
    *,
    kinds: str | Sequence[str] = ("direct", "indirect"),
    labels: Labels = None,
    ax: Any = None,
) -> Any:
    """The direct and indirect effects of a policy by period, with intervals. The base period is a hollow point at zero.

    Args:
        fit: A fit of one equation with a dummy for each period, such as ``C(since, contr.treatment(-1))`` or
            ``C(year):treated``, and with any spatial lags of them.
        term: That term, or its column of periods; or a dict that gives the period of each ready-made dummy.
        kinds: Any of ``"direct"``, ``"indirect"`` and ``"total"``.
        labels: New names for the outcome and the column of periods, on the axes.

    Example:
        >>> data = spp.simulate.state_policy(seed=0)
        >>> formula = "y ~ W(y) + C(since, contr.treatment(-1)) + W(C(since, contr.treatment(-1)))"
        >>> fit = spp.SpatialRegression(formula, data.panel, data.weights, effects="twoway").fit("qml", cov="cluster")
        >>> spp.plots.event_study(fit, "since").axes[0].get_ylabel()
        'Effect on y'
    """
    wanted = as_list(kinds)
    for kind in wanted or [""]:
        check_choice("kinds", kind, KINDS)
    if not hasattr(fit, "impacts") or len(fit._specification.outcomes) > 1:
        raise OptionError("An event study takes the fit of one spatial equation. Use plots.impacts for a system.")
    events = event_times(fit._specification, term)
    effects = fit.impacts(level=level)
    if missing := [name for name in events.periods if name not in effects.table.index]:
        raise OptionError(f"The fit has no effects of {some(missing)}. {suggestion(missing[0], effects.table.index)}")
    table = effects.table.loc[list(events.periods)].set_axis(list(events.periods.values())).sort_index()

    display = Display(fit._blocks, None, None, labels)
    result = canvas(ax, (6.5, 4))
    (axes,) = result.panels
    axes.axhline(0, color="0.6", linewidth=0.8)
    step = float(np.diff(np.unique([*table.index, *events.bases])).min(initial=1.0))
    handles = []
    for number, (kind, offset) in enumerate(zip(wanted, offsets(len(wanted), 0.4 * step), strict=True)):
        own = of_kind(table, kind)
        x = own.index.to_numpy(dtype=float) + offset
        axes.vlines(x, own["lower"], own["upper"], color=style(number)["color"])
        handles += axes.plot(x, own["estimate"].to_numpy(), linestyle="", **style(number))
    for base in events.bases:
        axes.plot(base, 0, "o", color="0.3", markerfacecolor="white", markersize=5)
    if len(events.bases) == 1:
        axes.axvline(events.bases[0] + step / 2, color="0.6", linewidth=0.8, linestyle=":")
    axes.xaxis.get_major_locator().set_params(integer=step >= 1)
    axes.set(xlabel=text(display.label(events.name)), ylabel=text(effect_words(effects, display)))
    legend(axes, handles, [f"{kind.capitalize()} ({100 * level:g}% interval)" for kind in wanted], is_above=True)
    return result.finished()


@checked
def factors(fit: Results, *, labels: Labels = None, ax: Any = None) -> Any:
    """The common factors over time. Their signs and their scale are a convention.

    Args:
        fit: A fit with ``factors=``.
        labels: A new name for the column of periods, on the axis.

    Example:
        >>> data = spp.simulate.spatial_panel(30, 12, seed=0)
        >>> fit = spp.SpatialRegression("y ~ x", data.panel, effects="fixed", factors=1).fit("qml")
        >>> spp.plots.factors(fit).axes[0].get_ylabel()
        'Factor, in standard deviations'
    """
    if not hasattr(type(fit), "factors"):
        raise UnavailableError(
            "This model has no common factors. SpatialRegression and HeterogeneousSAR take factors=."
        )
    table: pd.DataFrame = fit.factors  # type: ignore[attr-defined]
    periods = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    is_on_scale = pd.api.types.is_numeric_dtype(periods) or isinstance(periods, pd.DatetimeIndex)
    result = canvas(ax, (6.5, 3.6))
    (axes,) = result.panels
    axes.axhline(0, color="0.6", linewidth=0.8)
    x = periods.to_numpy() if is_on_scale else [text(period) for period in periods]
    handles = [axes.plot(x, table[one].to_numpy(), **style(j) | {"markersize": 3})[0] for j, one in enumerate(table)]
    if pd.api.types.is_integer_dtype(periods):
        axes.xaxis.get_major_locator().set_params(integer=True)
    name = Display({}, None, None, labels).label(table.index.name or "Period")
    axes.set(xlabel=text(name), ylabel="Factor, in standard deviations")
    legend(axes, handles, [f"Factor {number}" for number in table])
    return result.finished()
