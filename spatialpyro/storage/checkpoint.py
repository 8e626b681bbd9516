"""A sampler's unfinished run as a group. Coefficients are in the sampler's order: slopes, then spillovers."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from spatialpyro.inference.mcmc.components.collection import BLOCK_AXES
from spatialpyro.inference.mcmc.segments import LATENT_SUM, RATE, SPACED, Run, Tensors, joined
from spatialpyro.linalg.logdet.series import EXACT
from spatialpyro.linalg.tensors import tensor
from spatialpyro.storage.group import Group, checked_positions
from spatialpyro.storage.values import from_json, to_json

_SPACED = ("latent", "weights")


class SavedRun(NamedTuple):
    """A ``run``, and the ``identity`` of its settings and its posterior."""

    identity: dict[str, Any]
    run: Run


def checkpoint_group(saved: SavedRun) -> Group:
    """The root group of a checkpoint."""
    run = saved.run
    root = Group({"identity": to_json(saved.identity), "sweeps_per_draw": run.thin, "backup_period": run.period})
    root.attributes["determinant_level"] = run.level
    root.groups = {
        "point": Group(),
        "tuning": Group(),
        "warmup": _draws_group(run.warm),
        "draws": _draws_group(run.kept),
    }
    for name, values in run.point.items():
        root.groups["point"].put(name, values, "chain", *BLOCK_AXES[name])
    for name, values in run.tuning.items():
        root.groups["tuning"].put(name, values, "chain", *(f"{name}_{axis}" for axis in range(1, values.ndim)))
    return root


def _draws_group(segments: list[Tensors]) -> Group:
    draws = joined(segments) if segments else {}
    steps = [name.removeprefix(RATE) for name in draws if name.startswith(RATE)]
    group = Group({"segments": [segment["coefficients"].shape[1] for segment in segments], "steps": steps})
    for name in BLOCK_AXES.keys() & draws.keys():
        group.put(name, draws[name], "chain", "draw", *BLOCK_AXES[name])
    for name in (name for name in _SPACED if SPACED + name in draws):
        group.put(f"spaced_{name}", draws[SPACED + name], "chain", "spaced_draw", *BLOCK_AXES[name])
        group.attributes["spaced_draws"] = [segment[SPACED + name].shape[1] for segment in segments]
    if steps:
        group.put("acceptance", torch.stack([draws[RATE + step] for step in steps], -1), "chain", "draw", "step")
    if LATENT_SUM in draws:
        group.put("latent_sum", draws[LATENT_SUM], "chain", "segment", "cell")
    return group


def read_checkpoint(root: Group) -> SavedRun:
    """The inverse of `checkpoint_group`."""
    identity = from_json(root["identity"])
    chains = identity["chains"]

    def by_chain(group: Group) -> Tensors:
        shapes = {name: [None] * (variable.values.ndim - 1) for name, variable in group.variables.items()}
        return {name: tensor(group.numbers(name, chains, *shape)) for name, shape in shapes.items()}

    point = by_chain(root.group("point"))
    checked_positions([root["sweeps_per_draw"], root["backup_period"]], "sweeps_per_draw and backup_period", 2**62, 1)
    level = root.attributes.get("determinant_level", 0)
    checked_positions([level], "determinant_level", EXACT + 1)
    run = Run(
        point=point,
        tuning=by_chain(root.group("tuning")),
        warm=_read_draws(root.group("warmup"), point),
        kept=_read_draws(root.group("draws"), point),
        thin=root["sweeps_per_draw"],
        period=root["backup_period"],
        level=level,
    )
    return SavedRun(identity, run)


def _read_draws(group: Group, point: Tensors) -> list[Tensors]:
    lengths = group["segments"]
    chains = len(point["coefficients"])
    parts = {}
    for name in (name for name in BLOCK_AXES if name in group.variables):
        shape = point[name].shape[1:] if name in point else (None, None)
        parts[name] = tensor(group.numbers(name, chains, sum(lengths), *shape)).split(lengths, 1)
    for name in (name for name in _SPACED if f"spaced_{name}" in group.variables):
        counts = group["spaced_draws"]
        parts[SPACED + name] = tensor(group.numbers(f"spaced_{name}", chains, sum(counts), point[name].shape[1])).split(
            counts, 1
        )
    for k, step in enumerate(group["steps"]):
        rates = group.numbers("acceptance", chains, sum(lengths), len(group["steps"]))
        parts[RATE + step] = tensor(rates[..., k]).split(lengths, 1)
    if "latent_sum" in group.variables:
        sums = group.numbers("latent_sum", chains, len(lengths), point["latent"].shape[1])
        parts[LATENT_SUM] = tensor(sums).split(1, 1)
    return [{name: pieces[segment] for name, pieces in parts.items()} for segment in range(len(lengths))]
