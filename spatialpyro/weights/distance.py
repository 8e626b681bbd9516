"""Weights from coordinates, planar or on the globe."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, WeightsError, warn
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import Block, DenseOperator, SparseOperator
from spatialpyro.optional import require
from spatialpyro.options import check_choice, check_count
from spatialpyro.tables.panel import Panel
from spatialpyro.tables.rows import named_rows
from spatialpyro.weights.builders import LINK_BYTES, numeric_column
from spatialpyro.weights.core import Islands, Layer, Normalize, Weights

_EARTH_RADIUS = {"km": 6371.0088, "miles": 6371.0088 / 1.609344}
_TIE = 1e-9  # distances that differ by less than this share are equal
DistanceUnits = Literal["km", "miles"] | None


@dataclass(frozen=True)
class Locations:
    """Points in a space whose straight-line distances rank like the true ones: the plane, or the sphere's chords."""

    points: np.ndarray
    radius: float | None

    @classmethod
    def read(
        cls, frame: pd.DataFrame, x: str | None, y: str | None, lat: str | None, lon: str | None, units: DistanceUnits
    ) -> Locations:
        """The location of each row of ``frame``."""
        if all(name is None for name in (x, y, lat, lon)) and hasattr(frame, "crs"):
            centres = _centres(frame)
            if frame.crs is not None and frame.crs.is_geographic:
                return cls.read(centres, None, None, "y", "x", units)
            return cls.read(centres, "x", "y", None, None, units)
        if x is not None and y is not None and lat is None and lon is None:
            if units is not None:
                raise OptionError("Planar distances are in the units of x and y. Leave out units=, or use lat and lon.")
            return cls(np.c_[numeric_column(frame, x), numeric_column(frame, y)], None)
        if lat is None or lon is None or x is not None or y is not None:
            raise OptionError(
                "Name the coordinates: x= and y= on a plane, or lat= and lon= in degrees. A Panel of a GeoDataFrame "
                "needs neither."
            )
        check_choice("units", units, ("km", "miles", None))
        latitude = numeric_column(frame, lat)
        longitude = numeric_column(frame, lon)
        if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 360:
            raise WeightsError(
                f"{lat!r} must lie within ±90 degrees and {lon!r} within ±360. "
                "Check that they are not swapped; for projected coordinates use x= and y=."
            )
        north = np.radians(latitude)
        east = np.radians(longitude % 360)
        radius = _EARTH_RADIUS[units or "km"]
        points = radius * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return cls(points, radius)

    def distance(self, chord: np.ndarray) -> np.ndarray:
        """The true distance for a straight-line one."""
        return chord if self.radius is None else 2 * self.radius * np.arcsin(np.minimum(chord / (2 * self.radius), 1))

    def _search_radius(self, cutoff: float) -> float:
        if not cutoff > 0:
            raise OptionError(f"cutoff must be positive, not {cutoff!r}.")
        return (1 + _TIE) * (
            cutoff if self.radius is None else 2 * self.radius * np.sin(min(cutoff / self.radius, np.pi) / 2)
        )

    def links(self, decay: Callable[[np.ndarray], np.ndarray], cutoff: float | None) -> Block:
        """decay(distance) between different points within the cutoff. Above 1 in 16 pairs, dense is leaner."""
        n = len(self.points)
        tree = KDTree(self.points)
        if cutoff is not None and tree.count_neighbors(tree, self._search_radius(cutoff)) <= max(n**2 / 16, 1e6):
            first, second, distance = self.pairs(cutoff)
            upper = sp.csr_array((decay(distance), (first, second)), shape=(n, n))
            return SparseOperator(upper + upper.T)
        require_memory(8 * n**2, f"Dense weights for {n:,} units", "Pass a smaller cutoff, or use knn.")
        matrix = np.empty((n, n))
        for start in range(0, n, 256):
            chords = cdist(self.points[start : start + 256], self.points)
            matrix[start : start + 256] = decay(self.distance(chords)) * (
                cutoff is None or chords <= self._search_radius(cutoff)
            )
        np.fill_diagonal(matrix, 0.0)
        return DenseOperator(matrix)

    def pairs(self, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All i < j at most ``cutoff`` apart, and their distances."""
        tree = KDTree(self.points)
        radius = self._search_radius(cutoff)
        require_memory(60 * tree.count_neighbors(tree, radius), "The links within this cutoff", "Lower it, or use knn.")
        first, second = tree.query_pairs(radius, output_type="ndarray").astype(np.int32).T
        squared = sum((axis[first] - axis[second]) ** 2 for axis in self.points.T)
        return first, second, self.distance(np.sqrt(squared))


def _centres(frame: Any) -> pd.DataFrame:
    """The x and y of a GeoDataFrame's points, or of its shapes' centroids."""
    shapely = require("shapely", "geo", "A geometry's coordinates")
    shapes = np.asarray(frame.geometry)
    is_absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if is_absent.any():
        raise WeightsError(f"There is no geometry in {named_rows(frame, is_absent)}. Give them one, or leave them out.")
    return pd.DataFrame(shapely.get_coordinates(shapely.centroid(shapes)), frame.index, ["x", "y"])


def _within_kth(tree: KDTree, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's distance from its k-th nearest other; and the two ends of all pairs that are no farther apart."""
    require_memory(LINK_BYTES * tree.n * k, f"{k:,} neighbours for each of {tree.n:,} units", "Lower k.")
    distances, nearest = tree.query(tree.data, k + 2)
    last = distances[:, k]
    is_tied = distances[:, k + 1] <= last * (1 + _TIE)
    tied = np.flatnonzero(is_tied)
    radius = last[tied] * (1 + _TIE)
    counts = tree.query_ball_point(tree.data[tied], radius, return_length=True)
    require_memory(
        LINK_BYTES * counts.sum(), "The links of so many units at one location", "Use within_groups for them."
    )
    rows = np.r_[np.repeat(np.flatnonzero(~is_tied), k + 1), np.repeat(tied, counts)]
    return (
        last,
        rows,
        np.concatenate([nearest[~is_tied, : k + 1].ravel(), *tree.query_ball_point(tree.data[tied], radius)]),
    )


@checked
def knn(
    panel: Panel,
    k: int,
    *,
    x: str | None = None,
    y: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Each unit's ``k`` nearest others, among those present in the same period.

    Without named coordinates, a GeoDataFrame's points or centroids serve, here and in `band` and `inverse_distance`.
    Units that tie for the last places share them equally, so the result depends on neither ids nor row order. Units
    at one location are at distance zero from each other, and tie like any others.

    Args:
        k: The number of neighbours.

    Example:
        >>> panel = spp.Panel(pd.DataFrame({"id": list("abc"), "x": [0, 1, 2], "y": 0}), unit="id")
        >>> spp.weights.knn(panel, k=1, x="x", y="y").to_frame().loc["b"].tolist()
        [0.5, 0.0, 0.5]
    """
    check_count("k", k)

    def build(places: Locations) -> Block:
        n = len(places.points)
        if n <= k:
            raise WeightsError(f"k={k} needs more than {k} units in every period, but one has {n}. Lower k.")
        last, rows, columns = _within_kth(KDTree(places.points), k)
        rows, columns = rows[rows != columns], columns[rows != columns]
        tied = np.linalg.norm(places.points[rows] - places.points[columns], axis=1) >= last[rows] * (1 - _TIE)
        share = (k - np.bincount(rows, ~tied, n)) / np.bincount(rows, tied, n)
        return SparseOperator(sp.coo_array((np.where(tied, share[rows], 1.0), (rows, columns)), shape=(n, n)))

    places = Locations.read(panel._labelled, x, y, lat, lon, None)
    return _by_location(panel, places, build, not panel.is_balanced, normalize, islands)


@checked
def band(
    panel: Panel,
    cutoff: float,
    *,
    x: str | None = None,
    y: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    units: DistanceUnits = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Equal weights on all other units within a distance, those at the same location included.

    Args:
        cutoff: The largest distance of a neighbour.

    Example:
        >>> panel = spp.Panel(pd.DataFrame({"id": list("abc"), "x": [0, 1, 2], "y": 0}), unit="id")
        >>> spp.weights.band(panel, cutoff=1, x="x", y="y").to_frame().loc["a"].tolist()
        [0.0, 1.0, 0.0]
    """

    places = Locations.read(panel._labelled, x, y, lat, lon, units)
    return _by_location(panel, places, lambda found: found.links(np.ones_like, cutoff), False, normalize, islands)


@checked
def inverse_distance(
    panel: Panel,
    *,
    x: str | None = None,
    y: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    cutoff: float | None = None,
    power: float = 1.0,
    min_distance: float | None = None,
    units: DistanceUnits = None,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Weights max(distance, ``min_distance``) ** −``power``.

    Args:
        cutoff: The largest distance of a neighbour. Without it the weights are dense.
        power: How fast they fall with distance.
        min_distance: The least distance that counts. If units share a location and it is not given, it is half the
            median distance from a location to the nearest other one; it then applies to those units alone, and a
            warning states it.

    Example:
        >>> panel = spp.Panel(pd.DataFrame({"id": list("abc"), "x": [0, 1, 4], "y": 0}), unit="id")
        >>> spp.weights.inverse_distance(panel, x="x", y="y", normalize=None).to_frame().loc["a"].tolist()
        [0.0, 1.0, 0.25]
    """
    for name, value in (("power", power), ("min_distance", min_distance)):
        if value is not None and not 0 < value < np.inf:
            raise OptionError(f"{name} must be positive, not {value!r}.")
    everywhere = Locations.read(panel._labelled, x, y, lat, lon, units)
    floor = min_distance or _shared_location_distance(panel, everywhere)

    def decay(distance: np.ndarray) -> np.ndarray:
        return np.where(distance > (min_distance or 0.0), distance, floor) ** -float(power)

    return _by_location(panel, everywhere, lambda found: found.links(decay, cutoff), False, normalize, islands)


def _shared_location_distance(panel: Panel, places: Locations) -> float:
    """The distance that stands in for zero."""
    rows = pd.DataFrame(places.points).assign(period=panel._period_codes)
    shared = rows.duplicated(keep=False).to_numpy()
    distinct = np.unique(places.points, axis=0)
    if len(distinct) < 2:
        raise WeightsError("All units have the same coordinates. Check the columns, or pass min_distance.")
    distance = float(np.median(places.distance(KDTree(distinct).query(distinct, [2])[0]))) / 2
    if shared.any():
        warn(
            f"{len(np.unique(panel._unit_codes[shared])):,} units share their coordinates with another. Their distance "
            f"is taken as {distance:.4g}, half the median distance between nearest locations. Set it with min_distance."
        )
    return distance


def _by_location(
    panel: Panel,
    places: Locations,
    build: Callable[[Locations], Block],
    by_period: bool,
    normalize: Normalize,
    islands: Islands,
) -> Weights:
    """One matrix for all periods, unless a unit moves or ``by_period`` asks for more."""
    home = places.points[np.unique(panel._unit_codes, return_index=True)[1]]
    if not by_period and np.array_equal(home[panel._unit_codes], places.points):
        return Weights(Layer(panel.units, build(Locations(home, places.radius))), normalize, islands)
    layers = {
        period: Layer(panel.units[panel._unit_codes[rows]], build(Locations(places.points[rows], places.radius)))
        for period, rows in panel._by_period()
    }
    return Weights(layers, normalize, islands)
