"""Weights from links and matrices."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatialpyro.arguments import checked
from spatialpyro.errors import WeightsError, some, suggestion
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import Block, DenseOperator, SparseOperator
from spatialpyro.options import check_count
from spatialpyro.tables.columns import plain_column, plain_columns
from spatialpyro.tables.ids import id_positions, one_spelling
from spatialpyro.tables.rows import named_rows
from spatialpyro.weights.core import Islands, Layer, Normalize, Weights
from spatialpyro.weights.ids import id_index, mismatch_cause, plain_index, sort_order

LINK_BYTES = 100  # for each link while weights are built
_DENSE_SHARE = 0.25  # an array with more nonzero entries than this stays dense


@checked
def from_edges(
    frame: pd.DataFrame,
    source: str | list[str] = "source",
    target: str | list[str] = "target",
    weight: str | None = None,
    time: str | None = None,
    *,
    ids: Any = None,
    symmetric: bool = False,
    normalize: Normalize = "row",
    islands: Islands = "keep",
) -> Weights:
    """Weights from a list of directed links: ``target`` enters the lag of ``source``.

    Args:
        frame: One row per link.
        source: The column, or the columns, of the unit that is influenced.
        target: The column of its neighbour.
        weight: The column of the links' strengths. Without it each link counts one.
        time: The column of periods, if the links change.
        ids: All units (or a Panel), if some appear in no link.
        symmetric: Whether a link that is listed in one direction holds in both.

    Example:
        >>> links = pd.DataFrame({"buyer": ["a", "a", "b", "c"], "seller": ["b", "c", "a", "a"], "value": [3, 1, 2, 2]})
        >>> spp.weights.from_edges(links, "buyer", "seller", "value").to_frame().loc["a"].tolist()
        [0.0, 0.75, 0.25]
    """
    sources, targets = (list(columns) if isinstance(columns, list) else [columns] for columns in (source, target))
    for column in (*sources, *targets, weight, time):
        if column is not None:
            require_complete(frame, column)
    if frame.empty:
        raise WeightsError("The list of links is empty.")
    frame = plain_columns(frame)
    first, second = (plain_index(frame[names if len(names) > 1 else names[0]]) for names in (sources, targets))
    ends = first.append(second)
    if ends.dtype == object:
        ends = pd.Index(one_spelling(ends.to_series()).array, tupleize_cols=False)
    known = ends.unique() if ids is None else id_index(ids)
    known = known[sort_order(known)]
    codes = id_positions(known, ends).reshape(2, -1)
    if (codes < 0).any():
        strangers = ends[codes.ravel() < 0].unique()
        raise WeightsError(f"The links name units that ids= lacks: {some(strangers)}. Add them, or drop their links.")
    values = np.ones(len(frame)) if weight is None else numeric_column(frame, weight)

    def layer(rows: np.ndarray, used: np.ndarray) -> Layer:
        return Layer(
            known[used], link_matrix(np.searchsorted(used, codes[:, rows]), values[rows], known[used], symmetric)
        )

    if time is None:
        return Weights(layer(np.arange(len(frame)), np.arange(len(known))), normalize, islands)
    periods = frame.groupby(time, observed=True).indices
    layers = {period: layer(rows, np.unique(codes[:, rows])) for period, rows in periods.items()}
    return Weights(layers, normalize, islands, known)


def link_matrix(ends: np.ndarray, values: np.ndarray, ids: pd.Index, symmetric: bool) -> SparseOperator:
    """From the (2, links) positions of the links' ends among ``ids``."""
    links = pd.DataFrame({"row": ends[0], "column": ends[1], "value": values})
    if symmetric:
        links = pd.concat([links, links.rename(columns={"row": "column", "column": "row"})]).drop_duplicates()
    repeated = links[links.duplicated(["row", "column"])]
    if len(repeated):
        pairs = zip(ids[repeated["row"]], ids[repeated["column"]], strict=True)
        raise WeightsError(
            f"These links are listed more than once{' with different weights' * symmetric}: {some(pairs)}. "
            "Sum or drop the repeats, or pass time= if they belong to different periods."
        )
    return SparseOperator(sp.coo_array((links["value"], (links["row"], links["column"])), shape=(len(ids),) * 2))


