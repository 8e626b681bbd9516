"""The collapsed sampler's draws of Σ and V, for a panel with unit effects."""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.distributions.priors import inverse_wishart
from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.candidates import choose, pick
from spatialpyro.inference.system.gibbs import cholesky, draw_covariances, draw_effects, inverse_and_logdet
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import eye, tensor

_CANDIDATES = 6


class ComponentSteps:
    """An independence step with α integrated out, and a Gibbs step through α that backs it up.

    ``scatter`` is (chains, strata, G, G), the residuals' cross-products in each stratum.
    """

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
        self._prior_scatter = problem.prior.scale * tensor([1, typical], device)[:, None, None]
        self._to_components = tensor([[1, 0], [-1 / typical, 1 / typical]], device)

        # A candidate's weight has an inverse-Wishart kernel for each stratum of unit means, one for V's prior, and
        # the inverse of the proposal's. These are their matrices as mixtures of (Σ, V), and their determinants' powers.
        self._kernels = torch.cat([strata.mixing[1:], tensor([[0, 1], [1, typical]], device)])
        powers = [unit_df + problem.equations + 1, -(between_df + problem.equations + 1)]
        self._powers = torch.cat([strata.counts[1:], tensor(powers, device)])

    def independent(self, scatter: Tensor, current: Tensor, noise: Streams) -> tuple[Tensor, Tensor]:
        """Propose Σ from the within scatter and Σ + TV from the between scatter; Σ's own terms cancel from the weight.

        Returns the new (Σ, V), and whether each chain moved.
        """
        square = current.shape[-2:]
        scales = (self._pooling @ scatter.flatten(-2)).unflatten(-1, square) + self._prior_scatter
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
        index = choose(-0.5 * penalty, noise)
        return pick(candidates, index).unflatten(-1, square), index > 0

    def through_effects(self, state: State, scatter: Tensor, noise: Streams) -> Tensor:
        """Draw α, then Σ and V given it, and forget α."""
        sums = self.problem.residual_sums(state.coefficients, state.moving)
        effects = draw_effects(self.problem, sums, state.covariances, noise)
        gaps = (sums - effects * self.units.sizes) / self.units.sizes.sqrt()
        of_errors = scatter[:, 0] + gaps @ gaps.mT
        return draw_covariances(self.problem, torch.stack([of_errors, effects @ effects.mT], 1), noise)
