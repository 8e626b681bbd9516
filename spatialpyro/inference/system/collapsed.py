"""The default sampler: the unit effects and β are integrated out, and each step weighs a batch of candidates.

Given y*, every step here costs the same whatever the number of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.distributions.priors import half_logdet
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import around, choose, pick
from spatialpyro.inference.system.components import ComponentSteps
from spatialpyro.inference.system.gibbs import cholesky, draw_covariances, inverse, inverse_and_logdet
from spatialpyro.inference.system.latent import draw_latent
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import Accepted, State, Tuning
from spatialpyro.linalg.tensors import indices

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
    """A sweep moves (γ, Σ, V) along their ridge, then draws (λ, γ), β, (Σ, V) and the censored cells.

    The draws of (λ, γ) and (Σ, V) use independence proposals. Each has a backup that needs no good proposal: a random
    walk, and a Gibbs step through α. The backups run in the sweeps whose number is zero modulo a period that
    `settle` fixes after the warm-up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._gammas = indices(problem.gammas, problem.device)
        self._components = None if problem.units is None else ComponentSteps(problem)
        self._determinant_powers = torch.cat([problem.prior_powers, problem.strata.counts])

    def step(self, state: State, tuning: Tuning, noise: Streams, sweep: int) -> tuple[State, Accepted]:
        """One sweep. The backups run if ``sweep`` is zero."""
        problem = self.problem
        accepted = {}
        moments = problem.moments(state.moving)
        spillovers = state.coefficients[:, problem.slopes :]
        covariances = state.covariances
        if problem.gammas:
            move = self._along_ridge(moments, spillovers, covariances, tuning, noise)
            spillovers = move.spillovers
            covariances = move.covariances
            gaussian = move.gaussian
            accepted["joint"] = move.has_moved
        else:
            gaussian = self._gaussian_at(moments, covariances)

        if problem.spillovers:
            spillovers, accepted["spillovers"] = self._independent(gaussian, spillovers, tuning, noise)
            if sweep == 0:
                spillovers = self._walk(gaussian, spillovers, tuning, noise)
        slopes = gaussian.draw_slopes(spillovers, noise.normal(problem.slopes))
        coefficients = torch.cat([slopes, spillovers], -1)

        scatter = self._scatter(moments, coefficients)
        if self._components is None:
            covariances = draw_covariances(problem, scatter, noise)
        else:
            covariances, accepted["covariances"] = self._components.independent(scatter, covariances, noise)
            if sweep == 0:
                given = State(coefficients, covariances, state.moving)
                covariances = self._components.through_effects(given, scatter, noise)

        state = State(coefficients, covariances, state.moving)
        if problem.cells:
            state = State(coefficients, covariances, draw_latent(problem, state, noise))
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

    def _gaussian_at(self, moments: Tensor, covariances: Tensor) -> _Gaussian:
        precisions = inverse(self.problem.strata.covariances(covariances))
        return _Gaussian(self._roots(moments, precisions[:, None])[:, 0], self.problem.slopes)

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

    def _along_ridge(
        self, moments: Tensor, current: Tensor, covariances: Tensor, tuning: Tuning, noise: Streams
    ) -> _RidgeMove:
        """Move γ and hold the reduced form's covariances (I − Γ)⁻¹ Σ (I − Γ)′⁻¹ fixed, likewise for V.

        In those coordinates the density gains the Jacobian |I − Γ|^(G+1) for each covariance matrix.
        """
        problem = self.problem
        candidates = around(
            current, noise.student(_TAILS, _RIDGE_CANDIDATES + 1, len(problem.gammas)) @ tuning["ridge"]
        )
        filters = problem.own_row_filter(candidates)
        change = (filters @ inverse(filters[:, :1]))[:, :, None]
        moved = change @ covariances[:, None] @ change.mT  # (chains, candidates, Σ and V, G, G)

        components = covariances.shape[1]
        precisions, logdets = inverse_and_logdet(torch.cat([moved, problem.strata.covariances(moved)], 2))
        of_components = precisions[:, :, :components]
        of_strata = precisions[:, :, components:]
        gaussians = _Gaussian(self._roots(moments, of_strata), problem.slopes)

        misfit = gaussians.misfit(candidates[:, :, None])[..., 0]
        prior_misfit = of_components.flatten(2) @ problem.prior.scale.flatten()
        # log|Σ′| − log|Σ| = 2 log|change|, so the Jacobian is a power of |Σ′|.
        jacobian = components * (problem.equations + 1) * logdets[..., 0]
        penalty = misfit + prior_misfit + logdets @ self._determinant_powers - jacobian
        log_weights = self._log_weight(candidates) - half_logdet(gaussians.of_slopes) - 0.5 * penalty
        index = self._choose_spillovers(log_weights, candidates, noise)
        chosen = _Gaussian(pick(gaussians.root, index), problem.slopes)
        return _RidgeMove(pick(candidates, index), pick(moved, index), chosen, index > 0)

    def tune(self, state: State, tuning: Tuning | None, history: Tensor, rates: Accepted, length: int) -> Tuning:
        """Fit log|L| and the walks to each chain's recent spillovers. ``history`` is (chains, sweeps, J)."""
        problem = self.problem
        if not problem.spillovers:
            return {}
        root = self._gaussian_at(problem.moments(state.moving), state.covariances).of_spillovers
        conditional = inverse(root @ root.mT)  # φ's covariance in the Gaussian part
        sweeps = history.shape[1]
        recent = history[:, sweeps // 2 :] if sweeps >= _SETTLED else state.coefficients[:, None]
        recent = recent[..., problem.slopes :]
        count = recent.shape[1]
        centre = recent.mean(1)
        gaps = recent - centre[:, None]
        scatter = gaps.mT @ gaps

        gradient, hessian = self._quadratic(centre, 0.05 * conditional.diagonal(dim1=1, dim2=2).sqrt())
        tuned = {
            "gradient": gradient,
            "hessian": hessian,
            "linear": gradient - hessian @ centre[..., None],
            "walk": cholesky((scatter + 1e-3 * conditional) / count).mT,
        }
        if problem.gammas:
            # Steps in γ with about 1.5 times its sd, along which λ follows its regression on γ.
            with_gammas = ((scatter + 10 * conditional) / (count + 2)).index_select(1, self._gammas)
            factor = cholesky(with_gammas.index_select(2, self._gammas))
            tuned["ridge"] = 1.5 * torch.linalg.solve_triangular(factor, with_gammas, upper=False)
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
        least = min((float(rate.min()) for name, rate in rates.items() if name != "joint"), default=1.0)
        return 20 if least > 0.6 else 1
