"""The cells of ordered outcomes, whose bounds are thresholds.

A cell's nominal value is what it would be if the thresholds were at 0, 1, 2, …, and it kept its relative place between
them. Beyond the outer thresholds it keeps its distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.definition import System
from spatialpyro.linalg.tensors import tensor


class ClassCells(NamedTuple):
    """One ordered outcome's ``cells``, their ``codes``, and its ``part`` of the thresholds."""

    cells: Cells
    codes: Tensor
    part: slice

    def edges(self, thresholds: Tensor) -> Tensor:
        """(..., classes − 1): its thresholds, with the first at zero."""
        return pad(thresholds[..., self.part], (1, 0))

    def _ends(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's class as two points. An outer class and a missing cell get a width of one."""
        edges = self.edges(thresholds)
        points = torch.cat([edges[..., :1] - 1, edges, edges[..., -1:] + 1], -1)
        codes = self.codes.clamp(min=0).expand(*points.shape[:-1], -1)
        return points.gather(-1, codes), points.gather(-1, codes + 1)

    def bounds(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's lower and upper bound."""
        start, end = self._ends(thresholds)
        return torch.where(self.cells.lower.isinf(), -torch.inf, start), torch.where(
            self.cells.upper.isinf(), torch.inf, end
        )

    def widths(self, thresholds: Tensor) -> Tensor:
        """The derivative of each cell in its nominal value."""
        start, end = self._ends(thresholds)
        return end - start

    def nominal(self, y: Tensor, thresholds: Tensor) -> Tensor:
        """From the cells' values."""
        start, end = self._ends(thresholds)
        return self.codes.clamp(min=0) - 1 + (y - start) / (end - start)

    def actual(self, nominal: Tensor, thresholds: Tensor) -> Tensor:
        """The inverse of `nominal`."""
        start, end = self._ends(thresholds)
        return start + (nominal - self.codes.clamp(min=0) + 1) * (end - start)


class Classes:
    """All ordered outcomes, by equation."""

    def __init__(self, system: System, outcomes: list[Cells], device: torch.device) -> None:
        by_equation = {cells.equation: cells for cells in outcomes}
        ends = np.cumsum([one.count - 2 for one in system.ordered]).tolist()
        self.outcomes = {
            one.equation: ClassCells(by_equation[one.equation], one.codes.to(device), slice(end - one.count + 2, end))
            for one, end in zip(system.ordered, ends, strict=True)
        }
        self.nominal_thresholds = tensor([k for one in system.ordered for k in range(1, one.count - 1)], device)

    def bounds(self, cells: Cells, thresholds: Tensor | None) -> tuple[Tensor, Tensor]:
        """The lower and the upper bounds of any outcome's cells."""
        if thresholds is None or cells.equation not in self.outcomes:
            return cells.lower, cells.upper
        return self.outcomes[cells.equation].bounds(thresholds)

    def gaps(self, thresholds: Tensor) -> Tensor:
        """The distance of each threshold from the one below."""
        return torch.cat([one.edges(thresholds).diff() for one in self.outcomes.values()], -1)

    def from_gaps(self, gaps: Tensor) -> Tensor:
        """The inverse of `gaps`."""
        return torch.cat([gaps[..., one.part].cumsum(-1) for one in self.outcomes.values()], -1)

    def nominal(self, latent: Tensor, thresholds: Tensor) -> Tensor:
        """All latent cells, in row-major order, with those of the ordered outcomes at their nominal values."""
        for one in self.outcomes.values():
            latent = latent.index_copy(-1, one.cells.places, one.nominal(latent[..., one.cells.places], thresholds))
        return latent

    def actual(self, latent: Tensor, thresholds: Tensor) -> Tensor:
        """The inverse of `nominal`."""
        for one in self.outcomes.values():
            latent = latent.index_copy(-1, one.cells.places, one.actual(latent[..., one.cells.places], thresholds))
        return latent
