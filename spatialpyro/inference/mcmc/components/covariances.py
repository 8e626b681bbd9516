"""The covariance Σ of the errors, and V of the unit effects."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar

import numpy as np
import pyro
import torch
from torch import Tensor

from spatialpyro.distributions.normalised import NormalisedInverseWishart
from spatialpyro.distributions.priors import InverseWishart
from spatialpyro.inference.mcmc.components.base import Axes, Component
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps import covariances
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import tensor

COVARIANCES = ("error_cov", "unit_cov")
_SQUARE = ("equation", "equation_2")


class Covariances(Component):
    """The sites ``error_cov`` and ``unit_cov``. A lone discrete equation has no free Σ, and so no site for it.

    They have an independence proposal with the unit effects integrated out, and a Gibbs step through those as its
    backup. Where the rows are weighted, the units' means have no common covariance, and only the latter serves.
    """

    BLOCKS: ClassVar[Axes] = {"covariances": ("component", *_SQUARE), "effects": ("equation", "unit")}
    STORED: ClassVar[Axes] = {"error_cov": _SQUARE, "unit_cov": _SQUARE, "unit_effect": ("equation", "unit")}

    @cached_property
    def _is_discrete(self) -> Tensor:
        problem = self.problem
        return tensor(np.isin(range(problem.equations), problem.system.discrete), problem.device) > 0

    @property
    def _has_free_errors(self) -> bool:
        return self.problem.equations > 1 or not self.problem.system.discrete

    def sample(self, values: Tensors, observed: bool) -> Tensors:
        prior = self.problem.prior
        if not self.problem.system.discrete:
            found = {"error_cov": pyro.sample("error_cov", InverseWishart(prior.df[0], prior.scale[0]))}
        elif self._has_free_errors:
            normalised = NormalisedInverseWishart(prior.df[0], prior.scale[0], self._is_discrete)
            found = {"error_cov": pyro.sample("error_cov", normalised)}
        else:
            found = {"error_cov": torch.ones_like(prior.scale[0])}
        if self.problem.units is not None:
            found["unit_cov"] = pyro.sample("unit_cov", InverseWishart(prior.df[1], prior.scale[1]))
        return found

    def stored(self, draws: Tensors) -> Tensors:
        found = dict(zip(COVARIANCES, draws["covariances"].unbind(-3), strict=False))
        return found | ({"unit_effect": draws["effects"]} if "effects" in draws else {})

    def to_sites(self, point: Tensors) -> Tensors:
        return {
            name: values
            for name, values in self.stored(point).items()
            if name != COVARIANCES[0] or self._has_free_errors
        }

    def from_sites(self, sites: Tensors) -> Tensors:
        sites = {"error_cov": torch.ones_like(sites["coef"][..., :1, None])} | sites
        return {"covariances": torch.stack([sites[name] for name in COVARIANCES if name in sites], -3)}

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        """Within a factor of a few of the residuals' covariance."""
        problem = self.problem
        columns = problem.columns
        matrices = len(problem.prior.df)
        residuals = columns.residuals(columns.loadings(point["coefficients"]), columns.moving(point["latent"]))
        covariance = residuals @ residuals.mT / problem.rows / matrices
        floor = 1e-12 * problem.system.y.var(0).to(problem.device)
        covariance = covariance + torch.diag_embed(1e-3 * covariance.diagonal(dim1=1, dim2=2) + floor)
        factors = noise.normal(matrices, problem.equations, 1).mul(0.25).exp()
        drawn = factors * covariance[:, None] * factors.mT
        sds = torch.where(self._is_discrete, drawn[:, :1].diagonal(dim1=-2, dim2=-1).sqrt(), 1.0)
        return {"covariances": drawn / sds[..., None] / sds[..., None, :]}

    def steps(self, rows: RowPasses) -> list[Step]:
        system = self.problem.system
        has_effects = system.units is not None
        is_collapsed = not system.is_weighted
        if is_collapsed:
            rates = ("covariances",) if has_effects or system.discrete else ()
            steps = [Step(Stage.COVARIANCES, covariances.propose_covariances, rates)]
        else:
            rates = ("covariances",) if system.discrete else ()
            steps = [
                Step(Stage.FILTERS, rows.refilter, when="first"),
                Step(Stage.GRAM, rows.weighted_gram),
                Step(Stage.EFFECTS, rows.effects),
                Step(Stage.GIVEN_EFFECTS, rows.scatter),
                Step(Stage.GIVEN_EFFECTS, covariances.covariances_given_effects, rates),
            ]
            if system.discrete:  # that step has changed their units
                steps += [Step(Stage.GIVEN_EFFECTS, rows.remix), Step(Stage.GIVEN_EFFECTS, rows.effects)]
        if system.discrete or (has_effects and is_collapsed):
            steps += [
                Step(Stage.EFFECTS, rows.effects, when="backup"),
                Step(Stage.GIVEN_EFFECTS, rows.scatter, when="backup"),
                Step(Stage.GIVEN_EFFECTS, covariances.covariances_without_rescaling, when="backup"),
            ]
        return steps
