"""What a system's posterior holds, and how a file keeps it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.effects.censoring import Censoring
from spatialpyro.effects.structure import Structure
from spatialpyro.effects.uncertainty import evenly_spaced
from spatialpyro.errors import OptionError, muted
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.lenders import with_latent_lenders
from spatialpyro.options import check_choice, check_count
from spatialpyro.report.labels import labelled
from spatialpyro.results.base import Results
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, read_arrays
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import read_table_group, table_group
from spatialpyro.tables.panel import Panel

Scale = Literal["latent", "observed"]
COVARIANCES = ("error_cov", "unit_cov")


@dataclass(frozen=True)
class Observed:
    """The outcomes (n, G), their limits (G,), each row's unit, and the posterior mean of y*."""

    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit_codes: np.ndarray
    unit_ids: pd.Index
    latent_mean: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        """(n, G): which cells lie on a limit."""
        return (self.y <= self.low) | (self.y >= self.high)


def check_scale(scale: Scale) -> None:
    """Raise unless it is one, and say so if a table took its place."""
    if isinstance(scale, Panel):
        raise OptionError("A system takes its table by keyword. Write panel=.")
    check_choice("scale", scale, ("latent", "observed"))


def scalar_draws(draws: dict[str, np.ndarray], outcomes: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """The distinct entries of Σ and V as (chains, draws, entries), and their labels."""
    first, second = np.triu_indices(len(outcomes))
    names = [name for name in COVARIANCES if name in draws]
    labels = [(name, f"{outcomes[g]}, {outcomes[h]}") for name in names for g, h in zip(first, second, strict=True)]
    return np.concatenate([draws[name][..., first, second] for name in names], -1), labelled(
        labels, ["matrix", "entry"]
    )


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SystemFields(Results):
    """What a system's posterior holds, and how a file keeps it."""

    acceptance: pd.Series
    seed: int
    _draws: dict[str, np.ndarray]
    _convergence: pd.DataFrame
    _structure: Structure
    _observed: Observed

    _KIND = "system"

    def _flat(self, name: str, count: int | None = None) -> np.ndarray:
        """The draws of all chains, or ``count`` of them evenly spaced."""
        draws = self._draws[name].reshape(-1, *self._draws[name].shape[2:])
        if count is None:
            return draws
        check_count("draws", count, least=2)
        return draws[evenly_spaced(len(draws), count)]

    def _frame(self, values: np.ndarray, index: pd.Index | None = None) -> pd.DataFrame:
        return pd.DataFrame(
            values,
            self._structure.index if index is None else index,
            pd.Index(self._structure.outcomes, name="equation"),
        )

    def _censoring(self, scale: Scale, draws: int | None) -> Censoring | None:
        check_scale(scale)
        low = self._observed.low
        high = self._observed.high
        if scale == "latent" or not np.isfinite([low, high]).any():
            return None
        return Censoring(low, high, np.sum([self._flat(name, draws) for name in COVARIANCES if name in self._draws], 0))

    def _with_latent_lenders(self, design: Design) -> Design:
        with muted():  # its warning is of the estimates' bias
            latent, _ = with_latent_lenders(design, self._observed.y)
        return latent

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        observed = self._observed
        archive.put_structure(self._structure)
        archive.put_labels("row", self._structure.index)
        archive.put_labels("unit", observed.unit_ids)
        archive.put_series("acceptance", self.acceptance, "step")
        root.attributes["seed"] = self.seed
        root.put_text("equation", self._structure.outcomes, "equation")
        root.put("y", observed.y, "row", "equation")
        root.put("latent_mean", observed.latent_mean, "row", "equation")
        root.put("low", observed.low, "equation")
        root.put("high", observed.high, "equation")
        root.put("unit_codes", observed.unit_codes, "row")
        root.groups["convergence"] = table_group(self._convergence)
        root.groups["posterior"] = Group()
        for name, draws in self._draws.items():
            root.groups["posterior"].put(name, draws, "chain", "draw", *DRAW_AXES[name])

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        root = archive.root
        structure = archive.structure()
        rows = len(structure.index)
        equations = len(structure.outcomes)
        observed = Observed(
            y=root.numbers("y", rows, equations),
            low=root.numbers("low", equations),
            high=root.numbers("high", equations),
            unit_codes=root.positions("unit_codes", rows, len(archive.labels("unit"))),
            unit_ids=archive.labels("unit"),
            latent_mean=root.numbers("latent_mean", rows, equations),
        )
        posterior = root.group("posterior")
        chains, draws, _ = posterior.array("coef", None, None, None).shape
        lengths = {name: len(archive.labels(name)) for name in ("coefficient", "unit", "step")}
        lengths |= {"chain": chains, "draw": draws, "equation": equations, "cell": int(observed.censored.sum())}
        axes = {name: ("chain", "draw", *own) for name, own in DRAW_AXES.items()}
        return super()._fields(archive) | {
            "params": archive.series("params", "coefficient", "mean"),
            "variances": archive.series("variances", "variance", "mean"),
            "acceptance": archive.series("acceptance", "step", "acceptance"),
            "seed": root["seed"],
            "_draws": read_arrays(posterior, axes, lengths),
            "_convergence": read_table_group(root.group("convergence")),
            "_structure": structure,
            "_observed": observed,
        }
