"""The collapsed sampler's draws of Σ and V."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from spatialpyro.distributions.priors import inverse_wishart
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import around, choose, pick
from spatialpyro.inference.system.gibbs import cholesky, inverse_and_logdet, wishart_kernel
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import Accepted, State
from spatialpyro.linalg.tensors import eye, tensor

_CANDIDATES = 6


class ComponentSteps:
    """With unit effects and normal errors, an independence step that a Gibbs step through α backs up; otherwise the
    latter.

    ``scatter`` is (chains, strata, G, G), the residuals' cross-products in each stratum.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        is_plain = problem.units is None or problem.system.has_weights
        self._independence = None if is_plain else _Independence(problem)

    def draw(self, state: State, scatter: Tensor, noise: Streams, has_backups: bool) -> tuple[State, Accepted]:
        """The new state and, if a Metropolis step made it, whether each chain moved."""
        problem = self.problem
        if self._independence is None:
            if problem.units is not None:
                scatter = self._given_effects(state, noise)
            return self._conjugate(state, scatter, noise, has_backups)
        scale = problem.scales.prior_scale(state.covariances, noise)
        state, accepted = self._chosen(
            state, *self._independence.candidates(scatter, state.covariances, scale, noise), noise
        )
        if has_backups:
            state, _ = self._conjugate(state, self._given_effects(state, noise), noise, has_backups)
        return state, accepted

    def _given_effects(self, state: State, noise: Streams) -> Tensor:
        """The scatter matrices of ν and of α − μ, after a draw of the latter."""
        errors, effects = self.problem.errors_and_effects(state, noise)
        weighted = errors if state.weights is None else errors * state.weights[:, None]
        return torch.stack([weighted @ errors.mT, effects @ effects.mT], 1)

    def _chosen(
        self, state: State, candidates: Tensor, log_weights: Tensor | float, noise: Streams
    ) -> tuple[State, Accepted]:
        scales = self.problem.scales
        is_discrete = bool(self.problem.system.discrete)
        index = choose(scales.log_weights(state, candidates) + log_weights if is_discrete else log_weights, noise)  # type: ignore[arg-type]
        state = replace(state, covariances=pick(candidates, index))
        return scales.normalised(state) if is_discrete else state, {"covariances": index > 0}

    def _conjugate(self, state: State, scatter: Tensor, noise: Streams, has_backups: bool) -> tuple[State, Accepted]:
        problem = self.problem
        scales = scatter + problem.scales.prior_scale(state.covariances, noise)
        if not problem.system.discrete:
            return replace(state, covariances=problem.conjugate_covariances(scales, noise)), {}
        if has_backups:
            state = replace(state, covariances=self._without_rescaling(state.covariances, scales, noise))
        candidates = torch.cat(
            [state.covariances[:, None], problem.conjugate_covariances(scales, noise, _CANDIDATES)], 1
        )
        return self._chosen(state, candidates, 0.0, noise)

    def _without_rescaling(self, current: Tensor, scales: Tensor, noise: Streams) -> Tensor:
        """V from its conjugate posterior, and a walk in Σ's free entries. A tight prior on β rejects any rescaling."""
        problem = self.problem
        normal = noise.normal(_CANDIDATES + 1, problem.equations, problem.equations)
        sds = (scales[:, :1].diagonal(dim1=-2, dim2=-1) / problem.rows).sqrt()
        is_free = ~torch.diag(problem.scales.is_discrete)
        steps = (normal + normal.mT) * sds[..., None] * sds[..., None, :] * is_free / problem.rows**0.5
        candidates = around(current[:, 0], steps * noise.uniform(1, 1, 1))
        index = choose(wishart_kernel(candidates, scales[:, :1], problem.prior_powers[0] + problem.rows), noise)
        return torch.cat([pick(candidates, index)[:, None], problem.conjugate_covariances(scales, noise)[:, 1:]], 1)


class _Independence:
    """Proposes Σ from the within scatter and Σ + TV from the between scatter, with α integrated out."""

    def __init__(self, problem: Problem) -> None:
        assert problem.units is not None
        self.problem = problem
        self.units = problem.units
        strata = problem.strata
        device = problem.device
        typical = strata.typical_periods
        error_df, unit_df = problem.prior.df
        between_df = self.units.count + unit_df

        # The proposal is for Σ and Σ + TV, as if every unit had the typical number of periods T.
        self._degrees = problem.degrees(problem.rows - self.units.count + error_df, between_df)
        self._pooling = torch.block_diag(eye(1, strata.periods), typical / strata.periods[None, 1:])
        self._prior_factors = tensor([1, typical], device)[:, None, None]
        self._to_components = tensor([[1, 0], [-1 / typical, 1 / typical]], device)

        # A candidate's weight has an inverse-Wishart kernel for each stratum of unit means, one for V's prior, and
        # the inverse of the proposal's. These are their matrices as mixtures of (Σ, V), and their determinants' powers.
        self._kernels = torch.cat([strata.mixing[1:], tensor([[0, 1], [1, typical]], device)])
        powers = [unit_df + problem.equations + 1, -(between_df + problem.equations + 1)]
        self._powers = torch.cat([strata.counts[1:], tensor(powers, device)])

    def candidates(self, scatter: Tensor, current: Tensor, scale: Tensor, noise: Streams) -> tuple[Tensor, Tensor]:
        """Candidates for (Σ, V) under priors of this ``scale``, and their log weights, from which Σ's own terms
        cancel."""
        square = current.shape[-2:]
        scales = (self._pooling @ scatter.flatten(-2)).unflatten(-1, square) + scale * self._prior_factors
        chi_squared = noise.chi_squared(self._degrees, _CANDIDATES)
        normal = noise.normal(_CANDIDATES, 2, *square)
        proposed = inverse_wishart(cholesky(scales)[:, None], chi_squared, normal)
        candidates = torch.cat([current.flatten(-2)[:, None], self._to_components @ proposed.flatten(-2)], 1)

        precisions, logdets = inverse_and_logdet((self._kernels @ candidates).unflatten(-1, square))
        of_unit_means = scatter[:, 1:]
        of_prior = self.problem.prior.scale[1:].expand(len(scales), 1, *square)
        of_proposal = -scales[:, 1:]
        scatters = torch.cat([of_unit_means, of_prior, of_proposal], 1)
        penalty = (precisions.flatten(2) @ scatters.flatten(1)[..., None])[..., 0] + logdets @ self._powers
        return candidates.unflatten(-1, square), -0.5 * penalty
