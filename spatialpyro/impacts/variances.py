"""The effects of a variance model's terms. They leave the mean of y* as it is, and move what is observed of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialpyro.fitted.interpolation import Interpolated
from spatialpyro.fitted.moments import Predictions
from spatialpyro.impacts.estimand import Counterfactual, Label
from spatialpyro.impacts.multipliers import SpatialMultipliers
from spatialpyro.linalg.multipliers.factorised import COLUMN_SUMS
from spatialpyro.linalg.tensors import tensor
from spatialpyro.linalg.traces.probes import Probes
from spatialpyro.structure.errors.by_row import RowErrorModel

_STEP = 1e-4  # of a derivative, in the term's standard deviations


def with_variances_apart(counterfactual: Counterfactual) -> list[Counterfactual]:
    """The part that moves the mean, and then one for each partial effect on a variance.

    A switch moves the mean first, and then one term of the variance after another, so that the parts add up.
    """
    is_switch = counterfactual.baseline is not None
    before = (counterfactual.baseline or counterfactual.form).row_errors
    if before is None:
        return [counterfactual]
    form = replace(counterfactual.form, row_errors=before) if is_switch else counterfactual.form
    positions = form.row_error_positions
    of_mean = tuple(effect for effect in counterfactual.partial_effects if effect.position not in positions)
    parts = [replace(counterfactual, form=form, partial_effects=of_mean)]
    reached: dict[Label, RowErrorModel] = {}
    for effect in counterfactual.partial_effects:
        if effect.position not in positions:
            continue
        start = reached.get(effect.label, before)
        terms = start.terms.clone()
        column = terms[:, positions.index(effect.position)]
        size = effect.source.size
        change = effect.factor * (np.ones(len(column)) if size is None else size.values[form.used])
        step = 1.0 if is_switch else _STEP * (float(column.square().mean().sqrt()) or 1.0) / np.abs(change).max()
        column += tensor(step * change)
        shifted = replace(start, terms=terms)
        own_form = form if start is before else replace(form, row_errors=start)
        own_effect = effect._replace(position=None, factor=1 / step)
        parts.append(Counterfactual(own_form, (own_effect,), baseline=counterfactual.baseline, shifted=shifted))
        if is_switch:
            reached[effect.label] = shifted
    return parts


class VarianceMultipliers(SpatialMultipliers):
    """By how much a ``shifted`` variance model moves the variances of y*. Without a measurement they do not matter."""

    def __init__(self, counterfactual: Counterfactual, predictions: Predictions) -> None:
        super().__init__(counterfactual)
        assert counterfactual.shifted is not None
        self.shifted = counterfactual.shifted
        self.predictions = predictions

    @cached_property
    def _changes(self) -> Interpolated:
        return self.predictions.variance_changes(self.shifted)

    def averages(self, groups: Any) -> np.ndarray:
        """Only effects on y* itself are averaged without weights."""
        return np.zeros((len(self.predictions.parameters), 2, 1, self.form.spatial.equations, groups.shape[1]))

    def sums(self, draws: np.ndarray, rows: slice) -> np.ndarray:
        """The column sums are left to `column_sums`, since they always have weights."""
        found = np.zeros((len(draws), 3, 1, self.form.spatial.equations, self.form.spatial.rows))
        if (measurement := self.predictions.measurement) is not None:
            covariances = measurement.covariances[draws, 0]
            found[:, :COLUMN_SUMS, 0] = np.einsum("dkgabn,dab->dkgn", self._changes.at(draws), covariances)
        return found[..., rows]

    def column_sums(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        found = np.zeros((len(draws), 1, self.form.spatial.equations, self.form.spatial.rows))
        if (measurement := self.predictions.measurement) is not None:
            for k, draw in enumerate(draws):
                emitted = self.predictions.emitted_variances(draw, self.shifted, weights[k])
                found[k, 0] = np.einsum("gabn,ab->gn", emitted, measurement.covariances[draw, 0])
        return found

    def _diagonals(self, resign: int) -> np.ndarray:
        return self.sums(np.zeros(1, dtype=int), slice(None))[0, 0]

    def _probes(self) -> list[Probes]:
        """The mean's multipliers have the same ones, and report them."""
        return []
