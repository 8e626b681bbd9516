"""A system's pointwise likelihood, and leave-one-out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.conditionals import Conditionals, Point
from spatialpyro.fitted.routes import in_batches
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.loo import Loo, Smoothed, high_k_warning, smooth
from spatialpyro.results.posterior.draws import SystemPosterior

_USUAL_ENTRIES = 40_000_000  # of draws × outcomes; a larger fit thins its draws
_HELD_ENTRIES = 100_000_000  # and a still larger one takes its outcomes in several passes
_THINNED_DRAWS = 400
_FEWEST_DRAWS = 100


def complete_draws(posterior: SystemPosterior) -> np.ndarray:
    """(chains, draws): the numbers of the draws that the pointwise likelihood uses."""
    if posterior.observed.is_latent.any() and posterior.spaced is None and "latent" not in posterior.draws:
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


def log_likelihood(posterior: SystemPosterior, numbers: np.ndarray, part: slice = slice(None)) -> np.ndarray:
    """(draws, outcomes) in single precision, for a ``part`` of the outcomes that are not missing."""
    observed = posterior.observed
    conditionals = Conditionals(posterior.structure.form, point_at(posterior, numbers[:1]).errors)
    known = np.flatnonzero(~observed.is_missing)[part]
    values = np.empty((len(numbers), len(known)), np.float32)
    for batch in in_batches(len(numbers), observed.y.size, "Leaving out"):
        found = conditionals.log_likelihood(point_at(posterior, numbers[batch]), observed.lower, observed.upper)
        values[batch] = host(found.flatten(1))[:, known]
    return values


def leave_one_out(posterior: SystemPosterior, convergence: pd.DataFrame) -> Loo:
    """See `SystemResults.loo`."""
    numbers = complete_draws(posterior).ravel()
    if len(numbers) < _FEWEST_DRAWS:
        raise UnavailableError(f"Leave-one-out needs at least {_FEWEST_DRAWS} draws in all. Take more.")
    effective = convergence["ess_bulk"].mean() if "ess_bulk" in convergence else len(numbers)
    efficiency = float(np.clip(effective / len(numbers), 0.01, 1))
    labels = posterior.labels(~posterior.observed.is_missing)
    step = _HELD_ENTRIES // len(numbers)
    passes = [slice(start, start + step) for start in range(0, len(labels), step)]
    found = Smoothed(*np.hstack([smooth(log_likelihood(posterior, numbers, part), efficiency) for part in passes]))
    notes = []
    if any(column.term.is_dynamic for column in posterior.specification.columns):
        notes.append("An outcome that is left out stays in later rows' time lags, which are taken as regressors.")
    loo = Loo(
        pointwise=pd.Series(found.elpd, labels, name="elpd"),
        pareto_k=pd.Series(found.k, labels, name="pareto_k"),
        p_loo=float((found.within - found.elpd).sum()),
        draws=len(numbers),
        notes=(),
    )
    return replace(loo, notes=(*high_k_warning(loo), *notes))
