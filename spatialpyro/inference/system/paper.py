"""The sampler of Baltagi, Egger and Kesina (2017), section 3.3, step by step."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.gibbs import draw_effects, gaussian, inverse
from spatialpyro.inference.system.latent import draw_latent
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.segments import Tensors
from spatialpyro.inference.system.state import Accepted, State, Tuning
from spatialpyro.linalg.tensors import indices


class PaperScheme:
    """Gibbs steps for α, μ, V, β and Σ, a random walk for each λ and γ, and single-site draws of the censored cells.

    A sweep begins with α, so that the state need not carry it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        means = list(problem.system.intercepts) if problem.units is not None else []
        self.means = indices(means, problem.device)
        self.slopes = indices(np.setdiff1d(np.arange(problem.slopes), means), problem.device)
        # (G, means) and (slopes, G): which equation each coefficient is in.
        members = problem.columns.selector[..., :-1].sum(0)
        self.mean_places = members[:, self.means]
        self.slope_places = members[:, self.slopes].T
        self.x = (
            problem.columns.selector[problem.columns.moving_count :, :, self.slopes].sum(1).T @ problem.columns.fixed
        )
        self.x_gram = self.x @ self.x.T
        self.precision = problem.prior.sd**-2
        self.columns = problem.columns.selector[..., problem.slopes : -1].sum(1).argmax(0).tolist()

    def step(self, state: State, tuning: Tuning, noise: Streams, sweep: int) -> tuple[State, Accepted]:
        """One sweep."""
        problem = self.problem
        coefficients = state.coefficients.clone()
        errors = problem.residuals(state)
        effects = None
        scatter = []
        if problem.units is not None:
            effects = draw_effects(problem.strata, errors, state, noise)
            errors -= effects.index_select(-1, problem.units.codes)
            effects = self._draw_means(coefficients, effects, state.covariances[:, 1], noise)
            scatter = [effects @ effects.mT]
        self._draw_slopes(coefficients, errors, inverse(state.covariances[:, 0]), noise)
        covariances = problem.conjugate_covariances(
            torch.stack([errors @ errors.mT, *scatter], 1) + problem.prior.scale, noise
        )
        accepted = self._walk(coefficients, errors, inverse(covariances[:, 0]), state.moving, tuning["step"], noise)
        state = State(coefficients, covariances, state.moving)
        if problem.cells:
            state = State(coefficients, covariances, draw_latent(problem, state, noise, effects))
        return state, accepted

    def _prior_pull(self, coefficients: Tensor, which: Tensor) -> Tensor:
        return self.precision[which] * (self.problem.prior.mean - coefficients).index_select(1, which)

    def _draw_means(self, coefficients: Tensor, effects: Tensor, unit_covariance: Tensor, noise: Streams) -> Tensor:
        """μ given α, in place. Returns the new α − μ."""
        weighted = self.mean_places.T @ inverse(unit_covariance)
        precision = effects.shape[-1] * weighted @ self.mean_places + torch.diag(self.precision[self.means])
        linear = (weighted @ effects.sum(-1, keepdim=True))[..., 0] + self._prior_pull(coefficients, self.means)
        change = gaussian(precision, linear, noise.normal(len(self.means)))
        coefficients.index_add_(1, self.means, change)
        return effects - (change @ self.mean_places.T)[..., None]

    def _draw_slopes(self, coefficients: Tensor, errors: Tensor, error_precision: Tensor, noise: Streams) -> None:
        """β by eq. 16, in place."""
        weighted = self.slope_places @ error_precision
        precision = weighted @ self.slope_places.T * self.x_gram + torch.diag(self.precision[self.slopes])
        linear = (weighted * (errors @ self.x.T).mT).sum(-1) + self._prior_pull(coefficients, self.slopes)
        change = gaussian(precision, linear, noise.normal(len(self.slopes)))
        coefficients.index_add_(1, self.slopes, change)
        errors -= (self.slope_places.T * change[:, None]) @ self.x

    def _log_weight(self, spillovers: Tensor) -> Tensor:
        """log|L| and the log prior."""
        problem = self.problem
        cut = problem.coefficient_prior.log_cut(spillovers)
        gaps = (spillovers - problem.prior.mean[problem.slopes :]).square()
        inside = torch.where(cut.isfinite()[:, None], spillovers, 0.0)
        return cut + problem.logdet(inside) - 0.5 * gaps @ self.precision[problem.slopes :]

    def _walk(
        self, coefficients: Tensor, errors: Tensor, precision: Tensor, moving: Tensor, steps: Tensor, noise: Streams
    ) -> Accepted:
        """Metropolis for each λ and γ by eqs. 17 and 18, in place. A proposal outside the region is rejected."""
        problem = self.problem
        accepted = {}
        spillovers = coefficients[:, problem.slopes :]
        current = self._log_weight(spillovers) if problem.spillovers else spillovers
        for j, (link, column) in enumerate(zip(problem.system.spatial.links, self.columns, strict=True)):
            g = link.equation
            change = steps[:, j] * noise.normal()
            z = (
                moving[:, column]
                if column < problem.columns.moving_count
                else problem.columns.fixed[column - problem.columns.moving_count][None]
            )
            pull = (precision[:, g] * (errors @ z[..., None])[..., 0]).sum(-1)
            proposal = spillovers.clone()
            proposal[:, j] += change
            weight = self._log_weight(proposal)
            fit = change * (pull - 0.5 * change * precision[:, g, g] * z.square().sum(-1))
            accept = accepted[f"spillover {j}"] = noise.uniform().log() < weight - current + fit
            change = change * accept
            current = torch.where(accept, weight, current)
            spillovers[:, j] += change
            errors[:, g] -= change[:, None] * z
        return accepted

    def tune(self, state: State, tuning: Tuning | None, history: Tensors, rates: Accepted, length: int) -> Tuning:
        """Steer each step towards 50% acceptance, from the ``rates`` of the last ``length`` sweeps of ``history``."""
        problem = self.problem
        if tuning is None:
            z = torch.cat([state.moving, problem.columns.fixed.expand(len(state.moving), -1, -1)], 1)[:, self.columns]
            equations = [link.equation for link in problem.system.spatial.links]
            return {"step": 2 * (state.covariances[:, 0, equations, equations] / z.square().sum(-1)).sqrt()}
        if not rates:
            return tuning
        # On a normal target, a walk with step s is accepted at the rate (2/π) arctan(2σ/s).
        rate = (torch.stack(list(rates.values()), -1) * length + 1) / (length + 2)
        gain = min(1.0, 2.5 * length / history["coefficients"].shape[1])
        return {"step": tuning["step"] * torch.tan(math.pi / 2 * rate) ** gain}

    def settle(self, rates: Accepted) -> int:
        """This scheme has no backup steps to thin out."""
        return 1
