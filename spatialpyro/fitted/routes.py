"""Choosing how the multipliers are found at many parameter values, by what each way would cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from spatialpyro.linalg.filters.costs import SECOND
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.multipliers.bases import Basis
from spatialpyro.linalg.multipliers.expansion import cheapest_basis
from spatialpyro.linalg.multipliers.transfer import Transfer
from spatialpyro.linalg.tensors import CPU
from spatialpyro.progress import tracked

FEWEST_DRAWS = 50
_PATIENCE = 20 * SECOND
_FEW_POINTS = 20  # a small model is solved exactly at so few
_INTERPOLATION = 40  # about how many exact evaluations an interpolation takes
_BATCH_ENTRIES = 500_000


class TooCostly(Exception):
    """The general route cannot afford all draws, but it can afford this ``count``."""

    def __init__(self, count: int) -> None:
        self.count = count


@dataclass(frozen=True)
class Effort:
    """Where the products are taken, whether bars are shown, and whether draws may be left out to save time."""

    device: torch.device = CPU
    progress: bool | None = None
    may_thin: bool = False

    def affordable(self, cost: float) -> float:
        """How many evaluations at this cost are worth waiting for."""
        return max(FEWEST_DRAWS, _PATIENCE / max(cost, 1.0)) if self.may_thin else np.inf


def one_matrix_basis(
    spatial: Filter, transfer: Transfer, points: np.ndarray, ages: list[int], cost: float
) -> Basis | None:
    """A basis for functions of the one matrix, if that beats the general route at this ``cost`` for each point."""
    distinct = len(np.unique(points, axis=0))
    if transfer.matrix is None or (distinct <= _FEW_POINTS and not Filter.of([transfer.matrix], spatial.rows).is_large):
        return None
    is_smooth = transfer.rates(points, is_long=False).std() < 0.02  # so that interpolation will work
    evaluations = min(distinct, _INTERPOLATION) if is_smooth else distinct
    return cheapest_basis(spatial, transfer, points, ages, max(evaluations * cost, SECOND))


def in_batches(count: int, entries: int, label: str) -> Iterator[np.ndarray]:
    """The numbers of the draws, so few at a time that arrays with these ``entries`` for each stay small."""
    size = max(1, _BATCH_ENTRIES // entries)
    for start in tracked(range(0, count, size), label):
        yield np.arange(start, min(start + size, count))
