"""Making area and industry codes comparable over time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, some
from spatialpyro.firms.step import Account, Step, is_blank
from spatialpyro.options import as_list, check_choice
from spatialpyro.tables.ids import as_spelled_in, id_texts, one_spelling
from spatialpyro.tables.periods import time_steps


def _pairs(table: pd.DataFrame, key: str, value: str) -> tuple[pd.Series, pd.Index]:
    """The keys with one value, as a mapping, and those with several."""
    Account(table.reset_index(drop=True), [key, value])
    pairs = table.loc[~is_blank(table[key]) & ~is_blank(table[value]), [key, value]]
    pairs = pairs.assign(**{name: one_spelling(pairs[name]) for name in (key, value)}).drop_duplicates()
    twice = pairs[key].duplicated(keep=False)
    return pairs[~twice].set_index(key)[value].astype(object), pd.Index(pairs.loc[twice, key].unique())


def _replaced(values: pd.Series, rows: np.ndarray, new: Any) -> pd.Series:
    result = values.astype(object).mask(rows, new)
    return result.convert_dtypes() if result.isna().any() else result.infer_objects()


@checked
def apply_crosswalk(
    records: pd.DataFrame,
    column: str,
    crosswalk: pd.DataFrame,
    old: str = "old",
    new: str = "new",
    *,
    where: pd.Series | None = None,
    unmatched: Literal["raise", "keep", "missing"] = "raise",
) -> Step:
    """Translate a column from an old version of its codes to a new one.

    Args:
        records: The data.
        column: The codes.
        crosswalk: A table of ``old`` and ``new`` codes.
        old: Its column of old codes.
        new: Its column of new codes.
        where: The rows that use the old version, such as ``records["year"] < 2003``. Without it all rows are
            translated, and a code that occurs only among the new ones stays.
        unmatched: For a code that the crosswalk lacks or maps twice: raise, or flag it and ``"keep"`` it or make it
            ``"missing"``.

    Example:
        >>> crosswalk = pd.DataFrame({"old": ["01"], "new": ["A"]})
        >>> spp.firms.apply_crosswalk(pd.DataFrame({"area": ["01", "A"]}), "area", crosswalk).data["area"].tolist()
        ['A', 'A']
    """
    account = Account(records, [column])
    (mapping, twice) = _pairs(crosswalk, old, new)
    check_choice("unmatched", unmatched, ("raise", "keep", "missing"))
    if where is not None and not (
        isinstance(where, pd.Series) and where.dtype == bool and where.index.equals(records.index)
    ):
        raise OptionError(
            "where must be a column of truth values with the records' index, such as records['year'] < 2003."
        )
    values = as_spelled_in(records[column], [*crosswalk[new], *mapping.index, *twice])
    blank = is_blank(records[column])
    chosen = np.ones(len(records), dtype=bool) if where is None else where.to_numpy()
    found = chosen & values.isin(mapping.index).to_numpy()
    doubled = chosen & values.isin(twice).to_numpy()
    translated = values.map(mapping)
    is_new = id_texts(values).isin(id_texts(crosswalk[new]))
    changed = found & (id_texts(translated) != id_texts(values))
    lacking = chosen & ~blank & ~found & ~doubled & ~(is_new & (where is None))
    reused = values[changed & is_new]
    if where is None and len(reused):
        raise DataError(f"Codes {some(reused.unique())} are both old and new. Say which rows are old with where=.")
    for rows, reason in ((doubled, "the crosswalk maps it twice"), (lacking, "the crosswalk lacks it")):
        if rows.any() and unmatched == "raise":
            raise DataError(
                f"In column {column!r}, {rows.sum():,} rows have a code such as "
                f"{some(values[rows].unique())}, and {reason}; "
                f"its codes look like {some(crosswalk[old], 2)}. Mend the crosswalk, "
                "or use unmatched='keep' or 'missing'."
            )
        account.add(rows, "flagged", column, reason, values if unmatched == "keep" else None)
    result = _replaced(
        records[column].astype(object), found | ((doubled | lacking) & (unmatched == "missing")), translated
    )
    account.add(chosen & blank, "flagged", column, "blank")
    account.add(changed, "changed", column, "translated by the crosswalk", result)
    return account.step(records.assign(**{column: result}))


@checked
def recover_areas(
    records: pd.DataFrame,
    area: str = "area",
    postcode: str = "postcode",
    table: pd.DataFrame | None = None,
    *,
    valid: Collection[Any] | None = None,
) -> Step:
    """Fill blank areas from postcodes that lie in just one area. One that cannot be recovered stays, and is flagged.

    Args:
        postcode: The column of postcodes.
        table: Postcodes and their areas, under the same column names; by default the records themselves.
        valid: The areas that exist. Any other counts as blank.

    Example:
        >>> spp.firms.recover_areas(pd.DataFrame({"area": ["a", None], "postcode": "100"})).data["area"].tolist()
        ['a', 'a']
    """
    account = Account(records, [area, postcode])
    wanted = is_blank(records[area]) | (False if valid is None else ~id_texts(records[area]).isin(id_texts(valid)))
    mapping, twice = _pairs(records[~wanted] if table is None else table, postcode, area)
    postcodes = as_spelled_in(records[postcode], [*mapping.index, *twice])
    found = wanted & postcodes.isin(mapping.index).to_numpy()
    spanning = wanted & postcodes.isin(twice).to_numpy()
    result = _replaced(records[area], found, postcodes.map(mapping))
    account.add(found, "changed", area, "recovered from the postcode", result)
    account.add(spanning, "flagged", area, "the postcode lies in several areas")
    account.add(wanted & ~found & ~spanning, "flagged", area, "the postcode is blank or unknown")
    return account.step(records.assign(**{area: result}))


@checked
def most_frequent(records: pd.DataFrame, columns: str | Sequence[str], firm: str = "firm", year: str = "year") -> Step:
    """Give each firm its most frequent value of each column, in all years. A tie goes to the value seen last.

    Args:
        columns: Those to make constant within each firm.

    Example:
        >>> records = pd.DataFrame({"firm": 1, "year": [1, 2, 3], "area": ["a", None, "b"]})
        >>> spp.firms.most_frequent(records, "area").data["area"].tolist()
        ['b', 'b', 'b']
    """
    account = Account(records, as_list(columns), [firm, year])
    data = records.copy()
    firms = pd.factorize(one_spelling(records[firm]))[0]
    periods, labels = pd.factorize(records[year])
    steps = time_steps(labels, year)[periods]
    for column in as_list(columns):
        codes, distinct = pd.factorize(
            one_spelling(records[column].mask(is_blank(records[column]))).astype(object), sort=True
        )
        seen = pd.DataFrame({"firm": firms, "code": codes, "step": steps})[codes >= 0]
        ranked = (
            seen.groupby(["firm", "code"])["step"]
            .agg(["size", "max"])
            .reset_index()
            .sort_values(["size", "max", "code"])
        )
        best = ranked.groupby("firm")["code"].last().reindex(firms, fill_value=-1).to_numpy()
        tied = np.isin(
            firms, ranked.loc[ranked.duplicated(["firm", "size"]) & ~ranked.duplicated("firm", keep="last"), "firm"]
        )
        changed = (best >= 0) & (best != codes)
        data[column] = _replaced(records[column], changed, np.append(distinct.to_numpy(dtype=object), [None])[best])  # type: ignore[list-item]
        if isinstance(records[column].dtype, pd.CategoricalDtype):
            data[column] = data[column].astype(records[column].dtype)
        account.add(changed & ~tied, "changed", column, "the firm's most frequent value", data[column])
        account.add(changed & tied, "changed", column, "the latest of the firm's equally frequent values", data[column])
        account.add(best < 0, "flagged", column, "blank in every year")
    return account.step(data)
