"""Weights from membership of groups, applied as group sums (He, Chen and Schramm 2016, eqs. 24 and 25)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.arguments import checked
from spatialpyro.errors import WeightsError, some
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.tables.ids import id_positions, one_spelling
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.builders import numeric_column, require_complete
from spatialpyro.weights.core import Islands, Layer, Normalize, Weights
from spatialpyro.weights.geography import as_weights
from spatialpyro.weights.ids import mismatch_cause, plain_index


@checked
def within_groups(
    panel: Panel, group: str, size: str | None = None, *, normalize: Normalize = "row", islands: Islands = "keep"
) -> Weights:
    """The mean of the other units in one's group and period, weighted by the column ``size`` if given.

    Memory is linear in the rows, however large the groups.

    Example:
        >>> firms = spp.Panel(pd.DataFrame({"firm": list("abc"), "district": 1, "workers": [5, 1, 3]}), "firm")
        >>> spp.weights.within_groups(firms, "district", size="workers").to_frame().loc["a"].tolist()
        [0.0, 0.25, 0.75]
    """

    def build(period: Hashable, groups: pd.Index, members: Any, sizes: np.ndarray) -> GroupOperator:
        return GroupOperator(members, members.T * sizes, -sizes)

    return _by_membership(panel, group, size, build, True, normalize, islands)


@checked
def between_groups(
    panel: Panel,
    group: str,
    neighbours: Weights,
    size: str | None = None,
    *,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """The mean of all units in the groups that neighbour one's own.

    A unit's raw weight is its size times the raw weight of its group. Memory is linear in the rows.

    Args:
        neighbours: Any weights whose ids are the groups.

    Example:
        >>> firms = spp.Panel(pd.DataFrame({"firm": list("abcd"), "district": [0, 1, 1, 2]}), "firm")
        >>> spp.weights.between_groups(firms, "district", spp.weights.ring(3)).to_frame().loc["b"].tolist()
        [0.5, 0.0, 0.0, 0.5]
    """
    neighbours = as_weights(neighbours, "neighbours")

    def build(period: Hashable, groups: pd.Index, members: Any, sizes: np.ndarray) -> GroupOperator:
        missing = groups[id_positions(neighbours.ids, groups) < 0]
        if len(missing):
            cause = mismatch_cause(missing, neighbours.ids)
            raise WeightsError(f"Groups {some(missing)} of column {group!r} are not in neighbours. {cause}")
        links = neighbours._layer(period).restricted(groups).to_sparse()
        if links.diagonal().any() or (links.data < 0).any():
            raise WeightsError(
                "neighbours must have no negative weights and no diagonal; within_groups covers one's own."
            )
        return GroupOperator(members, links @ (members.T * sizes), np.zeros(len(sizes)))

    return _by_membership(panel, group, size, build, neighbours.periods is None, normalize, islands)


def _by_membership(
    panel: Panel,
    group: str,
    size: str | None,
    build: Callable[[Hashable, pd.Index, Any, np.ndarray], GroupOperator],
    may_repeat: bool,
    normalize: Normalize,
    islands: Islands,
) -> Weights:
    frame = panel._labelled
    require_complete(frame, group)
    sizes = np.ones(panel.nobs) if size is None else numeric_column(frame, size)
    if (sizes < 0).any():
        raise WeightsError(f"Sizes must not be negative, but {size!r} is for {some(frame.index[sizes < 0])}.")
    codes, labels = pd.factorize(plain_index(one_spelling(frame[group])))
    layers: dict[Hashable, Layer] = {}
    made: dict[bytes, Layer] = {}
    for period, rows in panel._by_period():
        key = np.c_[panel._unit_codes[rows], codes[rows], sizes[rows]].tobytes()
        if key not in made or not may_repeat:
            present, member_of = np.unique(codes[rows], return_inverse=True)
            members = sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), member_of)))
            made[key] = Layer(
                panel.units[panel._unit_codes[rows]], build(period, labels[present], members, sizes[rows])
            )
        layers[period] = made[key]
    return Weights(made[key] if len(made) == 1 and may_repeat else layers, normalize, islands)
