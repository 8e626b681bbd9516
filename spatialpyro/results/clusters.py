"""What a fit knows of its clusters, and the tests that need it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from spatialpyro.errors import UnavailableError, warn
from spatialpyro.inference.covariance.wild import ClusterScores
from spatialpyro.storage.group import Group

HOPELESS = 3.0  # with fewer effective clusters, the bootstrap fails too (MacKinnon and Webb 2018)
_LARGEST_SIZE = 0.12  # of a 5% test


@dataclass(frozen=True)
class Clusters:
    """The degrees of freedom ``df`` of t and F, each term's ``effective`` number of clusters, and their ``scores``."""

    df: int
    effective: np.ndarray
    scores: ClusterScores | None

    def _behind(self, jacobian: np.ndarray) -> float:
        """The fewest effective clusters behind any term that these restrictions involve."""
        return float(self.effective[jacobian[:, : len(self.effective)].any(0)].min(initial=self.df + 1))

    def warn_of_joint_test(self, null: str, jacobian: np.ndarray) -> None:
        """A Wald statistic from G clusters behaves as Hotelling's T², whose tail is far longer than F's if G is
        small."""
        count = len(jacobian)
        effective = self._behind(jacobian)
        spare = effective - count + 1
        critical = stats.f.isf(0.05, count, self.df)
        size = stats.f.sf(critical * spare / effective, count, spare) if spare > 0 else 1.0
        if count > 1 and size > _LARGEST_SIZE:
            cure = "Test fewer restrictions" + ("." if self.scores is None else ", or use bootstrap_test.")
            warn(
                f"The {count} restrictions of {null!r} rest on effectively {effective:.0f} clusters, so at 5% this "
                f"test may reject {'most' if size > 0.5 else f'{size:.0%} of'} true hypotheses. {cure}"
            )

    def bootstrap_pvalue(self, gap: np.ndarray, jacobian: np.ndarray, draws: int, seed: int) -> float:
        """For restrictions that miss by ``gap``, with this ``jacobian`` in the fit's coefficients."""
        if self.scores is None:
            raise UnavailableError(
                "The wild bootstrap needs one-way clusters, and not so many that their scores are too large to keep. "
                "Use wald_test."
            )
        positions = self.scores.positions
        if np.delete(jacobian, positions[positions >= 0], axis=1).any():
            raise UnavailableError(
                "The wild bootstrap has no scores for GM's rho, or for effects that QML absorbs. Use wald_test."
            )
        if self._behind(jacobian) < HOPELESS:
            warn(
                f"These terms rest on effectively {self._behind(jacobian):.1f} clusters, and with so few the wild "
                "bootstrap is not valid either: it hardly ever rejects."
            )
        return self.scores.pvalue(gap, jacobian[:, positions] * (positions >= 0), draws, seed)

    def group(self) -> Group:
        """For a file."""
        group = Group({"df": self.df})
        group.put("effective", self.effective, "term")
        if self.scores is not None:
            group.put("moves", self.scores.moves, "cluster", "parameter")
            group.put("leverages", self.scores.leverages, "cluster", "parameter", "parameter_2")
            group.put("shared", self.scores.shared, "parameter", "parameter_2")
            group.put("metric", self.scores.metric, "parameter", "parameter_2")
            group.put("positions", self.scores.positions, "parameter")
        return group

    @classmethod
    def read(cls, group: Group, coefficients: int) -> Clusters:
        """The inverse of `group`, for a fit with so many coefficients."""
        scores = None
        if "moves" in group.variables:
            moves = group.numbers("moves", None, None)
            clusters, size = moves.shape
            scores = ClusterScores(
                moves=moves,
                leverages=group.numbers("leverages", clusters, size, size),
                shared=group.numbers("shared", size, size),
                metric=group.numbers("metric", size, size),
                positions=group.positions("positions", size, coefficients, start=-1),
            )
        return cls(group["df"], group.numbers("effective", None), scores)
