"""Running chains as a batch, in segments.

A segment's draws depend only on the point it starts from, the seed, the chain's number and the segment's number.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from spatialpyro.errors import SpatialError
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.collapsed import CollapsedScheme
from spatialpyro.inference.system.gibbs import draw_effects
from spatialpyro.inference.system.paper import PaperScheme
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State, Tuning, disperse

Scheme = CollapsedScheme | PaperScheme
SCHEMES: dict[str, Callable[[Problem], Scheme]] = {"collapsed": CollapsedScheme, "paper": PaperScheme}
Tensors = dict[str, Tensor]
RATE = "rate of "

_SEGMENT = 100
_MOST_SWEEPS = 25


@dataclass(frozen=True)
class Settings:
    """What the user asked for. Without ``thin``, the sweeps per kept draw are chosen in the warm-up."""

    scheme: str
    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int | None = None
    keep_latent: bool = False
    keep_effects: bool = False


@dataclass
class Run:
    """A run between two segments. ``point`` holds the coefficients, covariances and latent cells of each chain."""

    point: Tensors
    tuning: Tuning
    warm: list[Tensors] = field(default_factory=list)
    kept: list[Tensors] = field(default_factory=list)
    thin: int = 1
    period: int = 1

    def count(self, segments: list[Tensors]) -> int:
        """The draws per chain in these segments."""
        return sum(segment["coefficients"].shape[1] for segment in segments)


@dataclass(frozen=True)
class Segment:
    """One task: ``length`` draws of some chains, from draw ``first`` on."""

    settings: Settings
    number: int
    first: int
    length: int
    is_warmup: bool
    thin: int
    period: int
    chains: Sequence[int]
    point: Tensors
    tuning: Tuning


def warmup_lengths(warmup: int) -> list[int]:
    """Segments that start short, so that early tuning follows the chains as they fall towards the posterior."""
    lengths: list[int] = []
    while sum(lengths) < warmup:
        lengths.append(min(max(4, sum(lengths) // 2), _SEGMENT, warmup - sum(lengths)))
    return lengths


def as_state(problem: Problem, point: Tensors) -> State:
    """The state at a point."""
    point = {name: value.to(problem.device) for name, value in point.items()}
    return State(point["coefficients"], point["covariances"], problem.columns.fill(point["latent"]))


def as_point(problem: Problem, state: State) -> Tensors:
    """The least that fixes a state."""
    return {
        "coefficients": state.coefficients,
        "covariances": state.covariances,
        "latent": problem.columns.latent(state.moving),
    }


@torch.inference_mode()
def advance(scheme: Scheme, segment: Segment) -> tuple[Tensors, Tensors]:
    """Run one segment. Returns its last point, and its draws with shape (chains, draws, ...)."""
    problem = scheme.problem
    settings = segment.settings
    noise, aside = (Streams(settings.seed, segment.chains, (segment.number, k), problem.device) for k in (1, 2))
    state = as_state(problem, segment.point)
    tuning = segment.tuning
    draws: dict[str, list[Tensor]] = {"coefficients": [], "covariances": []}
    accepted: dict[str, list[Tensor]] = {}
    total = torch.zeros_like(state.moving)
    for draw in range(segment.first, segment.first + segment.length):
        for sweep in range(draw * segment.thin, (draw + 1) * segment.thin):
            state, moved = scheme.step(state, tuning, noise, sweep % segment.period)
            for name, value in moved.items():
                accepted.setdefault(name, []).append(value)
        draws["coefficients"].append(state.coefficients)
        draws["covariances"].append(state.covariances)
        if segment.is_warmup:
            continue
        total += state.moving
        if settings.keep_latent:
            draws.setdefault("latent", []).append(problem.columns.latent(state.moving))
        if settings.keep_effects:
            sums = problem.residual_sums(state.coefficients, state.moving)
            effects = draw_effects(problem, sums, state.covariances, aside)
            draws.setdefault("effects", []).append(effects.index_select(-1, problem.strata.unit_order))
    result = {name: torch.stack(values, 1) for name, values in draws.items()}
    for name, values in accepted.items():
        result[RATE + name] = torch.stack(values, 1).double().unflatten(1, (-1, segment.thin)).mean(-1)
    if not segment.is_warmup:
        result["latent sum"] = problem.columns.latent(total)[:, None]
    return as_point(problem, state), result


def start(scheme: Scheme, settings: Settings, point: Tensors | None = None) -> Run:
    """A run at ``point``, or at dispersed starts."""
    problem = scheme.problem
    if point is None:
        point = as_point(problem, disperse(problem, Streams(settings.seed, range(settings.chains), (), problem.device)))
    state = as_state(problem, point)
    return Run(point, scheme.tune(state, None, state.coefficients[:, None], {}, 0), thin=settings.thin or 1)


def next_segment(run: Run, settings: Settings) -> Segment | None:
    """The run's next segment, for all chains."""
    lengths = warmup_lengths(settings.warmup)
    remaining = settings.draws - run.count(run.kept)
    is_warmup = len(run.warm) < len(lengths)
    if not is_warmup and remaining <= 0:
        return None
    length = lengths[len(run.warm)] if is_warmup else min(remaining, math.ceil(_SEGMENT / run.thin))
    number = len(run.warm) + len(run.kept)
    thin = 1 if is_warmup else run.thin
    first = run.count(run.warm + run.kept)
    return Segment(
        settings, number, first, length, is_warmup, thin, run.period, range(settings.chains), run.point, run.tuning
    )


