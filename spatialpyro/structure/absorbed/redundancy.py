"""Finding, among many sparse columns, a mask of those that span the same as all do."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import csgraph

from spatialpyro.structure.absorbed.gram import GramFactor, gram_solver

_RIDGE = 1e-11  # relative to a column's squared norm; it keeps the pivot of a redundant one positive
_REDUNDANT = 1e-3  # pivots of independent dummies are conductances of a graph with unit edges, and far larger


def independent_dummies(dummies: Any) -> np.ndarray:
    """From the pivots of a factorisation."""
    gram = dummies.T @ dummies
    return GramFactor(gram + sp.diags_array(_RIDGE * gram.diagonal())).pivots > _REDUNDANT


def independent_pair(dummies: Any) -> np.ndarray:
    """For two sets of dummies on the same rows: each connected group of levels has one too many, and its last goes."""
    _, groups = csgraph.connected_components(dummies.T @ dummies, directed=False)
    _, from_the_end = np.unique(groups[::-1], return_index=True)
    is_kept = np.ones(len(groups), dtype=bool)
    is_kept[len(groups) - 1 - from_the_end] = False
    return is_kept


def independent_columns(matrix: Any, disjoint: np.ndarray | None) -> np.ndarray:
    """For columns of any values, of which few are redundant. For ``disjoint``, see `gram_solver`.

    Random coefficients, less those that least squares finds for their sum, lie in the null space.
    """
    gram = matrix.T @ matrix
    count = gram.shape[0]
    scale = sp.diags_array(gram.diagonal() ** -0.5)
    gram = scale @ gram @ scale
    is_factorised = disjoint is None
    solver = gram_solver(gram + 10 * _RIDGE * sp.eye_array(count) if is_factorised else gram, disjoint)

    draws = 8
    while True:
        null = np.random.default_rng(0).standard_normal((count, draws))
        for _ in range(3 if is_factorised else 1):  # the ridge leaves a little outside the null space each time
            null -= solver.solve(gram @ null)
        vectors, sizes, _ = np.linalg.svd(null, full_matrices=False)
        found = vectors[:, sizes > _REDUNDANT]
        if found.shape[1] < draws - 1:
            break
        draws *= 4

    is_kept = np.ones(count, dtype=bool)
    if found.shape[1]:  # those columns go that the others span best
        is_kept[scipy.linalg.qr(found.T, mode="r", pivoting=True)[1][: found.shape[1]]] = False
    return is_kept
