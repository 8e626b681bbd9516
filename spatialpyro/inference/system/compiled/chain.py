"""A run of sweeps of one chain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialpyro.compiling import compiled, part
from spatialpyro.inference.system.compiled.arrays import Data, Latent, Model, Proposals
from spatialpyro.inference.system.compiled.cells import Given, redraw
from spatialpyro.inference.system.compiled.coefficients import independent_spillovers, walk_spillovers, with_slopes
from spatialpyro.inference.system.compiled.covariances import given_effects, independent_covariances
from spatialpyro.inference.system.compiled.density import collapsed
from spatialpyro.inference.system.compiled.joint_moves import along_ridge, rescale
from spatialpyro.inference.system.compiled.rows import (
    fill_residuals,
    loadings_of,
    scatter_of,
    take_out_effects,
    update_gram,
)
from spatialpyro.inference.system.compiled.scales import (
    coefficient_factor,
    draw_working_scale,
    has_discrete,
    normalising_factors,
)
from spatialpyro.inference.system.compiled.small import add_to, assign, diagonal, transformed

STEPS = ("joint", "spillovers", "covariances")  # the Metropolis steps whose moves are counted
_JOINT, _SPILLOVERS, _COVARIANCES = range(len(STEPS))


class Chain(NamedTuple):
    """One chain's `State`, which the sweeps change in place."""

    coefficients: np.ndarray
    covariances: np.ndarray
    moving: np.ndarray


class Schedule(NamedTuple):
    """The number of the ``first`` sweep, the sweeps per draw, and the ``period`` of the backup steps."""

    first: int
    thin: int
    period: int


class Trace(NamedTuple):
    """What is kept, by draw. ``effects`` has no draws unless they are wanted.

    Attributes:
        moves: (draws, steps): in how many of a draw's sweeps each of the `STEPS` moved.
        latent_places: (draws,): each draw's place in ``latent``, or −1 if its cells are not kept.
        latent_sum: (cells,): over the draws.
    """

    coefficients: np.ndarray
    covariances: np.ndarray
    moves: np.ndarray
    latent: np.ndarray
    latent_places: np.ndarray
    effects: np.ndarray
    latent_sum: np.ndarray


class _Workspace(NamedTuple):
    """Arrays that are reused from sweep to sweep."""

    gram: np.ndarray
    residuals: np.ndarray
    scratch: np.ndarray
    ones: np.ndarray