@checked
def from_matrix(matrix: Any, ids: Any = None, *, normalize: Normalize = "row", islands: Islands = "keep") -> Weights:
    """Weights from a square matrix, whose row i holds the weights in unit i's lag.

    Args:
        matrix: A labelled DataFrame; or a NumPy array, SciPy matrix or tensor; or a dict of them by period.
        ids: The unit of each row of an unlabelled matrix, or a dict of them by period. It is required, since rows
            are never matched to data by position.

    Example:
        >>> spp.weights.from_matrix(np.array([[0, 2], [1, 0]]), ids=["a", "b"], normalize=None).to_frame()
             a    b
        a  0.0  2.0
        b  1.0  0.0
    """
    if isinstance(matrix, Mapping) and not sp.issparse(matrix):
        layers: dict[Hashable, Layer] = {
            period: matrix_layer(part, ids.get(period) if isinstance(ids, Mapping) else ids)
            for period, part in matrix.items()
        }
        return Weights(layers, normalize, islands)
    return Weights(matrix_layer(matrix, ids), normalize, islands)


def matrix_layer(matrix: Any, ids: Any) -> Layer:
    """A copy of a matrix of any supported kind, sorted by id."""
    if isinstance(matrix, pd.DataFrame):
        if ids is not None:
            raise WeightsError("A DataFrame carries its own ids. Leave out ids=, or pass matrix.to_numpy().")
        ids = id_index(matrix.index)
        columns = id_index(matrix.columns)
        positions = id_positions(columns, ids)
        if len(columns) != len(ids) or (positions < 0).any():
            cause = mismatch_cause(ids[positions < 0], columns) if (positions < 0).any() else "Make it square."
            raise WeightsError(f"The matrix's rows and columns must have the same ids. {cause}")
        matrix = matrix.to_numpy()[:, positions]
    elif ids is None:
        raise WeightsError("Rows are matched to data by id, never by position. Pass ids=, the unit of each row.")
    elif hasattr(ids, "nobs"):
        raise WeightsError("A Panel does not say in which order the matrix's rows are. Pass the ids in that order.")
    if isinstance(matrix, torch.Tensor):
        matrix = _from_tensor(matrix.detach().cpu())
    index = id_index(ids)
    try:
        matrix = sp.csr_array(matrix, dtype=float) if sp.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise WeightsError(f"The matrix must hold numbers only: {error}") from error
    if matrix.shape != (len(index), len(index)):
        raise WeightsError(f"With {len(index)} ids the matrix must be {len(index)} × {len(index)}, not {matrix.shape}.")
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise WeightsError("The matrix has missing or infinite entries. Write 0 where there is no link.")
    dense = not sp.issparse(matrix) and np.count_nonzero(matrix) > _DENSE_SHARE * matrix.size
    block: Block = DenseOperator(matrix) if dense else SparseOperator(matrix)
    order = sort_order(index)
    return Layer(index[order], block.take(order))


def _from_tensor(matrix: torch.Tensor) -> Any:
    if matrix.layout == torch.strided:
        return matrix.numpy()
    links = matrix.to_sparse_coo().coalesce()
    return sp.coo_array((links.values().numpy(), tuple(links.indices().numpy())), shape=tuple(matrix.shape))


@checked
def ring(ids: Any, k: int = 1, *, normalize: Normalize = "row", islands: Islands = "keep") -> Weights:
    """Units on a circle, each linked to the ``k`` before it and the ``k`` after it.

    Args:
        ids: The units in their order on the circle; a Panel (its units, sorted); or a number n for 0 … n − 1.
        k: Neighbours on each side.

    Example:
        >>> spp.weights.ring(5, k=2).to_frame().loc[0].tolist()
        [0.0, 0.25, 0.25, 0.25, 0.25]
    """
    index = id_index(ids)
    n = len(index)
    check_count("k", k)
    if 2 * k >= n:
        raise WeightsError(f"A ring with {k} neighbours on each side needs more than {2 * k} units, not {n}. Lower k.")
    require_memory(LINK_BYTES * n * 2 * k, f"{2 * k:,} neighbours for each of {n:,} units", "Lower k.")
    rows = np.repeat(np.arange(n), 2 * k)
    columns = (rows + np.tile(np.r_[-k:0, 1 : k + 1], n)) % n
    matrix = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    return Weights(matrix_layer(matrix, index), normalize, islands)


def require_complete(frame: pd.DataFrame, column: str) -> None:
    """Raise unless ``column`` exists and has no missing value."""
    if column not in frame.columns:
        raise WeightsError(f"There is no column {column!r}. {suggestion(column, frame.columns)}")
    if frame[column].hasnans:
        raise WeightsError(
            f"Column {column!r} is missing in {named_rows(frame, frame[column].isna())}. Fill them, or leave them out."
        )


def numeric_column(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A complete column of finite numbers."""
    require_complete(frame, column)
    if not pd.api.types.is_numeric_dtype(plain_column(frame[column])):
        raise WeightsError(f"Column {column!r} must be numeric, but holds {some(frame[column], 2)}. Convert it.")
    values = frame[column].to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise WeightsError(f"Column {column!r} is infinite in {named_rows(frame, ~np.isfinite(values))}. Correct it.")
    return values
