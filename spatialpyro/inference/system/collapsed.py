"""The default sampler: the unit effects and β are integrated out, and each step weighs a batch of candidates.

Given y* and normal errors, the steps on the parameters cost the same whatever the number of rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import around, choose, pick
from spatialpyro.inference.system.components import ComponentSteps
from spatialpyro.inference.system.gibbs import cholesky, inverse, inverse_and_logdet, wishart_kernel
from spatialpyro.inference.system.latent import draw_latent
from spatialpyro.inference.system.problem import Problem, Weighing
from spatialpyro.inference.system.segments import Tensors
from spatialpyro.inference.system.state import Accepted, State, Tuning
from spatialpyro.inference.system.tails import draw_weights
from spatialpyro.inference.system.thresholds import move_thresholds
from spatialpyro.linalg.tensors import half_logdet, indices, tensor

_CANDIDATES = 6
_RIDGE_CANDIDATES = 16
_TAILS = 8.0  # degrees of freedom of the t proposals
_SETTLED = 30  # sweeps after which the warm-up's own draws give the proposals' shape


class _Gaussian(NamedTuple):
    """The Gaussian part of the posterior of θ = (β, φ), as −‖R′(θ, −1)‖²/2 for a lower triangular ``root`` R.

    R's rows and columns are in the order (β, φ, the constant). Its trailing block describes φ with β integrated out.
    """

    root: Tensor
    slopes: int

    @property
    def of_slopes(self) -> Tensor:
        """The Cholesky factor of β's precision given φ."""
        return self.root[..., : self.slopes, : self.slopes]

    @property
    def of_spillovers(self) -> Tensor:
        """The Cholesky factor of φ's precision."""
        return self.root[..., self.slopes : -1, self.slopes : -1]

    @property
    def marginal(self) -> Tensor:
        """The trailing block."""
        return self.root[..., self.slopes :, self.slopes :]

    def misfit(self, spillovers: Tensor) -> Tensor:
        """−2 × the log density of φ, for rows of ``spillovers``."""
        marginal = self.marginal
        return (spillovers @ marginal[..., :-1, :] - marginal[..., -1:, :]).square().sum(-1)

    def draw_slopes(self, spillovers: Tensor, normal: Tensor) -> Tensor:
        """β given φ, from standard normals."""
        of_constant = self.root[:, -1, : self.slopes]
        of_spillovers = (spillovers[:, None] @ self.root[:, self.slopes : -1, : self.slopes])[:, 0]
        whitened = of_constant - of_spillovers + normal
        return torch.linalg.solve_triangular(self.of_slopes.mT, whitened[..., None], upper=True)[..., 0]


class _RidgeMove(NamedTuple):
    spillovers: Tensor
    covariances: Tensor
    gaussian: _Gaussian
    has_moved: Tensor


