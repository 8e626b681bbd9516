"""The data as the rows of one array Z = [y*, Wy*, X], and the censored cells in it.

The residuals are linear in the coefficients: e_g = −Z′S_g (θ, −1), where S_g selects equation g's columns. The columns
that hold a censored outcome or its lag change from sweep to sweep. They are called moving, and come first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.system.definition import System
from spatialpyro.inference.system.sweep import Feeds
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host, indices, tensor


@dataclass(frozen=True)
class Cells:
    """One equation's censored cells.

    Attributes:
        column: Of y* in Z. Its lag follows, if there is one.
        link: The position of λ in φ.
        lent: What rows outside the sample add to the lag.
        limit: Each cell's limit.
        side: −1 if y* is below the limit, and 1 if above.
        places: Each cell's number among all censored cells, in row-major order.
    """

    equation: int
    column: int
    link: int | None
    operator: Operator | None
    lent: Tensor | None
    rows: Tensor
    limit: Tensor
    side: Tensor
    places: Tensor

    def refresh_lag(self, moving: Tensor) -> None:
        """Bring the lag of y* up to date, in place."""
        if self.operator is not None:
            lag = (self.operator @ moving[:, self.column].T).T
            moving[:, self.column + 1] = lag if self.lent is None else lag + self.lent

    @cached_property
    def feeds(self) -> Feeds:
        """For each cell, the rows whose lag it enters."""
        if self.operator is None:
            return Feeds(np.zeros(len(self.rows) + 1, np.int64), np.zeros(0, np.uint32), np.zeros(0))
        columns = self.operator.to_sparse().tocsc()[:, host(self.rows)]
        return Feeds(columns.indptr.astype(np.int64), columns.indices.astype(np.uint32), columns.data)

    @cached_property
    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same as (cell, row) pairs on the device, each cell's own row first, and the weights of the rest."""
        device = self.rows.device
        own = np.arange(len(self.rows))
        cells = indices(np.r_[own, np.repeat(own, np.diff(self.feeds.offsets))], device)
        rows = torch.cat([self.rows, indices(self.feeds.rows, device)])
        return cells, rows, tensor(self.feeds.weights, device)


class Columns:
    """Z on one device, for a batch of chains that each have their own moving columns.

    Attributes:
        cells: The censored cells, by equation.
        observed: (moving columns, n), with the cells on their limits.
        fixed: (other columns, n).
        selector: (columns, G, J + 1), the S_g.
    """

    def __init__(self, system: System, device: torch.device) -> None:
        self._censored = host(system.censored)
        self.latent_count = int(self._censored.sum())
        self.cells: list[Cells] = []
        self.moving_count = 0
        lag_of = {link.equation: j for j, link in enumerate(system.spatial.links) if link.operator is not None}
        outcomes: list[Tensor] = []
        outcome_at = {}
        is_censored = np.asarray(self._censored.any(axis=0))
        for g in np.argsort(~is_censored, kind="stable").tolist():
            outcome_at[g] = len(outcomes)
            outcomes.append(system.y[:, g])
            if g in lag_of:
                outcomes.append(system.term(lag_of[g]))
            if is_censored[g]:
                self.cells.append(self._cells_of(system, g, outcome_at[g], lag_of.get(g), device))
                self.moving_count = len(outcomes)
        z = torch.cat([torch.stack(outcomes), system.x.T]).to(device)
        self.observed = z[: self.moving_count]
        self.fixed = z[self.moving_count :]
        self.selector = tensor(_selector(system, outcome_at, len(outcomes)), device)

    def _cells_of(self, system: System, equation: int, column: int, link: int | None, device: torch.device) -> Cells:
        rows = np.flatnonzero(self._censored[:, equation])
        numbers = np.cumsum(self._censored).reshape(self._censored.shape) - 1
        limit = system.y[rows, equation]
        return Cells(
            equation=equation,
            column=column,
            link=link,
            operator=None if link is None else system.spatial.links[link].operator,
            lent=None if link is None or system.lent is None else system.lent[link].to(device),
            rows=indices(rows, device),
            limit=limit.to(device),
            side=(2 * (limit >= system.high[equation]).double() - 1).to(device),
            places=indices(numbers[rows, equation], device),
        )

    def residuals(self, coefficients: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, n): α − μ + ν."""
        of_outcomes = self.selector[..., -1, None]
        of_terms = self.selector[..., :-1] @ coefficients.T
        loadings = (of_outcomes - of_terms).permute(2, 1, 0)  # (chains, G, columns)
        residuals = loadings[..., self.moving_count :] @ self.fixed
        return residuals.baddbmm_(loadings[..., : self.moving_count], moving) if self.cells else residuals

    def fill(self, latent: Tensor) -> Tensor:
        """The moving columns, (chains, columns, n), for these values of the censored cells."""
        moving = self.observed.repeat(len(latent), 1, 1)
        for cells in self.cells:
            moving[:, cells.column, cells.rows] = latent[:, cells.places]
            cells.refresh_lag(moving)
        return moving

    def latent(self, moving: Tensor) -> Tensor:
        """The inverse of `fill`."""
        latent = moving.new_empty((len(moving), self.latent_count))
        for cells in self.cells:
            latent.index_copy_(1, cells.places, moving[:, cells.column].index_select(1, cells.rows))
        return latent


def _selector(system: System, outcome_at: dict[int, int], x_starts_at: int) -> np.ndarray:
    slopes = len(system.regressors)
    links = system.spatial.links
    selector = np.zeros((x_starts_at + system.x.shape[1], len(outcome_at), slopes + len(links) + 1))
    for j, (equation, column) in enumerate(system.regressors):
        selector[x_starts_at + column, equation, j] = 1
    for j, link in enumerate(links):
        is_lag = link.operator is not None
        selector[outcome_at[link.source] + is_lag, link.equation, slopes + j] = 1
    for equation, column in outcome_at.items():
        selector[column, equation, -1] = 1
    return selector
