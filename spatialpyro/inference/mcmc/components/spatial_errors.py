"""The coefficients ρ of the spatial errors."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch.nn.functional import pad

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.components.base import Axes, Component, Recent, steps_along
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps.joint_moves import move_with_errors, swap_with_errors
from spatialpyro.inference.streams import Streams


class SpatialErrors(Component):
    """The entries of the site ``coef`` that come last."""

    BLOCKS: ClassVar[Axes] = {"rho": ("error",)}

    @staticmethod
    def is_in(system: System) -> bool:
        return bool(system.error_links)

    def coefficient_prior(self) -> CoefficientPrior:
        return self.problem.error_prior

    def to_sites(self, point: Tensors) -> Tensors:
        return {"coef": point["rho"]}

    def from_sites(self, sites: Tensors) -> Tensors:
        return {"rho": sites["coef"][..., -len(self.problem.system.error_links) :]}

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        radii = self.problem.error_prior.radii
        return {"rho": 0.7 * (2 * noise.uniform(len(radii)) - 1) / radii}

    def steps(self, rows: RowPasses) -> list[Step]:
        return [Step(Stage.WITH_ERRORS, move_with_errors, ("error",)), Step(Stage.WITH_ERRORS, swap_with_errors)]

    def tune(self, recent: Recent) -> Tensors:
        problem = self.problem
        count = len(problem.system.error_links)
        guess = pad(recent.conditional, (0, count, 0, count))
        guess[:, -count:, -count:] = torch.diag(4 / problem.rows / problem.error_prior.radii.cpu().square())
        draws = torch.cat([recent.draws["coefficients"][..., problem.slopes :], recent.draws["rho"]], -1)
        return {"error": steps_along(draws, guess, list(range(problem.spillovers, problem.spillovers + count)))}
