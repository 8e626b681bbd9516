"""A system as its samplers, its Pyro model and its results receive it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from spatialpyro.fitted.structure import Structure, structure_of
from spatialpyro.formulas.design.boundary import with_latent_boundary
from spatialpyro.formulas.design.checks import require_repeated_units
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.observations import Observations, class_codes
from spatialpyro.inference.mcmc.driver import focused
from spatialpyro.inference.mcmc.problem.definition import Counts, Ordered, Prior, System
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.linalg.filters.costs import product_cost
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checks import check_row_errors, check_system
from spatialpyro.models.system.initial_conditions import initial_conditions_warning
from spatialpyro.models.warnings import unknown_outcome_notes
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.posterior.draws import COVARIANCES, threshold_labels


@dataclass(frozen=True)
class PreparedSystem:
    """The checked model.

    Attributes:
        labels: The (equation, term) of each coefficient.
        order: Each coefficient's position inside the sampler's θ, which leaves out those of the errors.
        priors: As the user gave them.
        prior: The same as tensors.
        notes: The warnings given so far.
    """

    design: Design
    structure: Structure
    labels: pd.MultiIndex
    order: np.ndarray
    observed: Observations
    system: System
    priors: Priors
    prior: Prior
    notes: tuple[str, ...]

    def under(self, priors: Priors) -> PreparedSystem:
        """The same model with other priors."""
        prior = priors._resolve(self.design, self.structure.form.wide, self.system.units is not None, self.order)
        return replace(self, priors=priors, prior=prior)

    def sampler_names(self, block: str) -> list[str]:
        """The name of each entry in a block of the sampler's draws."""
        if block == "coefficients":
            return flat_names(self.labels[np.argsort(self.order)])
        specification = self.design.specification
        of_errors = flat_names(self.labels[len(self.order) :])
        first_serial = len(specification.variance_columns) + len(specification.first_loadings)
        first_spatial = first_serial + len(specification.serial)
        others = {
            "log_variance": of_errors[:first_serial],
            "serial": of_errors[first_serial:first_spatial],
            "rho": of_errors[first_spatial:],
            "thresholds": flat_names(threshold_labels(self.design.specification)),
            "df": ["the degrees of freedom"],
        }
        if block in others:
            return others[block]
        outcomes = self.structure.outcomes
        matrices = COVARIANCES[: len(self.prior.df)]
        return [f"{matrix}: {first}, {second}" for matrix in matrices for first in outcomes for second in outcomes]

    @property
    def limits(self) -> np.ndarray:
        """The lower and the upper censoring limits: (2, G), or (2, n, G) if they vary by row."""
        limits = np.array([self.observed.low, self.observed.high])
        return limits[:, 0] if (limits == limits[:, :1]).all() else limits

    @property
    def is_censored_only(self) -> bool:
        """Whether every value is exact or censored."""
        specification = self.design.specification
        return all(specification.on_own_scale) and not (specification.intervals or self.observed.is_missing.any())

    @property
    def beyond_the_paper(self) -> list[str]:
        """What the model has that Baltagi, Egger and Kesina (2017) do not."""
        system = self.system
        lags = [link for link in system.spatial.links if link.operator is not None]
        features = {
            "binary or ordered outcomes": system.discrete,
            "counts": system.counts,
            "a lag of a latent outcome": system.latent_lags,
            "a spatial error": system.error_links,
            "Student errors": system.has_weights,
            "a variance model": self.design.specification.variances,
            "errors that persist": self.design.specification.serial,
            "several lags in an equation": len({link.equation for link in lags}) < len(lags),
            "a lag of another outcome": any(link.equation != link.source for link in lags),
        }
        return [name for name, is_present in features.items() if is_present]

    def sweep_bytes(self, chains: int) -> float:
        """About what the data and a sweep of so many chains take on a device."""
        system = self.system
        links = sum(
            product_cost(block) * share
            for link in system.spatial.links
            if link.operator is not None and (share := float(system.is_latent[:, link.source].double().mean()))
            for block in link.operator.blocks
        )
        filtered = 24 * system.filters**2 * (system.x.numel() + 4 * system.y.numel())
        return 16 * system.x.numel() + chains * (100 * system.y.numel() + 60 * links + filtered)

    def problem(self, device: torch.device) -> Problem:
        """Laid out for sampling on a device."""
        form = self.structure.form
        return focused(Problem(self.system, self.prior, LogDet(form.wide, device, form.used, level=0), device))


def prepare_system(design: Design, has_effects: bool, student: float | None, priors: Priors) -> PreparedSystem:
    """Check the design, and put it in the samplers' terms."""
    observed = design.observations.take(design.extended.used)
    notes = [*design.notes, *check_system(design, observed), *unknown_outcome_notes(design)]
    if has_effects:
        require_repeated_units(design, "A random unit effect", "Use effects='none'.")
        notes += initial_conditions_warning(design)
    check_row_errors(design, has_effects)
    design, stand_in_notes = with_latent_boundary(design, observed.lower, observed.upper)
    structure = structure_of(design)
    form = structure.form
    specification = design.specification
    columns = specification.columns
    order = np.argsort([*form.slope_positions, *form.spillovers])
    codes = {
        g: class_codes(name, specification.classes[name], observed.y[:, g])
        for g, name in enumerate(specification.outcomes)
        if name in specification.classes
    }
    counts = {
        g: Counts(tensor(np.nan_to_num(observed.y[:, g])), tensor(observed.exposure[:, g] * ~observed.is_missing[:, g]))
        for g, name in enumerate(specification.outcomes)
        if name in specification.counts
    }
    system = System(
        y=tensor(_starting_values(observed, codes, counts)),
        lower=tensor(observed.lower),
        upper=tensor(observed.upper),
        x=form.x,
        regressors=[(slope.equation, slope.column) for slope in form.slopes],
        intercepts=[j for j, slope in enumerate(form.slopes) if columns[slope.position].term.is_intercept],
        spatial=form.spatial,
        units=design.units if has_effects else None,
        outside=form.boundary.lags.sum(-1) if form.boundary is not None and form.spatial.matrices else None,
        errors=None if form.errors is None else form.sample_errors,
        discrete=tuple(codes),
        ordered=tuple(Ordered(g, int(own.max()) + 1, indices(own)) for g, own in codes.items() if own.max() > 1),
        student=student,
        order=order,
        row_errors=form.row_errors,
        counts=counts,
        latent_lags={form.slope_positions.index(lag.position): lag.link for lag in form.latent_lags},
    )
    labels = [(equation.outcome, name) for equation in design.equations for name in equation.names]
    return PreparedSystem(
        design=design,
        structure=structure,
        labels=labelled([*labels, *specification.error_labels], ["equation", "term"]),
        order=order,
        observed=observed,
        system=system,
        priors=priors,
        prior=priors._resolve(design, form.wide, has_effects, order),
        notes=(*notes, *stand_in_notes),
    )


def _starting_values(
    observed: Observations, codes: Mapping[int, np.ndarray], counts: Mapping[int, Counts]
) -> np.ndarray:
    """A value in each value's interval."""
    y = observed.y.copy()
    for g, own in codes.items():
        y[:, g] = np.where(own < 0, np.nan, own - 0.5)
    for g, (values, exposure) in counts.items():  # each rate, pulled towards the whole sample's
        y[:, g] = np.log(host((values + 2) / (exposure + 2 * exposure.sum() / values.sum())))
    return np.where(np.isnan(y), np.nanmean(y, axis=0), y)
