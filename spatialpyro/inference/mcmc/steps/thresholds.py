"""Moving an ordered outcome's thresholds together with its latent values, with β and the unit effects integrated out.

Each latent value keeps its relative place in its class, so y* is linear in the thresholds, and they enter the residuals
as coefficients do. Drawn between neighbouring latent values, a threshold would barely move.
"""

import math

import numpy as np

from spatialpyro.compiling import compact, part
from spatialpyro.inference.mcmc.chain import NOT_LATENT, Chain, Entries
from spatialpyro.inference.mcmc.steps.density import (
    add_quadratic_form,
    blend,
    entry_factors,
    evaluated,
    misfit,
    trailing_block,
)
from spatialpyro.inference.mcmc.steps.determinant import prior_sds
from spatialpyro.inference.mcmc.steps.draws import normals
from spatialpyro.inference.mcmc.steps.small import add_to, cholesky, is_accepted, solve_upper

_TRIES = 8  # for each threshold
_STEP = 2.0  # over the root of the number of thresholds


@part
def _quadratic_form(outcome: int, chain: Chain) -> np.ndarray:
    """That of the residuals and β's prior, in (β, the thresholds' changes, −1)."""
    entries = chain.entries
    outcomes = chain.outcomes
    point = chain.point
    slopes = chain.terms.slopes
    first = outcomes.thresholds[outcome]
    count = outcomes.thresholds[outcome + 1] - first
    constant = slopes + count
    room = len(entries.columns) * (1 + count)
    columns = np.empty(room, np.int64)
    equations = np.empty(room, np.int64)
    slots = np.empty(room, np.int64)
    factors = np.empty(room)
    size = 0
    for entry, factor in enumerate(entry_factors(entries, point.rho)):
        slot = entries.slots[entry]
        if slopes <= slot < slopes + len(point.spillovers):
            factor *= -point.spillovers[slot - slopes]
        is_free = slot < slopes and chain.terms.sources[slot] == NOT_LATENT
        if slot < slopes and not is_free:  # the slope of an earlier y* would multiply the thresholds, and so is held
            factor *= -chain.state.coefficients[slot]
        channel = entries.columns[entry] - outcomes.columns[outcome, 0]
        is_own = 0 <= channel < outcomes.columns.shape[1] and outcomes.columns[outcome, channel] >= 0
        for k in range(1 + count if is_own else 1):  # the entry itself, and then its derivatives
            columns[size] = outcomes.directions[first + k - 1, channel] if k else entries.columns[entry]
            equations[size] = entries.equations[entry]
            slots[size] = slopes + k - 1 if k else slot if is_free else constant
            factors[size] = -factor if k else factor
            size += 1
    prior = chain.prior.gram
    sds = prior_sds(point.spillovers, chain)
    form = np.zeros((constant + 1, constant + 1))
    for j in range(slopes):
        form[j, j] = 1 / (sds[j] * sds[j])
        form[constant, j] = prior[-1, j]
    form[constant, constant] = prior[-1, -1]
    extended = Entries(columns[:size], equations[:size], slots[:size], slots[:size])
    add_quadratic_form(form, extended, factors, chain.sums.gram, point.precisions)
    return form


@part
def _log_density(change: np.ndarray, first: int, root: np.ndarray, stiffness: np.ndarray, chain: Chain) -> float:
    """Of the thresholds from ``first`` on, after a ``change``. The ``root`` has each gap's ``stiffness`` too."""
    thresholds = chain.state.thresholds
    density = -0.5 * misfit(root, change)
    for k in range(len(change)):
        growth = change[k] - (change[k - 1] if k else 0.0)
        gap = thresholds[first + k] - (thresholds[first + k - 1] if k else 0.0) + growth
        if not gap > 0:
            return -math.inf
        density += chain.sums.class_sizes[first + k] * math.log(gap) - gap / chain.prior.threshold_gap
        density += 0.5 * stiffness[k] * growth**2
    return density


@part
def _walk(outcome: int, chain: Chain) -> np.ndarray:
    """The change of one outcome's thresholds."""
    slopes = chain.terms.slopes
    first = chain.outcomes.thresholds[outcome]
    count = chain.outcomes.thresholds[outcome + 1] - first
    form = _quadratic_form(outcome, chain)
    # The proposal must not depend on the real gaps. A class with the share p of the rows is about 3p wide, or more.
    stiffness = np.empty(count)
    for k in range(count):
        size = chain.sums.class_sizes[first + k]
        stiffness[k] = 1 + size / max(0.01, 3 * (size + 1) / chain.panel.rows) ** 2 / 4
        form[slopes + k, slopes + k] += stiffness[k]
        if k:
            form[slopes + k - 1, slopes + k - 1] += stiffness[k]
            form[slopes + k, slopes + k - 1] -= stiffness[k]
    root = cholesky(form)
    block = trailing_block(root, slopes)
    change = np.zeros(count)
    density = _log_density(change, first, root, stiffness, chain)
    for _ in range(_TRIES * count):
        proposed = change.copy()
        scale = _STEP * (0.3 + chain.rng.random()) / math.sqrt(count)
        add_to(proposed, scale, solve_upper(block, normals(count, chain.rng)))
        proposed_density = _log_density(proposed, first, root, stiffness, chain)
        if is_accepted(proposed_density - density, chain.rng):
            change = proposed
            density = proposed_density
            chain.has_moved = True
    return change


@compact
def move_thresholds(chain: Chain) -> None:
    """Those of each ordered outcome in turn."""
    outcomes = chain.outcomes
    gram = chain.sums.gram
    for outcome in range(len(outcomes.equations)):
        first = outcomes.thresholds[outcome]
        if first < outcomes.thresholds[outcome + 1]:
            for k, change in enumerate(_walk(outcome, chain), first):
                chain.state.thresholds[k] += change
                for channel, column in enumerate(outcomes.columns[outcome]):
                    if column >= 0:
                        blend(gram, column, 1.0, outcomes.directions[k, channel], change)
                        chain.changes.mixing[column, outcomes.directions[k, channel]] += change
    point = chain.point
    chain.point = evaluated(point.spillovers, point.rho, point.covariances, point.precisions, gram, chain)
