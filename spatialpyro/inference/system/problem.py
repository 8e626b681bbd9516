"""A system's data and priors, laid out for sampling.

The residuals are linear in the coefficients: e_g = −Z S_g (θ, −1), where Z = [y*, Wy*, X] and S_g selects equation
g's columns. Inside the samplers θ = (β, φ): the exogenous coefficients first, and then the spillovers λ and γ.
The columns of Z that hold a censored outcome or its lag change from sweep to sweep, and come first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.linalg.filter import Filter
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.region import Region
from spatialpyro.linalg.tensors import host, indices, tensor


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
    """The model on the host, without labels."""

    y: Tensor  # (n, G)
    x: Tensor  # (n, distinct regressors)
    regressors: Sequence[tuple[int, int]]  # the equation and column of x for each β
    intercepts: Sequence[int]  # the positions in β that are means of the unit effects
    spatial: Filter
    low: Tensor  # (G,)
    high: Tensor
    units: Units | None

    @property
    def censored(self) -> Tensor:
        """(n, G): which cells lie on a limit."""
        return (self.y <= self.low) | (self.y >= self.high)


@dataclass(frozen=True)
class Cells:
    """One equation's censored cells."""

    equation: int
    column: int  # of y* in Z; its lag follows, if there is one
    link: int | None  # the position of λ in φ
    operator: Operator | None
    rows: Tensor
    limit: Tensor
    side: Tensor  # −1 if y* is below the limit, 1 if above
    places: Tensor  # among all censored cells, in row-major order

    @cached_property
    def feeds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cell, the rows whose lag it enters and its weights there, in compressed-column form."""
        if self.operator is None:
            return np.zeros(len(self.rows) + 1, np.int64), np.zeros(0, np.uint32), np.zeros(0)
        columns = self.operator.to_sparse().tocsc()[:, host(self.rows)]
        return columns.indptr.astype(np.int64), columns.indices.astype(np.uint32), columns.data

    @cached_property
    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same as (cell, row) pairs on the device, each cell's own row first, and the weights of the rest."""
        offsets, rows, weights = self.feeds
        own = np.arange(len(self.rows))
        device = self.rows.device
        cells = indices(np.r_[own, np.repeat(own, np.diff(offsets))], device)
        return cells, torch.cat([self.rows, indices(rows, device)]), tensor(weights, device)


