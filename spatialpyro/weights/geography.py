"""Weights from polygons and from libpysal."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from spatialpyro.errors import WeightsError, some
from spatialpyro.optional import require
from spatialpyro.options import check_choice
from spatialpyro.weights.builders import from_matrix, require_complete
from spatialpyro.weights.core import Islands, Normalize, Weights


def contiguity(
    polygons: Any,
    unit: str | None = None,
    kind: Literal["queen", "rook"] = "queen",
    *,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Polygons that share a point (``"queen"``) or a stretch of border (``"rook"``), whether or not at a vertex.

    Args:
        polygons: A GeoDataFrame with one row per unit.
        unit: Its column of ids; by default its index.
        kind: ``"queen"`` or ``"rook"``.
        normalize: See `Weights`.
        islands: See `Weights`.

    Example:
        >>> import geopandas, shapely
        >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
        >>> spp.weights.contiguity(geopandas.GeoDataFrame(geometry=squares), kind="rook").to_frame().loc[0].tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    check_choice("kind", kind, ("queen", "rook"))
    shapely = require("shapely", "geo", "Contiguity")
    if not hasattr(polygons, "geometry"):
        raise WeightsError(f"contiguity takes a GeoDataFrame, not a {type(polygons).__name__}.")
    if unit is not None:
        require_complete(polygons, unit)
    ids = np.asarray(polygons.index if unit is None else polygons[unit])
    shapes = np.asarray(polygons.geometry)
    unusable = (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)
    if unusable.any():
        raise WeightsError(f"Units {some(ids[unusable])} have no polygon. For points use knn or band.")
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    linked = first != second
    if kind == "rook":
        relations = shapely.relate(shapes[first], shapes[second])
        linked &= np.array([relation[4] == "1" or relation[0] == "2" for relation in relations])
    matrix = sp.coo_array((np.ones(linked.sum()), (first[linked], second[linked])), shape=(len(ids),) * 2)
    return from_matrix(matrix, ids, normalize=normalize, islands=islands)


def from_pysal(weights: Any, *, normalize: Normalize = "row", islands: Islands = "keep") -> Weights:
    """Weights from a libpysal ``W`` or ``Graph``, with its ids and its current values.

    Example:
        >>> import libpysal
        >>> spp.weights.from_pysal(libpysal.weights.lat2W(2, 2)).to_frame().loc[0].tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    ids = getattr(weights, "unique_ids", getattr(weights, "id_order", None))
    if ids is None or not hasattr(weights, "sparse"):
        raise WeightsError(f"from_pysal takes a libpysal W or Graph, not a {type(weights).__name__}. Try from_matrix.")
    return from_matrix(weights.sparse, ids, normalize=normalize, islands=islands)
