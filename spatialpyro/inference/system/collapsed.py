"""The default sampler: the unit effects and β are integrated out, and each step weighs a batch of candidates.

Given y*, every step here costs the same whatever the number of rows. Small tensor operations cost about the same for
a dozen candidates as for one, so the Metropolis steps draw several and choose among them (Tjelmeland 2004).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import half_logdet, inverse_wishart
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.gibbs import cholesky, draw_covariances, draw_effects, inverse
from spatialpyro.inference.system.latent import draw_latent, strata_covariances
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import Accepted, State, Tuning
from spatialpyro.linalg.tensors import eye, indices, tensor

_CANDIDATES = 6
_RIDGE_CANDIDATES = 16
_TAILS = 8.0  # degrees of freedom of the t proposals


def _choose(log_weights: Tensor, noise: Streams) -> Tensor:
    """An index for each chain, where 0 is its current point: a Metropolised draw, which avoids staying (Liu 1996)."""
    log_weights = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    index = (log_weights[:, 1:] + noise.gumbel(log_weights.shape[1] - 1)).argmax(1, keepdim=True) + 1
    others = 1 - log_weights.softmax(1)
    return (index * (noise.uniform(1) * others.gather(1, index) < others[:, :1]))[:, 0]


def _pick(candidates: Tensor, index: Tensor) -> Tensor:
    return candidates[torch.arange(len(index), device=index.device), index]


def _inverse_and_logdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of symmetric matrices. The log-determinant is not finite for one that is not positive definite."""
    if matrices.shape[-1] == 1:
        return matrices.reciprocal(), matrices[..., 0, 0].log()
    if matrices.shape[-1] == 2:
        a, b, _, d = matrices.flatten(-2).unbind(-1)
        determinant = a * d - b * b
        minus_b = -b
        adjugate = torch.stack([d, minus_b, minus_b, a], -1)
        return (adjugate / determinant[..., None]).view(matrices.shape), a.log() + (determinant / a).log()
    root, failed = torch.linalg.cholesky_ex(matrices)
    return inverse(matrices), torch.where(failed == 0, 2 * half_logdet(root), torch.nan)


