"""The data as the rows of one array Z = [y*, Wy*, X].

The residuals are linear in the coefficients: e_g = −Z′S_g (θ, −1), where S_g selects equation g's columns. The columns
that hold an outcome with latent cells, or a lag of one, change from sweep to sweep. They are called moving, and come
first. A spatial error adds the lag by M of each of its equation's columns, and makes S_g linear in ρ_g.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.system.cells import Cells, Lag
from spatialpyro.inference.system.definition import System
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, indices, tensor


class _Variable(NamedTuple):
    """A column of Z: an outcome or a regressor, by its ``number``, after these ``operators``."""

    is_outcome: bool
    number: int
    operators: tuple[Operator, ...] = ()
    link: int | None = None  # a link whose boundary units add to it


class _Use(NamedTuple):
    """A variable in an ``equation``, multiplied by entry ``slot`` of (θ, −1), and by −ρ if it has an ``error``."""

    variable: _Variable
    equation: int
    slot: int
    error: int | None = None


class Columns:
    """Z on one device, for a batch of chains that each have their own moving columns.

    Attributes:
        cells: The latent cells, by equation.
        observed: (moving columns, n), at the system's ``y``.
        fixed: (other columns, n).
        selector: (columns, G, J + 1), the S_g at ρ = 0.
        error_selectors: (errors, columns, G, J + 1): what each ρ takes from them.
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
        self.selector = tensor(self._selecting(uses, None), device)
        of_errors = [self._selecting(uses, error) for error in range(len(system.error_links))]
        self.error_selectors = tensor(np.reshape(of_errors, (-1, *self.selector.shape)), device)

    def _lag(self, variable: _Variable, device: torch.device) -> Lag:
        if variable.link is None or self._system.outside is None:
            return Lag(variable.operators)
        return Lag(variable.operators, Lag(variable.operators[1:])(self._system.outside[variable.link]).to(device))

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
            all_rows=len(self._is_latent),
            rows=indices(rows, device),
            lower=self._system.lower[rows, equation].to(device),
            upper=self._system.upper[rows, equation].to(device),
            places=indices(numbers[rows, equation], device),
        )

    def _selecting(self, uses: list[_Use], error: int | None) -> np.ndarray:
        system = self._system
        slots = len(system.regressors) + len(system.spatial.links) + 1
        selector = np.zeros((len(self._places), system.y.shape[1], slots))
        for use in uses:
            if use.error == error:
                selector[self._places[use.variable], use.equation, use.slot] = 1
        return selector

    def selector_at(self, rho: Tensor | None) -> Tensor:
        """(..., columns, G, J + 1) for ρ of shape (..., errors)."""
        return self.selector if rho is None else self.selector - torch.tensordot(rho, self.error_selectors, 1)

    def loadings(self, coefficients: Tensor, rho: Tensor | None = None) -> Tensor:
        """(chains, G, columns): what each column is multiplied by in each equation's residual."""
        return (self.selector_at(rho) @ pad(-coefficients, (0, 1), value=1.0)[:, None, :, None])[..., 0].mT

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
    links = system.spatial.links
    for link in links:
        operators = () if link.operator is None else (link.operator,)
        alike = (j for j, other in enumerate(links) if (other.source, other.operator) == (link.source, link.operator))
        in_lags = next(alike) if operators and system.outside is not None else None
        uses.append(_Use(_Variable(True, link.source, operators, in_lags), link.equation, len(uses)))
    constant = len(uses)
    uses += [_Use(_Variable(True, g), g, constant) for g in range(system.y.shape[1])]
    lagged = [
        use._replace(variable=use.variable._replace(operators=(*use.variable.operators, link.operator)), error=error)
        for error, link in enumerate(system.error_links)
        for use in uses
        if use.equation == link.equation and link.operator is not None
    ]
    return uses + lagged
