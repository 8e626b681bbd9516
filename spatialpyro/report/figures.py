"""Drawing helpers that leave pyplot's state alone."""

from __future__ import annotations

import functools
import io
from collections.abc import Sequence
from typing import Any

import numpy as np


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


def trace(draws: np.ndarray, names: Sequence[str]) -> Any:
    """Each parameter's chains and their histograms, from draws of shape (chains, draws, parameters)."""
    result = figure(10, 0.4 + 1.1 * len(names))
    grid = result.subplots(len(names), 2, squeeze=False, sharey="row", sharex="col", width_ratios=(5, 1))
    for (path, spread), name, chains in zip(grid, names, np.moveaxis(draws, -1, 0), strict=True):
        path.plot(chains.T, linewidth=0.4, alpha=0.8)
        path.set_title(text(name), loc="left", fontsize=9)
        path.margins(x=0)
        for chain in chains:
            spread.hist(chain, np.histogram_bin_edges(chains, 30), histtype="step", orientation="horizontal")
        spread.axis("off")
    grid[-1, 0].set_xlabel("draw")
    return result


def intervals(axes: Any, labels: Sequence[str], estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Points with horizontal intervals, from the top down."""
    rows = np.arange(len(labels))
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.hlines(rows, lower, upper)
    axes.plot(estimate, rows, "o", markersize=4)
    axes.set_yticks(rows, [text(label) for label in labels], fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)
