"""The effects of a system's regressors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spatialpyro.errors import some
from spatialpyro.fitted.measurement import NORMAL_BEHIND_RELAYS, SHARED_WEIGHT
from spatialpyro.fitted.routes import Effort
from spatialpyro.fitted.structure import Structure
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.impacts.estimand import Estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.impacts import Impacts
from spatialpyro.report.description import Description
from spatialpyro.report.display import Block
from spatialpyro.results.posterior.draws import Scale, SystemPosterior


@dataclass(frozen=True)
class EffectsRequest:
    """The options that `SystemResults.impacts` and `SystemResults.marginal_effects` share."""

    scale: Scale
    level: float
    draws: int | None
    groups: RowGroups | None
    effort: Effort


def posterior_impacts(
    posterior: SystemPosterior,
    structure: Structure,
    estimand: Estimand,
    request: EffectsRequest,
    blocks: Mapping[str, Block],
    description: Description,
) -> Impacts:
    """The estimand in evenly spaced draws, for the rows of this ``structure``."""
    estimand.require_levels()
    is_costly = request.scale != "latent" or None in (estimand.to_logs or ()) or structure.form.relays
    draws = request.draws if request.draws is not None else 400 if is_costly else 4000
    observed = posterior.observed
    if structure is not posterior.structure:
        observed = observed.take(posterior.structure.index.get_indexer(structure.index))
    measurement = posterior.measurement(request.scale, draws, observed)
    return Impacts(
        structure,
        Posterior(posterior.flat("coef", draws)),
        level=request.level,
        censoring=measurement,
        estimand=_worded(posterior, estimand, request.scale),
        groups=request.groups,
        effort=replace(request.effort, may_thin=request.draws is None),
        blocks=blocks,
        description=description,
    )


def _worded(posterior: SystemPosterior, estimand: Estimand, scale: Scale) -> Estimand:
    """The estimand with words for its scale."""
    specification = posterior.specification
    form = posterior.structure.form
    discrete = list(specification.classes)
    counts = tuple(specification.counts)
    is_limited = [np.any(family.is_limited) for family in posterior.families(scale).values()]
    notes = estimand.notes
    if specification.first_rows:
        notes += ("These are for the rows that follow a unit's first, with the earlier y* at its posterior mean.",)
    if any(is_limited):
        outcome = "the expected count" if len(counts) == len(is_limited) else "the observed outcome's expectation"
        if discrete:
            outcome = "each probability" + f", or {outcome}" * (len(discrete) < len(is_limited))
        if form.spatial.matrices:
            notes += posterior.tails.notes(SHARED_WEIGHT)
        if any(is_limited[relay.link.equation] for relay in form.relays):
            notes += (NORMAL_BEHIND_RELAYS,)
        if exposures := [name for name in specification.counts.values() if name is not None]:
            notes += (f"As an exposure, {some(dict.fromkeys(exposures))} is held fixed.",)
        return replace(estimand, outcome=outcome, notes=notes)
    outcome = "the outcome before any censoring" if specification.limits else "the outcome"
    if discrete:
        outcome = "the latent outcome"
        notes += (
            f"For {some(discrete)} these are effects on the latent index. scale='observed' gives them on "
            "probabilities.",
        )
    if counts:
        outcome = "the log rate" if len(counts) == len(is_limited) else "the latent outcome"
        notes += (
            f"For {some(counts)} these are effects on the log rate. rate_ratios() turns them into factors, and "
            "scale='observed' gives them on the expected count.",
        )
    return replace(estimand, outcome=outcome, notes=notes, log_rates=() if estimand.to_logs else counts)
