"""The data as the rows of one array Z = [y*, Wy*, X].

The residuals are linear in the coefficients: e_g = −Z′S_g (θ, −1), where S_g selects equation g's columns. The columns
that hold an outcome with latent cells, or a lag of one, change from sweep to sweep. They are called moving, and come
first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.system.cells import Cells, Lag
from spatialpyro.inference.system.definition import System
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host, indices, tensor


class _Variable(NamedTuple):
    """A column of Z: an outcome or a regressor, by its ``number``, after these ``operators``."""

    is_outcome: bool
    number: int
    operators: tuple[Operator, ...] = ()


class _Use(NamedTuple):
    """A variable in an ``equation``, multiplied by entry ``slot`` of (θ, −1)."""

    variable: _Variable
    equation: int
    slot: int


class Columns:
    """Z on one device, for a batch of chains that each have their own moving columns.

    Attributes:
        cells: The latent cells, by equation.
        observed: (moving columns, n), at the system's ``y``.
        fixed: (other columns, n).
        selector: (columns, G, J + 1), the S_g.
    """

    def __init__(self, system: System, device: torch.device) -> None:
        self._system = system
        self._is_latent = host(system.is_latent)
        self.latent_count = int(self._is_latent.sum())
        uses = _uses(system)
        has_cells = np.asarray(self._is_latent.any(axis=0))

        def rank(variable: _Variable) -> tuple[int, ...]:
            is_moving = variable.is_outcome and has_cells[variable.number]
            return not is_moving, not variable.is_outcome, variable.number, len(variable.operators)

        variables = sorted(dict.fromkeys(use.variable for use in uses), key=rank)
        self._places = {variable: column for column, variable in enumerate(variables)}
        self.cells = [self._cells_of(g, uses, device) for g in np.flatnonzero(has_cells).tolist()]
        self.moving_count = self.cells[-1].columns.stop if self.cells else 0
        z = torch.stack([self._values(variable) for variable in variables]).to(device)
        self.observed = z[: self.moving_count]
        self.fixed = z[self.moving_count :]
        self.selector = self._selecting(uses, device)

    def _lag(self, variable: _Variable, device: torch.device) -> Lag:
        system = self._system
        for j, link in enumerate(system.spatial.links):
            is_its_link = link.source == variable.number and variable.operators[:1] == (link.operator,)
            if variable.is_outcome and is_its_link and system.lent is not None:
                return Lag(variable.operators, system.lent[j].to(device))
        return Lag(variable.operators)

    def _values(self, variable: _Variable) -> Tensor:
        source = (self._system.y if variable.is_outcome else self._system.x)[:, variable.number]
        return self._lag(variable, source.device)(source)

    def _cells_of(self, equation: int, uses: list[_Use], device: torch.device) -> Cells:
        rows = np.flatnonzero(self._is_latent[:, equation])
        numbers = np.cumsum(self._is_latent).reshape(self._is_latent.shape) - 1
        own, *lags = (variable for variable in self._places if variable.is_outcome and variable.number == equation)
        return Cells(
            equation=equation,
            column=self._places[own],
            lags=tuple(self._lag(variable, device) for variable in lags),
            entered=tuple(sorted({use.equation for use in uses if use.variable in lags})),
            rows=indices(rows, device),
            lower=self._system.lower[rows, equation].to(device),
            upper=self._system.upper[rows, equation].to(device),
            places=indices(numbers[rows, equation], device),
        )

    def _selecting(self, uses: list[_Use], device: torch.device) -> Tensor:
        system = self._system
        slots = len(system.regressors) + len(system.spatial.links) + 1
        selector = np.zeros((len(self._places), system.y.shape[1], slots))
        for use in uses:
            selector[self._places[use.variable], use.equation, use.slot] = 1
        return tensor(selector, device)

    def loadings(self, coefficients: Tensor) -> Tensor:
        """(chains, G, columns): what each column is multiplied by in each equation's residual."""
        of_outcomes = self.selector[..., -1, None]
        of_terms = self.selector[..., :-1] @ coefficients.T
        return (of_outcomes - of_terms).permute(2, 1, 0)

    def residuals(self, loadings: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, n): α − μ + ν."""
        residuals = loadings[..., self.moving_count :] @ self.fixed
        return residuals.baddbmm_(loadings[..., : self.moving_count], moving) if self.cells else residuals

    def fill(self, latent: Tensor) -> Tensor:
        """The moving columns, (chains, columns, n), for these values of the latent cells."""
        moving = self.observed.repeat(len(latent), 1, 1)
        for cells in self.cells:
            moving[:, cells.column, cells.rows] = latent[:, cells.places]
            cells.refresh_lags(moving)
        return moving

    def latent(self, moving: Tensor) -> Tensor:
        """The inverse of `fill`."""
        latent = moving.new_empty((len(moving), self.latent_count))
        for cells in self.cells:
            latent.index_copy_(1, cells.places, moving[:, cells.column].index_select(1, cells.rows))
        return latent


def _uses(system: System) -> list[_Use]:
    uses = [_Use(_Variable(False, column), g, slot) for slot, (g, column) in enumerate(system.regressors)]
    for link in system.spatial.links:
        operators = () if link.operator is None else (link.operator,)
        uses.append(_Use(_Variable(True, link.source, operators), link.equation, len(uses)))
    constant = len(uses)
    return uses + [_Use(_Variable(True, g), g, constant) for g in range(system.y.shape[1])]
