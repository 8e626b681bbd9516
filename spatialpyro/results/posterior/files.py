"""How a file keeps a system's posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialpyro.formulas.observations import Observations
from spatialpyro.formulas.specification import Specification
from spatialpyro.results.posterior.draws import Spaced, SystemPosterior, threshold_labels
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, read_arrays
from spatialpyro.storage.group import Group, checked_positions

_SIDES = ("low", "high", "lower", "upper")
_SPACED_AXES = {"offsets": "cell", "weights": "row"}


def store_posterior(posterior: SystemPosterior, archive: ArchiveWriter) -> None:
    """Write it under the names of docs/file-format.md."""
    root = archive.root
    archive.put_structure(posterior.structure)
    archive.put_labels("row", posterior.structure.index)
    archive.put_labels("unit", posterior.unit_ids)
    root.put_text("equation", posterior.structure.outcomes, "equation")
    root.put("latent_mean", posterior.latent_mean, "row", "equation")
    for name in ("y", *_SIDES):
        root.put(name, getattr(posterior.observed, name), "row", "equation")
    if posterior.specification.counts:
        root.put("exposure", posterior.observed.exposure, "row", "equation")
    root.put("unit_codes", posterior.unit_codes, "row")
    root.attributes["fixed_df"] = posterior.fixed_df
    root.attributes["scores_records"] = posterior.scores_records
    if posterior.spaced is not None:
        spaced = root.groups["spaced"] = Group({"spacing": posterior.spaced.spacing})
        for name, axis in _SPACED_AXES.items():
            if getattr(posterior.spaced, name) is not None:
                spaced.put(name, getattr(posterior.spaced, name), "chain", "spaced_draw", axis)
    root.groups["posterior"] = Group()
    for name, draws in posterior.draws.items():
        root.groups["posterior"].put(name, draws, "chain", "draw", *DRAW_AXES[name])


def read_posterior(archive: ArchiveReader, specification: Specification) -> SystemPosterior:
    """The inverse of `store_posterior`."""
    root = archive.root
    structure = archive.structure()
    rows = len(structure.index)
    equations = len(structure.outcomes)
    observed = _read_observations(root, rows, equations)
    posterior = root.group("posterior")
    chains, draws, _ = posterior.array("coef", None, None, None).shape
    lengths = {name: len(archive.labels(name)) for name in ("coefficient", "unit", "step")}
    lengths |= {"chain": chains, "draw": draws, "row": rows, "equation": equations}
    lengths |= {"cell": int(observed.is_latent.sum()), "threshold": len(threshold_labels(specification))}
    return SystemPosterior(
        draws=read_arrays(posterior, {name: ("chain", "draw", *own) for name, own in DRAW_AXES.items()}, lengths),
        specification=specification,
        structure=structure,
        observed=observed,
        unit_codes=root.positions("unit_codes", rows, lengths["unit"]),
        unit_ids=archive.labels("unit"),
        latent_mean=root.numbers("latent_mean", rows, equations),
        fixed_df=root.attributes.get("fixed_df"),
        scores_records=bool(root.attributes.get("scores_records", False)),
        spaced=_read_spaced(root.group("spaced"), lengths) if "spaced" in root.groups else None,
    )


def _read_observations(root: Group, rows: int, equations: int) -> Observations:
    """A file without bounds has one pair of limits for each equation, and no latent values but censored ones."""
    y = root.numbers("y", rows, equations)
    exposure = root.numbers("exposure", rows, equations) if "exposure" in root.variables else np.ones(y.shape)
    if "lower" in root.variables:
        low, high, lower, upper = (root.numbers(name, rows, equations) for name in _SIDES)
        return Observations(y, low, high, lower, upper, exposure)
    low, high = (np.tile(root.numbers(name, equations), (rows, 1)) for name in ("low", "high"))
    return Observations(y, low, high, np.where(y <= low, -np.inf, y), np.where(y >= high, np.inf, y), exposure)


def _read_spaced(group: Group, lengths: Mapping[str, int]) -> Spaced:
    (spacing,) = checked_positions([group["spacing"]], "spacing", 2**62, 1).tolist()
    shape = (lengths["chain"], len(range(0, lengths["draw"], spacing)))
    parts = {
        name: group.array(name, *shape, lengths[axis]).astype(np.float32)
        for name, axis in _SPACED_AXES.items()
        if name in group.variables
    }
    return Spaced(spacing, **parts)
