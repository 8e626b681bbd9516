"""A system's draws, and the parts of the model that they give."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError, muted
from spatialpyro.fitted.measurement import Measurement
from spatialpyro.fitted.structure import Structure
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.formulas.design.boundary import with_latent_boundary
from spatialpyro.formulas.design.build import sample_design
from spatialpyro.formulas.design.derived import with_columns
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.observations import Observations, families_of, selections
from spatialpyro.formulas.specification import FIRST_ROW, Classes, Specification
from spatialpyro.formulas.syntax.parser import LATENT, key
from spatialpyro.inference.mcmc.components.covariances import COVARIANCES
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import indices, tensor
from spatialpyro.options import check_choice, check_count
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter
from spatialpyro.structure.errors.tails import StudentTails, Tails
from spatialpyro.structure.families.base import Family
from spatialpyro.tables.panel import Panel

Scale = Literal["latent", "observed"]


@dataclass(frozen=True)
class Spaced:
    """What is kept in one of each ``spacing`` draws, as (chains, draws, …) arrays in single precision.

    Attributes:
        offsets: Of the latent values from their posterior means.
        weights: The rows' w, under Student errors.
    """

    spacing: int
    offsets: np.ndarray | None = None
    weights: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class SystemPosterior:
    """Methods that take ``numbers`` count the draws of one chain after another.

    Attributes:
        draws: By site, as (chains, draws, …) arrays.
        observed: The sample's outcomes.
        latent_mean: (n, G), the posterior mean of y*.
        fixed_df: Of Student errors, if the user set them.
        scores_records: Whether `loo` integrates out a row's other latent values. Files before that hold them at their
            draws, and keep the scores that they had.
    """

    draws: dict[str, np.ndarray]
    specification: Specification
    structure: Structure
    observed: Observations
    unit_codes: np.ndarray
    unit_ids: pd.Index
    latent_mean: np.ndarray
    fixed_df: float | None = None
    spaced: Spaced | None = None
    scores_records: bool = True

    @property
    def numbers(self) -> np.ndarray:
        """(chains, draws): each draw's number."""
        chains, draws, _ = self.draws["coef"].shape
        return np.arange(chains * draws).reshape(chains, draws)

    @property
    def spaced_numbers(self) -> np.ndarray:
        """Those of the draws that keep their latent values and weights."""
        return self.numbers[:, :: 1 if self.spaced is None else self.spaced.spacing]

    @property
    def has_latent_draws(self) -> bool:
        """Whether y* is known in some draws. A file of format 1 may lack them."""
        return self.spaced is not None or "latent" in self.draws or not self.observed.is_latent.any()

    def evenly(self, count: int) -> np.ndarray:
        """The numbers of at most so many evenly spaced draws."""
        check_count("draws", count, least=2)
        return evenly_spaced(self.numbers.size, count)

    def flat(self, name: str, count: int | None = None) -> np.ndarray:
        """The draws of all chains, or ``count`` of them evenly spaced."""
        draws = self.draws[name].reshape(-1, *self.draws[name].shape[2:])
        return draws if count is None else draws[self.evenly(count)]

    @property
    def covariances(self) -> np.ndarray:
        """(draws, 1 or 2, G, G): Σ, and V if there are unit effects."""
        return np.stack([self.flat(name) for name in COVARIANCES if name in self.draws], 1)

    @property
    def tails(self) -> Tails:
        """Of the errors, in all draws."""
        if self.fixed_df is not None:
            return StudentTails(np.full(self.numbers.size, self.fixed_df))
        return StudentTails(self.flat("df")) if "df" in self.draws else Tails()

    def errors(self, numbers: np.ndarray, weights: np.ndarray | None = None) -> Errors:
        """The error structure in some draws, given their (draws, n) weights."""
        return self._errors_at(self.flat("coef")[numbers], self.covariances[numbers], weights)

    @property
    def typical_errors(self) -> Errors:
        """The error structure at the posterior mean, with weights of one."""
        return self._errors_at(self.flat("coef").mean(0), self.covariances.mean(0))

    def _errors_at(self, coef: np.ndarray, covariances: np.ndarray, weights: np.ndarray | None = None) -> Errors:
        form = self.structure.form
        of_errors, *of_units = tensor(covariances).unbind(-3)
        return Errors(
            SpatialFilter(form.sample_errors, tensor(form.rho(coef))),
            covariance=of_errors,
            units=Units.from_codes(indices(self.unit_codes)),
            unit_covariance=of_units[0] if of_units else None,
            weights=None if weights is None else tensor(weights),
            by_row=form.by_row(coef),
        )

    @property
    def thresholds(self) -> dict[str, np.ndarray]:
        """For each discrete outcome, its thresholds from zero on, in all draws."""
        estimated = self.flat("thresholds") if "thresholds" in self.draws else np.zeros((self.numbers.size, 0))
        owners = threshold_labels(self.specification).get_level_values(0)
        return {
            name: np.pad(estimated[:, owners == name], ((0, 0), (1, 0)))
            for name in self.structure.outcomes
            if name in self.specification.classes
        }

    def families(self, scale: Scale = "observed", observed: Observations | None = None) -> dict[str, Family]:
        """By outcome and in all draws, for the sample's rows or for those ``observed``."""
        check_scale(scale)
        if scale == "latent":
            return dict.fromkeys(self.structure.outcomes, Family())
        return families_of(self.specification, observed or self.observed, self.thresholds)

    def measurement(self, scale: Scale, draws: int, observed: Observations | None = None) -> Measurement | None:
        """In so many draws; None if the outcomes are reported as they are."""
        families = self.families(scale, observed)
        recorded = list(self.families("observed", observed).values()) if self.structure.form.relays else []
        if not recorded and not any(np.any(family.is_limited) for family in families.values()):
            return None
        return Measurement(families, self.covariances, self.tails, recorded).at(self.evenly(draws))

    def _of_spaced(self, values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return values.reshape(-1, values.shape[-1])[np.searchsorted(self.spaced_numbers.ravel(), numbers)]

    def latent(self, numbers: np.ndarray) -> np.ndarray:
        """(draws, n, G): y* in some of the spaced draws."""
        y = np.tile(self.latent_mean, (len(numbers), 1, 1))
        if "latent" in self.draws:
            y[:, self.observed.is_latent] = self.flat("latent")[numbers]
        elif self.spaced is not None and self.spaced.offsets is not None:
            y[:, self.observed.is_latent] += self._of_spaced(self.spaced.offsets, numbers)
        return y

    def weights(self, numbers: np.ndarray) -> np.ndarray | None:
        """(draws, n): the rows' w in some of the spaced draws; None if the errors are normal."""
        if self.spaced is None or self.spaced.weights is None:
            return None
        return self._of_spaced(self.spaced.weights, numbers)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """(n, G) values with their labels."""
        return pd.DataFrame(values, self.structure.index, pd.Index(self.structure.outcomes, name="equation"))

    def labels(self, is_meant: np.ndarray) -> pd.Index:
        """The (equation, row) of the values in an (n, G) mask."""
        rows, equations = np.nonzero(is_meant)
        labels = self.structure.index[rows].to_frame(index=False)
        labels.insert(0, "equation", np.array(self.structure.outcomes)[equations], allow_duplicates=True)
        return pd.MultiIndex.from_frame(labels)

    @property
    def is_scored(self) -> np.ndarray:
        """(n, G): the values that have a pointwise likelihood. A selected outcome's is part of its selection's."""
        is_scored = ~self.observed.is_missing
        for chooser, chosen in self.selected.items():
            is_scored[is_scored[:, chooser], chosen] = False
        return is_scored

    @property
    def selected(self) -> dict[int, int]:
        """For each selection equation, the first outcome that it selects."""
        found = selections(self.specification, self.observed) if self.scores_records else {}
        return {chooser: chosen for chosen, chooser in reversed(found.items())}

    def later_rows(self, design: Design) -> Design:
        """The design of the rows that have an earlier y*, with its posterior mean as a regressor."""
        specification = design.specification
        columns = {}
        for g, equation in enumerate(specification.equations):
            assert equation.parsed.outcome is not None
            values = columns[f"{LATENT}({key(equation.parsed.outcome.tree)})"] = np.full(design.panel.nobs, np.nan)
            values[design.rows] = self.latent_mean[:, g]
        later = design.index[design.data(FIRST_ROW).to_numpy() == 0]
        return sample_design(replace(specification, first_rows=()), with_columns(design.panel, columns), later)

    def with_latent_boundary(self, design: Design) -> Design:
        """The design in which censored boundary units enter as they did in the fit."""
        with muted():  # its warning is of the estimates' bias
            latent, _ = with_latent_boundary(design, self.observed.lower, self.observed.upper)
        return latent

    def covariance_entries(self) -> tuple[np.ndarray, pd.Index]:
        """The distinct entries of Σ and V as (chains, draws, entries), and their labels."""
        outcomes = self.structure.outcomes
        first, second = np.triu_indices(len(outcomes))
        pairs = [f"{outcomes[g]}, {outcomes[h]}" for g, h in zip(first, second, strict=True)]
        names = [name for name in COVARIANCES if name in self.draws]
        entries = np.concatenate([self.draws[name][..., first, second] for name in names], -1)
        return entries, labelled(list(itertools.product(names, pairs)), ["matrix", "entry"])

    def scalars(self) -> tuple[np.ndarray, list[tuple[str, str]]]:
        """The same for all parameters, less the variances that are fixed at one. The coefficients get no labels."""
        entries, index = self.covariance_entries()
        is_free = ~index.isin([("error_cov", f"{name}, {name}") for name in self.specification.classes])
        parts = [self.draws["coef"], entries[..., is_free]]
        labels = list(index[is_free])
        if "thresholds" in self.draws:
            parts.append(self.draws["thresholds"])
            labels += [("thresholds", name) for name in flat_names(threshold_labels(self.specification))]
        if "df" in self.draws:
            parts.append(self.draws["df"][..., None])
            labels.append(("df", "errors"))
        return np.concatenate(parts, -1), labels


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
