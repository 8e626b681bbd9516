"""Running chains as a batch, in segments, and tuning them between the segments of the warm-up."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import torch
from pyro.ops.stats import effective_sample_size

from spatialpyro.errors import SpatialError
from spatialpyro.inference.mcmc.chain import State
from spatialpyro.inference.mcmc.paper import PaperScheme
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import CollapsedScheme, Scheme
from spatialpyro.inference.mcmc.segments import (
    CONDITIONAL,
    RATE,
    Run,
    Segment,
    Settings,
    Tensors,
    joined,
    next_segment,
)
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.logdet.series import ALLOWED_EFFECT, next_level

MOST_SWEEPS = 25
_JUDGED_WARMUP = 50  # fewer sweeps tell too little of the posterior
SCHEMES: dict[str, Callable[[Problem], Scheme]] = {"collapsed": CollapsedScheme, "paper": PaperScheme}


def at_level(scheme: Scheme, level: int) -> Scheme:
    """The scheme with its determinant's series at this accuracy."""
    problem = scheme.problem
    if not problem.has_series or not level:
        return scheme
    if (type(scheme), level) not in problem.refined_schemes:
        problem.refined_schemes[type(scheme), level] = type(scheme)(problem.at_level(level))
    return problem.refined_schemes[type(scheme), level]


@torch.inference_mode()
def advance(scheme: Scheme, segment: Segment) -> tuple[Tensors, Tensors]:
    """Run one segment. Returns its last point, and its draws with shape (chains, draws, ...)."""
    scheme = at_level(scheme, segment.level)
    return scheme.run(scheme.batch(segment))


def start(scheme: Scheme, settings: Settings, point: Tensors | None = None) -> Run:
    """A run at ``point``, or at dispersed starts."""
    if point is None:
        noise = Streams(settings.seed, range(settings.chains), (), scheme.problem.device)
        point = scheme.components.start(settings.chains, noise)
    history = {name: point[name][:, None] for name in State._fields if name in point}
    return Run(point, scheme.tune(point, None, history, {}, 0), thin=settings.thin or 1)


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
    for_tuning = {name: values for name, values in draws.items() if name == CONDITIONAL}
    run.warm = [*run.warm, {name: values for name, values in draws.items() if name != CONDITIONAL}]
    history = joined(run.warm)
    rates = {name: value.mean(1) for name, value in draws.items() if name.startswith(RATE)}
    is_last = run.count(run.warm) == segment.settings.warmup
    if 2 * run.count(run.warm) >= segment.settings.warmup >= _JUDGED_WARMUP:
        recent = _late(draws)
        run.level = _sufficient_level(scheme, run.level, recent if is_last else _overlaid(recent))
    scheme = at_level(scheme, run.level)
    run.tuning = scheme.tune(point, run.tuning, history | for_tuning, rates, segment.length)
    if is_last:
        late = _late(history)
        run.period = scheme.settle({n.removeprefix(RATE): v.mean(1) for n, v in late.items() if n.startswith(RATE)})
        run.thin = segment.settings.thin or _sweeps_per_draw(run.warm, scheme.problem.system.has_selection)


def _sufficient_level(scheme: Scheme, level: int, recent: Tensors) -> int:
    """The first level from this one on at which the determinant's series hardly moves a posterior with these draws."""
    while (problem := at_level(scheme, level).problem).has_series:
        error = problem.series_error(recent["coefficients"], recent.get("rho"))
        if error.effect <= ALLOWED_EFFECT:
            break
        level = next_level(level, error.radius)
    return level


def _overlaid(draws: Tensors) -> Tensors:
    """The chains moved to one mean. While they are still meeting, the gaps between them are no posterior spread."""
    return {name: value - value.mean(1, keepdim=True) + value.mean((0, 1)) for name, value in draws.items()}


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


def _sweeps_per_draw(warm: list[Tensors], has_selection: bool) -> int:
    """Enough sweeps between kept draws for the slowest parameter to keep about a quarter of them as its ESS.

    A selection model's correlation gets more: all else rests on it, and a warm-up is too short to show how slow it is.
    """
    slowest = max(
        (float(sweeps.max()) for sweeps in sweeps_per_effective_draw(warm).values() if sweeps.numel()), default=1
    )
    return min(2 * MOST_SWEEPS, math.ceil(slowest / 1.2)) if has_selection else min(MOST_SWEEPS, math.ceil(slowest / 4))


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
