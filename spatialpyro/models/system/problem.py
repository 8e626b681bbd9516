"""A system as its samplers, its Pyro model and its results receive it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy import stats

from spatialpyro.effects.structure import Structure, structure_of
from spatialpyro.errors import warn
from spatialpyro.formulas.checks import require_repeated_units
from spatialpyro.formulas.design import Design
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.driver import focused
from spatialpyro.inference.system.problem import Problem
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.cautions import dynamics_warning, unknown_outcome_notes
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checks import Limits, check_system, require_within_limits
from spatialpyro.report.labels import labelled

_CENSORED_LENDERS = 0.05  # the share of a lag's weight above which their stand-in values need a warning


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
    design, stand_in_notes = _with_latent_lenders(design, limits)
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


def _with_latent_lenders(design: Design, limits: Limits) -> tuple[Design, list[str]]:
    """A lender has no equation from which a censored outcome could be drawn, so that enters by its expectation."""
    reach = design.reach
    lent = host(reach.lent).copy()
    notes = []
    for g, equation in enumerate(design.equations):
        links = [
            column.term.link for column in equation.columns if column.term.link is not None and column.term.link.lags
        ]
        if not links or equation.outcome not in limits:
            continue
        low, high = limits[equation.outcome]
        lenders = reach.lenders[reach.known[reach.rows[reach.lenders], g]]
        values = lent[lenders, g]
        require_within_limits(equation.outcome, values, design.panel.index[reach.rows[lenders]], low, high)
        is_censored = (values == low) | (values == high)
        if not is_censored.any():
            continue
        below, above = _tail_means(np.r_[host(equation.y), values], low, high)
        lent[lenders, g] = np.select([values == low, values == high], [below, above], values)

        operator = reach.operator(str(links[0].lags[0].matrix))
        on_censored = np.abs(operator.apply_host(np.isin(np.arange(operator.n), lenders[is_censored]).astype(float)))
        share = on_censored[reach.used].sum() / operator.absolute_sums()[reach.used].sum()
        note = (
            f"{is_censored.sum():,} rows that only lend {equation.outcome} to their neighbours are censored. They hold "
            f"{share:.1%} of the lag's weight, and enter it by their expectation beyond the limit."
        )
        notes.append(warn(f"{note} That can bias the lag's coefficient.") if share > _CENSORED_LENDERS else note)
    return replace(design, reach=replace(reach, lent=tensor(lent))), notes


def _tail_means(y: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The means below and above the limits, under the one normal distribution that fits the censored values best."""
    centre = y.mean()
    scale = y.std()
    standard = (y - centre) / scale
    data = stats.CensoredData(standard[(y > low) & (y < high)], left=standard[y <= low], right=standard[y >= high])
    mean, sd = stats.norm.fit(data)
    mean = centre + scale * mean
    sd = scale * sd
    below = stats.truncnorm.mean(-np.inf, (low - mean) / sd, mean, sd) if np.isfinite(low) else low
    above = stats.truncnorm.mean((high - mean) / sd, np.inf, mean, sd) if np.isfinite(high) else high
    return float(below), float(above)
