"""One chain as compiled code sees it: named groups of plain arrays, passed by reference.

The columns of Z are in the order (moving, directions, fixed, observed). The first two groups vary from sweep to sweep.
The directions are the moving columns' derivatives in the thresholds, and the last group is the moving columns as they
are observed. What a model lacks has no entries.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba.experimental import structref

from spatialpyro.compiling import RecordType, compact, compiled_for, constructor

LEAST_DF = 2.0  # of Student errors, which then have a variance
NO_ERROR = -1
NOT_LATENT = -1
DIAGONAL, BEFORE, AFTER, ROW_SUM = 0, 1, 2, -1  # the bands in `Rows`


class State(NamedTuple):
    """The parameters, as views of one vector."""

    coefficients: Any  # θ = (β, φ)
    covariances: Any  # (1 or 2, G, G): Σ, and V if there are unit effects
    rho: Any
    thresholds: Any  # those above zero, by ordered equation
    df: Any  # (1,), if they are estimated
    log_variance: Any  # δ
    serial: Any  # the ρ of errors that persist


class Rows(NamedTuple):
    """What has an entry for each row, unit or latent value. The latent values are by outcome.

    Where the rows are weighted, a filter F_g whitens equation g's errors over time: it takes ``own`` times a row's,
    less ``lag`` times those of its unit's row before. The equations share one filter or have one each. ``bands`` holds
    F_g′ diag(w) F_h: its diagonal and, if the errors persist, its entries for the rows before and after. The last
    band is its product with the ``loading`` of h's unit effect, which is one if the model has none.
    """

    varying: Any  # (moving columns and directions, n)
    weights: Any  # (n,): the w of Student errors
    errors: Any  # (G, n): ν
    effects: Any  # (N, G): α − μ
    squares: Any  # (n,): ν′Σ⁻¹ν, under Student errors
    offset: Any  # (G, n): a part of the equations' means that no coefficient holds
    lower: Any
    upper: Any
    codes: Any  # each latent value's class, in an ordered outcome
    counts: Any  # each latent value's count, and its exposure; zeros in any other outcome
    exposure: Any
    own: Any  # (filters, n)
    lag: Any  # (filters, n), if the errors persist
    loading: Any  # (filters, n), if the first rows have one of their own
    bands: Any  # (filters, filters, 1, 2 or 4, n)


class Sums(NamedTuple):
    """What the passes over rows send to the host."""

    gram: np.ndarray  # (columns, columns, error components)
    scatter: np.ndarray  # (1 or 2, G, G): of the weighted ν, and of α − μ
    class_sizes: np.ndarray  # for each threshold, the size of the class below it
    tails: np.ndarray  # for each candidate df, Σ log(1 + ν′Σ⁻¹ν/df)
    effects_logdet: np.ndarray  # (1,): of the unit effects' posterior precision, if the rows are weighted
    deviance: np.ndarray  # (1,): that, plus the residuals' quadratic form with the unit effects integrated out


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
    """The number of β; the y* that each entry of θ multiplies, or `NOT_LATENT`; and which spillovers have no matrix.

    A new draw of β, φ, Σ or V has the correlation −``reflection`` with the last, about its conditional mean.
    ``swaps`` pairs the position in φ of each lag of an equation's own outcome with that of each of its ρ.
    """

    slopes: int
    sources: np.ndarray
    is_gamma: np.ndarray
    swaps: np.ndarray
    reflection: float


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
    """See `Prior` and `PeriodScaling`. Each chain has a ``scale`` of its own, for its working scale.

    ``period_effects`` has the positions in θ of the coefficients that are scaled.
    """

    gram: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    df: np.ndarray
    scale: np.ndarray
    is_discrete: np.ndarray
    threshold_gap: float
    student_df: tuple[float, float]
    period_effects: np.ndarray
    row_sums: np.ndarray


class ErrorModel(NamedTuple):
    """See `RowErrorModel`. The prior's ``mean`` and ``sd`` are those of δ and then of ρ.

    Attributes:
        loadings: How many of the last δ are those of the unit effects' log loading.
        totals: The sum of each term of the variance model.
        gap_counts: How many rows follow the one before them by 0, 1, 2, … periods.
        wanted: (filters, columns): the columns of Z whose products under each filter the steps read.
    """

    owners: np.ndarray
    loadings: int
    totals: np.ndarray
    serial: np.ndarray
    gap_counts: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    wanted: np.ndarray


class Region(NamedTuple):
    """The stable regions of φ and ρ, with what else their priors have."""

    loadings: np.ndarray
    by_rows: bool
    eigenvalues: np.ndarray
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
        is_count: Whether it is one.
        is_enclosed: Whether any of its values has two bounds.
        is_interwoven: Whether it is a count that enters no other equation.
    """

    equations: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    thresholds: np.ndarray
    directions: np.ndarray
    rescaling_steps: np.ndarray
    is_count: np.ndarray
    is_enclosed: np.ndarray
    is_interwoven: np.ndarray


