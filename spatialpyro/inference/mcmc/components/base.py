"""What a component of the sampler declares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.loop import Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.streams import Streams

Axes = Mapping[str, tuple[str, ...]]


class Recent(NamedTuple):
    """What tuning goes by.

    Attributes:
        draws: Those of the late warm-up.
        conditional: (chains, d, d): the covariance of φ's Gaussian part.
        tuning: That of the last segment.
        rates: Its acceptance rates.
        share: Its share of the warm-up so far.
    """

    draws: Tensors
    conditional: Tensor
    tuning: Tensors
    rates: Tensors
    share: float


class Component(ABC):
    """Some of a system's unknowns. Points and draws have the chains first; sites have Pyro's batch shapes.

    Attributes:
        BLOCKS: The axes of its parts of a point and of the draws, as a checkpoint keeps them.
        STORED: The axes of what `stored` gives, as a fit keeps it and shows it to ArviZ.
    """

    BLOCKS: ClassVar[Axes]
    STORED: ClassVar[Axes] = {}

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    def is_in(system: System) -> bool:
        """Whether the system has it."""
        return True

    def coefficient_prior(self) -> CoefficientPrior | None:
        """That of its entries of the site ``coef``, if it has any."""
        return None

    def sample(self, values: Tensors, observed: bool) -> Tensors:
        """Call ``pyro.sample`` for its other sites, after those with these ``values``. Returns what the outcomes
        need."""
        return {}

    @abstractmethod
    def to_sites(self, point: Tensors) -> Tensors:
        """Its sites, and its entries of ``coef``."""

    @abstractmethod
    def from_sites(self, sites: Tensors) -> Tensors:
        """The inverse of `to_sites`."""

    @abstractmethod
    def start(self, point: Tensors, noise: Streams) -> Tensors:
        """Dispersed values, given the part of the ``point`` that the components before it have made."""

    @abstractmethod
    def steps(self, rows: RowPasses) -> list[Step]:
        """Its part of a sweep, with the passes that it needs."""

    def tune(self, recent: Recent) -> Tensors:
        """Its part of the `Proposals`."""
        return {}

    def stored(self, draws: Tensors) -> Tensors:
        """What a fit keeps of its draws."""
        return self.to_sites(draws)


def steps_along(recent: Tensor, guess: Tensor, leading: list[int]) -> Tensor:
    """Steps in the ``leading`` coordinates of about 1.5 times their sd, along which the others follow their regression.

    The covariance is that of the ``recent`` draws, pulled towards a ``guess``.
    """
    gaps = recent - recent.mean(1, keepdim=True)
    with_leading = ((gaps.mT @ gaps + 10 * guess) / (recent.shape[1] + 2))[:, leading]
    factor = torch.linalg.cholesky_ex(with_leading[..., leading]).L
    return 1.5 * torch.linalg.solve_triangular(factor, with_leading, upper=False)
