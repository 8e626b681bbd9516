"""Drawing helpers that leave pyplot's state alone."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError

_MARKERS = "osD^vP"
_TRACE_ROWS = 8  # more go into further columns


@functools.cache
def _figure_class() -> Any:
    from matplotlib.figure import Figure

    class Shown(Figure):
        """A figure that notebooks display although pyplot does not know it."""

        def _repr_png_(self) -> bytes:
            buffer = io.BytesIO()
            self.savefig(buffer, format="png")
            return buffer.getvalue()

    return Shown


class Canvas(NamedTuple):
    """A figure, its ``panels`` in reading order, and whether it ``is_own``, or else the user's."""

    figure: Any
    panels: list[Any]
    is_own: bool

    def finished(self, remark: str = "") -> Any:
        """The figure, with any remark at its foot or, in a user's figure, under the first panel's label."""
        if remark and self.is_own:
            self.figure.supxlabel(text(remark), fontsize=8, color="0.4")
        elif remark:
            first = self.panels[0]
            place = {"xycoords": first.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
            first.annotate(text(remark), (0.5, 0), (0, -3), fontsize=8, color="0.4", **place)
        return self.figure


def canvas(
    ax: Any, size: tuple[float, float], shape: tuple[int, int] = (1, 1), *, may_overlay: bool = False, **grid: Any
) -> Canvas:
    """A new figure with panels of this ``shape``, or the user's ``ax``. If it ``may_overlay``, one Axes serves all."""
    from matplotlib.axes import Axes

    count = math.prod(shape)
    if ax is None:
        made = _figure_class()(figsize=size, layout="constrained")
        return Canvas(made, list(made.subplots(*shape, squeeze=False, **grid).flat), is_own=True)
    given = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in given) or len(given) not in (count, 1 if may_overlay else count):
        wanted = "one matplotlib Axes" if count == 1 else f"{'one or ' * may_overlay}{count} matplotlib Axes"
        raise OptionError(f"ax must be {wanted} for this figure. Make them with plt.subplots, or pick fewer rows.")
    return Canvas(given[0].figure.figure, given * (count // len(given)), is_own=False)


def text(label: object) -> str:
    """A label in which dollar signs do not start mathematics."""
    return str(label).replace("$", r"\$")


def legend(axes: Any, handles: Sequence[Any], names: Sequence[object], is_above: bool = False) -> None:
    """With the names as they are. Matplotlib itself would hide one that begins with an underscore."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(handles), 3)} if is_above else {}
    made = axes.legend(handles, ["?"] * len(handles), fontsize=9, frameon=False, **place)
    for entry, name in zip(made.get_texts(), names, strict=True):
        entry.set_text(text(name))


def offsets(count: int, spread: float = 0.5) -> np.ndarray:
    """For so many series that would otherwise hide each other's intervals."""
    return (np.arange(count) - (count - 1) / 2) * spread / count


def style(number: int) -> dict[str, Any]:
    """A colour and a marker, so that series differ in black and white too."""
    return {"color": f"C{number % 10}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 4}


def trace(draws: np.ndarray, names: Sequence[str], ax: Any) -> Canvas:
    """Each parameter's chains, from draws of shape (chains, draws, parameters); in a new figure, with histograms."""
    abreast = min(3, math.ceil(len(names) / _TRACE_ROWS))
    rows = math.ceil(len(names) / abreast)
    if ax is None:
        found = canvas(None, (7 + 3 * abreast, 0.6 + 1.1 * rows), (rows, 2 * abreast), width_ratios=(5, 1) * abreast)
        pairs = np.concatenate(np.hsplit(np.array(found.panels, dtype=object).reshape(rows, -1), abreast))
        for unused in pairs[len(names) :].flat:
            unused.remove()
    else:
        found = canvas(ax, (0, 0), (len(names), 1))
        pairs = np.array([(path, None) for path in found.panels], dtype=object)
    for number, ((path, spread), name) in enumerate(zip(pairs, names, strict=False)):
        chains = draws[..., number]
        path.plot(chains.T, linewidth=0.4, alpha=0.8)
        path.set_title(text(name), loc="left", fontsize=9)
        path.set_ylabel("Value", fontsize=8)
        path.margins(x=0)
        if spread is None or (number + 1) % rows == 0 or number + 1 == len(names):
            path.set_xlabel("Draw")
        if spread is not None:
            spread.sharey(path)
            for chain in chains:
                spread.hist(chain, np.histogram_bin_edges(chains, 30), histtype="step", orientation="horizontal")
            spread.axis("off")
    return found


def intervals(axes: Any, labels: Sequence[str], series: Sequence[pd.DataFrame]) -> list[Any]:
    """Points with horizontal intervals, from the top down; and each series' handle.

    A series has the columns ``estimate``, ``lower`` and ``upper``, and a row for each label. A point without an
    interval is hollow.
    """
    axes.axvline(0, color="0.6", linewidth=0.8)
    handles = []
    for number, (table, offset) in enumerate(zip(series, offsets(len(series), 0.7), strict=True)):
        rows = np.arange(len(labels)) + offset
        look = style(number)
        is_bare = (table["lower"].isna() & table["estimate"].notna()).to_numpy()
        axes.hlines(rows, table["lower"], table["upper"], color=look["color"])
        handles += axes.plot(table["estimate"].to_numpy(), rows, linestyle="", **look)
        if is_bare.any():
            axes.plot(
                table["estimate"][is_bare].to_numpy(), rows[is_bare], linestyle="", markerfacecolor="white", **look
            )
    axes.set_yticks(range(len(labels)), [text(label) for label in labels], fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    return handles
