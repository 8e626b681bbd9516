"""Keeping Σ_gg = 1 in the discrete equations, by marginal augmentation (Imai and van Dyk 2005).

A discrete equation's scale is not identified. Given a working scale drawn from its prior, Σ has its usual conditional
distribution. A draw with Σ_gg ≠ 1 is then undone by rescaling y*_g with everything in its units, which also moves the
cells as the rescaling move of Liu and Sabatti (2000) does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams
from spatialpyro.inference.system.columns import Columns
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.gibbs import inverse, wishart_kernel
from spatialpyro.inference.system.state import State
from spatialpyro.linalg.tensors import tensor


class Scales:
    """Factors have an entry for each equation, and are one where it is not discrete."""

    def __init__(self, system: System, prior: Prior, columns: Columns, device: torch.device) -> None:
        self.prior = prior
        identity = np.eye(system.y.shape[1])
        self.is_discrete = tensor(identity[list(system.discrete)].sum(0), device) > 0
        # Each quantity is multiplied by the factors to these powers.
        of_slopes = [identity[equation] for equation, _ in system.regressors]
        of_spillovers = [identity[link.equation] - identity[link.source] for link in system.spatial.links]
        of_moving = [identity[cells.equation] for cells in columns.cells for _ in range(1 + len(cells.lags))]
        of_thresholds = [identity[one.equation] for one in system.ordered for _ in range(one.count - 2)]
        self._of_coefficients, self._of_moving, self._of_thresholds = (
            tensor(np.reshape(powers, (-1, len(identity))).T, device)
            for powers in (of_slopes + of_spillovers, of_moving, of_thresholds)
        )
        is_last = [k == one.count - 3 for one in system.ordered for k in range(one.count - 2)]
        self._gap_rates = tensor(is_last, device) / prior.threshold_gap  # the gaps sum to the last threshold
        self._error_df = tensor([prior.df[0]] * len(identity), device)
        self._has_discrete = bool(system.discrete)

    def prior_scale(self, covariances: Tensor, noise: Streams) -> Tensor:
        """(chains, 1 or 2, G, G): the scale of the priors of Σ and V, given a new working scale."""
        scale = self.prior.scale.expand(len(covariances), -1, -1, -1)
        if not self._has_discrete:
            return scale
        working = noise.chi_squared(self._error_df) / inverse(covariances[:, 0]).diagonal(dim1=1, dim2=2)
        scale = scale.clone()
        diagonal = scale[:, 0].diagonal(dim1=1, dim2=2)
        diagonal.copy_(torch.where(self.is_discrete, working, diagonal))
        return scale

    def _log_factors(self, covariances: Tensor) -> Tensor:
        return torch.where(self.is_discrete, -0.5 * covariances[..., 0, :, :].diagonal(dim1=-2, dim2=-1).log(), 0.0)

    def log_weights(self, state: State, candidates: Tensor) -> Tensor:
        """For (chains, candidates, 1 or 2, G, G) covariances: what rescaling does to the priors of all else."""
        prior = self.prior
        logs = self._log_factors(candidates)
        of_coefficients = logs @ self._of_coefficients
        coefficients = state.coefficients[:, None] * of_coefficients.exp()
        weights = of_coefficients.sum(-1) - 0.5 * ((coefficients - prior.mean) / prior.sd).square().sum(-1)
        if state.thresholds is not None:
            of_thresholds = logs @ self._of_thresholds
            weights += of_thresholds.sum(-1) - (state.thresholds[:, None] * of_thresholds.exp()) @ self._gap_rates
        if candidates.shape[2] > 1:
            of_units = candidates[:, :, 1]
            size = logs.shape[-1]
            rescaled = (logs[..., None] + logs[..., None, :]).exp() * of_units
            power = prior.df[1] + size + 1
            weights += wishart_kernel(rescaled, prior.scale[1], power) - wishart_kernel(of_units, prior.scale[1], power)
            weights += (size + 1) * logs.sum(-1)
        return weights

    def normalised(self, state: State) -> State:
        """The same model in the units in which Σ_gg is one."""
        logs = self._log_factors(state.covariances)
        return replace(
            state,
            coefficients=state.coefficients * (logs @ self._of_coefficients).exp(),
            covariances=state.covariances * (logs[:, None, :, None] + logs[:, None, None]).exp(),
            moving=state.moving * (logs @ self._of_moving).exp()[..., None],
            thresholds=None if state.thresholds is None else state.thresholds * (logs @ self._of_thresholds).exp(),
        )
