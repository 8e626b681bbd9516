"""A system and its prior, on the host and without labels. Inside the samplers θ = (β, φ): slopes, then spillovers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spatialpyro.distributions.priors import PeriodScaling
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import tensor
from spatialpyro.structure.errors.by_row import RowErrorModel


@dataclass(frozen=True)
class Prior:
    """θ ~ N(mean, sd²) within ``region``; Σ and V inverse Wishart, stacked in that order.

    In a discrete equation, Σ is such a draw divided by its sd there. The spatial errors' ρ is N(error_mean, error_sd²)
    where it is stable. The gaps between thresholds are exponential with the mean ``threshold_gap``. Estimated degrees
    of freedom, less two, are gamma with the shape and rate ``student_df``. A ``scaling`` multiplies the period
    effects' sds. The parameters of a `RowErrorModel` are N(row_mean, row_sd²), with each ρ within (−1, 1).
    """

    mean: Tensor
    sd: Tensor
    region: Region
    df: tuple[float, ...]
    scale: Tensor  # (1 or 2, G, G)
    error_mean: Tensor = field(default_factory=lambda: tensor([]))
    error_sd: Tensor = field(default_factory=lambda: tensor([]))
    threshold_gap: float = 1.0
    student_df: tuple[float, float] = (1.0, 1.0)
    scaling: PeriodScaling | None = None
    row_mean: Tensor = field(default_factory=lambda: tensor([]))
    row_sd: Tensor = field(default_factory=lambda: tensor([]))


@dataclass(frozen=True)
class Ordered:
    """An ``equation`` with ``count`` classes, three or more. ``codes`` has each row's class, or −1 if it is missing."""

    equation: int
    count: int
    codes: Tensor


class Counts(NamedTuple):
    """One outcome's ``values`` and their ``exposure`` in each row. Both are zero where it is missing."""

    values: Tensor
    exposure: Tensor


@dataclass(frozen=True)
class System:
    """The model.

    Attributes:
        y: (n, G), the outcomes. A value that is not observed exactly holds some value from its interval.
        lower: (n, G), the least that y* can be in each value.
        upper: (n, G), the most. It equals ``lower`` in an exact value.
        x: (n, distinct regressors).
        regressors: The equation and the column of x for each β.
        intercepts: The positions in β that are means of the unit effects.
        spatial: L(φ) among these rows.
        units: The units, if they have random effects.
        outside: (links, n): what rows outside the sample add to each spatial lag, if there are any.
        errors: The filter B(ρ) of the spatial errors, with at most one link for each equation.
        discrete: The binary and the ordered equations, in which Σ_gg is one.
        ordered: Those with thresholds to estimate. Their values' bounds are those of thresholds at 0, 1, 2, …
        student: The errors' degrees of freedom: infinite for normal ones, and None if they are estimated.
        order: The position in θ of each of the formulas' coefficients; by default its own.
        row_errors: The model of the variance of ν, and its persistence.
        counts: Those that are Poisson given y*, by equation.
        latent_lags: By position in β, the slopes that multiply an earlier y* in the place of their column of x. They
            leave the determinant as it is.
    """

    y: Tensor
    lower: Tensor
    upper: Tensor
    x: Tensor
    regressors: Sequence[tuple[int, int]]
    intercepts: Sequence[int]
    spatial: Filter
    units: Units | None
    outside: Tensor | None = None
    errors: Filter | None = None
    discrete: tuple[int, ...] = ()
    ordered: tuple[Ordered, ...] = ()
    student: float | None = math.inf
    order: np.ndarray | None = None
    row_errors: RowErrorModel | None = None
    counts: Mapping[int, Counts] = field(default_factory=dict)
    latent_lags: Mapping[int, Link] = field(default_factory=dict)

    @property
    def has_weights(self) -> bool:
        """Whether each row's ν has the covariance Σ/w, with w ~ Gamma(df/2, df/2) (Geweke 1993)."""
        return self.student != math.inf

    @property
    def is_weighted(self) -> bool:
        """Whether the rows' errors differ in their covariance, or persist, so that no Gram matrix stays as it is."""
        return self.has_weights or self.row_errors is not None

    @property
    def filters(self) -> int:
        """How many different filters over time the equations have. See `Rows`."""
        return int(self.has_weights) if self.row_errors is None else self.row_errors.equations

    @property
    def error_links(self) -> tuple[Link, ...]:
        """One for each ρ."""
        return () if self.errors is None else self.errors.links

    @property
    def is_latent(self) -> Tensor:
        """(n, G): which values are known only by their interval."""
        return self.lower < self.upper

    @property
    def has_selection(self) -> bool:
        """Whether the errors of a discrete outcome may go with those of one that is often missing."""
        is_missing = (self.lower.isinf() & self.upper.isinf()).double().mean(0) > 0.1
        return bool(self.discrete) and any(is_missing[g] and self.discrete != (g,) for g in range(len(is_missing)))

    def term(self, link: int) -> Tensor:
        """(n,): what a spillover's coefficient multiplies, at the outcomes ``y``."""
        operator = self.spatial.links[link].operator
        source = self.y[:, self.spatial.links[link].source]
        if operator is None:
            return source
        return operator @ source if self.outside is None else operator @ source + self.outside[link]
