"""Weights from polygons and from libpysal."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, WeightsError, some
from spatialpyro.optional import require
from spatialpyro.options import check_choice
from spatialpyro.weights.builders import from_matrix, require_complete
from spatialpyro.weights.core import Islands, Normalize, Weights

_ROUNDING = 1e-9
_INTERIORS = 0  # places in a DE-9IM relation, which holds the dimensions of two shapes' intersections
_BOUNDARIES = 4


@checked
def contiguity(
    polygons: Any,
    unit: str | None = None,
    kind: Literal["queen", "rook"] = "queen",
    *,
    tolerance: float | None = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Polygons that share a point (``"queen"``) or a stretch of border (``"rook"``), whether or not at a vertex.

    Args:
        polygons: A GeoDataFrame with one row per unit.
        unit: Its column of ids; by default its index.
        kind: ``"queen"`` or ``"rook"``.
        tolerance: Gaps up to this size, in the coordinates' units, are rounding. By default it is a billionth of the
            largest coordinate.

    Example:
        >>> import geopandas, shapely
        >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
        >>> spp.weights.contiguity(geopandas.GeoDataFrame(geometry=squares), kind="rook").to_frame().loc[0].tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    check_choice("kind", kind, ("queen", "rook"))
    shapely = require("shapely", "geo", "Contiguity")
    if not isinstance(polygons, pd.DataFrame | pd.Series) or not hasattr(polygons, "geometry"):
        raise WeightsError(f"contiguity takes a GeoDataFrame, not a {type(polygons).__name__}.")
    if unit is not None:
        require_complete(polygons, unit)
    ids = np.asarray(polygons.index if unit is None else polygons[unit])
    shapes = np.asarray(polygons.geometry)
    unusable = (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)
    if unusable.any():
        raise WeightsError(f"Units {some(ids[unusable])} have no polygon. For points use knn or band.")
    if tolerance is None:
        tolerance = _ROUNDING * float(np.abs(shapely.total_bounds(shapes)).max())
    if not 0 <= tolerance < np.inf:
        raise OptionError(f"tolerance must be zero or a positive distance, not {tolerance!r}.")
    pairs = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=tolerance)
    first, second = pairs[:, pairs[0] < pairs[1]]
    linked = (
        np.ones(len(first), dtype=bool)
        if kind == "queen"
        else _share_a_border(shapes[first], shapes[second], tolerance)
    )
    upper = sp.coo_array((np.ones(linked.sum()), (first[linked], second[linked])), shape=(len(ids),) * 2)
    return from_matrix(upper + upper.T, ids, normalize=normalize, islands=islands)


def _share_a_border(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    """For pairs that touch: whether they share more than a corner, once their near vertices are made one."""
    shapely = require("shapely", "geo", "Contiguity")
    shared = shapely.length(shapely.intersection(shapely.boundary(first), shapely.boundary(second))) > 2 * tolerance
    moved = shapely.snap(first[~shared], second[~shared], tolerance)
    relations = shapely.relate(moved, shapely.snap(second[~shared], moved, tolerance))
    shared[~shared] = [relation[_BOUNDARIES] == "1" or relation[_INTERIORS] == "2" for relation in relations]
    return shared


def as_weights(weights: Any, name: str) -> Weights:
    """Our weights as they are, and libpysal's as `from_pysal` takes them."""
    if isinstance(weights, Weights):
        return weights
    if type(weights).__module__.startswith("libpysal") or hasattr(weights, "id_order"):
        return from_pysal(weights)
    if isinstance(weights, str) or len(getattr(weights, "shape", ())) == 1:
        column = weights if isinstance(weights, str) else "population"
        raise WeightsError(
            "weights= takes spatial weights, from a builder of spp.weights. To weight the rows of a SpatialRegression, "
            f"use row_weights={column!r}."
        )
    raise WeightsError(
        f"Weights {name!r} are a {type(weights).__name__}, which has no ids to match to the data. "
        "Wrap them with a builder of spp.weights, such as from_matrix(matrix, ids)."
    )


@checked
def from_pysal(weights: Any, *, normalize: Normalize = "row", islands: Islands = "keep") -> Weights:
    """Weights from a libpysal ``W`` or ``Graph``, with its ids and its current values.

    Args:
        weights: The ``W`` or the ``Graph``.

    Example:
        >>> import libpysal
        >>> spp.weights.from_pysal(libpysal.weights.lat2W(2, 2)).to_frame().loc[0].tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    ids = getattr(weights, "unique_ids", getattr(weights, "id_order", None))
    if ids is None or not hasattr(weights, "sparse"):
        raise WeightsError(f"from_pysal takes a libpysal W or Graph, not a {type(weights).__name__}. Try from_matrix.")
    return from_matrix(weights.sparse, ids, normalize=normalize, islands=islands)
