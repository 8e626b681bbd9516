"""Student errors, as normal ones with a weight for each row (Geweke 1993)."""

from __future__ import annotations

from typing import Any, ClassVar

import pyro
import pyro.distributions as dist

from spatialpyro.inference.mcmc.chain import LEAST_DF
from spatialpyro.inference.mcmc.components.base import Axes, Component
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps.student import choose_df, propose_df
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import tensor


class StudentWeights(Component):
    """The site ``error_weight``, and ``df`` if the degrees of freedom are estimated."""

    BLOCKS: ClassVar[Axes] = {"df": ("one",), "weights": ("row",)}
    STORED: ClassVar[Axes] = {"df": ()}

    @staticmethod
    def is_in(system: System) -> bool:
        return system.has_weights

    @property
    def _estimates_df(self) -> bool:
        return self.problem.system.student is None

    def sample(self, values: Tensors, observed: bool) -> Tensors:
        problem = self.problem
        df = tensor(problem.system.student or 0.0, problem.device)
        if self._estimates_df:
            excess = dist.Gamma(*tensor(problem.prior.student_df, problem.device))
            df = pyro.sample("df", _Shifted(excess, dist.transforms.AffineTransform(LEAST_DF, 1.0)))
        half = (df[..., None] / 2).expand(*df.shape, problem.rows)
        return {"error_weight": pyro.sample("error_weight", dist.Gamma(half, half).to_event(1))}

    def stored(self, draws: Tensors) -> Tensors:
        return {"df": draws["df"][..., 0]} if self._estimates_df else {}

    def to_sites(self, point: Tensors) -> Tensors:
        return self.stored(point) | {"error_weight": point["weights"]}

    def from_sites(self, sites: Tensors) -> Tensors:
        return ({"df": sites["df"][..., None]} if self._estimates_df else {}) | {"weights": sites["error_weight"]}

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        weights = point["latent"].new_ones((len(point["latent"]), self.problem.rows))
        return ({"df": LEAST_DF + (3 * noise.uniform(1)).exp()} if self._estimates_df else {}) | {"weights": weights}

    def steps(self, rows: RowPasses) -> list[Step]:
        functions = [propose_df, rows.tails, choose_df] if self._estimates_df else [rows.tails]
        return [Step(Stage.WEIGHTS, function) for function in (*functions, rows.weights, rows.refilter)]


class _Shifted(dist.TransformedDistribution):
    """Estimated degrees of freedom. Torch would give a shifted gamma the whole line as its support."""

    support = dist.constraints.greater_than(LEAST_DF)  # type: ignore[assignment]

    def expand(self, batch_shape: Any, _instance: Any = None) -> _Shifted:
        return _Shifted(self.base_dist.expand(batch_shape), self.transforms)
