"""A scheme is a list of steps with its tuning. The default one takes both from the system's components."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spatialpyro.compiling import compiled_for, compiling_aside, is_compiled
from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.chain import Chain, State
from spatialpyro.inference.mcmc.components.base import Recent
from spatialpyro.inference.mcmc.components.collection import Components
from spatialpyro.inference.mcmc.layout import Layout
from spatialpyro.inference.mcmc.loop import Stage, Step, keep_parameters, run_steps
from spatialpyro.inference.mcmc.passes import RowPasses, passes_for
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.rows.layout import RowLayout
from spatialpyro.inference.mcmc.segments import CONDITIONAL, Segment, Tensors
from spatialpyro.inference.mcmc.steps.density import root_of
from spatialpyro.linalg.tensors import tensor

_SETTLED = 30  # sweeps after which the warm-up's own draws give the proposals' shape


class Scheme(ABC):
    """A sampler for one problem. What it derives from that is made again in each process."""

    SHIFTS_UNITS: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), {"problem": self.problem}

    @cached_property
    def components(self) -> Components:
        """Of the system."""
        return Components(self.problem)

    @cached_property
    def passes(self) -> RowPasses:
        """For the problem's device."""
        return passes_for(self.problem)

    @cached_property
    def layout(self) -> Layout:
        """For the steps."""
        return Layout(self.problem)

    @cached_property
    def row_layout(self) -> RowLayout:
        """For the passes."""
        return RowLayout.of(self.problem, self.layout, self.SHIFTS_UNITS)

    @abstractmethod
    def steps(self) -> list[Step]:
        """One sweep."""

    @abstractmethod
    def tune(self, point: Tensors, tuning: Tensors | None, history: Tensors, rates: Tensors, length: int) -> Tensors:
        """New proposals, from the warm-up's ``history`` and the ``rates`` of its last ``length`` sweeps."""

    def settle(self, rates: Tensors) -> int:
        """The period of the backup steps after the warm-up."""
        return 1

    def batch(self, segment: Segment) -> Batch:
        """The segment's chains at its first point."""
        return Batch(self.problem, self.layout, self.row_layout, segment)

    def run(self, batch: Batch) -> tuple[Tensors, Tensors]:
        """A segment's last point, and its draws with shape (chains, draws, ...)."""
        segment = batch.segment
        keeping: list[Any] = [keep_parameters]
        if not segment.is_warmup and (self.problem.latent or self.problem.system.has_weights):
            keeping.append(self.passes.keep_rows)
        if not segment.is_warmup and segment.settings.keep_effects:
            keeping.append(self.passes.keep_effects)
        rates = run_steps([*self.steps(), *(Step(Stage.KEEP, function, when="kept") for function in keeping)], batch)
        return batch.last_point(), batch.draws() | rates


class CollapsedScheme(Scheme):
    """The unit effects and β are integrated out. Given y*, the steps cost the same whatever the number of rows."""

    def steps(self) -> list[Step]:
        return self.components.steps(self.passes)

    def tune(self, point: Tensors, tuning: Tensors | None, history: Tensors, rates: Tensors, length: int) -> Tensors:
        sweeps = history["coefficients"].shape[1]
        start = sweeps // 2 if sweeps >= _SETTLED else sweeps - 1
        recent = {name: history[name][:, start:].cpu() for name in State._fields if name in history}
        conditional = history[CONDITIONAL][:, -1] if CONDITIONAL in history else self._conditional_at(point)
        return self.components.tune(Recent(recent, conditional, tuning or {}, rates, length / sweeps))

    def run(self, batch: Batch) -> tuple[Tensors, Tensors]:
        point, draws = super().run(batch)
        if batch.segment.is_warmup:
            draws[CONDITIONAL] = self._conditional(batch)[:, None]
        return point, draws

    def _conditional_at(self, point: Tensors) -> Tensor:
        batch = self.batch(Segment.single(point))
        self._compile(batch.chains[0])
        run_steps([step for step in self.steps() if step.stage <= Stage.COLLAPSE], batch)
        return self._conditional(batch)

    def _compile(self, chain: Chain) -> None:
        """The passes over rows share little code with the other steps, so a second core can take them."""
        functions = [step.function for step in self.steps() if is_compiled(step.function)]
        aside = [function for function in functions if function in self.passes and torch.get_num_threads() > 1]
        with compiling_aside(aside, chain):
            for function in functions:
                if function not in aside:
                    compiled_for(function, chain)

    def _conditional(self, batch: Batch) -> Tensor:
        spillovers = slice(self.problem.slopes, -1)
        root = tensor(np.stack([root_of(chain)[spillovers, spillovers] for chain in batch.chains]))
        return torch.linalg.inv_ex(root @ root.mT).inverse

    def settle(self, rates: Tensors) -> int:
        """The backups are rare if the independence proposals worked in every chain."""
        backed_up = [float(rate.min()) for name, rate in rates.items() if name in ("spillovers", "covariances")]
        return 20 if min(backed_up, default=1.0) > 0.6 else 1
