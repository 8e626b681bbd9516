"""The sampler of Baltagi, Egger and Kesina (2017), section 3.3, step by step in plain torch."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import inverse_wishart
from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.device import passes
from spatialpyro.inference.mcmc.device.algebra import cholesky, gaussian, inverse
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import Scheme
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import host, indices, tensor


class PaperScheme(Scheme):
    """Gibbs steps for α, μ, V, β and Σ, a random walk for each λ and γ, and single-site draws of the censored
    values."""

    SHIFTS_UNITS = False

    @cached_property
    def _parameters(self) -> _Parameters:
        return _Parameters(self.problem)

    def steps(self) -> list[Step]:
        rates = tuple(f"spillover {j}" for j in range(self.problem.spillovers))
        of_latent = [Step(Stage.LATENT, self.passes.sweep)] if self.problem.latent else []
        return [Step(Stage.GIVEN_EFFECTS, self._parameters.draw, rates), *of_latent]

    def tune(self, point: Tensors, tuning: Tensors | None, history: Tensors, rates: Tensors, length: int) -> Tensors:
        """Steer each step towards 50% acceptance."""
        problem = self.problem
        if tuning is None:
            products = problem.columns.products(problem.columns.moving(point["latent"])).cpu()
            squares = products.diagonal(dim1=1, dim2=2)[:, self._parameters.columns]
            equations = [link.equation for link in problem.system.spatial.links]
            return {"step": 2 * (point["covariances"].cpu()[:, 0, equations, equations] / squares).sqrt()}
        if not rates:
            return tuning
        # On a normal target, a walk with step s is accepted at the rate (2/π) arctan(2σ/s).
        rate = (torch.stack(list(rates.values()), -1) * length + 1) / (length + 2)
        gain = min(1.0, 2.5 * length / history["coefficients"].shape[1])
        return {"step": tuning["step"] * torch.tan(math.pi / 2 * rate) ** gain}


class _Parameters:
    """The steps on all but the latent values. They begin with α, so that a point need not carry it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        selector = problem.columns.selector
        means = list(problem.system.intercepts) if problem.units is not None else []
        self.means = indices(means, problem.device)
        self.slopes = indices(np.setdiff1d(np.arange(problem.slopes), means), problem.device)
        # (G, means) and (slopes, G): which equation each coefficient is in.
        members = selector[..., :-1].sum(0)
        self.mean_places = members[:, self.means]
        self.slope_places = members[:, self.slopes].T
        self.x = selector[problem.columns.moving_count :, :, self.slopes].sum(1).T @ problem.columns.fixed
        self.x_gram = self.x @ self.x.T
        self.columns = selector[..., problem.slopes : -1].sum(1).argmax(0).tolist()
        counts = [problem.rows] if problem.units is None else [problem.rows, problem.units.count]
        self.degrees = tensor(
            np.subtract.outer(np.add(problem.prior.df, counts), range(problem.equations)), problem.device
        )

    def draw(self, batch: Batch) -> np.ndarray | None:
        """Returns which spillovers moved in each chain."""
        problem = self.problem
        noise = batch.noise
        state = batch.state_on_device()
        coefficients = state.coefficients.clone()
        passes.effects(batch)
        errors = batch.rows.errors
        effects = batch.rows.effects.mT
        if problem.units is not None:
            self._draw_means(coefficients, effects, state.covariances[:, 1], noise)
        self._draw_slopes(coefficients, errors, inverse(state.covariances[:, 0]), noise)
        scatter = torch.stack([errors @ errors.mT, effects @ effects.mT][: len(self.degrees)], 1)
        root = cholesky(scatter + problem.prior.scale)
        covariances = inverse_wishart(root, noise.chi_squared(self.degrees), noise.normal(*root.shape[1:]))
        accepted = self._walk(batch, coefficients, inverse(covariances[:, 0]))
        sent = host(torch.cat([coefficients, covariances.flatten(1), *accepted], 1))
        size = batch.parameters.shape[1]
        batch.parameters[:] = sent[:, :size]
        return sent[:, size:] if accepted else None

    def _prior(self, coefficients: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """The precision matrix and the score of some coefficients' prior."""
        prior = self.problem.coefficient_prior
        sds = prior.sd * prior.log_factors(coefficients[:, self.problem.slopes :]).exp()
        precision = sds.index_select(-1, which) ** -2
        return torch.diag_embed(precision), precision * (prior.loc - coefficients).index_select(1, which)

    def _draw_means(self, coefficients: Tensor, effects: Tensor, unit_covariance: Tensor, noise: Streams) -> None:
        """μ given α, in place, with α − μ."""
        of_prior, prior_score = self._prior(coefficients, self.means)
        weighted = self.mean_places.T @ inverse(unit_covariance)
        precision = effects.shape[-1] * weighted @ self.mean_places + of_prior
        linear = (weighted @ effects.sum(-1, keepdim=True))[..., 0] + prior_score
        change = gaussian(precision, linear, noise.normal(len(self.means)))
        coefficients.index_add_(1, self.means, change)
        effects -= (change @ self.mean_places.T)[..., None]

    def _draw_slopes(self, coefficients: Tensor, errors: Tensor, error_precision: Tensor, noise: Streams) -> None:
        """β by eq. 16, in place."""
        of_prior, prior_score = self._prior(coefficients, self.slopes)
        weighted = self.slope_places @ error_precision
        precision = weighted @ self.slope_places.T * self.x_gram + of_prior
        linear = (weighted * (errors @ self.x.T).mT).sum(-1) + prior_score
        change = gaussian(precision, linear, noise.normal(len(self.slopes)))
        coefficients.index_add_(1, self.slopes, change)
        errors -= (self.slope_places.T * change[:, None]) @ self.x

    def _log_weight(self, coefficients: Tensor) -> Tensor:
        """log|L| and the log prior."""
        problem = self.problem
        prior = problem.coefficient_prior.log_prob(coefficients)
        return prior + problem.logdet(torch.where(prior.isfinite()[:, None], coefficients[:, problem.slopes :], 0.0))

    def _walk(self, batch: Batch, coefficients: Tensor, precision: Tensor) -> list[Tensor]:
        """Metropolis for each λ and γ by eqs. 17 and 18, in place. A proposal outside the region is rejected."""
        problem = self.problem
        errors = batch.rows.errors
        moving = problem.columns.moving_count
        steps = batch.segment.tuning["step"].to(problem.device)
        accepted = []
        spillovers = coefficients[:, problem.slopes :]
        current = self._log_weight(coefficients) if problem.spillovers else spillovers
        for j, (link, column) in enumerate(zip(problem.system.spatial.links, self.columns, strict=True)):
            g = link.equation
            change = steps[:, j] * batch.noise.normal()
            z = batch.rows.varying[:, column] if column < moving else problem.columns.fixed[column - moving][None]
            score = (precision[:, g] * (errors @ z[..., None])[..., 0]).sum(-1)
            proposal = coefficients.clone()
            proposal[:, problem.slopes + j] += change
            weight = self._log_weight(proposal)
            fit = change * (score - 0.5 * change * precision[:, g, g] * z.square().sum(-1))
            accept = batch.noise.uniform().log() < weight - current + fit
            accepted.append(accept[:, None])
            change = change * accept
            current = torch.where(accept, weight, current)
            spillovers[:, j] += change
            errors[:, g] -= change[:, None] * z
        return accepted
