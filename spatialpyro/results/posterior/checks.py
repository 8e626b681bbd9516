"""Posterior predictive checks: features of the data beside those of their replicas."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.formulas.observations import selections
from spatialpyro.formulas.sample.neighbours import Neighbours, WeightsArgument, named_weights
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.options import check_level
from spatialpyro.report.labels import labelled
from spatialpyro.results.posterior.replicas import SystemReplicas

Feature = Callable[[np.ndarray], Any]  # of (replicas, n) values, with NaN where they are not seen


@checked
class SystemChecks(SystemReplicas):
    """A part of `SystemResults`."""

    def predictive_checks(
        self, draws: int = 200, seed: int | None = None, level: float = 0.95, *, weights: WeightsArgument = None
    ) -> pd.DataFrame:
        """The shares of censored values and of classes, the spread, and Moran's I, in the data and in replicas of them.

        ``pvalue`` is twice the share of replicas on the less likely side of the data. A small one marks a feature that
        the model cannot reproduce. Moran's I is for each of the model's matrices, or for other ``weights``.
        """
        check_level(level)
        features = self._features(self._operators(weights))

        def measure(y: np.ndarray) -> np.ndarray:
            return np.column_stack([feature(y[..., g]) for (g, _), feature in features.items()])

        batches = self._replicas(self._spread_draws(draws), resolve_seed(seed), "observed")
        replicated = np.vstack([measure(self._as_recorded(batch)) for batch in batches])
        (seen,) = measure(self._observed.y[None])
        above = (replicated >= seen).mean(0)
        below = (replicated <= seen).mean(0)
        lower, upper = np.quantile(replicated, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {"observed": seen, "replicated": replicated.mean(0), "lower": lower, "upper": upper}
        columns["pvalue"] = np.minimum(1, 2 * np.minimum(above, below))
        labels = [(self._structure.outcomes[g], name) for g, name in features]
        return pd.DataFrame(columns, labelled(labels, ["equation", "feature"]))

    def _operators(self, weights: WeightsArgument) -> dict[str, Operator]:
        table = self._require_table()
        matrices = self._specification.weights if weights is None else named_weights(weights)
        neighbours = Neighbours(table, matrices, {})
        rows = table.index.get_indexer(self._structure.index)
        return {name: neighbours.operator(name, rows) for name in matrices}

    def _features(self, operators: dict[str, Operator]) -> dict[tuple[int, str], Feature]:
        cells = self._observed.cells
        features: dict[tuple[int, str], Feature] = {}
        for g, outcome in enumerate(self._structure.outcomes):
            for side, limit in {"lower": cells.low[:, g], "upper": cells.high[:, g]}.items():
                if np.isfinite(limit).any():
                    features[g, f"share at the {side} limit"] = partial(_share, limit)
            if classes := self._specification.classes.get(outcome):
                for label, value in zip(classes.labels, classes.values, strict=True):
                    features[g, f"share of {label}"] = partial(_share, value)
            else:
                features[g, "sd"] = partial(np.nanstd, axis=-1)
            features |= {(g, f"Moran's I, {name}"): partial(_moran, operator) for name, operator in operators.items()}
        return features

    def _as_recorded(self, replicas: np.ndarray) -> np.ndarray:
        """Replicas with the data's gaps, or with the gaps of their own selection, and in the data's brackets."""
        cells = self._observed.cells
        specification = self._specification
        recorded = np.where(cells.is_missing, np.nan, replicas)
        for chosen, chooser in selections(specification, cells).items():
            is_in = recorded[..., chooser] == specification.classes[specification.outcomes[chooser]].values[1]
            recorded[..., chosen] = np.where(is_in, replicas[..., chosen], np.nan)
        for g, outcome in enumerate(specification.outcomes):
            is_coded = (cells.lower[:, g] < cells.upper[:, g]) & ~cells.is_missing[:, g]
            if outcome in specification.intervals and is_coded.any():
                starts, examples = np.unique(cells.lower[is_coded, g], return_index=True)
                brackets = np.searchsorted(starts[1:], recorded[:, is_coded, g])
                coded = cells.y[is_coded, g][examples][brackets]
                recorded[:, is_coded, g] = np.where(np.isnan(recorded[:, is_coded, g]), np.nan, coded)
        return recorded


def _share(value: np.ndarray | float, y: np.ndarray) -> np.ndarray:
    return (y == value).sum(-1) / np.isfinite(y).sum(-1)


def _moran(operator: Operator, y: np.ndarray) -> np.ndarray:
    """Among the rows that are seen, with all periods around one mean."""
    is_seen = np.isfinite(y).T.astype(float)
    centred = np.nan_to_num(y - np.nanmean(y, axis=-1, keepdims=True)).T
    links = (is_seen * operator.apply_host(is_seen)).sum(0)
    variance = np.maximum(np.square(centred).sum(0) / is_seen.sum(0), 1e-300)
    return (centred * operator.apply_host(centred)).sum(0) / links / variance
