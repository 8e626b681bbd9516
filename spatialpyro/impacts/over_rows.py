"""How effects vary over the rows: their quantiles at each parameter value, and each row's own estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialpyro.fitted.routes import in_batches
from spatialpyro.impacts.responses import Responses

KINDS = ["direct", "received", "emitted", "total"]
_QUANTILES = {"min": 0.0, "p25": 0.25, "p50": 0.5, "p75": 0.75, "max": 1.0}
STATISTICS = [*_QUANTILES, "mean"]


class OverRows(NamedTuple):
    """The statistics over observations, (points, G, routes or regressors, kinds, statistics); and the estimate of
    each observation's own effects, (G, regressors, kinds, n)."""

    by_route: np.ndarray
    by_regressor: np.ndarray
    each_row: np.ndarray


def over_rows(
    responses: Sequence[Responses], loadings: np.ndarray, pooling: np.ndarray, weights: np.ndarray
) -> OverRows:
    """``loadings`` (points, routes, sources) make the routes, ``pooling`` sums those to regressors, and the ``weights``
    of the points give an estimate. Of periods that are all alike, only the first is computed."""
    outcomes = len(responses[0].equations)
    repeats = min(one.repeats for one in responses)
    rows = responses[0].form.spatial.rows // repeats
    by_route = []
    by_regressor = []
    each_row = np.zeros((outcomes, len(KINDS), len(pooling), rows))
    entries = len(KINDS) * outcomes * rows * max(loadings.shape[1:]) // 4
    for draws in in_batches(len(loadings), entries + 1, "Effects by row"):
        sums = np.concatenate([one.by_row(draws, slice(rows)) for one in responses], axis=2)
        direct, received, emitted = sums.transpose(1, 3, 0, 2, 4)
        effects = np.stack([direct, received, emitted, direct + emitted], 1)  # (G, kinds, draws, sources, rows)
        pooled = pooling @ loadings[draws]
        weighted = (weights[draws, None, None] * pooled).swapaxes(0, 1)
        each_row += weighted.reshape(len(pooling), -1) @ effects.reshape(*effects.shape[:2], -1, rows)
        of_sources = _statistics(effects, repeats)
        by_route.append(_combined_statistics(loadings[draws], effects, of_sources, repeats))
        by_regressor.append(_combined_statistics(pooled, effects, of_sources, repeats))
    return OverRows(np.concatenate(by_route), np.concatenate(by_regressor), np.tile(each_row.swapaxes(1, 2), repeats))


def _statistics(values: np.ndarray, repeats: int) -> np.ndarray:
    """The `STATISTICS` of the last axis, of which each value counts so many times."""
    places = np.array(list(_QUANTILES.values())) * (repeats * values.shape[-1] - 1)
    ranks = np.column_stack([np.floor(places), np.ceil(places)]).astype(np.int64).ravel() // repeats
    found = np.sort(values, axis=-1)[..., ranks]
    below = found[..., ::2]
    quantiles = below + (found[..., 1::2] - below) * (places % 1)
    return np.concatenate([quantiles, values.mean(-1, keepdims=True)], -1)


def _combined_statistics(loadings: np.ndarray, effects: np.ndarray, of_sources: np.ndarray, repeats: int) -> np.ndarray:
    """`_statistics` of ``loadings @ effects``, with the draws first. Only what mixes several sources is ranked anew."""
    statistics = loadings @ of_sources
    # A multiple of one source has that source's quantiles, reversed if it is negative.
    is_negative = loadings.sum(-1) < 0
    quantiles = statistics[..., : len(_QUANTILES)]
    quantiles[:, :, is_negative] = quantiles[:, :, is_negative, ::-1]
    is_mixed = (loadings != 0).any(0).sum(-1) > 1
    if is_mixed.any():
        statistics[..., is_mixed, :] = _statistics(loadings[:, is_mixed] @ effects, repeats)
    return statistics.transpose(2, 0, 3, 1, 4)
