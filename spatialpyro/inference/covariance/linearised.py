"""An estimator to first order in its errors, which is all that the checks of its covariance need."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import CPU, moved


@dataclass(frozen=True)
class Linearised:
    """δ̂ − δ ≈ ``influence``′ e, for the whitened errors e of the sample's rows.

    Attributes:
        residuals: (n,), the estimate of e.
        influence: (n, k).
        columns: (n, k), −∂e/∂δ.
        variances: (k,), those of ``influence``′ e under the fit's own assumptions.
    """

    residuals: Tensor
    influence: Tensor
    columns: Tensor
    variances: Tensor

    @classmethod
    def of_one_variance(cls, residuals: Tensor, influence: Tensor, columns: Tensor, variance: float) -> Linearised:
        """For errors that are taken to be independent, with this ``variance``."""
        return cls(residuals, influence, columns, variance * influence.square().sum(0))

    def cpu(self) -> Linearised:
        """On the host."""
        return moved(self, CPU)

    def select(self, terms: list[int], rows: Tensor | slice = slice(None)) -> Linearised:
        """Some of the terms, in some of the rows."""
        influence = self.influence[rows][:, terms]
        return Linearised(self.residuals[rows], influence, self.columns[rows][:, terms], self.variances[terms])

    def moves(self, groups: Units) -> Tensor:
        """(groups, k): each group's share of δ̂ − δ."""
        return groups.sums(self.influence * self.residuals[:, None])

    def inflation(self, groups: Units) -> Tensor:
        """Each coefficient's clustered standard error over the fit's own."""
        return (self.moves(groups).square().sum(0) / self.variances).sqrt()

    def effective_clusters(self, groups: Units) -> Tensor:
        """The number of equal clusters that would be as informative (Carter, Schnepel and Steigerwald 2017)."""
        shares = groups.sums(self.influence.square())
        return shares.sum(0).square() / shares.square().sum(0)

    def informative_clusters(self, groups: Units) -> int:
        """The number of clusters whose rows the absorbed effects do not fit exactly."""
        shares = groups.sums(self.influence.square())
        return int(torch.any(shares > 1e-20 * shares.sum(0), dim=1).sum())
