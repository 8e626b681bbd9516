"""Small data sets and dense formulas that several tests share."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

import spatialpyro as spp


def row_normalised(matrix):
    sums = np.abs(matrix).sum(1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def directed(n, seed=0, k=3):
    """Sparse links to the k nearest of n random points, with random strengths."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    nearest = KDTree(points).query(points, k + 1)[1][:, 1:]
    return sp.csr_array((rng.uniform(0.5, 1.5, n * k), nearest.ravel(), np.arange(n + 1) * k), shape=(n, n))


def delaunay(n, seed=0):
    offsets, columns = Delaunay(np.random.default_rng(seed).random((n, 2))).vertex_neighbor_vertices
    return sp.csr_array((np.ones(len(columns)), columns, offsets), shape=(n, n))


def as_weights(matrix, **options):
    return spp.weights.from_matrix(matrix, np.arange(matrix.shape[0]), **options)


def random_panel(units, periods, columns, seed=0, keep=1.0):
    """Standard normal columns. With keep < 1, rows after the first period go missing at random."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"unit": np.tile(np.arange(units), periods), "time": np.repeat(np.arange(periods), units)})
    for column in columns:
        frame[column] = rng.standard_normal(len(frame))
    return frame[(frame["time"] == 0) | (rng.random(len(frame)) < keep)].reset_index(drop=True)


def panel_of(frame):
    return spp.Panel(frame, "unit", "time")


def dense_weights(matrix, frame, normalise=True):
    """The n × n weights among a frame's rows, from an N × N matrix indexed by unit."""
    unit, time = frame["unit"].to_numpy(), frame["time"].to_numpy()
    dense = (matrix.toarray() if sp.issparse(matrix) else matrix)[np.ix_(unit, unit)] * (time[:, None] == time)
    return row_normalised(dense) if normalise else dense


def same_unit(frame):
    unit = frame["unit"].to_numpy()
    return (unit[:, None] == unit).astype(float)


def numerical_hessian(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.array(
        [
            [sum(a * b * function(point + a * u + b * v) for a in (1, -1) for b in (1, -1)) for v in shifts]
            for u in shifts
        ]
    ) / (4 * step**2)


def previous_period(frame):
    """The n × n matrix that takes each row's unit one period back."""
    return same_unit(frame) * (frame["time"].to_numpy()[:, None] - 1 == frame["time"].to_numpy())


def dummies(*columns):
    return np.column_stack([pd.get_dummies(column).to_numpy(dtype=float) for column in columns])


def jacobian(function, point, step=1e-6):
    """By central differences, with the point's axis last."""
    point = np.asarray(point, dtype=float)
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], -1)


def delta_method(function, fit):
    """A function of the coefficients, which it takes as a Series, and its standard error."""
    slopes = jacobian(lambda point: np.asarray(function(pd.Series(point, fit.params.index))), fit.params)
    return function(fit.params), np.sqrt(np.einsum("...i,ij,...j->...", slopes, fit.cov, slopes))


def pinv(matrix):
    """NumPy's default cutoff lies among the rounding errors of dummies that are collinear."""
    return np.linalg.pinv(matrix, rcond=1e-10)


def columbus_links():
    """The 230 links of spdep's ``col.gal.nb``, for which other software's numbers are given."""
    weights = spp.datasets.columbus().weights
    links = pd.DataFrame(weights.to_sparse().toarray() > 0, weights.ids, weights.ids)
    for first, second in (5, 16), (25, 30), (31, 39):
        links.loc[first, second] = links.loc[second, first] = False
    return spp.weights.from_matrix(links.to_numpy(dtype=float), weights.ids)


real_errors = pytest.mark.filterwarnings(
    "ignore:(Clustered by|Allowing for hetero|.* common factor):spatialpyro.SpatialWarning"
)
"""For default fits of data whose errors persist, differ in variance or share shocks."""
