"""The latent values of ordered outcomes, whose bounds are thresholds.

A value's nominal value is what it would be if the thresholds were at 0, 1, 2, …, and it kept its relative place between
them. Beyond the outer thresholds it keeps its distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome


class OrderedOutcome(NamedTuple):
    """One ordered outcome's ``latent`` values, their ``codes``, and its ``part`` of the thresholds."""

    latent: LatentOutcome
    codes: Tensor
    part: slice

    def edges(self, thresholds: Tensor) -> Tensor:
        """(..., classes − 1): its thresholds, with the first at zero."""
        return pad(thresholds[..., self.part], (1, 0))

    def _ends(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's class as two points. An outer class and a missing value get a width of one."""
        edges = self.edges(thresholds)
        points = torch.cat([edges[..., :1] - 1, edges, edges[..., -1:] + 1], -1)
        codes = self.codes.clamp(min=0).expand(*points.shape[:-1], -1)
        return points.gather(-1, codes), points.gather(-1, codes + 1)

    def bounds(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's lower and upper bound."""
        start, end = self._ends(thresholds)
        is_open_above = (self.codes < 0) | (self.codes > self.part.stop - self.part.start)
        return torch.where(self.codes <= 0, -torch.inf, start), torch.where(is_open_above, torch.inf, end)

    def widths(self, thresholds: Tensor) -> Tensor:
        """The derivative of each value in its nominal value."""
        start, end = self._ends(thresholds)
        return end - start

    def nominal(self, y: Tensor, thresholds: Tensor) -> Tensor:
        """From the latent values."""
        start, end = self._ends(thresholds)
        return self.codes.clamp(min=0) - 1 + (y - start) / (end - start)

    def actual(self, nominal: Tensor, thresholds: Tensor) -> Tensor:
        """The inverse of `nominal`."""
        start, end = self._ends(thresholds)
        return start + (nominal - self.codes.clamp(min=0) + 1) * (end - start)


def ordered_outcomes(system: System, outcomes: list[LatentOutcome], device: torch.device) -> dict[int, OrderedOutcome]:
    """By equation."""
    by_equation = {latent.equation: latent for latent in outcomes}
    ends = np.cumsum([one.count - 2 for one in system.ordered]).tolist()
    return {
        one.equation: OrderedOutcome(by_equation[one.equation], one.codes.to(device), slice(end - one.count + 2, end))
        for one, end in zip(system.ordered, ends, strict=True)
    }
