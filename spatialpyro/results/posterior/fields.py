"""What a system's posterior holds, and how a file keeps it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, muted
from spatialpyro.fitted.measurement import Measurement, Reported
from spatialpyro.fitted.structure import Structure
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.formulas.design.boundary import with_latent_boundary
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.observations import Observations
from spatialpyro.formulas.specification import Classes, Specification
from spatialpyro.options import check_choice, check_count
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import Results
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, read_arrays
from spatialpyro.storage.group import Group, checked_positions
from spatialpyro.storage.labels import read_table_group, table_group
from spatialpyro.tables.panel import Panel

Scale = Literal["latent", "observed"]
COVARIANCES = ("error_cov", "unit_cov")


@dataclass(frozen=True)
class Observed:
    """The sample's cells, each row's unit, the posterior mean of y*, and the errors' fixed degrees of freedom."""

    cells: Observations
    unit_codes: np.ndarray
    unit_ids: pd.Index
    latent_mean: np.ndarray
    fixed_df: float | None = None

    @property
    def y(self) -> np.ndarray:
        """(n, G), with NaN where an outcome is missing."""
        return self.cells.y

    @property
    def is_latent(self) -> np.ndarray:
        """(n, G): which cells are not observed exactly."""
        return self.cells.lower < self.cells.upper


@dataclass(frozen=True)
class Spaced:
    """What is kept in one of each ``spacing`` draws, as (chains, draws, …) arrays in single precision.

    Attributes:
        offsets: Of the latent cells from their posterior means.
        weights: The rows' w, under Student errors.
    """

    spacing: int
    offsets: np.ndarray | None = None
    weights: np.ndarray | None = None


def check_scale(scale: Scale) -> None:
    """Raise unless it is one, and say so if a table took its place."""
    if isinstance(scale, Panel):
        raise OptionError("A system takes its table by keyword. Write panel=.")
    check_choice("scale", scale, ("latent", "observed"))


def threshold_labels(specification: Specification) -> pd.Index:
    """The (outcome, "lower class | upper class") of the thresholds that are estimated."""
    labels = [
        (name, f"{below} | {above}")
        for name in specification.outcomes
        for below, above in itertools.pairwise(specification.classes.get(name, Classes()).labels[1:])
    ]
    return labelled(labels, ["equation", "threshold"])


