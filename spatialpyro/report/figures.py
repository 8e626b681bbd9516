"""Drawing helpers that leave pyplot's state alone."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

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


def figure(width: float, height: float) -> Any:
    """A new figure."""
    return _figure_class()(figsize=(width, height), layout="constrained")


def text(label: object) -> str:
    """A label in which dollar signs do not start mathematics."""
    return str(label).replace("$", r"\$")


def remarked(result: Any, remark: str) -> Any:
    """The figure, with any remark at its foot."""
    if remark:
        result.supxlabel(text(remark), fontsize=8, color="0.4")
    return result


def trace(draws: np.ndarray, names: Sequence[str]) -> Any:
    """Each parameter's chains and their histograms, from draws of shape (chains, draws, parameters)."""
    abreast = min(3, math.ceil(len(names) / _TRACE_ROWS))
    rows = math.ceil(len(names) / abreast)
    result = figure(7 + 3 * abreast, 0.4 + 1.1 * rows)
    grid = result.subplots(rows, 2 * abreast, squeeze=False, width_ratios=(5, 1) * abreast)
    pairs = np.concatenate(np.hsplit(grid, abreast))
    for unused in pairs[len(names) :].flat:
        unused.remove()
    for (path, spread), name, chains in zip(pairs, names, np.moveaxis(draws, -1, 0), strict=False):
        path.plot(chains.T, linewidth=0.4, alpha=0.8)
        path.set_title(text(name), loc="left", fontsize=9)
        path.margins(x=0)
        spread.sharey(path)
        for chain in chains:
            spread.hist(chain, np.histogram_bin_edges(chains, 30), histtype="step", orientation="horizontal")
        spread.axis("off")
    grid[-1, 0].set_xlabel("Draw")
    return result


def intervals(axes: Any, labels: Sequence[str], estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Points with horizontal intervals, from the top down."""
    rows = np.arange(len(labels))
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.hlines(rows, lower, upper)
    axes.plot(estimate, rows, "o", markersize=4)
    axes.set_yticks(rows, [text(label) for label in labels], fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)
