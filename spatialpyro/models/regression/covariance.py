"""The covariance that a user asks for, from its options to a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import OptionError, muted, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.bootstrap import Resampled, bootstrap
from spatialpyro.inference.covariance import Meat, without_negative_part
from spatialpyro.inference.linear import LinearFit
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.models.common import usable_draws
from spatialpyro.options import check_choice, check_count
from spatialpyro.weights.distance import Locations

_FEW_CLUSTERS = 30
_FEW_EFFECTIVE = 20
_PLACE = ("x", "y", "lat", "lon", "units")


class Spent(NamedTuple):
    """What a fit has estimated: the ``terms`` and the ``units``' effects that it is corrected for, and GMM
    ``weights``."""

    terms: int
    units: int
    weights: bool


@dataclass(frozen=True)
class Covariance:
    """The options of ``fit`` that choose a covariance."""

    kind: str
    cluster: str | Sequence[str] | None
    conley: Mapping[str, Any] | None
    draws: int
    seed: int
    executor: Any

    def __post_init__(self) -> None:
        check_choice("cov", self.kind, ("unadjusted", "robust", "cluster", "bootstrap", "conley"))
        check_count("draws", self.draws, least=10)
        if self.cluster is not None and self.kind not in ("cluster", "bootstrap"):
            raise OptionError("cluster= goes with cov='cluster' or cov='bootstrap'.")
        if self.cluster is not None and not 1 <= len(set(self.columns)) == len(self.columns) <= 1 + (
            self.kind == "cluster"
        ):
            raise OptionError("cluster= takes one column or, with cov='cluster', two different ones.")
        if self.conley is not None and self.kind != "conley":
            raise OptionError("conley= goes with cov='conley'.")
        if self.kind == "conley" and not {"cutoff"} <= set(self.conley or ()) <= {"cutoff", *_PLACE}:
            raise OptionError(
                "cov='conley' needs conley={'lat': ..., 'lon': ..., 'cutoff': ...}, or 'x' and 'y' instead."
            )

    @property
    def columns(self) -> list[Any]:
        """Of the clusters."""
        return list(self.cluster) if isinstance(self.cluster, list | tuple) else [self.cluster]

    def meat(self, design: Design, device: torch.device) -> Meat | None:
        """How scores are summed; None if the errors are taken as spherical."""
        if self.kind in ("unadjusted", "robust"):
            return None if self.kind == "unadjusted" else Meat()
        if self.conley is not None:
            return _conley(design, self.conley, device)
        if self.cluster is None:
            if self.kind == "cluster" and design.nobs == design.units.count:
                raise OptionError("In a cross-section, cov='cluster' needs cluster=, a column of groups.")
            return Meat(design.units.to(device))
        first, *second = (
            Units.from_codes(indices(pd.factorize(design.data(name), sort=True)[0], device)) for name in self.columns
        )
        return Meat(first, second=second[0] if second else None)

    def describe(self, design: Design, meat: Meat | None) -> str:
        """For the summary."""
        if self.conley is not None:
            return f"Conley, Bartlett kernel with cutoff {self.conley['cutoff']:g}"
        if meat is None or meat.groups is None:
            return self.kind
        named = zip(self.columns, meat.parts, strict=False)
        groups = " and ".join(f"{name or design.panel.unit} ({units.count:,} groups)" for name, (_, units) in named)
        return (
            f"clustered by {groups}"
            if self.kind == "cluster"
            else f"bootstrap over {groups}, {self.draws} draws, seed {self.seed}"
        )

    def of(self, design: Design, fit: LinearFit, meat: Meat, spent: Spent, notes: list[str]) -> Tensor:
        """The covariance of a fit's coefficients. Warnings are added to ``notes``."""
        groups = meat.groups
        rows = len(fit.y)
        if groups is None:
            return meat(fit.influence * fit.residuals[:, None]) * rows / (rows - spent.terms - spent.units)
        if meat.second is not None:
            return self._two_way(design, fit, meat, spent, notes)
        if self.conley is None and groups.count < 2:
            raise OptionError(
                f"The rows have only one value of {self.cluster!r}, and so one group only. Cluster by a finer column."
            )
        notes += self._few_groups_warning(groups, meat.kernel)
        holds_units = not spent.units or _nested(design, groups)
        if self.kind == "bootstrap":
            if not holds_units:
                raise OptionError(f"Some units change their {self.cluster!r}. Resample groups that hold whole units.")
            draws = bootstrap(Resampled([fit], groups, self.seed, spent.weights), self.draws, self.executor)
            return torch.atleast_2d(usable_draws(draws, notes).T.cov())
        free = rows - spent.terms - (0 if holds_units else spent.units)
        for_clusters = 1.0 if self.conley is not None else groups.count / (groups.count - 1) * (rows - 1) / rows
        return meat(fit.influence * fit.residuals[:, None]) * for_clusters * rows / free

    def _two_way(self, design: Design, fit: LinearFit, meat: Meat, spent: Spent, notes: list[str]) -> Tensor:
        """Each part has its own small-sample factor. Unit effects cost nothing if either grouping holds whole units."""
        if any(_nested(design, groups) for _, groups in meat.parts):
            spent = spent._replace(units=0)
        first, second, cells = (groups for _, groups in meat.parts)
        parts = [self.of(design, fit, Meat(groups), spent, notes) for groups in (first, second)]
        with muted():
            of_cells = self.of(design, fit, Meat(cells), spent, [])
        covariance, was_negative = without_negative_part(sum(parts) - of_cells, of_cells.diagonal().sqrt())
        if was_negative:
            message = (
                "The two-way covariance has negative eigenvalues, as it does with few clusters or with dummies for "
                "them. They are put at zero. Compare with clustering by each column alone."
            )
            notes.append(warn(message))
        return covariance

    def _few_groups_warning(self, groups: Units, kernel: Operator | None) -> list[str]:
        """The effective number of groups is one over the share of pairs of rows that are allowed to be dependent."""
        sizes = groups.sizes
        linked = sizes if kernel is None else sizes + kernel @ sizes
        effective = float(sizes.sum().square() / (sizes @ linked))
        if self.conley is not None:
            cause = f"The cutoff is so wide for this map that it holds only about {effective:.0f} independent areas"
            cure = "Use a smaller cutoff, or model the dependence with error=."
        elif groups.count < _FEW_CLUSTERS:
            return [warn(f"With only {groups.count} clusters, the standard errors tend to be too small.")]
        else:
            cause = f"The {groups.count:,} clusters are so unequal that they count as only {effective:.0f}"
            cure = "Check that the results hold without the largest."
        return (
            [warn(f"{cause}, so the standard errors tend to be too small. {cure}")]
            if effective < _FEW_EFFECTIVE
            else []
        )


def _nested(design: Design, groups: Units) -> bool:
    return len(np.unique(host(design.units.codes) * groups.count + host(groups.codes))) == design.units.count


def _conley(design: Design, options: Mapping[str, Any], device: torch.device) -> Meat:
    """Rows are summed by location first, so that errors may be correlated in any way over time."""
    frame = design.panel.frame.take(design.rows).set_axis(design.index)
    places = Locations.read(frame, *(options.get(name) for name in _PLACE))
    points, codes = np.unique(places.points, axis=0, return_inverse=True)
    kernel = Locations(points, places.radius).links(
        lambda distance: np.maximum(1 - distance / options["cutoff"], 0), options["cutoff"]
    )
    return Meat(Units.from_codes(indices(codes.ravel(), device)), kernel)
