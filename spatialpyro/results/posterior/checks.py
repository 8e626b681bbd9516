"""Posterior predictive checks: features of the data beside those of their replicas."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from spatialpyro.formulas.observations import selections
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.report.labels import labelled
from spatialpyro.results.posterior.draws import SystemPosterior
from spatialpyro.structure.families.base import Feature


def check_table(
    posterior: SystemPosterior, operators: Mapping[str, Operator], batches: Iterable[np.ndarray], level: float
) -> pd.DataFrame:
    """The features in `SystemResults.predictive_checks`, from ``batches`` of replicas."""
    of_space: dict[str, Feature] = {
        f"Moran's I, {name}": partial(_moran, operator) for name, operator in operators.items()
    }
    features: dict[tuple[int, str], Feature] = {}
    for g, family in enumerate(posterior.families().values()):
        features |= {(g, name): feature for name, feature in {**family.features(), **of_space}.items()}

    def measure(y: np.ndarray) -> np.ndarray:
        return np.column_stack([feature(y[..., g]) for (g, _), feature in features.items()])

    replicated = np.vstack([measure(_as_recorded(posterior, batch)) for batch in batches])
    (seen,) = measure(posterior.observed.y[None])
    above = (replicated >= seen).mean(0)
    below = (replicated <= seen).mean(0)
    lower, upper = np.quantile(replicated, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"observed": seen, "replicated": replicated.mean(0), "lower": lower, "upper": upper}
    columns["pvalue"] = np.minimum(1, 2 * np.minimum(above, below))
    labels = [(posterior.structure.outcomes[g], name) for g, name in features]
    return pd.DataFrame(columns, labelled(labels, ["equation", "feature"]))


def _as_recorded(posterior: SystemPosterior, replicated: np.ndarray) -> np.ndarray:
    """Replicas with the data's gaps, or with the gaps of their own selection, and in the data's brackets."""
    observed = posterior.observed
    specification = posterior.specification
    recorded = np.where(observed.is_missing, np.nan, replicated)
    for chosen, chooser in selections(specification, observed).items():
        is_in = recorded[..., chooser] == specification.classes[specification.outcomes[chooser]].values[1]
        recorded[..., chosen] = np.where(is_in, replicated[..., chosen], np.nan)
    for g, outcome in enumerate(specification.outcomes):
        is_coded = observed.is_latent[:, g] & ~observed.is_missing[:, g]
        if outcome in specification.intervals and is_coded.any():
            starts, examples = np.unique(observed.lower[is_coded, g], return_index=True)
            brackets = np.searchsorted(starts[1:], recorded[:, is_coded, g])
            coded = observed.y[is_coded, g][examples][brackets]
            recorded[:, is_coded, g] = np.where(np.isnan(recorded[:, is_coded, g]), np.nan, coded)
    return recorded


def _moran(operator: Operator, y: np.ndarray) -> np.ndarray:
    """Among the rows that are seen, with all periods around one mean."""
    is_seen = np.isfinite(y).T.astype(float)
    centred = np.nan_to_num(y - np.nanmean(y, axis=-1, keepdims=True)).T
    links = (is_seen * operator.apply_host(is_seen)).sum(0)
    variance = np.maximum(np.square(centred).sum(0) / is_seen.sum(0), 1e-300)
    return (centred * operator.apply_host(centred)).sum(0) / links / variance
