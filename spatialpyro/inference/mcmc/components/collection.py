"""A system's components together. The Pyro model, the kernel, the draws and the checkpoints all come from this list."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import pyro
import torch

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.components.base import Component, Recent
from spatialpyro.inference.mcmc.components.coefficients import Coefficients
from spatialpyro.inference.mcmc.components.covariances import Covariances
from spatialpyro.inference.mcmc.components.latent import LatentValues
from spatialpyro.inference.mcmc.components.row_errors import RowErrorParameters
from spatialpyro.inference.mcmc.components.spatial_errors import SpatialErrors
from spatialpyro.inference.mcmc.components.student import StudentWeights
from spatialpyro.inference.mcmc.components.thresholds import Thresholds
from spatialpyro.inference.mcmc.loop import Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.streams import Streams

KINDS: list[type[Component]] = [
    LatentValues,
    Coefficients,
    RowErrorParameters,
    SpatialErrors,
    Covariances,
    Thresholds,
    StudentWeights,
]
BLOCK_AXES = {name: axes for kind in KINDS for name, axes in kind.BLOCKS.items()}
STORED_AXES = {name: axes for kind in KINDS for name, axes in kind.STORED.items()}


class Components:
    """Those of the `KINDS` that a problem has. Each method joins what they give for the method of that name."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.members = [kind(problem) for kind in KINDS if kind.is_in(problem.system)]

    @cached_property
    def _coefficient_prior(self) -> CoefficientPrior:
        priors = [member.coefficient_prior() for member in self.members]
        return CoefficientPrior.joined([prior for prior in priors if prior is not None])

    def sample(self, observed: bool) -> Tensors:
        """Call ``pyro.sample`` for every site but the outcomes."""
        values = {"coef": pyro.sample("coef", self._coefficient_prior)}
        for member in self.members:
            values |= member.sample(values, observed)
        return values

    def _no_latent(self, chains: int) -> Tensors:
        return {"latent": self.problem.prior.mean.new_zeros((chains, 0))}

    def to_sites(self, point: Tensors) -> Tensors:
        """On the problem's device."""
        point = {name: values.to(self.problem.device) for name, values in point.items()}
        return _merged(member.to_sites(point) for member in self.members)

    def from_sites(self, sites: Tensors) -> Tensors:
        """From sites with one leading axis."""
        return self._no_latent(len(sites["coef"])) | _merged(member.from_sites(sites) for member in self.members)

    def start(self, chains: int, noise: Streams) -> Tensors:
        """Starts that are spread far wider than the posterior, and that scale with the data."""
        point = self._no_latent(chains)
        for member in self.members:
            point |= member.start(point, noise)
        return point

    def steps(self, rows: RowPasses) -> list[Step]:
        """In the order of their stages. A pass that several need runs once."""
        steps: list[Step] = []
        for member in self.members:
            asked = [step for step in member.steps(rows) if step._replace(when="always") not in steps]
            steps = [step for step in steps if step._replace(when="always") not in asked] + asked
        return sorted(steps, key=lambda step: step.stage)

    def tune(self, recent: Recent) -> Tensors:
        """The `Proposals` of all chains."""
        return _merged(member.tune(recent) for member in self.members)

    def stored(self, draws: Tensors) -> Tensors:
        """With ``coef`` first."""
        stored = _merged(member.stored(draws) for member in self.members)
        return {"coef": stored["coef"]} | stored


def _merged(parts: Iterable[Tensors]) -> Tensors:
    """Entries of ``coef`` are put end to end. Otherwise a later component has the last word."""
    merged: Tensors = {}
    for part in parts:
        joined = {"coef": torch.cat([merged["coef"], part["coef"]], -1)} if "coef" in merged and "coef" in part else {}
        merged |= part | joined
    return merged
