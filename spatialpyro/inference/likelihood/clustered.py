"""The covariance of estimates that solve the scores, if the errors depend on each other within clusters.

Cluster g has the share s_g of the scores, and J_g of their Jacobian J. Leaving it out would move the estimate by
m_g = (J − J_g)⁻¹ s_g. The covariance is Σ_g m_g m_g′ + J⁻¹ C J′⁻¹. Two neighbours' errors enter each other's scores,
and with the blocks A_j,gh of the `ScoreMatrices` that gives

    C_jl = Σ_{g≠h} (e_g′ A_j,gh e_h)(e_h′ A_l,hg e_g).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.covariance.estimators import DegreesOfFreedom, Robust
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.covariance.wild import MOST_ENTRIES, ClusterScores
from spatialpyro.inference.likelihood.model import Point, QMLModel, forward_jacobian
from spatialpyro.inference.likelihood.probing import cluster_probes
from spatialpyro.inference.likelihood.recentred import Root
from spatialpyro.inference.likelihood.scores import ScoreMatrices
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host

_STEP = 1e-6  # of finite differences, as a share of a parameter's natural size
_KEPT = 1e-8  # of a cluster that is left out, so that a term which only it identifies stays where it is


class _Rows(NamedTuple):
    """At one (φ, ρ) and the estimated β: e, the columns whose products with e are the plain scores, and t e."""

    residuals: Tensor
    columns: Tensor
    recentring: Tensor

    @property
    def scores(self) -> Tensor:
        return (self.columns - self.recentring) * self.residuals


class ClusteredSampling:
    """It works in the parameters (b, φ, ρ), where b is β on an orthonormal basis of Q C X.

    A ratio of variances only weights the rows, and is taken as fixed. Results are for (D's reported coefficients, β, φ,
    ρ).
    """

    def __init__(self, model: QMLModel, root: Root) -> None:
        self.model = model
        self.root = root
        self.is_probed = False
        self.fit = fit = model.at(root.point.eta)
        self.slope_count = model.x.shape[1]
        self.spatial_count = model.filter.size + len(model.error.links)
        self.slopes = fit.on_x @ self.model.outcome_weights(root.point.lags)
        self._to_slopes = torch.linalg.solve_triangular(fit.triangle, eye(self.slope_count, model.y), upper=True)
        self.basis = fit.whitened_x @ self._to_slopes

        spatial = np.concatenate(root.point)[: self.spatial_count]
        self.rows = self._rows(spatial)
        scores = self.rows.scores
        steps = _STEP * root.sizes[: self.spatial_count]
        derivatives = forward_jacobian(
            lambda moved: host(self._rows(moved).scores).ravel(), spatial, steps, host(scores).ravel()
        )

        # A row's share of J is left′ basis + of_filter in the columns of b, and of_spatial in the others.
        self._left = self.rows.columns - 2 * self.rows.recentring
        self._of_spatial = -self.model.placed(derivatives).view(*scores.shape, self.spatial_count)
        net = fit.net_x @ self._to_slopes
        filtered = [fit.effects.residualise(fit.whitening.slope(m, net)) for m in range(len(model.error.links))]
        self._of_filter = [columns * self.rows.residuals for columns in filtered]

        _, (jacobian,) = next(self._jacobians(Units.whole(model.rows).to(model.device)))
        self.inverse, failed = torch.linalg.inv_ex(jacobian)
        if failed:
            raise IdentificationError("The scores do not move with some spatial or lagged term. Drop it.")
        self.influence = (self.rows.columns - self.rows.recentring) @ self.inverse.T

    def _rows(self, spatial: np.ndarray) -> _Rows:
        count = self.model.filter.size
        point = Point(spatial[:count], np.r_[spatial[count:], self.root.point.eta[len(self.model.error.links) :]])
        fit = self.model.at(point.eta)
        weights = self.model.outcome_weights(point.lags)
        errors = (fit.errors @ weights + fit.net_x @ (fit.on_x @ weights - self.slopes))[:, None]
        residuals = fit.whitening.whiten(errors)
        columns = fit.columns(errors)[:, : self.slope_count + self.spatial_count]
        columns[:, : self.slope_count] = fit.whitened_x @ self._to_slopes
        shares = self.model.placed(self.root.shares(point))[..., : self.spatial_count]
        return _Rows(residuals, columns, pad(residuals * shares, (self.slope_count, 0)))

    def _jacobians(self, groups: Units) -> Iterator[tuple[Tensor, Tensor]]:
        """Some clusters at a time, with their J_g."""
        of_spatial = groups.sums(self._of_spatial.flatten(1)).view(groups.count, *self._of_spatial.shape[1:])
        of_filter = [groups.sums(rows) for rows in self._of_filter]
        first = self.slope_count + self.model.filter.size
        for members, of_slopes in groups.products(self._left, self.basis):
            for m, sums in enumerate(of_filter):
                of_slopes[:, first + m] += sums[members]
            yield members, torch.cat([of_slopes, of_spatial[members]], -1)

    def moves(self, score_error: np.ndarray) -> Tensor:
        """How an error in the scores of (φ, η) moves the results."""
        return self._onto @ self.inverse[:, self.slope_count :] @ self.model.placed(score_error[: self.spatial_count])

    def _left_out(self, groups: Units) -> Tensor:
        """The m_g."""
        moves = groups.sums(self.influence * self.rows.residuals)
        for members, jacobians in self._jacobians(groups):
            leverages = self.inverse @ jacobians
            moves[members] = torch.linalg.solve(eye(moves.shape[1], moves) - (1 - _KEPT) * leverages, moves[members])
        return moves

    def _shared(self, groups: Units) -> Tensor:
        """J⁻¹ C J′⁻¹. With B_j the matrix of the e_g′ A_j,gh e_h, C_jl is tr(B_j B_l) less its diagonal's part."""
        count = self.spatial_count
        residuals = self.rows.residuals
        whitening = self.model.whitening(self.root.point.eta, is_rough=True)
        matrices = ScoreMatrices(
            self.model.filter, self.model.placed(self.root.point.lags), whitening, self.fit.effects.residualise
        )

        sets = cluster_probes(groups.count, self.model.rows) if count else []
        self.is_probed |= len(sets) > 1
        traces = residuals.new_zeros((count, count))
        diagonals = residuals.new_zeros((max(len(sets), 1), count, groups.count))
        for diagonal, probes in zip(diagonals, sets, strict=False):
            for columns in probes.placed(self.model.rows, self.model.device):
                errors = groups.expand(columns) * residuals
                forward = groups.sums(matrices.times(errors)[:count] * residuals)
                backward = groups.sums(matrices.transposed_times(errors)[:count] * residuals)
                traces += backward.flatten(1) @ forward.flatten(1).T / len(sets)
                diagonal += (forward * columns).sum(-1)
        pairs = traces - diagonals[0] @ diagonals[-1].T  # independent probes leave a product unbiased
        gain = self.inverse[:, self.slope_count :]
        return gain @ (pairs + pairs.T) @ gain.T / 2

    @property
    def _onto(self) -> Tensor:
        """The derivative of the results in (b, φ, ρ)."""
        fit = self.fit
        count = self.model.filter.size
        to_terms = torch.block_diag(self._to_slopes, eye(self.spatial_count, self.slopes))
        of_x = fit.x_on_dummies[self.model.reported_effects]
        of_lags = fit.on_dummies[self.model.reported_effects, :count] + of_x @ fit.on_x[:, :count]
        of_dummies = pad(-torch.cat([of_x, of_lags], 1), (0, self.spatial_count - count))
        return torch.cat([of_dummies @ to_terms, to_terms])

    @property
    def _own(self) -> Tensor:
        """(n, results): how each row's error moves D's reported coefficients at the true (b, φ, ρ)."""
        return pad(self.fit.dummy_influence(), (0, self.slope_count + self.spatial_count))

    def linearised(self) -> Linearised:
        """On all rows, for all results."""
        influence = self._own + self.influence @ self._onto.T
        columns = torch.cat([self.fit.whitened_x, self.rows.columns[:, self.slope_count :]], 1)
        variance = float(self.rows.residuals.square().sum()) / self.model.dimension
        return Linearised.of_one_variance(
            self.rows.residuals[:, 0], influence, pad(columns, (self.model.reported, 0)), variance
        )

    def covariance(self, estimator: Robust, notes: list[str]) -> tuple[Tensor, ClusterScores | None]:
        """And, for one-way clusters, their scores. Warnings are added to ``notes``."""
        onto = self._onto
        own = self._own * self.rows.residuals
        shared = [self._shared(groups) for _, groups in estimator.parts]
        if not estimator.has_independent_clusters:
            rows = own + self.influence @ onto.T * self.rows.residuals
            estimated = DegreesOfFreedom(len(self.inverse), self.model.effects)
            return estimator.covariance(rows, estimated, notes) + onto @ shared[0] @ onto.T, None

        parts = []
        for (_, groups), of_pairs in zip(estimator.parts, shared, strict=True):
            moves = groups.sums(own) + self._left_out(groups) @ onto.T
            whole = moves.T @ moves + onto @ of_pairs @ onto.T
            parts.append(whole if _is_positive(whole, moves) else moves.T @ moves)
        scores = self._cluster_scores(estimator.parts[0].groups, shared[0]) if len(parts) == 1 else None
        return estimator.combined(parts, notes), scores

    def _cluster_scores(self, groups: Units, shared: Tensor) -> ClusterScores | None:
        size = len(self.inverse)
        if groups.count * size**2 > MOST_ENTRIES:
            return None
        to_terms = self._onto[self.model.reported :]
        from_terms = torch.block_diag(self.fit.triangle, eye(self.spatial_count, shared))
        leverages = shared.new_zeros((groups.count, size, size))
        for members, jacobians in self._jacobians(groups):
            leverages[members] = to_terms @ self.inverse @ jacobians @ from_terms
        influence = self.influence @ to_terms.T
        return ClusterScores(
            moves=host(groups.sums(influence * self.rows.residuals)),
            leverages=host(leverages),
            shared=host(to_terms @ shared @ to_terms.T),
            metric=host(influence.T @ influence),
            positions=self.model.reported + np.arange(size),
        )


def _is_positive(whole: Tensor, moves: Tensor) -> bool:
    """Whether a covariance has no negative part. In a tiny sample C could give it one, and is then left out."""
    scale = moves.norm(dim=0).clamp(min=1e-150)
    return bool(torch.linalg.eigvalsh(whole / scale / scale[:, None]).gt(-1e-9).all())