class CollapsedScheme:
    """A sweep moves (γ, Σ, V) along their ridge, then draws (λ, γ), β, (Σ, V) and the censored cells.

    The draws of (λ, γ) and (Σ, V) use independence proposals. Each has a backup that needs no good proposal: a random
    walk, and a Gibbs step through α. The backups run in the sweeps whose number is zero modulo a period that
    `settle` fixes after the warm-up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.gammas = indices(problem.gammas, problem.device)
        if problem.units is not None:
            # The proposal for V treats every unit as if it had the typical number of periods T: see _covariances.
            typical = problem.typical_periods
            (error_df, unit_df) = problem.prior.df
            count = problem.units.count
            self.degrees = problem.degrees(problem.rows - count + error_df, count + unit_df)
            self.pooling = torch.block_diag(eye(1, problem.periods), typical / problem.periods[None, 1:])
            self.proposal_prior = problem.prior.scale * tensor([1, typical], problem.device)[:, None, None]
            self.unmixing = tensor([[1, 0], [-1 / typical, 1 / typical]], problem.device)
            self.weighed = torch.cat([problem.mixing[1:], tensor([[0, 1], [1, typical]], problem.device)])
            extra = np.array([unit_df, -(count + unit_df)]) + np.array([1, -1]) * (problem.equations + 1)
            self.powers = torch.cat([problem.counts[1:], tensor(extra, problem.device)])

    def step(self, state: State, tuning: Tuning, noise: Streams, sweep: int) -> tuple[State, Accepted]:
        """One sweep. The backups run if ``sweep`` is zero."""
        problem = self.problem
        k = self.problem.slopes
        accepted = {}
        moments = problem.moments(state.moving)
        spillovers = state.coefficients[:, k:]
        covariances = state.covariances
        if problem.gammas:
            spillovers, covariances, root, accepted["joint"] = self._ridge(
                moments, spillovers, covariances, tuning, noise
            )
        else:
            root = self._root(moments, inverse(strata_covariances(problem, covariances))[:, None])[:, 0]
        if problem.spillovers:
            spillovers, accepted["spillovers"] = self._independent(root[:, k:, k:], spillovers, tuning, noise)
            if sweep == 0:
                spillovers = self._walk(root[:, k:, k:], spillovers, tuning, noise)

        known = root[:, -1, :k] - (spillovers[:, None] @ root[:, k:-1, :k])[:, 0] + noise.normal(k)
        slopes = torch.linalg.solve_triangular(root[:, :k, :k].mT, known[..., None], upper=True)[..., 0]
        coefficients = torch.cat([slopes, spillovers], -1)

        extended = torch.nn.functional.pad(coefficients, (0, 1), value=-1.0)
        scatter = moments @ (extended[:, :, None] * extended[:, None]).flatten(1)[..., None]
        scatter = scatter.view(len(scatter), -1, problem.equations, problem.equations)
        if problem.units is None:
            covariances = draw_covariances(problem, scatter, noise)
        else:
            covariances, accepted["covariances"] = self._covariances(scatter, covariances, noise)
            if sweep == 0:
                covariances = self._through_effects(State(coefficients, covariances, state.moving), scatter, noise)
        state = State(coefficients, covariances, state.moving)
        return (
            State(coefficients, covariances, draw_latent(problem, state, noise)) if problem.cells else state
        ), accepted

    def _root(self, moments: Tensor, precisions: Tensor) -> Tensor:
        """R such that the log posterior is −‖R′(θ, −1)‖²/2 in θ, for (chains, candidates, strata, G, G) precisions.

        Its trailing block gives the density of the spillovers with β integrated out.
        """
        gram = (precisions.flatten(2) @ moments).unflatten(-1, self.problem.prior_gram.shape)
        return cholesky(gram + self.problem.prior_gram)

    def _log_weight(self, spillovers: Tensor) -> Tensor:
        """The part of the spillovers' log density that is not Gaussian."""
        return self.problem.logdet.surrogate(spillovers) + self.problem.coefficient_prior.log_cut(spillovers)

    def _log_density(self, root: Tensor, spillovers: Tensor) -> Tensor:
        return self._log_weight(spillovers) - 0.5 * (spillovers @ root[:, :-1] - root[:, -1:]).square().sum(-1)

    def _choose_spillovers(self, log_weights: Tensor, candidates: Tensor, noise: Streams) -> Tensor:
        """Choose under the surrogate of log|L|, and then accept the move on what the surrogate leaves out."""
        index = _choose(log_weights, noise)
        if self.problem.logdet.needs_correction:
            old, new = self.problem.logdet.correction(torch.stack([candidates[:, 0], _pick(candidates, index)]))
            index = index * (noise.uniform().log() < new - old)
        return index

    def _independent(self, root: Tensor, current: Tensor, tuning: Tuning, noise: Streams) -> tuple[Tensor, Tensor]:
        """t proposals from the Gaussian part times a quadratic fit of log|L|, which may be indefinite."""
        gram = root[:, :-1] @ root.mT
        curved, failed = torch.linalg.cholesky_ex(gram[..., :-1] - tuning["hessian"])
        failed = (failed != 0)[:, None, None]
        factor = torch.where(failed, root[:, :-1, :-1], curved)
        linear = gram[..., -1:] + torch.where(failed, tuning["gradient"], tuning["linear"])
        centre = torch.linalg.solve_triangular(factor, linear, upper=False).mT
        standard = noise.student(_TAILS, _CANDIDATES, current.shape[1])
        new = torch.linalg.solve_triangular(factor, centre + standard, upper=False, left=False)
        candidates = torch.cat([current[:, None], new], 1)
        distance = (candidates @ factor - centre).square().sum(-1)
        log_weights = self._log_density(root, candidates) + (_TAILS + current.shape[1]) / 2 * (distance + _TAILS).log()
        index = self._choose_spillovers(log_weights, candidates, noise)
        return _pick(candidates, index), index > 0

    def _walk(self, root: Tensor, current: Tensor, tuning: Tuning, noise: Streams) -> Tensor:
        """Symmetric proposals, for a chain in a corner or a posterior that is pressed against the region's edge.

        Half the time they follow the Gaussian part at a random scale, and otherwise the shape seen in the warm-up.
        """
        standard = noise.normal(_CANDIDATES + 1, current.shape[1])
        choice = noise.uniform(1, 1)
        local = torch.linalg.solve_triangular(root[:, :-1, :-1], standard, upper=False, left=False)
        steps = torch.where(choice < 0.5, local * (10 * choice - 3.9).exp(), standard @ tuning["walk"] * choice)
        candidates = current[:, None] + (steps - steps[:, :1])
        return _pick(candidates, self._choose_spillovers(self._log_density(root, candidates), candidates, noise))

    def _ridge(
        self, moments: Tensor, current: Tensor, covariances: Tensor, tuning: Tuning, noise: Streams
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Move γ and hold the reduced form's covariances (I − Γ)⁻¹ Σ (I − Γ)′⁻¹ fixed, likewise for V.

        In those coordinates the density gains the Jacobian |I − Γ|^(G+1) for each covariance matrix.
        """
        problem = self.problem
        k = self.problem.slopes
        steps = noise.student(_TAILS, _RIDGE_CANDIDATES + 1, len(problem.gammas)) @ tuning["ridge"]
        candidates = current[:, None] + (steps - steps[:, :1])
        structure = problem.identity - (candidates @ problem.cross.flatten(1)).unflatten(-1, problem.identity.shape)
        change = (structure @ inverse(structure[:, :1]))[:, :, None]
        moved = change @ covariances[:, None] @ change.mT
        precisions, logdets = _inverse_and_logdet(torch.cat([moved, strata_covariances(problem, moved)], 2))
        kinds = covariances.shape[1]
        root = self._root(moments, precisions[:, :, kinds:])
        fit = (candidates[:, :, None] @ root[..., k:-1, k:] - root[..., -1:, k:]).square().sum((-2, -1))
        spread = precisions[:, :, :kinds].flatten(2) @ problem.prior.scale.flatten()
        # log|Σ′| − log|Σ| = 2 log|change|, so the Jacobian is a power of |Σ′|.
        jacobian = kinds * (problem.equations + 1) * logdets[..., 0]
        penalty = fit + spread + logdets @ torch.cat([problem.prior_powers, problem.counts]) - jacobian
        log_weights = self._log_weight(candidates) - half_logdet(root[..., :k, :k]) - 0.5 * penalty
        index = self._choose_spillovers(log_weights, candidates, noise)
        return _pick(candidates, index), _pick(moved, index), _pick(root, index), index > 0

    def _covariances(self, scatter: Tensor, current: Tensor, noise: Streams) -> tuple[Tensor, Tensor]:
        """Propose Σ from the within scatter and Σ + TV from the between scatter, both inverse Wishart.

        Σ's own terms cancel from the weight. What is left is the unit means' likelihood, V's prior, and the proposal.
        """
        shape = current.shape[-2:]
        scales = (self.pooling @ scatter.flatten(-2)).unflatten(-1, shape) + self.proposal_prior
        chi_squared = noise.chi_squared(self.degrees, _CANDIDATES)
        normal = noise.normal(_CANDIDATES, 2, *shape)
        proposed = inverse_wishart(cholesky(scales)[:, None], chi_squared, normal)
        candidates = torch.cat([current.flatten(-2)[:, None], self.unmixing @ proposed.flatten(-2)], 1)
        precisions, logdets = _inverse_and_logdet((self.weighed @ candidates).unflatten(-1, shape))
        against = torch.cat(
            [scatter[:, 1:], self.problem.prior.scale[1:].expand(len(scales), 1, *shape), -scales[:, 1:]], 1
        )
        penalty = (precisions.flatten(2) @ against.flatten(1)[..., None])[..., 0] + logdets @ self.powers
        index = _choose(-0.5 * penalty, noise)
        return _pick(candidates, index).unflatten(-1, shape), index > 0

    def _through_effects(self, state: State, scatter: Tensor, noise: Streams) -> Tensor:
        """Draw α, then Σ and V given it, and forget α."""
        problem = self.problem
        assert problem.units is not None
        sums = problem.unit_sums(problem.residuals(state.coefficients, state.moving))
        effects = draw_effects(problem, sums, state.covariances, noise)
        gaps = (sums - effects * problem.units.sizes) / problem.units.sizes.sqrt()
        return draw_covariances(problem, torch.stack([scatter[:, 0] + gaps @ gaps.mT, effects @ effects.mT], 1), noise)

    def tune(self, state: State, tuning: Tuning | None, history: Tensor, rates: Accepted, length: int) -> Tuning:
        """Fit log|L| and the walks to each chain's recent spillovers. ``history`` is (chains, sweeps, J)."""
        problem = self.problem
        k = self.problem.slopes
        if not problem.spillovers:
            return {}
        precisions = inverse(strata_covariances(problem, state.covariances))[:, None]
        root = self._root(problem.moments(state.moving), precisions)[:, 0, k:-1, k:-1]
        conditional = inverse(root @ root.mT)
        settled = history.shape[1] >= 30
        recent = history[:, history.shape[1] // 2 :, k:] if settled else state.coefficients[:, None, k:]
        centre = recent.mean(1)
        gradient, hessian = self._quadratic(centre, 0.05 * conditional.diagonal(dim1=1, dim2=2).sqrt())
        tuned = {"gradient": gradient, "hessian": hessian, "linear": gradient - hessian @ centre[..., None]}
        gaps = recent - centre[:, None]
        tuned["walk"] = cholesky((gaps.mT @ gaps + 1e-3 * conditional) / recent.shape[1]).mT
        if problem.gammas:
            # Steps in γ with about 1.5 times its sd, along which λ follows its regression on γ.
            covariance = (gaps.mT @ gaps + 10 * conditional) / (recent.shape[1] + 2)
            rows = covariance.index_select(1, self.gammas)
            factor = cholesky(rows.index_select(2, self.gammas))
            tuned["ridge"] = 1.5 * torch.linalg.solve_triangular(factor, rows, upper=False)
        return tuned

    def _quadratic(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (chains, d, 1) and Hessian of log|L| by central differences."""
        shifts = torch.diag_embed(step)
        surrogate = self.problem.logdet.surrogate
        first = shifts[:, :, None]
        second = shifts[:, None]
        point = centre[:, None, None]
        corners = [surrogate(point + a * first + b * second) for a in (1, -1) for b in (1, -1)]
        hessian = (corners[0] - corners[1] - corners[2] + corners[3]) / (4 * step[:, :, None] * step[:, None])
        gradient = (corners[0] - corners[3]).diagonal(dim1=1, dim2=2) / (4 * step)
        return gradient.nan_to_num(0, 0, 0)[..., None], hessian.nan_to_num(0, 0, 0)

    def settle(self, rates: Accepted) -> int:
        """The period of the backups: rare if the independence proposals worked in every chain."""
        least = min((float(rate.min()) for name, rate in rates.items() if name != "joint"), default=1.0)
        return 20 if least > 0.6 else 1
