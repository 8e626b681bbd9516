"""Public data that ship with the package. `SOURCES.md` beside this file gives their origin and credit."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.resources import files

import pandas as pd

from spatialpyro.explanations import explained
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import Weights, from_edges

__all__ = ["Dataset", "cigarettes", "columbus", "munnell", "st_louis", "us_income"]


@dataclass(frozen=True)
class Dataset:
    """A bundled data set.

    Args:
        panel: The data.
        weights: Row-normalised contiguity.
        edges: The same links as a table.
    """

    panel: Panel
    weights: Weights
    edges: pd.DataFrame


def _load(name: str, unit: str, time: str | None, links: str | None = None) -> Dataset:
    def read(stem: str) -> pd.DataFrame:
        with files(__name__).joinpath(f"{stem}.csv").open("rb") as file:
            return pd.read_csv(file)

    edges = read(f"{links or name}_edges")
    return Dataset(Panel(read(name), unit, time), from_edges(edges), edges)


@explained
def st_louis() -> Dataset:
    """Homicides in 78 counties around St Louis, in 1979–84, 1984–88 and 1988–93 (Messner and others 2000).

    ``homicide`` is the yearly rate per 100,000, and is zero in 20 rows. ``police`` is police spending per head in
    1977, 1982 and 1987, in the source's units; ``deprivation`` is an index of resource deprivation; ``population``
    is in person-years over the period.

    Example:
        >>> spp.datasets.st_louis().panel
        <Panel: 78 units, 3 periods, 234 rows, balanced>
    """
    return _load("st_louis", "fips", "period")


@explained
def columbus() -> Dataset:
    """Crime, income and house values in 49 neighbourhoods of Columbus, Ohio, in 1980 (Anselin 1988).

    Example:
        >>> spp.datasets.columbus().panel
        <Panel: cross-section of 49 units>
    """
    return _load("columbus", "POLYID", None)


@explained
def cigarettes() -> Dataset:
    """Cigarette demand in 45 US states and the capital, 1963–1992 (Baltagi and Levin 1992).

    ``sales`` is in packs per head, ``cost`` in cents per pack, ``income`` in disposable dollars per head, and ``pop``
    in thousands. ``cpi`` is the consumer price index.

    Example:
        >>> spp.datasets.cigarettes().panel
        <Panel: 46 units, 30 periods, 1,380 rows, balanced>
    """
    return _load("cigarettes", "state", "year")


@explained
def munnell() -> Dataset:
    """Output, public and private capital and employment in 48 US states, 1970–1986 (Munnell 1990).

    Example:
        >>> spp.datasets.munnell().panel
        <Panel: 48 units, 17 periods, 816 rows, balanced>
    """
    return _load("munnell", "state", "year", "states")


@explained
def us_income() -> Dataset:
    """Income per head and its ``growth`` in log percent in 48 US states, 1930–2009 (Bureau of Economic Analysis).

    Example:
        >>> spp.datasets.us_income().panel
        <Panel: 48 units, 80 periods, 3,840 rows, balanced>
    """
    return _load("us_income", "state", "year", "states")
