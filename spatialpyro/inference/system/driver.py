"""Running chains as a batch, in segments, and tuning them between the segments of the warm-up."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable

import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from spatialpyro.errors import SpatialError
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.collapsed import CollapsedScheme
from spatialpyro.inference.system.compiled_scheme import CompiledScheme
from spatialpyro.inference.system.paper import PaperScheme
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.segments import (
    LATENT_SUM,
    RATE,
    SPACED,
    Run,
    Segment,
    Settings,
    Tensors,
    joined,
    next_segment,
)
from spatialpyro.inference.system.starts import disperse
from spatialpyro.inference.system.state import PARAMETERS, State
from spatialpyro.linalg.logdet.series import ALLOWED_EFFECT, next_level

Scheme = CollapsedScheme | PaperScheme

MOST_SWEEPS = 25
_JUDGED_WARMUP = 50  # fewer sweeps tell too little of the posterior


def _collapsed(problem: Problem) -> CollapsedScheme:
    return CompiledScheme(problem) if CompiledScheme.serves(problem) else CollapsedScheme(problem)


SCHEMES: dict[str, Callable[[Problem], Scheme]] = {"collapsed": _collapsed, "paper": PaperScheme}


def at_level(scheme: Scheme, level: int) -> Scheme:
    """The scheme with its determinant's series at this accuracy."""
    problem = scheme.problem
    if not problem.has_series or not level:
        return scheme
    if (type(scheme), level) not in problem.refined_schemes:
        problem.refined_schemes[type(scheme), level] = type(scheme)(problem.at_level(level))
    return problem.refined_schemes[type(scheme), level]


def as_state(problem: Problem, point: Tensors) -> State:
    """The state at a point."""
    point = {name: value.to(problem.device) for name, value in point.items()}
    return State(moving=problem.columns.fill(point.pop("latent")), **point)


def as_point(problem: Problem, state: State) -> Tensors:
    """The least that fixes a state."""
    weights = {} if state.weights is None else {"weights": state.weights}
    return _parameters(state) | {"latent": problem.columns.latent(state.moving)} | weights


def _parameters(state: State) -> Tensors:
    """The parts of a state that are kept in every draw."""
    parts = {name: getattr(state, name) for name in PARAMETERS}
    return {name: values for name, values in parts.items() if values is not None}


@torch.inference_mode()
def advance(scheme: Scheme, segment: Segment) -> tuple[Tensors, Tensors]:
    """Run one segment. Returns its last point, and its draws with shape (chains, draws, ...)."""
    scheme = at_level(scheme, segment.level)
    state = as_state(scheme.problem, segment.point)
    state, draws = (
        scheme.run(state, segment) if isinstance(scheme, CompiledScheme) else _stepped(scheme, state, segment)
    )
    return as_point(scheme.problem, state), draws


def _stepped(scheme: Scheme, state: State, segment: Segment) -> tuple[State, Tensors]:
    """Sweep by sweep, in torch."""
    problem = scheme.problem
    settings = segment.settings
    noise, aside = (Streams(settings.seed, segment.chains, (segment.number, k), problem.device) for k in (1, 2))
    draws: dict[str, list[Tensor]] = defaultdict(list)
    accepted: dict[str, list[Tensor]] = defaultdict(list)
    total = torch.zeros_like(state.moving)
    for draw, is_spaced in enumerate(segment.is_spaced, segment.first):
        for sweep in range(draw * segment.thin, (draw + 1) * segment.thin):
            state, moved = scheme.step(state, segment.tuning, noise, sweep % segment.period)
            for name, value in moved.items():
                accepted[name].append(value)
        kept = _parameters(state)
        if not segment.is_warmup:
            total += state.moving
            if settings.keep_latent:
                kept["latent"] = problem.columns.latent(state.moving)
            if settings.keep_effects:
                _, effects = problem.errors_and_effects(state, aside)
                kept["effects"] = effects.index_select(-1, problem.strata.unit_order)
        for name, value in (kept | (_by_row(problem, state) if is_spaced else {})).items():
            draws[name].append(value)
    result = {name: torch.stack(values, 1) for name, values in draws.items()}
    for name, values in accepted.items():
        result[RATE + name] = torch.stack(values, 1).double().unflatten(1, (-1, segment.thin)).mean(-1)
    if not segment.is_warmup:
        result = {name: value[:, None][:, :0] for name, value in _by_row(problem, state).items()} | result
        result[LATENT_SUM] = problem.columns.latent(total)[:, None]
    return state, result


