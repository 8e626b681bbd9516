"""Value added from the accounting identities, and indices of local industry."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import DataError, OptionError, some
from spatialpyro.firms.step import Account, Step, is_blank
from spatialpyro.tables.ids import one_spelling


@checked
def fill_value_added(
    records: pd.DataFrame,
    value_added: str = "value_added",
    *,
    inputs: str,
    output: str | None = None,
    revenue: str | None = None,
    inventory_change: str | None = None,
    tax: str | None = None,
) -> Step:
    """Fill missing value added with ``output`` − ``inputs`` + max(0, ``tax``).

    Where output is missing too, ``revenue`` + ``inventory_change`` stands in for it. A named column that is missing in
    a row is never taken as zero. Rows that stay missing, or whose value added or output is not positive, are flagged.

    Args:
        value_added: The column to fill.
        inputs: The column of intermediate inputs.
        output: The column of gross output.
        revenue: The column of sales revenue.
        inventory_change: The column of the change in inventories.
        tax: The column of value-added tax.

    Example:
        >>> records = pd.DataFrame({"value_added": [np.nan], "gross": [10.0], "bought": [6.0], "vat": [1.0]})
        >>> spp.firms.fill_value_added(records, inputs="bought", output="gross", tax="vat").data["value_added"].item()
        5.0
    """
    account = Account(records, [value_added, inputs, output, revenue, inventory_change, tax])
    if (output is None and revenue is None) or (revenue is None and inventory_change is not None):
        raise OptionError("Name the column of gross output, or that of revenue (with inventory_change), or both.")
    values = account.numbers(value_added)
    net = (0.0 if tax is None else account.numbers(tax).clip(lower=0)) - account.numbers(inputs)
    for source, change in ((output, None), (revenue, inventory_change)):
        if source is not None:
            filled = values.fillna(account.numbers(source) + (0.0 if change is None else account.numbers(change)) + net)
            account.add(values.isna() & filled.notna(), "changed", value_added, f"filled from {source}", filled)
            account.add(account.numbers(source) <= 0, "flagged", source, "zero or negative")
            values = filled
    account.add(values.isna(), "flagged", value_added, "still missing, since a part of the identity is")
    account.add(values <= 0, "flagged", value_added, "zero or negative, so it has no logarithm", values)
    return account.step(records.assign(**{value_added: values}))


@checked
def local_indices(
    records: pd.DataFrame, size: str, area: str = "area", industry: str = "industry", year: str = "year"
) -> Step:
    """Add two columns that describe each row's industry in its area and year, from a ``size`` such as employment.

    ``specialisation`` is the industry's share of the area over its share of all areas, so pass the records of all
    industries. ``herfindahl`` is the sum of its firms' squared shares there. Rows without a size, an area or an
    industry count in neither, and are flagged.

    Args:
        size: The column by which shares are taken.
        industry: The column of industries.

    Example:
        >>> records = pd.DataFrame({"area": list("aaab"), "industry": list("xxyy"), "year": 1, "workers": [1, 3, 4, 8]})
        >>> spp.firms.local_indices(records, "workers").data.loc[0, ["specialisation", "herfindahl"]].tolist()
        [2.0, 0.625]
    """
    account = Account(records, [size, area, industry], [year])
    if taken := [name for name in ("specialisation", "herfindahl") if name in records.columns]:
        raise DataError(f"The records already have the columns {some(taken)}. Rename or drop them.")
    sizes = account.numbers(size)
    usable = np.ones(len(records), dtype=bool)
    if (sizes < 0).any():
        raise DataError(f"Column {size!r} is negative in rows {some(records.index[sizes < 0])}. Correct them.")
    for column in (size, area, industry):
        account.add(is_blank(records[column]), "flagged", column, "blank, so the row is left out of the indices")
        usable &= ~is_blank(records[column])
    sizes = sizes[usable]

    def total(values: pd.Series, *columns: str) -> pd.Series:
        return values.groupby(
            [one_spelling(records.loc[usable, column]) for column in (year, *columns)], observed=True
        ).transform("sum")

    local = total(sizes, area, industry)
    account.add(local.reindex(records.index) == 0, "flagged", size, "zero for the whole local industry")
    specialisation = local / total(sizes, area) / (total(sizes, industry) / total(sizes))
    return account.step(
        records.assign(specialisation=specialisation, herfindahl=total(sizes**2, area, industry) / local**2)
    )
