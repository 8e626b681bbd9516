"""A system as its samplers, its Pyro model and its results receive it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from spatialpyro.effects.structure import Structure, structure_of
from spatialpyro.formulas.checks import require_repeated_units
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.lenders import with_latent_lenders
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.driver import focused
from spatialpyro.inference.system.problem import Problem
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.prices import product_price
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.cautions import dynamics_warning, unknown_outcome_notes
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checks import Limits, check_system
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.posterior.fields import COVARIANCES


@dataclass(frozen=True)
class PreparedSystem:
    """The checked model.

    Attributes:
        labels: The (equation, term) of each coefficient.
        order: Each coefficient's position inside the sampler.
        prior_name: For the summary.
        notes: The warnings given so far.
    """

    design: Design
    structure: Structure
    labels: pd.MultiIndex
    order: np.ndarray
    limits: np.ndarray
    system: System
    prior: Prior
    prior_name: str
    notes: tuple[str, ...]

    def sampler_names(self, block: str) -> list[str]:
        """The name of each entry in a block of the sampler's draws."""
        if block == "coefficients":
            return flat_names(self.labels[np.argsort(self.order)])
        outcomes = self.structure.outcomes
        matrices = COVARIANCES[: len(self.prior.df)]
        return [f"{matrix}: {first}, {second}" for matrix in matrices for first in outcomes for second in outcomes]

    def sweep_bytes(self, chains: int) -> float:
        """About what the data and a sweep of so many chains take on a device."""
        system = self.system
        links = sum(
            product_price(block) * share
            for link in system.spatial.links
            if link.operator is not None and (share := float(system.is_latent[:, link.source].double().mean()))
            for block in link.operator.blocks
        )
        return 16 * system.x.numel() + chains * (100 * system.y.numel() + 60 * links)

    def problem(self, device: torch.device) -> Problem:
        """Laid out for sampling on a device."""
        form = self.structure.form
        return focused(Problem(self.system, self.prior, LogDet(form.wide, device, form.used, level=0), device))


def prepare_system(design: Design, limits: Limits, has_effects: bool, priors: Priors) -> PreparedSystem:
    """Check the design, and put it in the samplers' terms."""
    notes = [*design.notes, *check_system(design, limits), *unknown_outcome_notes(design)]
    if has_effects:
        require_repeated_units(design, "A random unit effect", "Use effects='none'.")
        notes += dynamics_warning(design)
    design, stand_in_notes = with_latent_lenders(
        design, np.column_stack([host(equation.y) for equation in design.equations])
    )
    structure = structure_of(design)
    form = structure.form
    columns = design.specification.columns
    order = np.argsort([*form.slope_positions, *form.spillovers])
    low, high = tensor([limits.get(outcome, (-np.inf, np.inf)) for outcome in structure.outcomes]).T
    y = torch.stack([equation.y for equation in design.equations], 1)
    system = System(
        y=y,
        lower=torch.where(y <= low, -torch.inf, y),
        upper=torch.where(y >= high, torch.inf, y),
        x=form.x,
        regressors=[(slope.equation, slope.column) for slope in form.slopes],
        intercepts=[j for j, slope in enumerate(form.slopes) if columns[slope.position].term.is_intercept],
        spatial=form.spatial,
        units=design.units if has_effects else None,
        lent=form.lenders.lags.sum(-1) if form.lenders is not None and form.spatial.matrices else None,
    )
    labels = [(equation.outcome, name) for equation in design.equations for name in equation.names]
    return PreparedSystem(
        design=design,
        structure=structure,
        labels=labelled(labels, ["equation", "term"]),
        order=order,
        limits=host(torch.stack([low, high])),
        system=system,
        prior=priors._resolve(design, form.wide.region, has_effects, order),
        prior_name=priors._describe(),
        notes=(*notes, *stand_in_notes),
    )
