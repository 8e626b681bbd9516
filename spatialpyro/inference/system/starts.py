"""Where the chains begin."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.definition import LEAST_DF
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import host, tensor


def _start_range(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half-width of each spillover's starts.

    Without γ they cover most of the region. With γ, a chain from just anywhere can run along the ridge into the
    region's edge and stay there, so the starts surround a 2SLS estimate, by three standard errors and a margin.
    """
    system = problem.system
    links = problem.system.spatial.links
    spread = host(system.y.std(0))
    radii = host(problem.prior.region.loadings.sum((1, 2)))
    ratios = np.array([spread[link.equation] / spread[link.source] for link in links])
    centre = np.zeros(len(links))
    widths = 0.7 * ratios / radii
    if not problem.gammas:
        return centre, widths
    operators = {id(W): W for W in system.spatial.matrices}
    instruments = torch.cat([system.x, *(operator @ system.x for operator in operators.values())], 1)
    basis = host(torch.linalg.qr(instruments[:, independent(instruments)])[0])
    for g in {link.equation for link in links}:
        own = [j for j, link in enumerate(links) if link.equation == g]
        lags = [system.term(j) for j in own]
        z = host(torch.stack([*lags, *(system.x[:, column] for h, column in system.regressors if h == g)], 1))
        sizes = np.linalg.norm(z, axis=0)
        fitted = basis.T @ z / sizes
        target = basis.T @ host(system.y[:, g])
        # A ridge penalty keeps weakly identified spillovers within their usual range.
        penalty = np.r_[spread[g] / (widths[own] * sizes[: len(own)]), np.zeros(z.shape[1] - len(own))]
        inverse = np.linalg.pinv(fitted.T @ fitted + np.diag(penalty**2), hermitian=True)
        errors = spread[g] * np.sqrt(inverse.diagonal()) / sizes
        centre[own] = (inverse @ fitted.T @ target / sizes)[: len(own)]
        widths[own] = np.minimum(3 * errors[: len(own)] + 0.15 * widths[own], widths[own])
    return centre, widths


def disperse(problem: Problem, noise: Streams) -> State:
    """Starts that are spread far wider than the posterior, and that scale with the data."""
    spread = problem.system.y.std(0).to(problem.device)
    centre, widths = (tensor(part, problem.device) for part in _start_range(problem))
    spillovers = centre + (2 * noise.uniform(problem.spillovers) - 1) * widths
    spillovers = spillovers / (problem.prior.region.size(spillovers)[:, None] / 0.9).clamp(min=1)

    latent = spread.new_zeros((len(spillovers), problem.columns.latent_count))
    for cells in problem.cells:
        offsets = noise.normal(len(cells.rows)) * noise.normal(1).mul(0.5).exp() * spread[cells.equation] / 2
        observed = problem.columns.observed[cells.column, cells.rows]
        offsets = torch.where(observed <= cells.lower, offsets.abs(), offsets)
        offsets = torch.where(observed >= cells.upper, -offsets.abs(), offsets)
        latent[:, cells.places] = (observed + offsets).clamp(cells.lower, cells.upper)
    moving = problem.columns.fill(latent)

    # β by least squares given the spillovers; variances within a factor of a few of that fit's.
    moments = problem.moments(problem.gram(moving)).unflatten(1, (-1, problem.equations**2)).sum(1)
    gram = (torch.diag(spread**-2).flatten() @ moments).unflatten(-1, (problem.size + 1, -1)) + problem.prior_gram
    k = problem.slopes
    target = gram[:, :k, -1:] - gram[:, :k, k:-1] @ spillovers[..., None]
    slopes = torch.cholesky_solve(target.expand(len(spillovers), -1, -1), torch.linalg.cholesky(gram[:, :k, :k]))
    coefficients = torch.cat([slopes[..., 0], spillovers], -1)
    residuals = problem.columns.residuals(problem.columns.loadings(coefficients), moving)
    covariance = residuals @ residuals.mT / problem.rows / len(problem.prior.df)
    covariance = covariance + torch.diag_embed(1e-3 * covariance.diagonal(dim1=1, dim2=2) + 1e-12 * spread.square())
    factors = noise.normal(len(problem.prior.df), problem.equations, 1).mul(0.25).exp()
    state = _with_optional_parts(
        problem, State(coefficients, factors * covariance[:, None] * factors.mT, moving), noise
    )
    return problem.scales.normalised(state) if problem.system.discrete else state


def _with_optional_parts(problem: Problem, state: State, noise: Streams) -> State:
    system = problem.system
    chains = len(state.coefficients)
    if system.error_links:
        state = replace(state, rho=0.7 * (2 * noise.uniform(len(system.error_links)) - 1) / problem.error_prior.radii)
    if system.ordered:
        state = replace(state, thresholds=problem.classes.nominal_thresholds.repeat(chains, 1))
    if system.student is None:
        state = replace(state, df=LEAST_DF + (3 * noise.uniform(1)).exp())
    if system.has_weights:
        state = replace(state, weights=state.moving.new_ones((chains, problem.rows)))
    return state