class Proposals(NamedTuple):
    """One chain's tuning."""

    gradient: np.ndarray
    hessian: np.ndarray
    linear: np.ndarray
    walk: np.ndarray
    ridge: np.ndarray
    error: np.ndarray
    row_errors: np.ndarray
    row_ridge: np.ndarray


class Trial(NamedTuple):
    """What a move that needs a pass over the rows may have to go back to, and the known part of its log ratio."""

    parameters: np.ndarray
    gram: np.ndarray
    effects_logdet: float
    deviance: float
    log_ratio: float


class Point(NamedTuple):
    """Where the steps that integrate out β and the unit effects stand.

    Attributes:
        precisions: (G, G, error components): the residuals' quadratic form weighs the Gram matrices by these.
        form: That form, with the prior's at φ = 0.
        root: The Cholesky factor R of that with the prior's here: the log posterior's Gaussian part is −‖R′(θ, −1)‖²/2.
        density: The log posterior, less the determinant of the errors' covariance.
    """

    spillovers: np.ndarray
    rho: np.ndarray
    covariances: np.ndarray
    precisions: np.ndarray
    form: np.ndarray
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
        sparse_by_row: The ``sparse`` ones again, with their places in Z, if the rows are weighted.
        variance_terms: (δ, n).
        previous: See `History`, as for ``following`` and ``gaps``.
    """

    dense: np.ndarray
    dense_columns: np.ndarray
    sparse: Compressed
    sparse_columns: np.ndarray
    sums: np.ndarray
    observed: np.ndarray
    sparse_by_row: Compressed
    variance_terms: np.ndarray
    previous: np.ndarray
    following: np.ndarray
    gaps: np.ndarray


class Links(NamedTuple):
    """How the latent values enter the rows, for the compiled passes.

    Attributes:
        visits: The order in which they are drawn.
        turns: Each one's place in that order, by which the ``feeds``, ``overlaps`` and ``products`` are sorted.
        colours: (colours + 1,): where each run of visits begins within which no two values meet.
        rows: Each one's row.
        places: Its number in the results.
        feeds: A row for each latent value and lag, with its weight in each row of the data.
        overlaps: (latent values, channels, channels): Σ over rows of a value's weights in two channels. The upper
            triangle holds both halves.
        products: A row for each entry of the ``overlaps``, with the terms of its sum, if the rows are weighted.
        block_rows: (blocks + 1,): where each block of rows begins. Errors that persist make each period a block.
        block_colours: (outcomes, blocks + 1): where each block's colours begin.
        gains: (outcomes, channels): for a count, a bound on the spectral radius of each channel's absolute weights.
    """

    visits: np.ndarray
    turns: np.ndarray
    colours: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    feeds: Compressed
    overlaps: np.ndarray
    products: Compressed
    block_rows: np.ndarray
    block_colours: np.ndarray
    gains: np.ndarray


class Room(NamedTuple):
    """One chain's room for the sweep, as in `_Outcome`; and for β's whitened ``slopes`` while it is integrated out."""

    by_row: np.ndarray
    coupling: np.ndarray
    table: np.ndarray
    slopes: np.ndarray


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
    error_model: ErrorModel
    region: Region
    spectra: Spectra
    error_spectra: Spectra
    surrogates: Surrogates
    correction: Correction
    outcomes: Outcomes
    proposals: Proposals
    point: Point
    trial: Trial
    data: Data
    links: Links
    room: Room
    groups: UnitGroups
    kept: Kept
    rng: np.random.Generator
    aside: np.random.Generator
    draw: int
    has_moved: bool


@structref.register
class _ChainType(RecordType):
    """What numba knows a `Chain` as."""

    FIELDS = tuple(Chain.__annotations__)
    ASSIGNED = ("point", "trial", "draw", "has_moved")


structref.define_boxing(_ChainType, Chain)
_new_chain = constructor(_ChainType)


@compact
def _packed(fields: tuple[Any, ...]) -> Chain:
    return _new_chain(fields)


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
