"""The effects of a system's regressors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from spatialpyro.errors import some
from spatialpyro.fitted.measurement import SHARED_WEIGHT, Measurement
from spatialpyro.fitted.routes import Effort
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.impacts.estimand import Estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.impacts import Impacts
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
    posterior: SystemPosterior, estimand: Estimand, request: EffectsRequest, blocks: Mapping[str, Block]
) -> Impacts:
    """The estimand in evenly spaced draws."""
    is_costly = request.scale != "latent" or None in (estimand.to_logs or ())
    draws = request.draws if request.draws is not None else 400 if is_costly else 4000
    measurement = posterior.measurement(request.scale, draws)
    return Impacts(
        posterior.structure,
        Posterior(posterior.flat("coef", draws)),
        level=request.level,
        censoring=measurement,
        estimand=_worded(posterior, estimand, measurement),
        groups=request.groups,
        effort=replace(request.effort, may_thin=request.draws is None),
        blocks=blocks,
    )


def _worded(posterior: SystemPosterior, estimand: Estimand, measurement: Measurement | None) -> Estimand:
    """The estimand with words for its scale."""
    discrete = list(posterior.specification.classes)
    notes = estimand.notes
    if measurement is not None:
        outcome = "the observed outcome's expectation"
        if discrete:
            outcome = "each probability" + f", or {outcome}" * (len(discrete) < len(posterior.structure.outcomes))
        if posterior.structure.form.spatial.matrices:
            notes += measurement.tails.notes(SHARED_WEIGHT)
    elif discrete:
        outcome = "the latent outcome"
        notes += (
            f"For {some(discrete)} these are effects on the latent index. scale='observed' gives them on "
            "probabilities.",
        )
    else:
        outcome = "the outcome before any censoring" if posterior.specification.limits else "the outcome"
    return replace(estimand, outcome=outcome, notes=notes)