@part
def _draw_parameters(
    chain: Chain,
    gram: np.ndarray,
    observed: np.ndarray,
    model: Model,
    latent: Latent,
    proposals: Proposals,
    has_backups: bool,
    moves: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """The steps that see the data through the Gram matrices alone."""
    draw_working_scale(chain.covariances, model.prior, rng)
    current = collapsed(chain.coefficients[model.terms.slopes :].copy(), chain.covariances.copy(), gram, model)
    if len(proposals.ridge):
        before = current.density
        current = along_ridge(current, gram, model, proposals.ridge, rng)
        moves[_JOINT] += current.density != before
    for outcome, step in enumerate(latent.rescaling_steps):
        if step:
            current = rescale(outcome, current, gram, chain.moving, observed, model, latent, rng)

    spillovers = current.spillovers
    if len(spillovers):
        spillovers = independent_spillovers(spillovers, current.root, model, proposals, rng)
        moves[_SPILLOVERS] += spillovers[0] != current.spillovers[0]
        if has_backups:
            spillovers = walk_spillovers(spillovers, current.root, model, proposals, rng)
    assign(chain.coefficients, with_slopes(spillovers, current.root, rng))

    scatter = scatter_of(gram, chain.coefficients, model.terms)
    covariances = independent_covariances(current.covariances, chain.coefficients, scatter, model, rng)
    moves[_COVARIANCES] += covariances[0, 0, 0] != current.covariances[0, 0, 0]
    assign(chain.covariances, covariances)
    if has_discrete(model.prior):
        _normalise(chain, model, latent)


@part
def _normalise(chain: Chain, model: Model, latent: Latent) -> None:
    """Go to the units in which Σ_gg is one."""
    factors = normalising_factors(chain.covariances, model.prior)
    assign(chain.covariances, transformed(diagonal(factors), chain.covariances))
    for j in range(len(chain.coefficients)):
        chain.coefficients[j] *= coefficient_factor(j, factors, model.terms)
    for outcome, equation in enumerate(latent.equations):
        for column in latent.cells.columns[outcome]:
            if column >= 0:
                add_to(chain.moving[column], factors[equation] - 1, chain.moving[column])


@part
def _errors_and_effects(
    chain: Chain, data: Data, model: Model, residuals: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw α − μ, which has no rows without unit effects, and put ν in ``residuals``."""
    fill_residuals(residuals, loadings_of(chain.coefficients, model.terms, len(data.gram)), chain.moving, data)
    return take_out_effects(residuals, chain.covariances, model.strata, rng)


@part
def _draw_rows(
    chain: Chain,
    space: _Workspace,
    data: Data,
    model: Model,
    latent: Latent,
    has_backups: bool,
    rng: np.random.Generator,
) -> None:
    """The steps that go through the unit effects: the backup for Σ and V, and the cells."""
    backs_up = has_backups and (len(chain.covariances) > 1 or has_discrete(model.prior))
    if not backs_up and not len(latent.equations):
        return
    effects = _errors_and_effects(chain, data, model, space.residuals, rng)
    if backs_up:
        draw_working_scale(chain.covariances, model.prior, rng)
        assign(chain.covariances, given_effects(chain.covariances, space.residuals, effects, model.prior, rng))
    loadings = loadings_of(chain.coefficients, model.terms, len(data.gram))
    given = Given(space.residuals, effects, loadings, chain.covariances, latent.lower, latent.upper, space.ones)
    redraw(chain.moving, latent.cells, latent.groups, given, space.scratch, rng)


@part
def _record(trace: Trace, draw: int, chain: Chain, latent: Latent) -> None:
    assign(trace.coefficients[draw], chain.coefficients)
    assign(trace.covariances[draw], chain.covariances)
    cells = latent.cells
    for outcome in range(len(cells.columns)):
        y = chain.moving[cells.columns[outcome, 0]]
        for cell in range(cells.starts[outcome], cells.starts[outcome + 1]):
            trace.latent_sum[cells.places[cell]] += y[cells.rows[cell]]
            if trace.latent_places[draw] >= 0:
                trace.latent[trace.latent_places[draw], cells.places[cell]] = y[cells.rows[cell]]


@compiled
def run_chain(
    chain: Chain,
    data: Data,
    model: Model,
    latent: Latent,
    proposals: Proposals,
    schedule: Schedule,
    trace: Trace,
    rng: np.random.Generator,
    aside: np.random.Generator,
) -> None:
    """Fill the trace. The kept unit effects are drawn ``aside``, so that keeping them changes no other draw."""
    rows = chain.moving.shape[1]
    space = _Workspace(
        data.gram.copy(),
        np.empty((chain.covariances.shape[1], rows)),
        np.empty((rows, 2 * latent.cells.columns.shape[1])),
        np.ones(rows),
    )
    for draw in range(len(trace.coefficients)):
        for sweep in range(schedule.thin):
            has_backups = (schedule.first + draw * schedule.thin + sweep) % schedule.period == 0
            update_gram(space.gram, chain.moving, data, model.strata)
            moves = trace.moves[draw]
            _draw_parameters(chain, space.gram, data.observed, model, latent, proposals, has_backups, moves, rng)
            _draw_rows(chain, space, data, model, latent, has_backups, rng)
        _record(trace, draw, chain, latent)
        if len(trace.effects):
            assign(trace.effects[draw], _errors_and_effects(chain, data, model, space.residuals, aside))
