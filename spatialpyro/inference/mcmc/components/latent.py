"""The values of y* that are not seen exactly."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import pyro
import torch

from spatialpyro.distributions.censored import LatentCells
from spatialpyro.distributions.limited import IntervalValues
from spatialpyro.inference.mcmc.components.base import Axes, Component
from spatialpyro.inference.mcmc.layout import rescaling_steps
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.rows.innovations import interweave
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps.joint_moves import rescale
from spatialpyro.inference.streams import Streams


class LatentValues(Component):
    """The site ``latent``, in row-major order. It is flat, since the outcomes' distribution supplies its density."""

    BLOCKS: ClassVar[Axes] = {"latent": ("cell",)}
    STORED: ClassVar[Axes] = {"latent": ("cell",)}

    @staticmethod
    def is_in(system: System) -> bool:
        return bool(system.is_latent.any())

    @cached_property
    def _distribution(self) -> Any:
        """Censored values have the public distribution, by which `CensoredNUTS` knows them."""
        system = self.problem.system
        y, lower, upper = (
            part[system.is_latent].to(self.problem.device) for part in (system.y, system.lower, system.upper)
        )
        is_below = lower.isinf() & (y == upper)
        if not (is_below | (upper.isinf() & (y == lower))).all():
            return IntervalValues(lower, upper)
        return LatentCells(y, torch.where(is_below, y, -torch.inf), torch.where(is_below, torch.inf, y))

    def sample(self, values: Tensors, observed: bool) -> Tensors:
        return {"latent": pyro.sample("latent", self._distribution)} if observed else {}

    def to_sites(self, point: Tensors) -> Tensors:
        return {"latent": point["latent"]} if "latent" in point else {}

    def from_sites(self, sites: Tensors) -> Tensors:
        return {"latent": sites["latent"]}

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        problem = self.problem
        sds = problem.system.y.std(0).to(problem.device)
        sds[list(problem.system.counts)] = 1.0
        values = sds.new_zeros((len(point["latent"]), problem.columns.latent_count))
        for latent in problem.latent:
            offsets = noise.normal(len(latent.rows)) * noise.normal(1).mul(0.5).exp() * sds[latent.equation] / 2
            observed = problem.columns.observed[latent.column, latent.rows]
            offsets = torch.where(observed <= latent.lower, offsets.abs(), offsets)
            offsets = torch.where(observed >= latent.upper, -offsets.abs(), offsets)
            values[:, latent.places] = (observed + offsets).clamp(latent.lower, latent.upper)
        return {"latent": values}

    def steps(self, rows: RowPasses) -> list[Step]:
        steps = [] if self.problem.system.is_weighted else [Step(Stage.GRAM, rows.gram)]
        if any(rescaling_steps(self.problem)):
            steps.append(Step(Stage.WITH_COVARIANCES, rescale))
        if self.problem.interwoven and self.problem.has_compiled_rows:
            steps.append(Step(Stage.GIVEN_INNOVATIONS, interweave))
        return [
            *steps,
            Step(Stage.REMIX, rows.remix),
            Step(Stage.EFFECTS, rows.effects),
            Step(Stage.LATENT, rows.sweep),
        ]
