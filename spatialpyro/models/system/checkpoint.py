"""A file from which a system's run goes on, if its settings and its posterior are the same."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.errors import StorageError, some
from spatialpyro.inference.mcmc.driver import start
from spatialpyro.inference.mcmc.problem.definition import Prior
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import Scheme
from spatialpyro.inference.mcmc.segments import Run, Settings
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.priors import default_scales
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.storage.checkpoint import SavedRun, checkpoint_group, read_checkpoint
from spatialpyro.storage.files import read_file, write_file

_POSTERIOR = ("data", "formulas", "weights", "priors", "errors and thresholds", "variance= or serial=")


def as_begun(path: str | Path, prepared: PreparedSystem) -> PreparedSystem:
    """The model under the former default priors, if the run in this file began under those; otherwise as it is."""
    path = Path(path).expanduser()
    digest = read_file(path, "checkpoint", read_checkpoint).identity.get("priors") if path.exists() else None
    if digest in (None, _prior_digest(prepared.prior)):
        return prepared
    former = prepared.under(prepared.priors._former())
    if digest != _prior_digest(former.prior):
        return prepared
    note = (
        f"The run in {path.name} goes on under the priors that it began with, which have "
        f"region={former.priors.region!r}, period_effects='structural' and outcome_scale='recorded'. For today's "
        "defaults, name a new file."
    )
    return replace(former, notes=(*former.notes, note))


class Checkpoint:
    """The file at ``path``. A ``run`` that it already holds is checked, and a file that is refused is never written."""

    def __init__(
        self, path: str | Path, prepared: PreparedSystem, scheme: Scheme, settings: Settings, has_seed: bool
    ) -> None:
        self.path = Path(path).expanduser()
        self._due = 0.0
        problem = scheme.problem
        saved = read_file(self.path, "checkpoint", read_checkpoint) if self.path.exists() else None
        self.settings = settings if has_seed or saved is None else replace(settings, seed=saved.identity["seed"])
        self.identity = asdict(self.settings) | _digests(problem, prepared)
        del self.identity["spacing"], self.identity["longest"]  # they follow from the rest
        self.run: Run | None = None
        if saved is None:
            return
        if differing := [
            name for name in saved.identity | self.identity if saved.identity.get(name) != self.identity.get(name)
        ]:
            raise StorageError(self._refusal(differing, saved.identity, prepared))
        self._require_shapes(saved.run, start(scheme, self.settings))
        self.run = saved.run

    def _refusal(self, differing: list[str], saved: Mapping[str, Any], prepared: PreparedSystem) -> str:
        message = f"The checkpoint {self.path.name} comes from a run with other {some(differing)}"
        if not set(differing).isdisjoint(_POSTERIOR):
            message += ", so its draws are from another posterior"
        message += ". It is left as it is. Repeat that run's model and settings, or name a new file."
        if "weights" in differing and prepared.design.dropped and prepared.design.extended.lags_use_all_rows:
            message += " If it left the dropped rows out of the lags, as format 1 did, pass neighbours='sample'."
        if "data" in differing and prepared.observed.is_missing.any():
            message += " If it left out the rows with a missing outcome, pass missing='drop'."
        has_effects = prepared.system.units is not None
        former = default_scales(prepared.design, has_effects, exogenous_only=True)
        with_former = replace(
            prepared.under(prepared.priors._former()).prior,
            scale=tensor(np.diag(former)).expand_as(prepared.prior.scale),
        )
        if "priors" in differing and saved.get("priors") == _prior_digest(with_former):
            scales = "error_scale=scale, unit_scale=scale" if has_effects else "error_scale=scale"
            message += (
                " It has the former default scale of the errors' prior, which ignored the outcomes on the right. To go "
                f"on under that prior, pass priors=spp.Priors({scales}) with scale = np.diag({former})."
            )
        return message

    def _require_shapes(self, saved: Run, fresh: Run) -> None:
        def shapes(run: Run) -> dict[str, torch.Size]:
            return {name: value.shape for name, value in (run.point | run.tuning).items()}

        if shapes(saved) != shapes(fresh):
            raise StorageError(f"The checkpoint {self.path.name} does not fit the model that it names. Restore it.")

    def save(self, run: Run, force: bool = False) -> None:
        """Write the run, but spend no more than about a tenth of the time on that."""
        if force or time.monotonic() >= self._due:
            began = time.monotonic()
            write_file(self.path, "checkpoint", checkpoint_group(SavedRun(self.identity, run)))
            self._due = began + 10 * (time.monotonic() - began)


def _digest(*parts: Any) -> str:
    """Of the leading digits only, since the last ones of a lag or a prior depend on the number of threads."""
    arrays = (np.asarray(host(part) if isinstance(part, Tensor) else part, dtype=np.float32) for part in parts)
    return hashlib.sha256(b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays)).hexdigest()


def _prior_digest(prior: Prior) -> str:
    parts = [prior.mean, prior.sd, prior.df, prior.scale, prior.region.by_rows]
    if prior.region.eigenvalues is not None:
        parts.append(True)
    return _digest(*parts, *([] if prior.scaling is None else [prior.scaling.members]))


def _digests(problem: Problem, prepared: PreparedSystem) -> dict[str, str]:
    """Saved checkpoints hold these, so what goes into them is part of the file format."""
    system = problem.system
    matrices = [
        matrix.to_sparse() for matrix in (*system.spatial.matrices, *prepared.structure.form.sample_errors.matrices)
    ]
    entries = [part for matrix in matrices for part in (matrix.data, matrix.indices, matrix.indptr)]
    outside = [] if system.outside is None else [system.outside]
    # A model that format 1 could hold keeps the digests that it had there.
    kinds = [] if prepared.is_censored_only else [system.lower, system.upper, system.discrete]
    kinds += [part for counts in system.counts.values() for part in counts]
    prior = problem.prior
    extended = [
        problem.columns.error_selectors,
        prior.error_mean,
        prior.error_sd,
        prior.threshold_gap,
        prior.student_df,
    ]
    is_extended = system.error_links or system.ordered or system.has_weights
    optional = {"errors and thresholds": _digest(*extended, system.student or 0.0)} if is_extended else {}
    if (model := system.row_errors) is not None:
        times = [] if model.history is None else [model.history.previous, model.history.gaps]
        parts = [model.terms, model.owners, model.serial, prior.row_mean, prior.row_sd, *times]
        optional["variance= or serial="] = _digest(*parts)
    return optional | {
        "data": _digest(
            system.y, system.x, *prepared.limits, [] if system.units is None else system.units.codes, *kinds
        ),
        "formulas": _digest(problem.columns.selector),
        "weights": _digest(*entries, *outside),
        "priors": _prior_digest(problem.prior),
        "device": problem.device.type,
    }