def record(scheme: Scheme, run: Run, segment: Segment, point: Tensors, draws: Tensors) -> None:
    """Add a finished segment to the run, and tune if it belongs to the warm-up."""
    if not all(value.isfinite().all() for value in point.values()):
        raise SpatialError(
            "The sampler met a singular covariance matrix. Check that no outcome is an exact function of the other "
            "variables, and centre or rescale variables whose mean dwarfs their spread."
        )
    if not segment.is_warmup:
        run.point = point
        run.kept = [*run.kept, {name: value.cpu() for name, value in draws.items()}]
        return
    run.point = point
    run.warm = [*run.warm, draws]
    history = joined(run.warm)
    rates = {name: value.mean(1) for name, value in draws.items() if name.startswith(RATE)}
    run.tuning = scheme.tune(
        as_state(scheme.problem, point), run.tuning, history["coefficients"], rates, segment.length
    )
    if run.count(run.warm) == segment.settings.warmup:
        late = {name: value[:, segment.settings.warmup * 2 // 5 :] for name, value in history.items()}
        run.period = scheme.settle({n.removeprefix(RATE): v.mean(1) for n, v in late.items() if n.startswith(RATE)})
        run.thin = segment.settings.thin or _sweeps_per_draw(late)


def _sweeps_per_draw(late: Tensors) -> int:
    """Enough sweeps between kept draws for the slowest parameter to keep about a quarter of them as its ESS."""
    draws = torch.cat([late["coefficients"], late["covariances"].flatten(2)], -1)
    if draws.shape[1] < 50:
        return 1
    least = float(effective_sample_size(draws.cpu()).nan_to_num(1.0).clamp(min=1).min())
    return min(_MOST_SWEEPS, math.ceil(draws.shape[0] * draws.shape[1] / least / 4))


def joined(segments: list[Tensors]) -> Tensors:
    """Segments end to end."""
    return {name: torch.cat([segment[name] for segment in segments], 1) for name in segments[0]}


def focused(problem: Problem) -> Problem:
    """The problem with log|L| interpolated around the posterior, if it would otherwise need factorisations.

    Short pilot runs find the place. They only decide where log|L| is cheap, never its value.
    """
    result = copy.copy(problem)
    settings = Settings("collapsed", draws=150, warmup=150, chains=4, seed=0, thin=1)
    centre = None
    for _ in range(3 if problem.logdet.needs_correction else 0):
        pilot = copy.copy(result)
        pilot.logdet = result.logdet.without_correction()
        scheme = CollapsedScheme(pilot)
        run = start(scheme, settings)
        while (segment := next_segment(run, settings)) is not None:
            record(scheme, run, segment, *advance(scheme, segment))
        draws = joined(run.kept)["coefficients"].flatten(0, 1)[:, problem.slopes :]
        if centre is not None and ((draws.mean(0) - centre).abs() < draws.std(0)).all():
            break
        result.logdet = problem.logdet.focus(draws.to(problem.device))
        centre = draws.mean(0)
    return result
