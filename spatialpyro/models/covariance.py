"""The covariance that a user asks for, from its options to a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.data.design import Design
from spatialpyro.errors import IdentificationError, OptionError, check_choice, check_count, warn
from spatialpyro.inference.bootstrap import Resampled, bootstrap
from spatialpyro.inference.covariance import Meat
from spatialpyro.inference.linear import LinearFit
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.weights.distance import Locations

_FEW_CLUSTERS = 30
_PLACE = ("x", "y", "lat", "lon", "units")


@dataclass(frozen=True)
class Covariance:
    """The options of ``fit`` that choose a covariance."""

    kind: str
    cluster: str | None
    conley: Mapping[str, Any] | None
    draws: int
    seed: int
    executor: Any

    def __post_init__(self) -> None:
        check_choice("cov", self.kind, ("unadjusted", "robust", "cluster", "bootstrap", "conley"))
        check_count("draws", self.draws, least=10)
        if self.cluster is not None and self.kind not in ("cluster", "bootstrap"):
            raise OptionError("cluster= goes with cov='cluster' or cov='bootstrap'.")
        if self.conley is not None and self.kind != "conley":
            raise OptionError("conley= goes with cov='conley'.")
        if self.kind == "conley" and not {"cutoff"} <= set(self.conley or ()) <= {"cutoff", *_PLACE}:
            raise OptionError(
                "cov='conley' needs conley={'lat': ..., 'lon': ..., 'cutoff': ...}, or 'x' and 'y' instead."
            )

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
        return Meat(Units.from_codes(indices(pd.factorize(design.data(self.cluster), sort=True)[0], device)))

    def describe(self, design: Design, meat: Meat | None) -> str:
        """For the summary."""
        if self.conley is not None:
            return f"Conley, Bartlett kernel with cutoff {self.conley['cutoff']:g}"
        if meat is None or meat.groups is None:
            return self.kind
        groups = f"{self.cluster or design.panel.unit} ({meat.groups.count:,} groups)"
        return (
            f"clustered by {groups}"
            if self.kind == "cluster"
            else f"bootstrap over {groups}, {self.draws} draws, seed {self.seed}"
        )

    def of(
        self,
        design: Design,
        fit: LinearFit,
        meat: Meat,
        absorbed: int,
        is_plain: bool,
        fixed_weights: bool,
        notes: list[str],
    ) -> Tensor:
        """The covariance of a fit's coefficients. Only a plain OLS or 2SLS fit is corrected for its k terms."""
        (n, k) = fit.z.shape
        groups = meat.groups
        k = k if is_plain else 0
        if groups is not None and self.conley is None:
            if groups.count < 2:
                raise OptionError(f"Column {self.cluster!r} has one group only. Cluster by a finer column.")
            if groups.count < _FEW_CLUSTERS:
                notes.append(warn(f"With only {groups.count} clusters, the standard errors tend to be too small."))
        if self.kind == "bootstrap" and groups is not None:
            if absorbed and not _nested(design, groups):
                raise OptionError(f"Some units change their {self.cluster!r}. Resample groups that hold whole units.")
            draws = usable_draws(
                bootstrap(Resampled([fit], groups, self.seed, fixed_weights), self.draws, self.executor), notes
            )
            return torch.atleast_2d(draws.T.cov())
        sandwich = meat(fit.influence * fit.residuals[:, None])
        if groups is None:
            return sandwich * n / (n - k - absorbed)
        absorbed = 0 if not absorbed or _nested(design, groups) else absorbed
        clusters = 1.0 if self.conley is not None else groups.count / (groups.count - 1) * (n - 1) / n
        return sandwich * clusters * n / (n - k - absorbed)


def usable_draws(draws: Tensor, notes: list[str]) -> Tensor:
    """The bootstrap draws in which every term is identified."""
    usable = draws.isfinite().all(1)
    if usable.sum() < len(draws) / 2:
        raise IdentificationError("Most bootstrap samples lack the few units behind some term. Use cov='cluster'.")
    if not usable.all():
        notes.append(
            warn(f"{int((~usable).sum())} bootstrap draws lack the few units behind some term, and are left out.")
        )
    return draws[usable]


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
