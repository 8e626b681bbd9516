"""The reduced form y* = L(φ)⁻¹(Xβ + errors), in tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.tensors import eye, tensor


class Slope(NamedTuple):
    """An exogenous coefficient: its ``position`` in θ, its ``equation``, and its ``column`` of x."""

    position: int
    equation: int
    column: int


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
    A system's spatial ``errors`` are a filter on the rows of `wide`, whose ρ are the last entries of θ.
    """

    spatial: Filter
    spillovers: tuple[int, ...]
    x: Tensor
    slopes: tuple[Slope, ...]
    boundary: Boundary | None = None
    errors: Filter | None = None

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

    def solve(self, parameters: Tensor, errors: Tensor | float = 0.0) -> Tensor:
        """L⁻¹(Xβ + errors), given the boundary units' outcomes."""
        return self.spatial.solve(parameters[..., list(self.spillovers)], self.linear(parameters) + errors)
