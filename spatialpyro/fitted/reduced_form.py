"""The reduced form y* = L(φ)⁻¹(Xβ + errors), in tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.tensors import eye, tensor
from spatialpyro.structure.errors.by_row import RowErrorModel, RowErrors


class Slope(NamedTuple):
    """An exogenous coefficient: its ``position`` in θ, its ``equation``, and its ``column`` of x."""

    position: int
    equation: int
    column: int


class LatentLag(NamedTuple):
    """The slope at ``position`` multiplies an earlier y*, by a ``link`` among the sample's rows. Its column is zero."""

    position: int
    link: Link


class Relay(NamedTuple):
    """The slope at ``position`` multiplies this period's record of an outcome, by a ``link`` among all rows.

    Its column has the table's values, which in the sample's rows are ``recorded``.
    """

    position: int
    link: Link
    recorded: np.ndarray


@dataclass(frozen=True)
class Boundary:
    """Rows beyond the sample whose outcomes enter its lags.

    ``spatial`` is the filter on all rows, the sample is at the positions ``used``, and ``y`` (all rows, G) has the
    boundary units' outcomes and zeros elsewhere.
    """

    spatial: Filter
    used: np.ndarray
    y: Tensor

    @cached_property
    def lags(self) -> Tensor:
        """(links, n, G): what the boundary units add to the sample's equations, per unit of each link's coefficient."""
        each = eye(len(self.spatial.links), self.y)
        return self.spatial.spillover(each, self.y)[:, self.used]


@dataclass(frozen=True)
class ReducedForm:
    """Where the entries of a parameter vector θ act.

    ``spatial`` is the filter among the sample's rows, and ``spillovers`` the position in θ of each of its links.
    A system's spatial ``errors`` are a filter on the rows of `wide`, whose ρ are the last entries of θ. The
    parameters of its ``row_errors`` come just before those.
    """

    spatial: Filter
    spillovers: tuple[int, ...]
    x: Tensor
    slopes: tuple[Slope, ...]
    boundary: Boundary | None = None
    errors: Filter | None = None
    row_errors: RowErrorModel | None = None
    latent_lags: tuple[LatentLag, ...] = ()
    relays: tuple[Relay, ...] = ()

    @classmethod
    def of(
        cls,
        wide: Filter,
        spillovers: Sequence[int],
        x: Tensor,
        slopes: Sequence[Slope],
        used: np.ndarray,
        outside: Tensor,
    ) -> ReducedForm:
        """From the filter on all rows, of which the sample is at the positions ``used``."""
        boundary = Boundary(wide, used, outside) if len(used) < wide.rows else None
        return cls(wide.among(used), tuple(spillovers), x, tuple(slopes), boundary)

    @property
    def wide(self) -> Filter:
        """The filter through which a change spreads: among the boundary units too, if there are any."""
        return self.spatial if self.boundary is None else self.boundary.spatial

    @property
    def used(self) -> np.ndarray:
        """The sample's positions among the rows of `wide`."""
        return np.arange(self.spatial.rows) if self.boundary is None else self.boundary.used

    @cached_property
    def sample_errors(self) -> Filter:
        """B(ρ) among the sample's rows; the identity without spatial errors."""
        return (
            Filter([], self.spatial.rows, self.spatial.equations)
            if self.errors is None
            else self.errors.among(self.used)
        )

    def rho(self, parameters: Any) -> Any:
        """The spatial errors' part of θ."""
        return parameters[..., parameters.shape[-1] - len(self.sample_errors.links) :]

    @property
    def row_error_positions(self) -> list[int]:
        """Where the parameters of the ``row_errors`` are in θ."""
        start = len(self.slopes) + len(self.spillovers)
        return list(range(start, start + (self.row_errors.size if self.row_errors else 0)))

    def by_row(self, parameters: Any) -> RowErrors | None:
        """The ``row_errors`` at θ."""
        return self.row_errors.at(parameters[..., self.row_error_positions]) if self.row_errors else None

    @property
    def slope_positions(self) -> list[int]:
        """Where the exogenous coefficients are in θ."""
        return [slope.position for slope in self.slopes]

    def linear(self, parameters: Tensor) -> Tensor:
        """Xβ plus the boundary units' part of the lags, of shape (..., n, G)."""
        places = np.zeros((parameters.shape[-1], self.x.shape[1], self.spatial.equations))
        for slope in self.slopes:
            places[slope.position, slope.column, slope.equation] = 1
        linear = self.x.to(parameters) @ torch.tensordot(parameters, tensor(places).to(parameters), 1)
        if self.boundary is None or not self.spillovers:
            return linear
        return linear + torch.tensordot(parameters[..., list(self.spillovers)], self.boundary.lags.to(parameters), 1)

    def carried(self, parameters: Tensor, y: Tensor) -> Tensor:
        """What the earlier values among these (..., n, G) y* add to the equations."""
        total = torch.zeros_like(y)
        for position, link in self.latent_lags:
            assert link.operator is not None
            place = eye(self.spatial.equations, y)[link.equation]
            total = total + parameters[..., position, None, None] * (link.operator @ y[..., link.source, None]) * place
        return total

    def residuals(self, parameters: Tensor, y: Tensor) -> Tensor:
        """The errors, with the unit effects, at these y*."""
        residuals = self.spatial.apply(parameters[..., list(self.spillovers)], y) - self.linear(parameters)
        return residuals - self.carried(parameters, y) if self.latent_lags else residuals

    def widened(self, values: np.ndarray) -> np.ndarray:
        """(..., n) values on the rows of `wide`, with zeros in the boundary."""
        wide = np.zeros((*values.shape[:-1], self.wide.rows))
        wide[..., self.used] = values
        return wide

    def solve(self, parameters: Tensor, errors: Tensor | float = 0.0) -> Tensor:
        """L⁻¹(Xβ + errors), given the boundary units' outcomes."""
        return self.spatial.solve(parameters[..., list(self.spillovers)], self.linear(parameters) + errors)
