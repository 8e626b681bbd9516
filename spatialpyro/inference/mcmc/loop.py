"""The one loop over steps.

Compiled steps are called by their addresses. So each is compiled once, whatever the steps beside it, and a model whose
steps are all compiled runs a whole segment without Python, on a thread for each chain.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import Any, Literal, NamedTuple

import numpy as np

from spatialpyro.compiling import address_of, call_at, compiled, is_compiled
from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.chain import Chain
from spatialpyro.inference.mcmc.segments import RATE, Tensors
from spatialpyro.inference.mcmc.steps.small import assign
from spatialpyro.inference.tasks import on_threads
from spatialpyro.linalg.tensors import tensor

_THREADED_VALUES = 3000  # fewer latent values are drawn before a thread has started
_NEVER = 2**62


class Stage(IntEnum):
    """The order of a sweep. From ``COLLAPSE`` to ``SLOPES``, β and the unit effects are integrated out."""

    DIRECTIONS = auto()
    FILTERS = auto()
    GRAM = auto()
    COLLAPSE = auto()
    ROW_RIDGE = auto()
    WITH_ERRORS = auto()
    WITH_COVARIANCES = auto()
    SPILLOVERS = auto()
    THRESHOLDS = auto()
    SLOPES = auto()
    COVARIANCES = auto()
    REMIX = auto()
    ROW_ERRORS = auto()
    EFFECTS = auto()
    GIVEN_EFFECTS = auto()
    WEIGHTS = auto()
    BOUNDS = auto()
    GIVEN_INNOVATIONS = auto()
    LATENT = auto()
    KEEP = auto()


class Step(NamedTuple):
    """One part of a sweep.

    Attributes:
        function: Compiled, and of a `Chain`; or in torch, and of a `Batch`.
        rates: The names of its acceptance rates. A step in torch returns (chains, rates) marks of who moved.
        when: A ``"backup"`` runs once in a period of sweeps, one that is ``"kept"`` in the last sweep of a draw,
            and a ``"first"`` one when a segment begins.
    """

    stage: Stage
    function: Callable[..., Any]
    rates: tuple[str, ...] = ()
    when: Literal["always", "backup", "kept", "first"] = "always"


class _Plan(NamedTuple):
    """Step k runs when the sweep's number is ``phases[k]`` modulo ``periods[k]``. Draws are counted from ``origin``."""

    addresses: np.ndarray
    periods: np.ndarray
    phases: np.ndarray
    origin: int
    thin: int


@compiled
def keep_parameters(chain: Chain) -> None:
    """Add the state to the trace."""
    assign(chain.trace[chain.draw], chain.parameters)


@compiled
def _run_compiled(chain: Chain, plan: _Plan, moves: np.ndarray, first: int, end: int) -> None:
    for sweep in range(first, end):
        chain.draw = (sweep - plan.origin) // plan.thin
        for k in range(len(plan.addresses)):
            if sweep % plan.periods[k] == plan.phases[k]:
                chain.has_moved = False
                call_at(plan.addresses[k], chain)
                moves[chain.draw, k] += chain.has_moved


class _Stretch:
    """Consecutive compiled steps, or consecutive steps in torch."""

    def __init__(self, steps: Sequence[Step], batch: Batch) -> None:
        segment = batch.segment
        self.steps = steps
        self.batch = batch
        self.is_compiled = is_compiled(steps[0].function)
        periods = {"always": 1, "backup": segment.period, "kept": segment.thin, "first": _NEVER}
        phases = {"kept": segment.thin - 1, "first": segment.first * segment.thin}
        self.plan = _Plan(
            np.array([address_of(step.function, batch.chains[0]) if self.is_compiled else 0 for step in steps]),
            np.array([periods[step.when] for step in steps]),
            np.array([phases.get(step.when, 0) for step in steps]),
            segment.first * segment.thin,
            segment.thin,
        )
        self.columns = np.cumsum([0, *(max(1, len(step.rates)) for step in steps)])
        self.moves = np.zeros((batch.count, segment.length, self.columns[-1]))

    def run(self, first: int, end: int) -> None:
        """The sweeps with these numbers; in torch, just one."""
        batch = self.batch
        plan = self.plan
        if self.is_compiled:
            has_many_values = len(batch.row_layout.links.rows) > _THREADED_VALUES
            pairs = list(zip(batch.chains, self.moves, strict=True))
            on_threads(
                lambda pair: _run_compiled(pair[0], plan, pair[1], first, end),
                pairs,
                end > first + 1 or has_many_values,
            )
            return
        batch.draw = (first - plan.origin) // plan.thin
        for k, step in enumerate(self.steps):
            if first % plan.periods[k] == plan.phases[k] and (moved := step.function(batch)) is not None:
                self.moves[:, batch.draw, self.columns[k] : self.columns[k + 1]] += moved

    def rates(self) -> Tensors:
        """(chains, draws) for each: the share of a draw's sweeps in which it moved."""
        return {
            RATE + name: tensor(self.moves[..., column] / self.plan.thin)
            for step, start in zip(self.steps, self.columns, strict=False)
            for column, name in enumerate(step.rates, start)
        }


def run_steps(steps: Sequence[Step], batch: Batch) -> Tensors:
    """Run the batch's segment, and return the acceptance rates."""
    segment = batch.segment
    grouped = itertools.groupby(steps, lambda step: is_compiled(step.function))
    stretches = [_Stretch(list(own), batch) for _, own in grouped]
    first = segment.first * segment.thin
    sweeps = segment.length * segment.thin
    at_once = sweeps if all(stretch.is_compiled for stretch in stretches) else 1
    for sweep in range(first, first + sweeps, at_once):
        for stretch in stretches:
            stretch.run(sweep, sweep + at_once)
    return {name: rate for stretch in stretches for name, rate in stretch.rates().items()}
