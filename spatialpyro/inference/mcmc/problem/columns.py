"""The data as the rows of one array Z = [y*, Wy*, X].

The residuals are linear in the coefficients: e_g = −Z′S_g (θ, −1), where S_g selects equation g's columns. The columns
that hold an outcome with latent values, or a lag of one, change from sweep to sweep. They are called moving, and come
first. A spatial error adds the lag by M of each of its equation's columns, and makes S_g linear in ρ_g.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.mcmc.problem.definition import Counts, System
from spatialpyro.inference.mcmc.problem.latent import Lag, LatentOutcome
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
        outcomes: Those with latent values, by equation.
        staying: The ``fixed`` and then the ``observed`` columns.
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
        has_latent = np.asarray(self._is_latent.any(axis=0))

        def rank(variable: _Variable) -> tuple[int, ...]:
            is_moving = variable.is_outcome and has_latent[variable.number]
            return not is_moving, not variable.is_outcome, variable.number, len(variable.operators)

        variables = sorted(dict.fromkeys(use.variable for use in uses), key=rank)
        self._places = {variable: column for column, variable in enumerate(variables)}
        self.outcomes = [self._outcome_of(g, uses, device) for g in np.flatnonzero(has_latent).tolist()]
        self.moving_count = self.outcomes[-1].columns.stop if self.outcomes else 0
        in_order = [*variables[self.moving_count :], *variables[: self.moving_count]]
        self.staying = torch.stack([self._values(variable) for variable in in_order]).to(device)
        self.fixed, self.observed = self.staying.split([len(variables) - self.moving_count, self.moving_count])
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

    def _outcome_of(self, equation: int, uses: list[_Use], device: torch.device) -> LatentOutcome:
        rows = np.flatnonzero(self._is_latent[:, equation])
        numbers = np.cumsum(self._is_latent).reshape(self._is_latent.shape) - 1
        counts = self._system.counts.get(equation)
        own, *lags = (variable for variable in self._places if variable.is_outcome and variable.number == equation)
        return LatentOutcome(
            equation=equation,
            column=self._places[own],
            lags=tuple(self._lag(variable, device) for variable in lags),
            entered=tuple(sorted({use.equation for use in uses if use.variable in lags})),
            all_rows=len(self._is_latent),
            rows=indices(rows, device),
            lower=self._system.lower[rows, equation].to(device),
            upper=self._system.upper[rows, equation].to(device),
            places=indices(numbers[rows, equation], device),
            counts=counts and Counts(*(part.to(device) for part in counts)),
        )

    def _selecting(self, uses: list[_Use], error: int | None) -> np.ndarray:
        system = self._system
        slots = len(system.regressors) + len(system.spatial.links) + 1
        selector = np.zeros((len(self._places), system.y.shape[1], slots))
        for use in uses:
            if use.error == error:
                selector[self._places[use.variable], use.equation, use.slot] = 1
        return selector

    def loadings(self, coefficients: Tensor, rho: Tensor | None = None) -> Tensor:
        """(chains, G, columns): what each column is multiplied by in each equation's residual."""
        selector = self.selector
        if rho is not None and rho.numel():
            selector = selector - torch.tensordot(rho, self.error_selectors, 1)
        return (selector @ pad(-coefficients, (0, 1), value=1.0)[:, None, :, None])[..., 0].mT

    def residuals(self, loadings: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, n): α − μ + ν. Other columns may follow the ``moving`` ones."""
        count = self.moving_count
        residuals = loadings[..., count:] @ self.fixed
        return residuals.baddbmm_(loadings[..., :count], moving[:, :count]) if count else residuals

    def products(self, moving: Tensor) -> Tensor:
        """(chains, columns, columns): Z′Z."""
        mixed = moving @ self.fixed.T
        of_fixed = (self.fixed @ self.fixed.T).expand(len(moving), -1, -1)
        return torch.cat([torch.cat([moving @ moving.mT, mixed], -1), torch.cat([mixed.mT, of_fixed], -1)], -2)

    def fill(self, moving: Tensor, values: Tensor) -> Tensor:
        """Write the moving columns for these latent values into the first of (chains, columns, n)."""
        moving[:, : self.moving_count] = self.observed
        for latent in self.outcomes:
            moving[:, latent.column, latent.rows] = values[:, latent.places]
            latent.refresh_lags(moving)
        return moving

    def moving(self, values: Tensor) -> Tensor:
        """The moving columns for these latent values."""
        return self.fill(self.observed.new_empty((len(values), *self.observed.shape)), values.to(self.observed.device))

    def latent(self, moving: Tensor) -> Tensor:
        """The inverse of `moving`."""
        values = moving.new_empty((len(moving), self.latent_count))
        for latent in self.outcomes:
            values.index_copy_(1, latent.places, moving[:, latent.column].index_select(1, latent.rows))
        return values


def _uses(system: System) -> list[_Use]:
    uses = [_Use(_Variable(False, column), g, slot) for slot, (g, column) in enumerate(system.regressors)]
    for slot, lag in system.latent_lags.items():
        assert lag.operator is not None
        uses[slot] = _Use(_Variable(True, lag.source, (lag.operator,)), lag.equation, slot)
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