class CollapsedScheme:
    """A sweep moves (γ, Σ, V) along their ridge, then draws (λ, γ), β, (Σ, V) and the latent cells.

    Spatial errors, Student weights and thresholds each add a step.

    The draws of (λ, γ) and (Σ, V) use independence proposals. Each has a backup that needs no good proposal: a random
    walk, and a Gibbs step through α. The backups run in the sweeps whose number is zero modulo a period that
    `settle` fixes after the warm-up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._gammas = indices(problem.free_gammas, problem.device)
        is_held = np.isin(range(problem.spillovers), list(set(problem.gammas) - set(problem.free_gammas)))
        self._follows_ridge = tensor(~is_held, problem.device)
        self._components = ComponentSteps(problem)

    def step(self, state: State, tuning: Tuning, noise: Streams, sweep: int) -> tuple[State, Accepted]:
        """One sweep. The backups run if ``sweep`` is zero."""
        problem = self.problem
        accepted = {}
        weighing = problem.weighing(state)
        spillovers = state.coefficients[:, problem.slopes :]
        if state.rho is not None:
            spillovers, rho, accepted["error"] = self._with_errors(weighing, spillovers, state.rho, tuning, noise)
            state = replace(state, rho=rho)
        moments = problem.moments(weighing.gram, state.rho)
        if problem.free_gammas:
            move = self._along_ridge(moments, weighing.precisions, spillovers, state.covariances, tuning, noise)
            spillovers = move.spillovers
            state = replace(state, covariances=move.covariances)
            gaussian = move.gaussian
            accepted["joint"] = move.has_moved
        else:
            gaussian = self._gaussian(moments, weighing.precisions)

        if problem.spillovers:
            spillovers, accepted["spillovers"] = self._independent(gaussian, spillovers, tuning, noise)
            if sweep == 0:
                spillovers = self._walk(gaussian, spillovers, tuning, noise)
        slopes = gaussian.draw_slopes(spillovers, noise.normal(problem.slopes))
        state = replace(state, coefficients=torch.cat([slopes, spillovers], -1))

        state, moved = self._components.draw(state, self._scatter(moments, state.coefficients), noise, sweep == 0)
        accepted |= moved
        if state.weights is not None:
            state = draw_weights(problem, state, noise)
        if state.thresholds is not None:
            state, accepted["thresholds"] = move_thresholds(problem, state, noise)
        if problem.cells:
            state = replace(state, moving=draw_latent(problem, state, noise))
        return state, accepted

    def _scatter(self, moments: Tensor, coefficients: Tensor) -> Tensor:
        """(chains, strata, G, G): the residuals' cross-products."""
        extended = pad(coefficients, (0, 1), value=-1.0)
        products = (extended[:, :, None] * extended[:, None]).flatten(1)
        return (moments @ products[..., None]).view(len(extended), -1, self.problem.equations, self.problem.equations)

    def _roots(self, moments: Tensor, precisions: Tensor) -> Tensor:
        """The R of `_Gaussian` for (chains, candidates, strata, G, G) precisions."""
        prior_gram = self.problem.prior_gram
        return cholesky((precisions.flatten(2) @ moments).unflatten(-1, prior_gram.shape) + prior_gram)

    def _gaussian(self, moments: Tensor, precisions: Tensor) -> _Gaussian:
        return _Gaussian(self._roots(moments, precisions[:, None])[:, 0], self.problem.slopes)

    def _gaussian_at(self, state: State) -> _Gaussian:
        weighing = self.problem.weighing(state)
        return self._gaussian(self.problem.moments(weighing.gram, state.rho), weighing.precisions)

    def _log_weight(self, spillovers: Tensor) -> Tensor:
        """The part of the spillovers' log density that is not Gaussian."""
        return self.problem.logdet.surrogate(spillovers) + self.problem.coefficient_prior.log_cut(spillovers)

    def _log_density(self, gaussian: _Gaussian, spillovers: Tensor) -> Tensor:
        return self._log_weight(spillovers) - 0.5 * gaussian.misfit(spillovers)

    def _choose_spillovers(self, log_weights: Tensor, candidates: Tensor, noise: Streams) -> Tensor:
        """Choose under the surrogate of log|L|, and then accept the move on what the surrogate leaves out."""
        index = choose(log_weights, noise)
        if self.problem.logdet.needs_correction:
            old, new = self.problem.logdet.correction(torch.stack([candidates[:, 0], pick(candidates, index)]))
            index = index * (noise.uniform().log() < new - old)
        return index

    def _independent(
        self, gaussian: _Gaussian, current: Tensor, tuning: Tuning, noise: Streams
    ) -> tuple[Tensor, Tensor]:
        """t proposals from the Gaussian part times a quadratic fit of log|L|, which may be indefinite.

        Where the sum is not positive definite, only the fit's gradient is used.
        """
        gram = gaussian.marginal[:, :-1] @ gaussian.marginal.mT
        precision = gram[..., :-1]
        pull = gram[..., -1:]
        curved = torch.linalg.cholesky_ex(precision - tuning["hessian"])
        has_failed = (curved.info != 0)[:, None, None]
        factor = torch.where(has_failed, gaussian.of_spillovers, curved.L)
        linear = pull + torch.where(has_failed, tuning["gradient"], tuning["linear"])

        size = self.problem.spillovers
        centre = torch.linalg.solve_triangular(factor, linear, upper=False).mT  # in whitened coordinates
        whitened = centre + noise.student(_TAILS, _CANDIDATES, size)
        proposed = torch.linalg.solve_triangular(factor, whitened, upper=False, left=False)
        candidates = torch.cat([current[:, None], proposed], 1)
        distance = (candidates @ factor - centre).square().sum(-1)
        log_proposal = -(_TAILS + size) / 2 * (distance + _TAILS).log()
        index = self._choose_spillovers(self._log_density(gaussian, candidates) - log_proposal, candidates, noise)
        return pick(candidates, index), index > 0

    def _walk(self, gaussian: _Gaussian, current: Tensor, tuning: Tuning, noise: Streams) -> Tensor:
        """Symmetric proposals, for a chain in a corner or a posterior that is pressed against the region's edge.

        Half the time they follow the Gaussian part at a random scale, and otherwise the shape seen in the warm-up.
        """
        standard = noise.normal(_CANDIDATES + 1, self.problem.spillovers)
        choice = noise.uniform(1, 1)
        local = torch.linalg.solve_triangular(gaussian.of_spillovers, standard, upper=False, left=False)
        scale = (10 * choice - 3.9).exp()  # from 0.02 to 3
        candidates = around(current, torch.where(choice < 0.5, local * scale, standard @ tuning["walk"] * choice))
        return pick(candidates, self._choose_spillovers(self._log_density(gaussian, candidates), candidates, noise))

    def _collapsed_weights(self, gaussians: _Gaussian, candidates: Tensor) -> Tensor:
        """The log density of candidates for φ that each have a Gaussian part of their own, with β integrated out."""
        misfit = gaussians.misfit(candidates[:, :, None])[..., 0]
        return self._log_weight(candidates) - half_logdet(gaussians.of_slopes) - 0.5 * misfit

    def _with_errors(
        self, weighing: Weighing, spillovers: Tensor, rho: Tensor, tuning: Tuning, noise: Streams
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Move φ and ρ together, since a lag and an error can stand in for each other. Also returns who moved."""
        problem = self.problem
        standard = noise.student(_TAILS, _RIDGE_CANDIDATES + 1, rho.shape[1]) * (
            3 * noise.uniform(1, 1) - 2
        ).exp().clamp(max=1)
        candidates = around(torch.cat([spillovers, rho], 1), standard @ tuning["error"])
        of_lags, of_errors = candidates.tensor_split([problem.spillovers], -1)
        pooled = torch.einsum("csgh,cskl->ckglh", weighing.precisions, weighing.gram.expand(len(rho), -1, -1, -1))
        selectors = problem.columns.selector_at(of_errors).flatten(2, 3)
        roots = cholesky(selectors.mT @ pooled.flatten(3).flatten(1, 2)[:, None] @ selectors + problem.prior_gram)
        log_weights = self._collapsed_weights(_Gaussian(roots, problem.slopes), of_lags)
        log_weights += problem.error_logdet(of_errors) + problem.error_prior.log_prob(of_errors)
        index = self._choose_spillovers(log_weights, of_lags, noise)
        return pick(of_lags, index), pick(of_errors, index), index > 0

    def _along_ridge(
        self, moments: Tensor, precisions: Tensor, current: Tensor, covariances: Tensor, tuning: Tuning, noise: Streams
    ) -> _RidgeMove:
        """Move γ and hold the reduced form's covariances (I − Γ)⁻¹ Σ (I − Γ)′⁻¹ fixed, likewise for V.

        Every covariance A becomes C A C′. In those coordinates the density gains the Jacobian |C|^(G+1) for Σ and for
        V.
        """
        problem = self.problem
        steps = noise.student(_TAILS, _RIDGE_CANDIDATES + 1, len(problem.free_gammas)) @ tuning["ridge"]
        candidates = around(current, steps)
        filters = problem.own_row_filter(candidates)
        change = (filters @ inverse(filters[:, :1]))[:, :, None]
        back = inverse(change)
        moved = change @ covariances[:, None] @ change.mT  # (chains, candidates, Σ and V, G, G)
        gaussians = _Gaussian(self._roots(moments, back.mT @ precisions[:, None] @ back), problem.slopes)

        scale = problem.scales.prior_scale(covariances, noise)
        log_weights = wishart_kernel(moved, scale[:, None], problem.prior_powers).sum(-1)
        _, logdets = inverse_and_logdet(moved[:, :, 0])  # 2 log|C|, and a constant
        log_weights += (covariances.shape[1] * (problem.equations + 1) - problem.rows) * logdets / 2
        index = self._choose_spillovers(log_weights + self._collapsed_weights(gaussians, candidates), candidates, noise)
        chosen = _Gaussian(pick(gaussians.root, index), problem.slopes)
        return _RidgeMove(pick(candidates, index), pick(moved, index), chosen, index > 0)

    def tune(self, state: State, tuning: Tuning | None, history: Tensors, rates: Accepted, length: int) -> Tuning:
        """Fit log|L| and the walks to each chain's recent draws in the ``history``."""
        problem = self.problem
        if not problem.spillovers and state.rho is None:
            return {}
        root = self._gaussian_at(state).of_spillovers
        conditional = inverse(root @ root.mT)  # φ's covariance in the Gaussian part
        sweeps = history["coefficients"].shape[1]
        start = sweeps // 2 if sweeps >= _SETTLED else sweeps - 1
        recent = history["coefficients"][:, start:, problem.slopes :]
        tuned = self._tune_spillovers(recent, conditional) if problem.spillovers else {}
        if state.rho is not None:
            errors = state.rho.shape[1]
            guess = pad(conditional, (0, errors, 0, errors))
            guess[:, -errors:, -errors:] = torch.diag(4 / problem.rows / problem.error_prior.radii.square())
            last = torch.arange(problem.spillovers, problem.spillovers + errors, device=problem.device)
            tuned["error"] = _steps_along(torch.cat([recent, history["rho"][:, start:]], -1), guess, last)
        return tuned

    def _tune_spillovers(self, recent: Tensor, conditional: Tensor) -> Tuning:
        centre = recent.mean(1)
        gaps = recent - centre[:, None]
        gradient, hessian = self._quadratic(centre, 0.05 * conditional.diagonal(dim1=1, dim2=2).sqrt())
        tuned = {
            "gradient": gradient,
            "hessian": hessian,
            "linear": gradient - hessian @ centre[..., None],
            "walk": cholesky((gaps.mT @ gaps + 1e-3 * conditional) / recent.shape[1]).mT,
        }
        if self.problem.free_gammas:
            tuned["ridge"] = _steps_along(recent, conditional, self._gammas) * self._follows_ridge
        return tuned

    def _quadratic(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (chains, d, 1) and Hessian of log|L| by central differences."""
        shifts = torch.diag_embed(step)

        def corner(first: int, second: int) -> Tensor:
            """(chains, d, d): log|L| after a step of the first sign along i, and one of the second along j."""
            points = centre[:, None, None] + first * shifts[:, :, None] + second * shifts[:, None]
            return self.problem.logdet.surrogate(points)

        above = corner(1, 1)
        below = corner(-1, -1)
        hessian = (above - corner(1, -1) - corner(-1, 1) + below) / (4 * step[:, :, None] * step[:, None])
        gradient = (above - below).diagonal(dim1=1, dim2=2) / (4 * step)
        return gradient.nan_to_num(0, 0, 0)[..., None], hessian.nan_to_num(0, 0, 0)

    def settle(self, rates: Accepted) -> int:
        """The period of the backups: rare if the independence proposals worked in every chain."""
        least = min(
            (float(rate.min()) for name, rate in rates.items() if name in ("spillovers", "covariances")), default=1.0
        )
        return 20 if least > 0.6 else 1


def _steps_along(recent: Tensor, guess: Tensor, leading: Tensor) -> Tensor:
    """Steps in the ``leading`` coordinates with about 1.5 times their sd, along which the others follow their
    regression.

    The covariance is that of the ``recent`` draws, pulled towards a ``guess``.
    """
    gaps = recent - recent.mean(1, keepdim=True)
    with_leading = ((gaps.mT @ gaps + 10 * guess) / (recent.shape[1] + 2)).index_select(1, leading)
    factor = cholesky(with_leading.index_select(2, leading))
    return 1.5 * torch.linalg.solve_triangular(factor, with_leading, upper=False)