def _by_row(problem: Problem, state: State) -> Tensors:
    """The parts of a state that are kept in the spaced draws."""
    point = as_point(problem, state)
    return {SPACED + name: values for name, values in point.items() if name not in PARAMETERS and values.numel()}


def start(scheme: Scheme, settings: Settings, point: Tensors | None = None) -> Run:
    """A run at ``point``, or at dispersed starts."""
    problem = scheme.problem
    if point is None:
        point = as_point(problem, disperse(problem, Streams(settings.seed, range(settings.chains), (), problem.device)))
    state = as_state(problem, point)
    history = {name: values[:, None] for name, values in _parameters(state).items()}
    return Run(point, scheme.tune(state, None, history, {}, 0), thin=settings.thin or 1)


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
    if 2 * run.count(run.warm) >= segment.settings.warmup >= _JUDGED_WARMUP:
        run.level = _sufficient_level(scheme, run.level, _late(draws))
    scheme = at_level(scheme, run.level)
    run.tuning = scheme.tune(as_state(scheme.problem, point), run.tuning, history, rates, segment.length)
    if run.count(run.warm) == segment.settings.warmup:
        late = _late(history)
        run.period = scheme.settle({n.removeprefix(RATE): v.mean(1) for n, v in late.items() if n.startswith(RATE)})
        run.thin = segment.settings.thin or _sweeps_per_draw(run.warm)


def _sufficient_level(scheme: Scheme, level: int, recent: Tensors) -> int:
    """The first level from this one on at which the determinant's series hardly moves a posterior with these draws."""
    while (problem := at_level(scheme, level).problem).has_series:
        error = problem.series_error(recent["coefficients"], recent.get("rho"))
        if error.effect <= ALLOWED_EFFECT:
            break
        level = next_level(level, error.radius)
    return level


def _late(history: Tensors) -> Tensors:
    return {name: value[:, value.shape[1] * 2 // 5 :] for name, value in history.items()}


def sweeps_per_effective_draw(warm: list[Tensors]) -> Tensors:
    """For each parameter, from the late warm-up; nothing if that is too short to tell."""
    late = _late(joined(warm))
    chains, length, _ = late["coefficients"].shape
    if length < _JUDGED_WARMUP:
        return {}
    sizes = {name: effective_sample_size(value.cpu()) for name, value in late.items() if not name.startswith(RATE)}
    sweeps = {name: (chains * length / size.clamp(min=1)).nan_to_num(1.0) for name, size in sizes.items()}
    # A variance that is fixed at one varies by rounding alone.
    variances = late["covariances"].flatten(0, 1).cpu()
    sweeps["covariances"][(variances - 1).abs().amax(0) < 1e-9] = 1.0
    return sweeps


def _sweeps_per_draw(warm: list[Tensors]) -> int:
    """Enough sweeps between kept draws for the slowest parameter to keep about a quarter of them as its ESS."""
    slowest = max(
        (float(sweeps.max()) for sweeps in sweeps_per_effective_draw(warm).values() if sweeps.numel()), default=1
    )
    return min(MOST_SWEEPS, math.ceil(slowest / 4))


def focused(problem: Problem) -> Problem:
    """The problem with log|L| interpolated around the posterior, if it would otherwise need factorisations.

    Short pilot runs find the place. They only decide where log|L| is cheap, never its value.
    """
    result = copy.copy(problem)
    settings = Settings("collapsed", draws=50, warmup=70, chains=12, seed=0, thin=1)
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
