"""log|I − ρW| = −Σ_m ρ^m tr(W^m)/m from products alone, on any device (Barry and Pace 1999).

The first two traces are exact, and the others come from two independent sets of coloured probes. The terms beyond the
last are taken to fall as 1/m, as they do on a plane. An error e(φ) in the log-determinant moves any posterior mean by
at most the posterior sd of e, in its own standard deviations; `TraceSeries.effect` measures that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from spatialpyro.linalg.filters.costs import LARGE_ROWS, factor_cost, product_cost
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.logdet.spectrum import Spectrum, fitted_spectrum
from spatialpyro.linalg.operators.base import Block, Operator, distinct_blocks
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.operators.groups import GroupOperator
from spatialpyro.linalg.operators.locality import Local
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.linalg.traces.probes import make_probes, probed_powers
from spatialpyro.linalg.traces.products import square_diagonal

ALLOWED_EFFECT = 0.02  # in standard errors; the measure is one sd of a random error, and 0.05 is seldom passed
PROMISED_EFFECT = 0.05
_REGIONS = 32  # stretches of close rows, whose errors are all but independent
_TAIL_TERMS = 20_000


class Accuracy(NamedTuple):
    """The series' last order, and the colours in each set of probes."""

    orders: int
    colours: int


LADDER = (Accuracy(16, 32), Accuracy(40, 32), Accuracy(100, 64), Accuracy(250, 128))
EXACT = len(LADDER)  # the level that always factorises


@dataclass(frozen=True)
class TraceSeries:
    """``traces[set, region, m − 1]`` is a region's part of tr (W/radius)^m, over so many ``rows``."""

    traces: np.ndarray
    radius: float
    rows: int

    @cached_property
    def spectrum(self) -> Spectrum:
        """The series and its tail, as nodes and weights."""
        known = self.traces.sum(1).mean(0)
        last = len(known)
        later = np.arange(last + 1, _TAIL_TERMS)
        of_same_parity = last - (later - last) % 2
        traces = np.r_[known, known[of_same_parity - 1] * of_same_parity / later]
        coefficients = -traces / np.arange(1, _TAIL_TERMS)

        def values(points: np.ndarray) -> np.ndarray:
            return np.cumprod(np.broadcast_to(points[:, None], (len(points), len(traces))), axis=1) @ coefficients

        return fitted_spectrum(values, 48, self.radius, self.rows)

    def effect(self, rhos: np.ndarray) -> float:
        """The sd, over the first axis of ``rhos``, of the error in the sum of log|I − ρW| over the second.

        The whole tail counts as an error.
        """
        if np.abs(rhos).max() * self.radius >= 1:
            return np.inf
        orders = np.arange(1, self.traces.shape[-1] + 1)
        terms = -((rhos[..., None] * self.radius) ** orders).sum(1).real / orders
        truncation = self.spectrum.logdet(rhos).sum(1) - terms @ self.traces.sum(1).mean(0)
        first, second = self.traces
        noise = terms @ (first - second).T / 2
        return float(np.sqrt(truncation.var() + noise.var(0).sum()))


def trace_series(
    operator: Operator, used: np.ndarray | None, level: int, factorisations: int, device: torch.device
) -> TraceSeries | None:
    """At this level of the `LADDER`, for the rows at the positions ``used``; None if that many factorisations serve
    better."""
    blocks = [block for block, _ in distinct_blocks(operator)]
    is_large = sum(block.n for block in blocks) >= LARGE_ROWS
    if level >= EXACT or not is_large or any(isinstance(block, GroupOperator) for block in blocks):
        return None
    accuracy = LADDER[level]
    cost = 2 * accuracy.orders * accuracy.colours * sum(map(product_cost, blocks))
    if cost > factorisations * sum(factor_cost(_pencil(block)) for block in blocks):
        return None
    label = ("series", accuracy, None if used is None else used.tobytes())
    return operator.cached(label, lambda: _build(operator, used, accuracy, device))


def next_level(level: int, radius: float) -> int:
    """The first level above this one whose last term is small where |ρ| r = ``radius``."""
    return next((k for k in range(level + 1, EXACT) if radius ** LADDER[k].orders < 0.02), EXACT)


def _pencil(block: Block) -> Pencil:
    return Pencil([(0, 0, block)], block.n, 1)


def _build(operator: Operator, used: np.ndarray | None, accuracy: Accuracy, device: torch.device) -> TraceSeries:
    is_used = np.ones(operator.n) if used is None else np.bincount(used, minlength=operator.n).astype(float)
    counts: dict[Block, np.ndarray] = {}  # in how many periods each row of a block is used
    ends = np.cumsum([block.n for block in operator.blocks])
    for block, own in zip(operator.blocks, np.split(is_used, ends[:-1]), strict=True):
        counts[block] = counts.get(block, 0) + own
    radius = stability_radius(operator)
    traces = [_block_traces(block, own, accuracy, radius, device) for block, own in counts.items()]
    return TraceSeries(np.concatenate(traces, axis=1), radius, int(is_used.sum()))


def _block_traces(
    block: Block, counts: np.ndarray, accuracy: Accuracy, radius: float, device: torch.device
) -> np.ndarray:
    local = Local.of(block)
    regions = np.empty(block.n, dtype=np.int64)
    regions[local.order] = np.arange(block.n) * _REGIONS // block.n
    region_of_row = indices(regions, device)
    weights = tensor(counts, device)
    probes = make_probes(_pencil(block), accuracy.colours)
    sums = weights.new_zeros((2, accuracy.orders + 1, _REGIONS))
    for number in range(2):
        for m, rows, values in probed_powers(local, probes.resigned(number), accuracy.orders, radius, device):
            sums[number, m].index_add_(0, region_of_row[rows], values * weights[rows])
    traces = host(sums)[:, 1:].swapaxes(1, 2).copy()
    traces[..., 0] = np.bincount(regions, counts * block.diagonal(), _REGIONS) / radius
    traces[..., 1] = np.bincount(regions, counts * square_diagonal(block), _REGIONS) / radius**2
    return traces


def series_note(effect: float) -> str:
    """What a fit says of its determinant."""
    return (
        "The log-determinant comes from a series with random probe vectors. Its error moves any estimate by about "
        f"{effect:.1g} standard errors at most."
    )
