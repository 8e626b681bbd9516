"""One chain as compiled code sees it: named groups of plain arrays, passed by reference.

The columns of Z are in the order (moving, directions, fixed, observed). The first two groups vary from sweep to sweep.
The directions are the moving columns' derivatives in the thresholds, and the last group is the moving columns as they
are observed. What a model lacks has no entries.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref

from spatialpyro.compiling import compiled, compiled_for

LEAST_DF = 2.0  # of Student errors, which then have a variance
NO_ERROR = -1
NOT_LATENT = -1


class State(NamedTuple):
    """The parameters, as views of one vector."""

    coefficients: Any  # θ = (β, φ)
    covariances: Any  # (1 or 2, G, G): Σ, and V if there are unit effects
    rho: Any
    thresholds: Any  # those above zero, by ordered equation
    df: Any  # (1,), if they are estimated


class Rows(NamedTuple):
    """What has an entry for each row, unit or latent value. The latent values are by outcome."""

    varying: Any  # (moving columns and directions, n)
    weights: Any  # (n,): the w of Student errors
    errors: Any  # (G, n): ν
    effects: Any  # (N, G): α − μ
    squares: Any  # (n,): ν′Σ⁻¹ν, under Student errors
    offset: Any  # (G, n): a part of the equations' means that no coefficient holds
    lower: Any
    upper: Any
    codes: Any  # each latent value's class, in an ordered outcome


class Sums(NamedTuple):
    """What the passes over rows send to the host."""

    gram: np.ndarray  # (columns, columns, error components)
    scatter: np.ndarray  # (1 or 2, G, G): of the weighted ν, and of α − μ
    class_sizes: np.ndarray  # for each threshold, the size of the class below it
    tails: np.ndarray  # for each candidate df, Σ log(1 + ν′Σ⁻¹ν/df)


class Changes(NamedTuple):
    """What the host sends back."""

    mixing: np.ndarray  # (moving columns, columns): the new moving columns, as combinations of Z
    df: np.ndarray  # candidates; the first is the current one


class Entries(NamedTuple):
    """Equation g's residual is −Σ v[slot] × factor × Z[column] over its entries, with v = (θ, −1).

    The factor is one, or −ρ for an entry with an ``error``. The first entries are those of θ, in order.
    """

    columns: np.ndarray
    equations: np.ndarray
    slots: np.ndarray
    errors: np.ndarray


class Terms(NamedTuple):
    """The number of β; and for each spillover, the outcome that it multiplies and whether it has no matrix."""

    slopes: int
    sources: np.ndarray
    is_gamma: np.ndarray


class Panel(NamedTuple):
    """See `ErrorComponents`. ``ends`` has where each component's units end; the first has none."""

    rows: int
    unit_of_row: np.ndarray
    ends: np.ndarray
    periods: np.ndarray
    counts: np.ndarray
    typical_periods: float
    is_weighted: bool


class PriorArrays(NamedTuple):
    """See `Prior`, `Region` and `CoefficientPrior`. Each chain has a ``scale`` of its own, for its working scale."""

    gram: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    df: np.ndarray
    scale: np.ndarray
    is_discrete: np.ndarray
    threshold_gap: float
    student_df: tuple[float, float]


class Region(NamedTuple):
    """The stable regions of φ and ρ, with what else their priors have."""

    loadings: np.ndarray
    by_rows: bool
    radii: np.ndarray
    powers: np.ndarray
    error_radii: np.ndarray
    error_mean: np.ndarray
    error_sd: np.ndarray


class Spectra(NamedTuple):
    """Sets of `Polynomial`, padded to one shape, with the sets on the first axis."""

    basis: np.ndarray
    real: np.ndarray
    imaginary: np.ndarray
    weights: np.ndarray


class Surrogates(NamedTuple):
    """Sets of `Surrogate` in all of φ, padded to one shape, with the sets on the first axis."""

    share: np.ndarray
    rows: np.ndarray
    cross: np.ndarray
    pairs: np.ndarray
    lag_equations: np.ndarray
    nodes: np.ndarray
    node_weights: np.ndarray
    centre: np.ndarray
    whitener: np.ndarray
    surface_centre: np.ndarray
    surface_whitener: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray
    is_trusted: np.ndarray


class Correction(NamedTuple):
    """``function`` puts log|L| less its surrogate at ``point`` into ``value``, if that ``is_wanted``."""

    function: Any
    point: np.ndarray
    value: np.ndarray
    is_wanted: bool


