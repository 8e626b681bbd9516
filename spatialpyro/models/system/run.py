"""A system's long run: its progress, its workers, and Ctrl-C."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import torch

from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.schemes import Scheme
from spatialpyro.inference.mcmc.segments import Run, Segment, Settings, Tensors, next_segment
from spatialpyro.inference.tasks import Tasks
from spatialpyro.models.system.checkpoint import Checkpoint
from spatialpyro.models.system.mixing import report_slow_mixing
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.progress import progress_bar


def _advance(tasks: Tasks, segment: Segment) -> tuple[Tensors, Tensors]:
    """A segment as one batch or, on an executor, as one task for each chain."""
    if tasks.executor is None:
        return driver.advance(tasks.data, segment)

    def own(values: Tensors, chain: int) -> Tensors:
        return {name: value[chain : chain + 1].clone() for name, value in values.items()}

    singles = [
        replace(segment, chains=[c], point=own(segment.point, c), tuning=own(segment.tuning, c)) for c in segment.chains
    ]
    point, draws = (
        {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        for parts in zip(*tasks.map(driver.advance, singles), strict=True)
    )
    return point, draws


def run_chains(
    prepared: PreparedSystem, scheme: Scheme, settings: Settings, file: Checkpoint | None, executor: Any
) -> Run:
    """Run to the end, or until Ctrl-C if there are draws to keep by then."""
    run = (file and file.run) or driver.start(scheme, settings)
    with Tasks(executor, scheme) as tasks, progress_bar(None, settings.warmup + settings.draws, "draw") as bar:
        bar.update(run.count(run.warm + run.kept))
        try:
            while (segment := next_segment(run, settings)) is not None:
                if file is not None:
                    file.save(run)
                bar.set_description("Warm-up" if segment.is_warmup else "Sampling", refresh=False)
                following = replace(run)  # an interrupt must not leave a run half updated
                began = time.monotonic()
                point, draws = _advance(tasks, segment)
                seconds = time.monotonic() - began
                driver.record(scheme, following, segment, point, draws)
                run = following
                bar.update(segment.length)
                if segment.is_warmup and run.count(run.warm) == settings.warmup:
                    report_slow_mixing(prepared, run, settings, seconds / segment.length)
        except KeyboardInterrupt:
            if run.count(run.kept) < 2:
                raise
        finally:
            if file is not None:
                file.save(run, force=True)
    return run
