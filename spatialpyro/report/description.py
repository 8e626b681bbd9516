"""The rows of a comparison that say which model each column is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

WEIGHTS = "Spatial weights"


class Description(NamedTuple):
    """The items of one column's ``cells``, by row; and a number for each matrix among them, which tells it from
    others."""

    cells: Mapping[str, list[str]]
    fingerprints: Mapping[str, float]


def description_rows(
    descriptions: Mapping[str, Description], label: Callable[[str], object]
) -> dict[str, dict[str, str]]:
    """By row and then by column, with the user's ``label`` for each name. A row that no column has is left out."""
    variants: defaultdict[str, list[float]] = defaultdict(list)  # the different matrices that read alike
    for description in descriptions.values():
        for item, fingerprint in zip(description.cells[WEIGHTS], description.fingerprints.values(), strict=True):
            variants[item] += [] if fingerprint in variants[item] else [fingerprint]

    rows: dict[str, dict[str, str]] = {}
    for row in dict.fromkeys(row for description in descriptions.values() for row in description.cells):
        cells = {}
        for column, description in descriptions.items():
            items = description.cells.get(row, [])
            if row == WEIGHTS:
                pairs = zip(items, description.fingerprints.values(), strict=True)
                items = [_told_apart(item, variants[item], fingerprint) for item, fingerprint in pairs]
            cells[column] = ", ".join(_labelled(item, label) for item in items)
        if any(cells.values()):
            rows[row] = {column: cell or "none" for column, cell in cells.items()}
    return rows


def _told_apart(item: str, variants: list[float], fingerprint: float) -> str:
    return item if len(variants) == 1 else f"{item[:-1]}, matrix {variants.index(fingerprint) + 1})"


def _labelled(item: str, label: Callable[[str], object]) -> str:
    """An item is a name, perhaps with a count or a remark in parentheses after it."""
    name, space, remark = item.rpartition(" (")
    return str(label(item)) if label(item) != item or not space else f"{label(name)}{space}{remark}"