class Outcomes(NamedTuple):
    """The outcomes that have latent values. Each is padded to the same number of channels: y* and its lags.

    Attributes:
        columns: (outcomes, channels): each channel's column of Z, or −1 for padding.
        starts: (outcomes + 1,): where each outcome's latent values begin.
        thresholds: (outcomes + 1,): where its thresholds begin.
        directions: (thresholds, channels): the column of each channel's derivative in each threshold.
        rescaling_steps: The sd of a proposal in `rescale`; zero for one that cannot be rescaled.
    """

    equations: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    thresholds: np.ndarray
    directions: np.ndarray
    rescaling_steps: np.ndarray


class Proposals(NamedTuple):
    """One chain's tuning."""

    gradient: np.ndarray
    hessian: np.ndarray
    linear: np.ndarray
    walk: np.ndarray
    ridge: np.ndarray
    error: np.ndarray


class Point(NamedTuple):
    """Where the steps that integrate out β and the unit effects stand.

    Attributes:
        precisions: (G, G, error components): the residuals' quadratic form weighs the Gram matrices by these.
        root: Its Cholesky factor R, with the prior's: the Gaussian part of the log posterior is −‖R′(θ, −1)‖²/2.
        density: The log posterior, less the determinant of the errors' covariance.
    """

    spillovers: np.ndarray
    rho: np.ndarray
    covariances: np.ndarray
    precisions: np.ndarray
    root: np.ndarray
    density: float


class Compressed(NamedTuple):
    """A sparse matrix by rows."""

    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Data(NamedTuple):
    """The columns of Z that stay, for the compiled passes. Dummies are kept sparse.

    Attributes:
        dense_columns: The places in Z of the ``dense`` ones.
        sparse_columns: Those of the ``sparse`` ones.
        sums: (columns that stay, N): their sums by unit.
        observed: (moving columns, n).
    """

    dense: np.ndarray
    dense_columns: np.ndarray
    sparse: Compressed
    sparse_columns: np.ndarray
    sums: np.ndarray
    observed: np.ndarray


class Links(NamedTuple):
    """How the latent values enter the rows, for the compiled passes.

    Attributes:
        visits: The order in which they are drawn.
        rows: Each one's row.
        places: Its number in the results.
        feeds: A row for each latent value and lag, with its weight in each row of the data.
        products: A row for each entry of the ``overlaps`` of `Weighted`, if the rows have weights.
    """

    visits: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    feeds: Compressed
    products: Compressed


class Weighted(NamedTuple):
    """The links once each row's errors are multiplied by the ``roots`` of their weights.

    Attributes:
        overlaps: (latent values, channels, channels): Σ over rows of a value's weights in two channels. The upper
            triangle holds both halves.
        by_row: Room for the sweep.
    """

    roots: np.ndarray
    feeds: Compressed
    overlaps: np.ndarray
    by_row: np.ndarray


class UnitGroups(NamedTuple):
    """The units in which most of an outcome is latent.

    Attributes:
        starts: (outcomes + 1,): where each outcome's groups begin.
        units: Each group's unit.
        offsets: (groups + 1,): where each group's members begin.
        rows: Each member's row.
        values: Each member's latent value, or `NOT_LATENT`.
    """

    starts: np.ndarray
    units: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Kept(NamedTuple):
    """What is kept of the `Rows`. ``places`` has each draw's place in ``latent`` and ``weights``, or −1."""

    places: np.ndarray
    latent: Any
    weights: Any
    effects: Any
    latent_sum: Any


class Chain(structref.StructRefProxy):
    """The one argument of every compiled step. A step sets ``has_moved``, and the loop sets ``draw``.

    Kept unit effects are drawn ``aside``, so that keeping them changes no other draw.
    """

    parameters: np.ndarray
    trace: np.ndarray
    state: State
    rows: Rows
    sums: Sums
    changes: Changes
    entries: Entries
    terms: Terms
    panel: Panel
    prior: PriorArrays
    region: Region
    spectra: Spectra
    error_spectra: Spectra
    surrogates: Surrogates
    correction: Correction
    outcomes: Outcomes
    proposals: Proposals
    point: Point
    data: Data
    links: Links
    weighted: Weighted
    groups: UnitGroups
    kept: Kept
    rng: np.random.Generator
    aside: np.random.Generator
    draw: int
    has_moved: bool


@structref.register
class _ChainType(types.StructRef):
    """What numba knows a `Chain` as."""


structref.define_proxy(Chain, _ChainType, list(Chain.__annotations__))


@compiled
def _packed(fields: tuple[Any, ...]) -> Chain:
    return Chain(*fields)


class Packer:
    """Makes the chains of one problem. They share their types, which take numba milliseconds to find."""

    def __init__(self) -> None:
        self._pack: Any = None

    def __call__(self, fields: Mapping[str, Any]) -> Chain:
        """A chain with these fields, by name. It shares their arrays."""
        ordered = tuple(fields[name] for name in Chain.__annotations__)
        if self._pack is None:
            self._pack = compiled_for(_packed, ordered).entry_point
        return self._pack(ordered)
