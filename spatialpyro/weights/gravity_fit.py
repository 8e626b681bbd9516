"""Fitting the gravity equation A.14 of Badinger and Egger (2008)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from spatialpyro.errors import WeightsError


def _fitted(design: Any, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least-squares fits, which are unique although the effects are collinear."""
    root = np.sqrt(weights)
    scaled = design @ sp.diags_array(1 / np.sqrt(np.maximum(design.power(2).T @ weights, 1e-300)))
    return (
        scaled @ lsmr(sp.diags_array(root) @ scaled, root * target, atol=1e-13, btol=1e-13, conlim=0, maxiter=20_000)[0]
    )


def predicted(
    weights: np.ndarray, countries: np.ndarray, industries: np.ndarray, log_distance: np.ndarray, poisson: bool
) -> np.ndarray:
    """The fitted weights, and zero wherever the actual ones are."""
    place, sector = ((codes[:, None] * (codes.max() + 1) + codes).ravel() for codes in (countries, industries))
    actual = weights.ravel()
    # A pair of countries or of industries with no flow at all has an effect of −∞, and tells nothing about the rest.
    kept = (
        (np.bincount(place, actual)[place] > 0) & (np.bincount(sector, actual)[sector] > 0) if poisson else actual > 0
    )
    place = place[kept]
    sector = sector[kept]
    y = actual[kept]
    rows = np.arange(kept.sum())
    distance = log_distance.ravel()[place]
    parts = ((np.ones(len(y)), place), (np.ones(len(y)), sector), (distance - distance.mean(), sector))
    design = sp.hstack([sp.csr_array((values, (rows, columns))) for values, columns in parts], format="csr")
    index = _fitted(design, np.log(np.where(y > 0, y, y[y > 0].min())), np.ones(len(y)))
    if poisson:
        index = _poisson(design, y, index)
    result = np.zeros(weights.size)
    result[kept] = np.exp(index) * (y > 0)
    return result.reshape(weights.shape)


def _poisson(design: Any, y: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Newton's method, with steps capped so that no mean changes more than e²-fold."""
    for _ in range(300):
        mean = np.exp(index).clip(min=1e-14 * y.max())
        step = _fitted(design, y / mean - 1, mean)
        index = index + step / max(1.0, step.max() / 2)
        if np.abs(step[y > 0]).max() < 1e-8:
            return index
    raise WeightsError(
        "The Poisson gravity fit did not converge. Use method='ols', or merge industries with few flows."
    )
