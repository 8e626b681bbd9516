"""The bootstrapped likelihood-ratio test that all units share one ψ."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.heterogeneous.factors import fitted
from spatialpyro.inference.heterogeneous.fit import Data, Fit
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import generator
from spatialpyro.inference.tasks import Tasks, batches
from spatialpyro.linalg.tensors import indices, tensor

_CELLS = 4_000_000  # entries of the N × N matrices of one bootstrap task
_FEW_UNITS = 10


class _Ratio(NamedTuple):
    """The likelihood ratio against one ψ for all units, and the fit with one."""

    statistic: Tensor
    common: Fit


def _likelihood_ratio(data: Data) -> _Ratio:
    one_group = torch.zeros(len(data.weights), dtype=torch.long, device=data.y.device)
    common = fitted(replace(data, groups=one_group))
    return _Ratio(2 * (fitted(data).optimum.value - common.optimum.value), common)


@dataclass(frozen=True)
class _Null:
    """The model with one ψ, from which samples are drawn. ``linear`` is Xβ, with any common factors."""

    data: Data
    psi: Tensor
    linear: Tensor
    residuals: Tensor
    seed: int


def _null_statistics(null: _Null, draws: range) -> Tensor:
    errors = torch.stack([_redrawn(null.residuals, generator(null.seed, draw)) for draw in draws])
    y = null.data.reduced_form(null.psi, null.linear + errors)
    if null.data.factors:
        return torch.stack([_likelihood_ratio(replace(null.data, y=one)).statistic for one in y])
    return _likelihood_ratio(replace(null.data, y=y)).statistic


def _redrawn(residuals: Tensor, rng: np.random.Generator) -> Tensor:
    """Each unit's series with a random sign, which keeps its memory and its variances.

    A few units have too few patterns of signs, so their series are also turned around a circle of the periods.
    """
    units, periods = residuals.shape
    if units < _FEW_UNITS:
        turned = (np.arange(periods) + rng.integers(periods, size=(units, 1))) % periods
        residuals = residuals.gather(-1, indices(turned, residuals.device))
    return residuals * tensor(rng.choice([-1.0, 1.0], (units, 1)), residuals.device)


def equality_test(data: Data, draws: int, seed: int, executor: Any, advance: Callable[[int], Any]) -> Statistic:
    """The p-value comes from a bootstrap of whole units' residuals under the null, with x fixed."""
    statistic, common = _likelihood_ratio(data)
    units, periods, terms = data.x.shape
    linear = (data.x @ common.slopes[..., None])[..., 0]
    residuals = common.residuals
    if units < _FEW_UNITS:  # a turned series is fitted anew, and loses degrees of freedom a second time
        residuals = residuals * math.sqrt(periods / (periods - terms))
    null = _Null(data, common.psi, linear if common.common is None else linear + common.common.values, residuals, seed)

    per_task = max(1, min(100, _CELLS // (units * max(units, periods))))
    with Tasks(executor, null) as tasks:
        found = tasks.map(_null_statistics, batches(draws, per_task), lambda batch: advance(len(batch)))
    larger = int((torch.cat(found) >= statistic).sum())
    return Statistic(float(statistic), data.count - 1, (1 + larger) / (1 + draws))
