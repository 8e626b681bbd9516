"""The coefficients θ = (β, φ): slopes, and then spillovers."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.components.base import Axes, Component, Recent, steps_along
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.mcmc.steps.coefficients import draw_slopes, propose_spillovers, walk_spillovers
from spatialpyro.inference.mcmc.steps.density import collapse
from spatialpyro.inference.mcmc.steps.joint_moves import along_ridge
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.rank import independent
from spatialpyro.linalg.tensors import host, indices, tensor


class Coefficients(Component):
    """The leading entries of the site ``coef``, in the formulas' order.

    φ has an independence proposal, backed up by a random walk that needs no good proposal. Each γ whose equation's
    variance is free also moves along its ridge with Σ and V.
    """

    BLOCKS: ClassVar[Axes] = {"coefficients": ("coefficient",)}
    STORED: ClassVar[Axes] = {"coef": ("coefficient",)}

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system = problem.system
        self._order = np.arange(problem.size) if system.order is None else system.order
        # Where the equations have different filters, `RowErrorParameters` makes the move along the ridge.
        self._free_gammas = problem.free_gammas if system.filters <= 1 else []

    def coefficient_prior(self) -> CoefficientPrior:
        problem = self.problem
        prior = problem.prior
        order = indices(self._order, problem.device)
        positions = order.argsort()[problem.slopes :]
        scaling = prior.scaling and replace(prior.scaling, members=prior.scaling.members[order])
        return CoefficientPrior(prior.mean[order], prior.sd[order], positions, prior.region, scaling=scaling)

    def to_sites(self, point: Tensors) -> Tensors:
        return {"coef": point["coefficients"][..., self._order]}

    def from_sites(self, sites: Tensors) -> Tensors:
        return {"coefficients": sites["coef"][..., np.argsort(self._order)]}

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        """β is by least squares, given the spillovers."""
        problem = self.problem
        device = problem.device
        centre, widths = (tensor(part, device) for part in _start_range(problem))
        spillovers = centre + (2 * noise.uniform(problem.spillovers) - 1) * widths
        spillovers = spillovers / (problem.prior.region.size(spillovers)[:, None] / 0.9).clamp(min=1)
        selector = problem.columns.selector / problem.system.y.std(0).to(device)[:, None]
        products = problem.columns.products(problem.columns.moving(point["latent"]))
        gram = torch.einsum("kgi,ckl,lgj->cij", selector, products, selector) + tensor(problem.prior_gram, device)
        k = problem.slopes
        target = gram[:, :k, -1:] - gram[:, :k, k:-1] @ spillovers[..., None]
        slopes = torch.cholesky_solve(target, torch.linalg.cholesky(gram[:, :k, :k]))
        return {"coefficients": torch.cat([slopes[..., 0], spillovers], -1)}

    def steps(self, rows: RowPasses) -> list[Step]:
        steps = [Step(Stage.COLLAPSE, collapse), Step(Stage.SLOPES, draw_slopes)]
        if self._free_gammas:
            steps.append(Step(Stage.WITH_COVARIANCES, along_ridge, ("joint",)))
        if self.problem.spillovers:
            steps.append(Step(Stage.SPILLOVERS, propose_spillovers, ("spillovers",)))
            steps.append(Step(Stage.SPILLOVERS, walk_spillovers, when="backup"))
        return steps

    def tune(self, recent: Recent) -> Tensors:
        """Fit log|L| and the walks to each chain's recent draws."""
        problem = self.problem
        if not problem.spillovers:
            return {}
        draws = recent.draws["coefficients"][..., problem.slopes :]
        centre = draws.mean(1)
        gaps = draws - centre[:, None]
        gradient, hessian = self._quadratic(centre, 0.05 * recent.conditional.diagonal(dim1=1, dim2=2).sqrt())
        tuned = {
            "gradient": gradient,
            "hessian": hessian,
            "linear": gradient - hessian @ centre[..., None],
            "walk": torch.linalg.cholesky_ex((gaps.mT @ gaps + 1e-3 * recent.conditional) / draws.shape[1]).L.mT,
        }
        if self._free_gammas:
            tuned["ridge"] = steps_along(draws, recent.conditional, problem.gammas)
            tuned["ridge"][..., [j for j in problem.gammas if j not in self._free_gammas]] = 0.0
        return tuned

    def _quadratic(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (chains, d, 1) and Hessian of log|L|, with the period effects' prior, by central differences."""
        problem = self.problem
        shifts = torch.diag_embed(step)

        def corner(first: int, second: int) -> Tensor:
            """(chains, d, d): log|L| after a step of the first sign along i, and one of the second along j."""
            points = centre[:, None, None] + first * shifts[:, :, None] + second * shifts[:, None]
            points = points.to(problem.device)
            return (problem.logdet.surrogate(points) - problem.coefficient_prior.log_factors(points).sum(-1)).cpu()

        above = corner(1, 1)
        below = corner(-1, -1)
        hessian = (above - corner(1, -1) - corner(-1, 1) + below) / (4 * step[:, :, None] * step[:, None])
        gradient = (above - below).diagonal(dim1=1, dim2=2) / (4 * step)
        return gradient.nan_to_num(0, 0, 0)[..., None], hessian.nan_to_num(0, 0, 0)


def _start_range(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half-width of each spillover's starts.

    Without γ they cover most of the region. With γ, a chain from just anywhere can run along the ridge into the
    region's edge and stay there, so the starts surround a 2SLS estimate, by three standard errors and a margin.
    """
    system = problem.system
    links = system.spatial.links
    sds = host(system.y.std(0))
    radii = host(problem.prior.region.loadings.sum((1, 2)))
    ratios = np.array([sds[link.equation] / sds[link.source] for link in links])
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
        sizes = np.linalg.norm(z, axis=0).clip(min=1e-150)  # the column of an earlier y* is empty
        fitted = basis.T @ z / sizes
        target = basis.T @ host(system.y[:, g])
        # A ridge penalty keeps weakly identified spillovers within their usual range.
        penalty = np.r_[sds[g] / (widths[own] * sizes[: len(own)]), np.zeros(z.shape[1] - len(own))]
        inverse = np.linalg.pinv(fitted.T @ fitted + np.diag(penalty**2), hermitian=True)
        errors = sds[g] * np.sqrt(inverse.diagonal()) / sizes
        centre[own] = (inverse @ fitted.T @ target / sizes)[: len(own)]
        widths[own] = np.minimum(3 * errors[: len(own)] + 0.15 * widths[own], widths[own])
    return centre, widths
