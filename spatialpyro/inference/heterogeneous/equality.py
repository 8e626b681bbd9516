"""The bootstrapped likelihood-ratio test that all units share one ψ."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.heterogeneous.fit import Data, Fit
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import generator
from spatialpyro.inference.tasks import Tasks, batches
from spatialpyro.linalg.tensors import indices

_CELLS = 4_000_000  # entries of the N × N matrices of one bootstrap task


class _Ratio(NamedTuple):
    """The likelihood ratio against one ψ for all units, and the fit with one."""

    statistic: Tensor
    common: Fit


def _likelihood_ratio(data: Data) -> _Ratio:
    one_group = torch.zeros(len(data.weights), dtype=torch.long, device=data.y.device)
    common = Fit(replace(data, groups=one_group))
    return _Ratio(2 * (Fit(data).optimum.value - common.optimum.value), common)


@dataclass(frozen=True)
class _Null:
    """The model with one ψ, from which samples are drawn. ``linear`` is Xβ."""

    data: Data
    psi: Tensor
    linear: Tensor
    residuals: Tensor
    seed: int


def _null_statistics(null: _Null, draws: range) -> Tensor:
    units, periods = null.residuals.shape
    picks = np.stack([generator(null.seed, draw).integers(periods, size=(units, periods)) for draw in draws])
    errors = null.residuals.expand(len(draws), -1, -1).gather(-1, indices(picks, null.psi.device))
    y = null.data.reduced_form(null.psi, null.linear + errors)
    return _likelihood_ratio(replace(null.data, y=y)).statistic


def equality_test(data: Data, draws: int, seed: int, executor: Any, advance: Callable[[int], Any]) -> Statistic:
    """The p-value comes from a bootstrap of each unit's residuals under the null, with x fixed."""
    statistic, common = _likelihood_ratio(data)
    units, periods, terms = data.x.shape
    centred = common.residuals - common.residuals.mean(-1, keepdim=True)
    linear = (data.x @ common.slopes[..., None])[..., 0]
    null = _Null(data, common.psi, linear, centred * math.sqrt(periods / (periods - terms)), seed)
    per_task = max(1, min(100, _CELLS // (units * max(units, periods))))
    with Tasks(executor, null) as tasks:
        found = tasks.map(_null_statistics, batches(draws, per_task), lambda batch: advance(len(batch)))
    larger = int((torch.cat(found) >= statistic).sum())
    return Statistic(float(statistic), data.count - 1, (1 + larger) / (1 + draws))