class Problem:
    """A system and its prior on one device, with all that does not change between sweeps.

    Errors fall into strata with covariance Σ + T_k V: the deviations from unit means (T_0 = 0), and the unit means
    for each distinct number of periods T_k. Without unit effects there is one stratum.
    """

    def __init__(self, system: System, prior: Prior, logdet: LogDet, device: torch.device) -> None:
        self.system = system
        self.logdet = logdet
        self.device = device
        self.rows, self.equations = system.y.shape
        self.slopes = len(system.regressors)
        self.spillovers = len(system.spatial.links)
        self.size = self.slopes + self.spillovers
        self._lay_out_columns()
        self._lay_out_strata()
        self._lay_out_prior(prior)

    @cached_property
    def sequential(self) -> bool:
        """Whether the censored cells are drawn one by one, in compiled code."""
        return self.device.type == "cpu"

    def _lay_out_columns(self) -> None:
        system = self.system
        links = self.system.spatial.links
        device = self.device
        censored = host(system.censored)
        place = np.cumsum(censored).reshape(censored.shape) - 1
        lag_of = {link.equation: j for j, link in enumerate(links) if link.operator is not None}
        columns: list[Tensor] = []
        outcome_at = {}
        self.cells = []
        self.moving = 0
        for g in np.argsort(~censored.any(axis=0), kind="stable").tolist():
            outcome_at[g] = len(columns)
            y = system.y[:, g]
            operator = links[lag_of[g]].operator if g in lag_of else None
            columns += [y] if operator is None else [y, operator @ y]
            if censored[:, g].any():
                rows = indices(np.flatnonzero(censored[:, g]))
                side = 2 * (y[rows] >= system.high[g]).double() - 1
                on_device = (part.to(device) for part in (rows, y[rows], side, indices(place[host(rows), g])))
                self.cells.append(Cells(g, outcome_at[g], lag_of.get(g), operator, *on_device))
                self.moving = len(columns)
        z = torch.cat([torch.stack(columns), system.x.T]).to(device)
        self.observed = z[: self.moving]
        self.fixed = z[self.moving :]
        self.latent_count = int(censored.sum())

        selector = np.zeros((len(z), self.equations, self.size + 1))
        cross = np.zeros((self.spillovers, self.equations, self.equations))
        for j, (equation, column) in enumerate(system.regressors):
            selector[len(columns) + column, equation, j] = 1
        for j, link in enumerate(links):
            selector[outcome_at[link.source] + (link.operator is not None), link.equation, self.slopes + j] = 1
            cross[j, link.equation, link.source] = link.operator is None
        for g, column in outcome_at.items():
            selector[column, g, -1] = 1
        self.selector = tensor(selector, device)
        self.cross = tensor(cross, device)
        self.gammas = [j for j, link in enumerate(links) if link.operator is None]
        self.identity = tensor(np.eye(self.equations), device)

    def _lay_out_strata(self) -> None:
        self.units: Units | None = None
        periods = np.zeros(1)
        counts = np.array([self.rows])
        self._unit_slices: list[slice] = []
        if self.system.units is not None:
            # Units are renumbered by their number of periods, which makes each stratum a slice.
            sizes = host(self.system.units.sizes)
            rank = np.argsort(np.argsort(sizes, kind="stable"))
            codes = rank[host(self.system.units.codes)]
            self.units = Units.from_codes(indices(codes)).to(self.device)
            self.unit_order = indices(rank, self.device)
            distinct, strata, members = np.unique(np.sort(sizes), return_inverse=True, return_counts=True)
            self.unit_strata = indices(strata, self.device)
            self._unit_slices = [slice(end - size, end) for size, end in zip(members, np.cumsum(members), strict=True)]
            self._is_grid = np.array_equal(codes, np.arange(self.rows) % len(sizes)) and len(distinct) == 1
            periods = np.r_[0, distinct]
            counts = np.r_[self.rows - len(sizes), members]
            self.typical_periods = float(1 / np.mean(1 / sizes))
        self.periods = tensor(periods, self.device)
        self.counts = tensor(counts, self.device)
        self._periods = periods.tolist()
        self.mixing = tensor(np.c_[np.ones(len(periods)), periods][:, : 1 + (self.units is not None)], self.device)
        self._fixed_sums = None if self.units is None else self.unit_sums(self.fixed)
        self._fixed_gram = self._gram(self.fixed, self._fixed_sums, self.fixed, self._fixed_sums)

    def _lay_out_prior(self, prior: Prior) -> None:
        device = self.device
        region = replace(prior.region, loadings=prior.region.loadings.to(device))
        self.prior = Prior(prior.mean.to(device), prior.sd.to(device), region, prior.df, prior.scale.to(device))
        positions = indices(np.arange(self.slopes, self.size), device)
        self.coefficient_prior = CoefficientPrior(self.prior.mean, self.prior.sd, positions, region)
        root = np.c_[np.eye(self.size), host(prior.mean)] / host(prior.sd)[:, None]
        self.prior_gram = tensor(root.T @ root, device)
        self.prior_powers = tensor(np.array(prior.df) + self.equations + 1, device)
        self._degrees: dict[Any, Tensor] = {}

    def degrees(self, *df: float) -> Tensor:
        """(len(df), G): the χ² degrees of freedom in Bartlett's decomposition."""
        if df not in self._degrees:
            self._degrees.setdefault(df, tensor(np.subtract.outer(df, np.arange(self.equations)), self.device))
        return self._degrees[df]

    def unit_sums(self, columns: Tensor) -> Tensor:
        """From (..., n) to (..., N)."""
        assert self.units is not None
        if self._is_grid:
            return columns.unflatten(-1, (-1, self.units.count)).sum(-2)
        return columns.new_zeros((*columns.shape[:-1], self.units.count)).index_add_(-1, self.units.codes, columns)

    def _gram(self, left: Tensor, left_sums: Tensor | None, right: Tensor, right_sums: Tensor | None) -> Tensor:
        total = left @ right.mT
        if left_sums is None or right_sums is None:
            return total[..., None, :, :]
        between = [
            left_sums[..., units] @ right_sums[..., units].mT / periods
            for units, periods in zip(self._unit_slices, self._periods[1:], strict=True)
        ]
        return torch.stack([total - sum(between[1:], between[0]), *between], -3)

    def moments(self, moving: Tensor) -> Tensor:
        """(chains, strata × G × G, (J + 1)²): S_g′ Z′Q_k Z S_h, through which alone the data enter given y*."""
        if not self.cells:
            return self._fixed_moments
        sums = None if self.units is None else self.unit_sums(moving)
        own = self._gram(moving, sums, moving, sums)
        mixed = self._gram(moving, sums, self.fixed, self._fixed_sums)
        lower = torch.cat([mixed.mT, self._fixed_gram.expand(len(moving), -1, -1, -1)], -1)
        return self._selected(torch.cat([torch.cat([own, mixed], -1), lower], -2))

    @cached_property
    def _fixed_moments(self) -> Tensor:
        return self._selected(self._fixed_gram[None])

    def _selected(self, gram: Tensor) -> Tensor:
        selector = self.selector.flatten(1)
        width = self.size + 1
        blocks = (selector.T @ gram @ selector).view(len(gram), -1, self.equations, width, self.equations, width)
        return blocks.transpose(3, 4).reshape(len(gram), -1, width * width)

    def residuals(self, coefficients: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, n): α − μ + ν."""
        loadings = (self.selector[..., -1, None] - self.selector[..., :-1] @ coefficients.T).permute(2, 1, 0)
        fixed = loadings[..., self.moving :] @ self.fixed
        return fixed.baddbmm_(loadings[..., : self.moving], moving) if self.cells else fixed

    def fill(self, latent: Tensor) -> Tensor:
        """The moving columns of Z, (chains, columns, n), for these values of the censored cells."""
        moving = self.observed.repeat(len(latent), 1, 1)
        for cells in self.cells:
            moving[:, cells.column, cells.rows] = latent[:, cells.places]
            if cells.operator is not None:
                moving[:, cells.column + 1] = (cells.operator @ moving[:, cells.column].T).T
        return moving

    def latent(self, moving: Tensor) -> Tensor:
        """The inverse of `fill`."""
        latent = moving.new_empty((len(moving), self.latent_count))
        for cells in self.cells:
            latent.index_copy_(1, cells.places, moving[:, cells.column].index_select(1, cells.rows))
        return latent
