"""A system's long run: its progress, its workers, its checkpoint, and Ctrl-C."""

from __future__ import annotations

import hashlib
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spatialpyro._version import __version__
from spatialpyro.errors import StorageError, some
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.inference.system import driver
from spatialpyro.inference.system.driver import Run, Scheme, Segment, Settings, Tensors
from spatialpyro.inference.tasks import Tasks
from spatialpyro.linalg.tensors import host
from spatialpyro.progress import progress_bar
from spatialpyro.results import storage


class Checkpoint:
    """A file with a run, and all that must be the same for it to go on."""

    def __init__(self, path: str | Path, scheme: Scheme, settings: Settings, has_seed: bool) -> None:
        self.path = Path(path).expanduser()
        self._due = 0.0
        saved = storage.read(self.path, "checkpoint") if self.path.exists() else None
        self.settings = settings if has_seed or saved is None else replace(settings, seed=saved["identity"]["seed"])
        self.identity = asdict(self.settings) | _digests(scheme)
        self.run: Run | None = None
        if saved is not None:
            if differing := [name for name, value in self.identity.items() if saved["identity"].get(name) != value]:
                raise StorageError(
                    f"The checkpoint {self.path.name} comes from a run with other {some(differing)}. "
                    "Repeat that run's model and settings, or name a new file."
                )
            self.run = saved["run"]
            device = scheme.problem.device
            saved["run"].tuning = {name: value.to(device) for name, value in saved["run"].tuning.items()}
            saved["run"].warm = [{name: value.to(device) for name, value in part.items()} for part in saved["run"].warm]

    def save(self, run: Run, force: bool = False) -> None:
        """Write the run, but spend no more than about a tenth of the time on that."""
        if force or time.monotonic() >= self._due:
            start = time.monotonic()
            storage.write(self.path, "checkpoint", {"identity": self.identity, "run": run})
            self._due = start + 10 * (time.monotonic() - start)


def _digests(scheme: Scheme) -> dict[str, str]:
    def digest(*parts: Any) -> str:
        """Of the leading digits only, since the last ones of a lag or a prior depend on the number of threads."""
        arrays = (
            np.asarray(host(part) if isinstance(part, torch.Tensor) else part, dtype=np.float32) for part in parts
        )
        return hashlib.sha256(b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays)).hexdigest()

    problem = scheme.problem
    system = problem.system
    prior = problem.prior
    matrices = [W.to_sparse() for W in system.spatial.matrices]
    return {
        "data": digest(system.y, system.x, system.low, system.high, [] if system.units is None else system.units.codes),
        "formulas": digest(problem.selector),
        "weights": digest(*(part for matrix in matrices for part in (matrix.data, matrix.indices, matrix.indptr))),
        "priors": digest(prior.mean, prior.sd, prior.df, prior.scale, prior.region.by_rows),
        "device": problem.device.type,
        "version of spatialpyro": __version__,
    }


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
    scheme: Scheme,
    settings: Settings,
    seed: int | None,
    checkpoint: str | Path | None,
    executor: Any,
    progress: bool | None,
) -> tuple[Run, Settings]:
    """Run to the end, or until Ctrl-C if there are draws to keep by then."""
    settings = replace(settings, seed=resolve_seed(seed))
    file = None if checkpoint is None else Checkpoint(checkpoint, scheme, settings, seed is not None)
    settings = settings if file is None else file.settings
    run = (file and file.run) or driver.start(scheme, settings)
    with Tasks(executor, scheme) as tasks, progress_bar(progress, settings.warmup + settings.draws, "draw") as bar:
        bar.update(run.count(run.warm + run.kept))
        try:
            while (segment := driver.next_segment(run, settings)) is not None:
                if file is not None:
                    file.save(run)
                bar.set_description("Warm-up" if segment.is_warmup else "Sampling", refresh=False)
                following = replace(run)  # an interrupt must not leave a run half updated
                driver.record(scheme, following, segment, *_advance(tasks, segment))
                run = following
                bar.update(segment.length)
        except KeyboardInterrupt:
            if run.count(run.kept) < 2:
                raise
        finally:
            if file is not None:
                file.save(run, force=True)
    return run, settings
