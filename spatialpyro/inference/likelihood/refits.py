"""Estimating one model again and again under other absorbed effects, as the search for common factors does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpyro.inference.likelihood.model import QMLModel, UncorrectedProfile, outcome_weights
from spatialpyro.inference.likelihood.qml import Recentring, shares_of
from spatialpyro.inference.likelihood.recentred import ScoreEquations, Tangent
from spatialpyro.linalg.tensors import host
from spatialpyro.structure.absorbed.effects import AbsorbedEffects

_STALE = 0.1  # a move of this share of a parameter's natural size calls for new derivatives


class Refits:
    """Each refit starts from the one before, and takes the scores' expectations at one new point only."""

    def __init__(self, model: QMLModel, recentring: Recentring) -> None:
        self.model = model
        self.recentring = recentring
        profile = UncorrectedProfile(model)
        self._search = profile.search()
        self._point = profile.point(host(self._search.maximum().point))
        self._tangent: Tangent | None = None
        self._travelled = np.inf

    @property
    def coefficients(self) -> np.ndarray:
        """(β, φ) of the last fit. The first maximises the model's plain likelihood."""
        slopes = host(self.model.at(self._point.eta).on_x) @ outcome_weights(self._point.lags)
        return np.r_[slopes, self._point.lags]

    def refit(self, effects: AbsorbedEffects) -> None:
        """Move on to the root under these effects."""
        self.model = replace(self.model, effects=effects)
        shares = shares_of(self.model, self._search, self.recentring)
        equations = ScoreEquations(self.model, self._search.bounds, shares, self._point)
        if self._tangent is None or self._travelled > _STALE:
            self._tangent = Tangent.of(shares, self._point, equations.sizes)
            self._travelled = 0.0
        else:
            self._tangent = self._tangent.moved(shares, self._point)
        root = equations.with_shares(self._tangent).solve(self._point)
        self._travelled += root.distance(self._point)
        self._point = root.point
