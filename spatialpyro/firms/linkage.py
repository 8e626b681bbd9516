"""Linking yearly records into firms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError
from spatialpyro.firms.step import Account, Step, folded, is_blank
from spatialpyro.options import as_list, check_count
from spatialpyro.tables.ids import one_spelling
from spatialpyro.tables.periods import time_steps


def _normalised(value: object) -> str:
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return folded(text)


def _keys(values: pd.Series) -> np.ndarray:
    """Each value's number among the sorted normalised ones; −1 if it is blank."""
    codes, distinct = pd.factorize(values)
    numbers, _ = pd.factorize(
        pd.Series([_normalised(value) or None for value in distinct.tolist()], dtype=object), sort=True
    )
    return np.where(is_blank(values), -1, np.append(numbers, -1)[codes])


def _partners(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each row, how many different ``others`` occur with its key; zero where the key is −1."""
    known = (keys >= 0) & (others >= 0)
    width = others.max(initial=0) + 1
    counts = np.bincount(pd.unique(keys[known] * width + others[known]) // width, minlength=keys.max(initial=0) + 1)
    return np.where(keys >= 0, counts[keys], 0)


@checked
def link(
    records: pd.DataFrame,
    code: str = "code",
    name: str = "name",
    year: str = "year",
    *,
    firm: str = "firm",
    max_partners: int = 4,
) -> Step:
    """Number the firms: the connected components of records that share a code or a name.

    Codes and names are compared without regard to case, spacing or full-width characters. Blank ones, and
    placeholders such as ``N/A``, join nothing. Nor does one that would merge implausibly many firms: a code seen with
    more than ``max_partners`` names, or with more than two in one year, and likewise a name. A firm that changes both
    at once cannot be followed.

    Args:
        records: One row per firm and year, in any order.
        code: The column of registration codes.
        name: The column of names.
        year: The column of periods.
        firm: The new column.
        max_partners: See above.

    Example:
        >>> names = ["Acme Ltd", "ＡＣＭＥ LTD", "Apex"]
        >>> records = pd.DataFrame({"code": ["1", "2", "2"], "name": names, "year": [1, 2, 3]})
        >>> spp.firms.link(records).data["firm"].tolist()
        [0, 0, 0]
    """
    account = Account(records, [code, name], [year])
    n = len(records)
    check_count("max_partners", max_partners)
    if firm in records.columns or not n:
        raise DataError(f"The records are empty, or already have a column {firm!r}. Name the new one with firm=.")
    keys = {code: _keys(records[code]), name: _keys(records[name])}
    years = pd.factorize(records[year])[0]
    usable = {}
    for column, other in ((code, name), (name, code)):
        own = keys[column]
        partner = keys[other]
        yearly = np.where(own >= 0, pd.factorize(own * (years.max() + 1) + years)[0], -1)
        in_year = _partners(yearly, np.where(partner >= 0, partner, partner.max() + 1 + np.arange(n)))
        suspect = (own >= 0) & ((_partners(own, partner) > max_partners) | np.isin(own, own[in_year > 2]))
        usable[column] = np.where(suspect, -1, own)
        account.add(own < 0, "flagged", column, "blank, so it joins nothing")
        account.add(suspect, "flagged", column, "would merge implausibly many firms, so it joins nothing")
        account.add(
            ~suspect & (_partners(yearly, partner) == 2), "flagged", column, f"has two values of {other} in one year"
        )

    # Codes and names are the nodes, and each record is a link. A record with neither is a node of its own.
    first = usable[code]
    second = usable[name]
    names_from = keys[code].max() + 1
    alone_from = names_from + keys[name].max() + 1
    second = np.where(second >= 0, names_from + second, np.where(first >= 0, first, alone_from + np.arange(n)))
    first = np.where(first >= 0, first, second)
    graph = sp.coo_array((np.ones(n, dtype=bool), (first, second)), shape=(alone_from + n,) * 2)
    firms = np.unique(csgraph.connected_components(graph, directed=False)[1][first], return_inverse=True)[1]
    for column in (code, name):
        several = _partners(firms, usable[column]) > 1
        account.add(several, "changed", column, f"one of several values of {column} linked into a firm", firms)
    return account.step(records.assign(**{firm: firms}))


@checked
def resolve_duplicates(records: pd.DataFrame, by: str | Sequence[str], firm: str = "firm", year: str = "year") -> Step:
    """Of a firm's records in one year, keep the one closest to its adjacent years; drop firms that stay ambiguous.

    Closeness is the mean of |a − b| / (|a| + |b|) over the columns ``by`` and the adjacent years that have one record.
    Records that agree in all of ``by`` are copies, of which the first stays.

    Args:
        by: The numeric columns by which records are compared.

    Example:
        >>> import warnings
        >>> records = pd.DataFrame({"firm": 1, "year": [1, 2, 2], "sales": [10.0, 90.0, 11.0]})
        >>> with warnings.catch_warnings(action="ignore"):
        ...     spp.firms.resolve_duplicates(records, by="sales").data["sales"].tolist()
        [10.0, 11.0]
    """
    columns = as_list(by)
    account = Account(records, columns, [firm, year])
    if not columns:
        raise OptionError("Name the numeric columns to compare in by=.")
    values = np.column_stack([account.numbers(column) for column in columns])
    periods, labels = pd.factorize(records[year])
    steps = time_steps(labels, year)[periods]
    firms = pd.factorize(one_spelling(records[firm]))[0]
    cells = firms * (steps.max() + 2) + steps
    copies = pd.Series(cells).duplicated(keep=False).to_numpy().copy()
    copies[copies] = pd.DataFrame(values[copies]).assign(cell=cells[copies]).duplicated()
    kept = ~copies
    while True:  # a year that is settled can settle its neighbour
        rows = np.flatnonzero(kept)
        contested = pd.Series(cells[rows]).duplicated(keep=False).to_numpy()
        single = rows[~contested]
        rivals = rows[contested]
        places = np.stack([pd.Index(cells[single]).get_indexer(cells[rivals] + shift) for shift in (-1, 1)], 1)
        adjacent = np.vstack([values[single], np.full(len(columns), np.nan)])[places]
        own = values[rivals, None]
        gaps = np.abs(own - adjacent) / np.maximum(np.abs(own) + np.abs(adjacent), 1e-300)
        gaps = np.where(np.isnan(own) & ~np.isnan(adjacent), 1.0, gaps)  # a missing value is as far as can be
        distance = pd.DataFrame(gaps.reshape(len(rivals), 2 * len(columns))).mean(axis=1)
        farther = (distance > distance.groupby(cells[rivals]).transform("min") + 1e-12).to_numpy()
        if not farther.any():
            break
        kept[rivals[farther]] = False
    ambiguous = np.isin(firms, firms[rivals])
    account.add(copies & ~ambiguous, "dropped", firm, "a copy of another record of that year")
    account.add(~kept & ~copies & ~ambiguous, "dropped", firm, "another record is closer to the adjacent years")
    account.add(ambiguous, "dropped", firm, "the firm has records in one year that cannot be told apart")
    return account.step(records[kept & ~ambiguous].copy())