def covariance_draws(draws: Mapping[str, np.ndarray], outcomes: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """The distinct entries of Σ and V as (chains, draws, entries), and their labels."""
    first, second = np.triu_indices(len(outcomes))
    names = [name for name in COVARIANCES if name in draws]
    labels = [(name, f"{outcomes[g]}, {outcomes[h]}") for name in names for g, h in zip(first, second, strict=True)]
    entries = np.concatenate([draws[name][..., first, second] for name in names], -1)
    return entries, labelled(labels, ["matrix", "entry"])


def scalar_draws(
    draws: Mapping[str, np.ndarray], outcomes: tuple[str, ...], specification: Specification
) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """The same for every parameter beside the coefficients, less the variances that are fixed at one."""
    entries, index = covariance_draws(draws, outcomes)
    is_free = ~index.isin([("error_cov", f"{name}, {name}") for name in specification.classes])
    parts = [entries[..., is_free]]
    labels = list(index[is_free])
    if "thresholds" in draws:
        parts.append(draws["thresholds"])
        labels += [("thresholds", name) for name in flat_names(threshold_labels(specification))]
    if "df" in draws:
        parts.append(draws["df"][..., None])
        labels.append(("df", "errors"))
    return np.concatenate(parts, -1), labels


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
    _spaced: Spaced | None = None

    _KIND = "system"

    def _flat(self, name: str, count: int | None = None) -> np.ndarray:
        """The draws of all chains, or ``count`` of them evenly spaced."""
        draws = self._draws[name].reshape(-1, *self._draws[name].shape[2:])
        if count is None:
            return draws
        check_count("draws", count, least=2)
        return draws[evenly_spaced(len(draws), count)]

    def _spaced_draws(self) -> np.ndarray:
        """The numbers, among all chains' draws, of those that keep their latent cells and weights."""
        chains, draws, _ = self._draws["coef"].shape
        return (
            np.arange(chains * draws)
            .reshape(chains, draws)[:, :: 1 if self._spaced is None else self._spaced.spacing]
            .ravel()
        )

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            values,
            self._structure.index,
            pd.Index(self._structure.outcomes, name="equation"),
        )

    def _cells(self, is_meant: np.ndarray) -> pd.Index:
        """The (equation, row) of the cells in an (n, G) mask."""
        rows, equations = np.nonzero(is_meant)
        labels = self._structure.index[rows].to_frame(index=False)
        labels.insert(0, "equation", np.array(self._structure.outcomes)[equations], allow_duplicates=True)
        return pd.MultiIndex.from_frame(labels)

    def _df(self, draws: int | None) -> np.ndarray | None:
        """The errors' degrees of freedom in so many draws; None if they are normal."""
        if self._observed.fixed_df is not None:
            return np.full(len(self._flat("coef", draws)), self._observed.fixed_df)
        return self._flat("df", draws) if "df" in self._draws else None

    def _edges(self, draws: int | None) -> dict[int, np.ndarray]:
        """For each discrete equation, its thresholds from zero on, in so many draws."""
        count = len(self._flat("coef", draws))
        estimated = self._flat("thresholds", draws) if "thresholds" in self._draws else np.zeros((count, 0))
        owners = threshold_labels(self._specification).get_level_values(0)
        return {
            g: np.pad(estimated[:, owners == name], ((0, 0), (1, 0)))
            for g, name in enumerate(self._structure.outcomes)
            if name in self._specification.classes
        }

    def _reported(self, scale: Scale) -> tuple[Reported, ...]:
        """On the observed scale, a binary outcome is its upper class's probability, and an ordered one has one for
        each."""
        reported = []
        for g, name in enumerate(self._structure.outcomes):
            labels = self._specification.classes.get(name, Classes()).labels if scale == "observed" else ()
            if len(labels) > 2:
                reported += [Reported(f"{name} = {label}", g, code) for code, label in enumerate(labels)]
            else:
                reported.append(Reported(name, g, 1 if labels else None))
        return tuple(reported)

    def _measurement(self, scale: Scale, draws: int | None, cells: Observations | None = None) -> Measurement | None:
        """How the sample's cells, or others, are observed; None if that is as they are."""
        check_scale(scale)
        cells = cells or self._observed.cells
        edges = self._edges(draws)
        if scale == "latent" or not (edges or np.isfinite([cells.low, cells.high]).any()):
            return None
        covariances = np.stack([self._flat(name, draws) for name in COVARIANCES if name in self._draws], 1)
        return Measurement(self._reported(scale), cells.low.T, cells.high.T, covariances, edges, self._df(draws))

    def _with_latent_boundary(self, design: Design) -> Design:
        with muted():  # its warning is of the estimates' bias
            latent, _ = with_latent_boundary(design, self._observed.cells.lower, self._observed.cells.upper)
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
        for name in ("low", "high", "lower", "upper"):
            root.put(name, getattr(observed.cells, name), "row", "equation")
        root.attributes["fixed_df"] = observed.fixed_df
        if self._spaced is not None:
            spaced = root.groups["spaced"] = Group({"spacing": self._spaced.spacing})
            for name, axis in {"offsets": "cell", "weights": "row"}.items():
                if getattr(self._spaced, name) is not None:
                    spaced.put(name, getattr(self._spaced, name), "chain", "spaced_draw", axis)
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
            cells=_read_cells(root, rows, equations),
            fixed_df=root.attributes.get("fixed_df"),
            unit_codes=root.positions("unit_codes", rows, len(archive.labels("unit"))),
            unit_ids=archive.labels("unit"),
            latent_mean=root.numbers("latent_mean", rows, equations),
        )
        posterior = root.group("posterior")
        chains, draws, _ = posterior.array("coef", None, None, None).shape
        lengths = {name: len(archive.labels(name)) for name in ("coefficient", "unit", "step")}
        lengths |= {"chain": chains, "draw": draws, "equation": equations, "cell": int(observed.is_latent.sum())}
        common = super()._fields(archive)
        lengths["threshold"] = len(threshold_labels(common["_specification"]))
        axes = {name: ("chain", "draw", *own) for name, own in DRAW_AXES.items()}
        return common | {
            "params": archive.series("params", "coefficient", "mean"),
            "variances": archive.series("variances", "variance", "mean"),
            "acceptance": archive.series("acceptance", "step", "acceptance"),
            "seed": root["seed"],
            "_draws": read_arrays(posterior, axes, lengths),
            "_convergence": read_table_group(root.group("convergence")),
            "_structure": structure,
            "_observed": observed,
            "_spaced": _read_spaced(root.group("spaced"), lengths | {"row": rows}) if "spaced" in root.groups else None,
        }


def _read_cells(root: Group, rows: int, equations: int) -> Observations:
    """A file without bounds has one pair of limits for each equation, and censoring as its only kind of cell."""
    y = root.numbers("y", rows, equations)
    if "lower" in root.variables:
        return Observations(y, *(root.numbers(name, rows, equations) for name in ("low", "high", "lower", "upper")))
    low, high = (np.tile(root.numbers(name, equations), (rows, 1)) for name in ("low", "high"))
    return Observations(y, low, high, np.where(y <= low, -np.inf, y), np.where(y >= high, np.inf, y))


def _read_spaced(group: Group, lengths: Mapping[str, int]) -> Spaced:
    (spacing,) = checked_positions([group["spacing"]], "spacing", 2**62, 1).tolist()
    shape = (lengths["chain"], len(range(0, lengths["draw"], spacing)))
    parts = {
        name: group.array(name, *shape, lengths[axis]).astype(np.float32)
        for name, axis in {"offsets": "cell", "weights": "row"}.items()
        if name in group.variables
    }
    return Spaced(spacing, **parts)
