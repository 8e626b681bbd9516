"""The wild cluster bootstrap of a Wald test, with the hypothesis imposed (Cameron, Gelbach and Miller 2008).

It redraws the clusters' scores, and takes one Newton step for each draw (Kline and Santos 2012), which is exact for
least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from spatialpyro.inference.streams import generator
from spatialpyro.inference.tasks import batches
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host

MOST_ENTRIES = 2_000_000  # of the leverages that a fit keeps
_FEW_CLUSTERS = 12  # with fewer, two signs give too few samples, so the six weights of Webb (2023) are drawn
_WEBB = np.sqrt([0.5, 1.0, 1.5])


@dataclass(frozen=True)
class ClusterScores:
    """What each of G clusters contributes to the estimates of K parameters.

    Attributes:
        moves: (G, K), its share of the estimates' error.
        leverages: (G, K, K), minus the derivative of that share in the parameters. They sum to the identity.
        shared: (K, K), the covariance that comes from pairs of clusters.
        metric: (K, K), in proportion to which a restriction moves the estimates.
        positions: Of each parameter among the fit's coefficients; −1 if it is none of them.
    """

    moves: np.ndarray
    leverages: np.ndarray
    shared: np.ndarray
    metric: np.ndarray
    positions: np.ndarray

    @classmethod
    def of_linear(
        cls, influence: Tensor, columns: Tensor, residuals: Tensor, groups: Units, reported: int
    ) -> ClusterScores | None:
        """Of a linear estimator whose first parameters are ``reported``; None if they would take too much room."""
        size = influence.shape[1]
        if groups.count * size**2 > MOST_ENTRIES:
            return None
        leverages = influence.new_zeros((groups.count, size, size))
        for members, products in groups.products(influence, columns):
            leverages[members] = products
        return cls(
            moves=host(groups.sums(influence * residuals[:, None])),
            leverages=host(leverages),
            shared=np.zeros((size, size)),
            metric=host(influence.T @ influence),
            positions=np.where(np.arange(size) < reported, np.arange(size), -1),
        )

    def pvalue(self, gap: np.ndarray, jacobian: np.ndarray, draws: int, seed: int) -> float:
        """For restrictions that miss by ``gap``, with this (q, K) ``jacobian``."""
        scale = np.sqrt(np.einsum("ak,kl,al->a", jacobian, self.metric, jacobian))
        gap = gap / scale
        jacobian = jacobian / scale[:, None]
        shift = self.metric @ jacobian.T @ np.linalg.solve(jacobian @ self.metric @ jacobian.T, gap)
        restricted = self.moves + self.leverages @ shift
        leverages = jacobian @ self.leverages
        shared = jacobian @ self.shared @ jacobian.T

        def wald(gaps: np.ndarray, moves: np.ndarray) -> np.ndarray:
            covariance = moves.swapaxes(-1, -2) @ moves + shared
            return np.einsum("...a,...ab,...b->...", gaps, np.linalg.pinv(covariance, hermitian=True), gaps)

        observed = wald(gap, self.moves @ jacobian.T)
        clusters = len(self.moves)
        weights = np.r_[_WEBB, -_WEBB] if clusters < _FEW_CLUSTERS else np.array([1.0, -1.0])
        root = self._shared_root()
        larger = 0
        for number, batch in enumerate(batches(draws, max(1, MOST_ENTRIES // (clusters * len(gap))))):
            rng = generator(seed, number)
            signs = rng.choice(weights, (len(batch), clusters))
            errors = signs @ restricted + rng.standard_normal((len(batch), len(root))) @ root.T
            moves = signs[..., None] * (restricted @ jacobian.T) - np.tensordot(errors, leverages, (1, 2))
            larger += int((wald(errors @ jacobian.T, moves) >= observed * (1 - 1e-9)).sum())
        return (1 + larger) / (1 + draws)

    def _shared_root(self) -> np.ndarray:
        """The symmetric root, in units of the metric."""
        scale = np.sqrt(self.metric.diagonal())[:, None]
        values, vectors = np.linalg.eigh(self.shared / scale / scale.T)
        return scale * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
