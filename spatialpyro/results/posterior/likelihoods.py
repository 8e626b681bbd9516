"""A system's pointwise likelihood, and leave-one-out."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.conditionals import Conditionals, Point
from spatialpyro.fitted.routes import in_batches
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.loo import Loo, estimated_loo
from spatialpyro.results.posterior.draws import SystemPosterior

_USUAL_ENTRIES = 40_000_000  # of draws × outcomes; a larger fit thins its draws
_THINNED_DRAWS = 400


def complete_draws(posterior: SystemPosterior) -> np.ndarray:
    """(chains, draws): the numbers of the draws that the pointwise likelihood uses."""
    if not posterior.has_latent_draws:
        raise UnavailableError("This file has format 1, and no draws of its censored values. Sample again.")
    kept = posterior.spaced_numbers
    wanted = max(_THINNED_DRAWS, _USUAL_ENTRIES // posterior.observed.y.size)
    return kept[:, :: max(1, kept.size // wanted)]


def point_at(posterior: SystemPosterior, numbers: np.ndarray) -> Point:
    """Some of the `complete_draws`."""
    return Point(
        parameters=tensor(posterior.flat("coef")[numbers]),
        y=tensor(posterior.latent(numbers)),
        errors=posterior.errors(numbers, posterior.weights(numbers)),
        tails=posterior.tails.at(numbers),
        families=[family.at(numbers) for family in posterior.families().values()],
    )


def _partners(posterior: SystemPosterior) -> dict[int, int] | None:
    """For each outcome, its selection, or else the other one that is most often known only by its bounds."""
    if not posterior.scores_records:
        return None
    observed = posterior.observed
    is_count = np.isin(posterior.structure.outcomes, list(posterior.specification.counts))
    bounded = (observed.is_latent & ~observed.is_missing).sum(0) * ~is_count
    candidates = [g for g in np.argsort(-bounded, kind="stable").tolist() if bounded[g]]
    others = {g: [h for h in candidates if h != g] for g in range(len(bounded))}
    partners = {g: own[0] for g, own in others.items() if own}
    return partners | {chosen: chooser for chooser, chosen in posterior.selected.items()} | posterior.selected


def log_likelihood(posterior: SystemPosterior, numbers: np.ndarray, part: slice = slice(None)) -> np.ndarray:
    """(draws, outcomes) in single precision, for a ``part`` of the outcomes that are scored."""
    observed = posterior.observed
    form = posterior.structure.form
    errors = point_at(posterior, numbers[:1]).errors
    if form.latent_lags and errors.weights is not None and errors.units is not None:
        raise UnavailableError(
            "Leave-one-out does not cover Student errors beside both L(latent(…)) and unit effects. Compare the fits "
            "with normal errors."
        )
    conditionals = Conditionals(form, errors, observed, _partners(posterior), list(posterior.selected))
    known = np.flatnonzero(posterior.is_scored)[part]
    values = np.empty((len(numbers), len(known)), np.float32)
    for batch in in_batches(len(numbers), observed.y.size, "Leaving out"):
        found = conditionals.log_likelihood(point_at(posterior, numbers[batch]))
        values[batch] = host(found.flatten(1))[:, known]
    return values


def leave_one_out(posterior: SystemPosterior, convergence: pd.DataFrame) -> Loo:
    """See `SystemResults.loo`."""
    numbers = complete_draws(posterior).ravel()
    notes = []
    outcomes = posterior.structure.outcomes
    terms = [column.term for column in posterior.specification.columns]
    for chooser, chosen in posterior.selected.items():
        notes.append(f"Each row's {outcomes[chooser]} and {outcomes[chosen]} are left out together, as one value.")
    if not posterior.scores_records and len(outcomes) > 1 and posterior.observed.is_latent.any():
        notes.append(
            "This file's scores hold a row's other latent values at their draws, which inflates p_loo. Fit again."
        )
    if any(term.is_observed for term in terms):
        notes.append("An outcome that is left out stays in the terms that hold observed(…), as a regressor.")
    if any(term.is_dynamic and term.latent_source is None for term in terms):
        notes.append("An outcome that is left out stays in later rows' time lags, which are taken as regressors.")
    labels = posterior.labels(posterior.is_scored)
    return estimated_loo(partial(log_likelihood, posterior, numbers), labels, len(numbers), convergence, notes)
