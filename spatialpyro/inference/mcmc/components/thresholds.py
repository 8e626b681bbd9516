"""The thresholds of the ordered outcomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from spatialpyro.inference.mcmc.components.base import Axes, Component
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.problem.thresholds import OrderedOutcome
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps.coefficients import draw_slopes
from spatialpyro.inference.mcmc.steps.thresholds import move_thresholds
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import tensor


class Thresholds(Component):
    """The site ``threshold_gap``. The site ``latent`` then holds nominal values, whose bounds do not move."""

    BLOCKS: ClassVar[Axes] = {"thresholds": ("threshold",)}
    STORED: ClassVar[Axes] = {"thresholds": ("threshold",)}

    @staticmethod
    def is_in(system: System) -> bool:
        return bool(system.ordered)

    @property
    def _nominal(self) -> Tensor:
        return tensor([k for one in self.problem.system.ordered for k in range(1, one.count - 1)], self.problem.device)

    def _mapped(
        self, how: Callable[[OrderedOutcome, Tensor, Tensor], Tensor], latent: Tensor, thresholds: Tensor
    ) -> Tensor:
        for one in self.problem.ordered.values():
            latent = latent.index_copy(-1, one.latent.places, how(one, latent[..., one.latent.places], thresholds))
        return latent

    def sample(self, values: Tensors, observed: bool) -> Tensors:
        rates = torch.full_like(self._nominal, 1 / self.problem.prior.threshold_gap)
        found = self.from_sites(
            values | {"threshold_gap": pyro.sample("threshold_gap", dist.Exponential(rates).to_event(1))}
        )
        if observed:
            widths = [one.widths(found["thresholds"]) for one in self.problem.ordered.values()]
            found["log_jacobian"] = torch.cat(widths, -1).log().sum(-1)
        return found

    def to_sites(self, point: Tensors) -> Tensors:
        thresholds = point["thresholds"]
        gaps = torch.cat([one.edges(thresholds).diff() for one in self.problem.ordered.values()], -1)
        return {"threshold_gap": gaps, "latent": self._mapped(OrderedOutcome.nominal, point["latent"], thresholds)}

    def from_sites(self, sites: Tensors) -> Tensors:
        gaps = sites["threshold_gap"]
        found = {"thresholds": torch.cat([gaps[..., one.part].cumsum(-1) for one in self.problem.ordered.values()], -1)}
        if "latent" in sites:
            found["latent"] = self._mapped(OrderedOutcome.actual, sites["latent"], found["thresholds"])
        return found

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        return {"thresholds": self._nominal.repeat(len(point["latent"]), 1)}

    def steps(self, rows: RowPasses) -> list[Step]:
        held = [Step(Stage.THRESHOLDS, draw_slopes)] if self.problem.system.latent_lags else []
        return [
            Step(Stage.DIRECTIONS, rows.directions),
            *held,
            Step(Stage.THRESHOLDS, move_thresholds, ("thresholds",)),
            Step(Stage.BOUNDS, rows.bounds),
        ]

    def stored(self, draws: Tensors) -> Tensors:
        return {"thresholds": draws["thresholds"]}
