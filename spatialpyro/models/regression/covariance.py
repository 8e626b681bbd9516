"""The covariance that a user asks for, from its options to an estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import OptionError, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.covariance.bootstrap import Resampled, bootstrap
from spatialpyro.inference.covariance.estimators import (
    Clustered,
    Conley,
    DegreesOfFreedom,
    DriscollKraay,
    Robust,
    TwoWay,
    default_lags,
)
from spatialpyro.inference.linear import LinearFit
from spatialpyro.linalg.panel import Units, renumbered
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.models.common import usable_draws
from spatialpyro.options import check_choice, check_count
from spatialpyro.structure.absorbed.sets import Categories
from spatialpyro.weights.distance import Locations

_FEW_CLUSTERS = 30
_FEW_EFFECTIVE = 20
_PLACE = ("x", "y", "lat", "lon", "units")


@dataclass(frozen=True)
class Covariance:
    """The options of ``fit`` that choose a covariance."""

    kind: str
    cluster: str | Sequence[str] | None = None
    conley: Mapping[str, Any] | None = None
    lags: int | None = None
    draws: int = 500
    seed: int = 0
    executor: Any = None

    def __post_init__(self) -> None:
        check_choice("cov", self.kind, ("unadjusted", "robust", "cluster", "bootstrap", "conley", "driscoll-kraay"))
        if self.lags is not None:
            check_count("lags", self.lags, least=0)
            if self.kind != "driscoll-kraay":
                raise OptionError("lags= goes with cov='driscoll-kraay'.")
        check_count("draws", self.draws, least=10)
        if self.cluster is not None and self.kind not in ("cluster", "bootstrap"):
            raise OptionError("cluster= goes with cov='cluster' or cov='bootstrap'.")
        most = 2 if self.kind == "cluster" else 1
        if self.cluster is not None and not 1 <= len(set(self.columns)) == len(self.columns) <= most:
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

    def _lags(self, design: Design) -> int:
        return default_lags(design.periods) if self.lags is None else self.lags

    def estimator(self, design: Design, device: torch.device, rows: np.ndarray | None = None) -> Robust | None:
        """How scores are summed; None if the estimator's own model of the errors gives the covariance.

        It is for the sample, or for these ``rows`` of the table, which include the sample's.
        """
        if self.kind in ("unadjusted", "robust"):
            return None if self.kind == "unadjusted" else Robust()
        if self.conley is not None:
            return _conley(design, self.conley, device)
        panel = design.panel
        rows = design.rows if rows is None else rows
        if self.kind == "driscoll-kraay":
            if design.periods < max(3, self._lags(design) + 2):
                raise OptionError(
                    f"cov='driscoll-kraay' needs many periods, and far more than lags, but there are {design.periods}. "
                    "Use fewer lags, or cov='cluster'."
                )
            return DriscollKraay.over(panel._steps[panel._period_codes[rows]], self._lags(design), device)

        groupings = []
        for name in self.columns:
            codes = panel._unit_codes[rows]
            if name is not None:
                design.data(name)  # raises for gaps in the sample; other rows without a cluster are on their own
                known = pd.factorize(panel._column(name).take(rows), sort=True)[0]
                codes = np.where(known < 0, len(rows) + codes, known)
            groupings.append(Units.from_codes(indices(renumbered(codes), device)))
        if any(groups.count < 2 for groups in groupings):
            raise OptionError(
                f"The rows have only one value of {self.cluster!r}, and so one group only. Cluster by a finer column."
            )
        return Clustered(*groupings) if len(groupings) == 1 else TwoWay(*groupings)

    def describe(self, design: Design, estimator: Robust | None) -> str:
        """For the summary."""
        if self.conley is not None:
            return f"Conley, Bartlett kernel with cutoff {self.conley['cutoff']:g}"
        if self.kind == "driscoll-kraay":
            return f"Driscoll-Kraay, Bartlett kernel with {self._lags(design)} lags"
        if estimator is None or not estimator.parts:
            return self.kind
        named = zip(self.columns, estimator.parts, strict=False)
        groups = " and ".join(f"{name or design.panel.unit} ({part.groups.count:,} groups)" for name, part in named)
        if self.kind == "cluster":
            return f"clustered by {groups}"
        return f"bootstrap over {groups}, {self.draws} draws, seed {self.seed}"

    def of(
        self, fit: LinearFit, estimator: Robust, estimated: DegreesOfFreedom, is_gmm: bool, notes: list[str]
    ) -> Tensor:
        """The covariance of a linear fit's coefficients. Warnings are added to ``notes``."""
        notes += few_groups_warnings(estimator)
        if self.kind != "bootstrap":
            return estimator.covariance(fit.influence * fit.residuals[:, None], estimated, notes)
        ((_, groups),) = estimator.parts
        of_units = [one for one in estimated.effects.sets if isinstance(one, Categories) and one.is_unit]
        if not all(one.is_nested_in(host(groups.codes)) for one in of_units):
            raise OptionError(f"Some units change their {self.cluster!r}. Resample groups that hold whole units.")
        draws = bootstrap(Resampled([fit], groups, self.seed, is_gmm), self.draws, self.executor)
        return torch.atleast_2d(usable_draws(draws, notes).T.cov())


def few_groups_warnings(estimator: Robust) -> list[str]:
    """The effective number of groups is one over the share of pairs of rows that are allowed to be dependent."""
    notes = []
    for groups in (part.groups for part in estimator.parts if part.sign > 0):
        ones = groups.sizes.new_ones((len(groups.codes), 1))
        summing = estimator if isinstance(estimator, Conley) else Clustered(groups)
        effective = len(ones) ** 2 / float(summing.meat(ones))
        if isinstance(estimator, DriscollKraay):
            cause = (
                f"The {groups.count} periods hold only about {effective:.0f} independent stretches of the lags' length"
            )
            cure = "Compare with cov='cluster'."
        elif isinstance(estimator, Conley):
            cause = f"The cutoff is so wide for this map that it holds only about {effective:.0f} independent areas"
            cure = "Use a smaller cutoff, or model the dependence with error=."
        elif groups.count < _FEW_CLUSTERS:
            notes.append(f"With only {groups.count} clusters, the standard errors tend to be too small.")
            continue
        else:
            cause = f"The {groups.count:,} clusters are so unequal that they count as only {effective:.0f}"
            cure = "Check that the results hold without the largest."
        if effective < _FEW_EFFECTIVE:
            notes.append(f"{cause}, so the standard errors tend to be too small. {cure}")
    return [warn(note) for note in notes]


def _conley(design: Design, options: Mapping[str, Any], device: torch.device) -> Conley:
    """Rows are summed by location first, so that errors may be correlated in any way over time."""
    frame = design.panel.frame.take(design.rows).set_axis(design.index)
    places = Locations.read(frame, *(options.get(name) for name in _PLACE))
    points, codes = np.unique(places.points, axis=0, return_inverse=True)
    kernel = Locations(points, places.radius).links(
        lambda distance: np.maximum(1 - distance / options["cutoff"], 0), options["cutoff"]
    )
    return Conley(Units.from_codes(indices(codes.ravel(), device)), kernel)
