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
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.cautions import dynamics_warning, unknown_outcome_notes
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checks import Limits, check_system
from spatialpyro.report.labels import labelled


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
    system: System
    prior: Prior
    prior_name: str
    notes: tuple[str, ...]

    def problem(self, device: torch.device) -> Problem:
        """Laid out for sampling on a device."""
        form = self.structure.form
        return focused(Problem(self.system, self.prior, LogDet(form.wide, device, form.used), device))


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
    system = System(
        y=torch.stack([equation.y for equation in design.equations], 1),
        x=form.x,
        regressors=[(slope.equation, slope.column) for slope in form.slopes],
        intercepts=[j for j, slope in enumerate(form.slopes) if columns[slope.position].term.is_intercept],
        spatial=form.spatial,
        low=low,
        high=high,
        units=design.units if has_effects else None,
        lent=form.lenders.lags.sum(-1) if form.lenders is not None and form.spatial.matrices else None,
    )
    labels = [(equation.outcome, name) for equation in design.equations for name in equation.names]
    return PreparedSystem(
        design=design,
        structure=structure,
        labels=labelled(labels, ["equation", "term"]),
        order=order,
        system=system,
        prior=priors._resolve(design, form.wide.region, has_effects, order),
        prior_name=priors._describe(),
        notes=(*notes, *stand_in_notes),
    )
