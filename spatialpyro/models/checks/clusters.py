"""How many clusters stand behind each coefficient."""

from __future__ import annotations

import numpy as np

from spatialpyro.errors import some, warn
from spatialpyro.formulas.design.design import Design
from spatialpyro.inference.covariance.estimators import Robust
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.covariance.wild import ClusterScores
from spatialpyro.linalg.tensors import CPU, host
from spatialpyro.results.clusters import HOPELESS, Clusters

_FEW = 10.0  # with fewer effective clusters, a 5% test rejects about one true hypothesis in ten
_FEW_LEFT_OUT = 5.0  # the same for a covariance from leaving each cluster out


def counted_clusters(estimator: Robust | None, linearised: Linearised, scores: ClusterScores | None) -> Clusters | None:
    """Of a fit whose covariance counts groups. With two groupings, the scarcer one decides."""
    if estimator is None or not estimator.counts_groups:
        return None
    groupings = [groups.to(CPU) for sign, groups in estimator.parts if sign > 0]
    effective = np.min([host(linearised.effective_clusters(groups)) for groups in groupings], axis=0)
    count = min(map(linearised.informative_clusters, groupings))
    return Clusters(max(count - 1, 1), effective, scores)


def cluster_facts(clusters: Clusters, terms: list[int]) -> dict[str, str]:
    """For the summary."""
    effective = clusters.effective[terms or slice(None)]
    tests = {"Tests": f"t and F with {clusters.df:,} degrees of freedom"}
    if not len(effective):
        return tests
    extent = " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (effective.min(), effective.max())))
    return {"Effective clusters": extent, **tests}


def few_clusters_warning(design: Design, clusters: Clusters, leaves_out: bool) -> list[str]:
    """Warn about the coefficients that rest on too few."""
    scarce = np.flatnonzero(clusters.effective < (_FEW_LEFT_OUT if leaves_out else _FEW))
    if not len(scarce):
        return []
    scarce = scarce[np.argsort(clusters.effective[scarce], kind="stable")]
    least = clusters.effective[scarce[0]]
    cure = "Check the p-values with bootstrap_test."
    if least < HOPELESS or clusters.scores is None:
        cure = "No clustered test can mend that: compare with the same term made up for each other cluster in turn."
    return [
        warn(
            f"Few clusters stand behind {some(design.equation.names[j] for j in scarce)} (effectively as few as "
            f"{least:.1f}), so tests reject too often and intervals are too short. {cure}"
        )
    ]
