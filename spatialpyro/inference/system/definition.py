"""A system and its prior, on the host and without labels. Inside the samplers θ = (β, φ): slopes, then spillovers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.region import Region


@dataclass(frozen=True)
class Prior:
    """θ ~ N(mean, sd²) within ``region``; Σ and V inverse Wishart, stacked in that order."""

    mean: Tensor
    sd: Tensor
    region: Region
    df: tuple[float, ...]
    scale: Tensor  # (1 or 2, G, G)


@dataclass(frozen=True)
class System:
    """The model.

    Attributes:
        y: (n, G), the outcomes. A cell that is not observed exactly holds some value from its interval.
        lower: (n, G), the least that y* can be in each cell.
        upper: (n, G), the most. It equals ``lower`` in an exact cell.
        x: (n, distinct regressors).
        regressors: The equation and the column of x for each β.
        intercepts: The positions in β that are means of the unit effects.
        spatial: L(φ) among these rows.
        units: The units, if they have random effects.
        lent: (links, n): what rows outside the sample add to each spatial lag, if there are any.
    """

    y: Tensor
    lower: Tensor
    upper: Tensor
    x: Tensor
    regressors: Sequence[tuple[int, int]]
    intercepts: Sequence[int]
    spatial: Filter
    units: Units | None
    lent: Tensor | None = None

    @property
    def is_latent(self) -> Tensor:
        """(n, G): which cells are known only by their interval."""
        return self.lower < self.upper

    def term(self, link: int) -> Tensor:
        """(n,): what a spillover's coefficient multiplies, at the outcomes ``y``."""
        operator = self.spatial.links[link].operator
        source = self.y[:, self.spatial.links[link].source]
        if operator is None:
            return source
        return operator @ source if self.lent is None else operator @ source + self.lent[link]
