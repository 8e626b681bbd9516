"""A problem as the plain arrays that compiled code takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialpyro.inference.system.compiled.cells import CellArrays, UnitGroups


class Data(NamedTuple):
    """The columns of Z that stay, followed by the moving ones as they are observed. Dummies are kept sparse.

    Attributes:
        dense: (dense columns, n).
        dense_columns: Their places in Z.
        sparse_columns: The others' places.
        offsets: Where each sparse column's entries begin.
        rows: Each entry's row.
        values: Each entry's value.
        sums: (columns that stay, N): their sums by unit.
        gram: (columns, columns, strata), with zeros for the moving ones.
        observed: (moving columns, n).
    """

    dense: np.ndarray
    dense_columns: np.ndarray
    sparse_columns: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    sums: np.ndarray
    gram: np.ndarray
    observed: np.ndarray


class StrataArrays(NamedTuple):
    """See `Strata`. Without unit effects, ``unit_of_row`` is empty.

    Attributes:
        ends: For each stratum, where its units end. Stratum 0 has none.
    """

    unit_of_row: np.ndarray
    ends: np.ndarray
    periods: np.ndarray
    counts: np.ndarray
    typical_periods: float


class Terms(NamedTuple):
    """Where the coefficients act. The entries are those of θ = (β, φ), and then each equation's outcome.

    Attributes:
        columns: Each entry's column of Z.
        equations: Each entry's equation.
        sources: For each spillover, the outcome that it multiplies.
        is_gamma: For each spillover, whether it has no matrix.
        slopes: The number of β.
    """

    columns: np.ndarray
    equations: np.ndarray
    sources: np.ndarray
    is_gamma: np.ndarray
    slopes: int


class PriorArrays(NamedTuple):
    """See `Prior`, `Region` and `CoefficientPrior`. Each chain has a ``scale`` of its own, for its working scale."""

    gram: np.ndarray
    df: np.ndarray
    scale: np.ndarray
    loadings: np.ndarray
    by_rows: bool
    radii: np.ndarray
    powers: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    is_discrete: np.ndarray


class Determinants(NamedTuple):
    """log|L| as sets of `Polynomial`, padded to one shape, with the sets on the first axis."""

    basis: np.ndarray
    real: np.ndarray
    imaginary: np.ndarray
    weights: np.ndarray


class Model(NamedTuple):
    """All that the steps on the parameters need, given the Gram matrices."""

    terms: Terms
    strata: StrataArrays
    prior: PriorArrays
    determinants: Determinants


class Latent(NamedTuple):
    """All that the steps on the cells need.

    Attributes:
        equations: The equation of each outcome that has cells.
        rescaling_steps: For each of those, the sd of a proposal in `rescale`; zero if it cannot be rescaled.
    """

    cells: CellArrays
    groups: UnitGroups
    lower: np.ndarray
    upper: np.ndarray
    equations: np.ndarray
    rescaling_steps: np.ndarray


class Proposals(NamedTuple):
    """One chain's part of what `CollapsedScheme.tune` returns. What a model lacks has no rows."""

    gradient: np.ndarray
    hessian: np.ndarray
    linear: np.ndarray
    walk: np.ndarray
    ridge: np.ndarray
