"""Figures. Each function returns a matplotlib Figure, and leaves pyplot's state alone."""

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


def _figure(width: float, height: float) -> Any:
    return _figure_class()(figsize=(width, height), layout="constrained")


def _text(label: object) -> str:
    """A label in which dollar signs do not start mathematics."""
    return str(label).replace("$", r"\$")


def trace(draws: np.ndarray, names: Sequence[str]) -> Any:
    """Each parameter's chains and their histograms, from draws of shape (chains, draws, parameters)."""
    figure = _figure(10, 0.4 + 1.1 * len(names))
    grid = figure.subplots(len(names), 2, squeeze=False, sharey="row", sharex="col", width_ratios=(5, 1))
    for (path, spread), name, chains in zip(grid, names, np.moveaxis(draws, -1, 0), strict=True):
        path.plot(chains.T, linewidth=0.4, alpha=0.8)
        path.set_title(_text(name), loc="left", fontsize=9)
        path.margins(x=0)
        for chain in chains:
            spread.hist(chain, np.histogram_bin_edges(chains, 30), histtype="step", orientation="horizontal")
        spread.axis("off")
    grid[-1, 0].set_xlabel("draw")
    return figure
