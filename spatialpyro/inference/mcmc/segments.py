"""A run as a series of segments.

A segment's draws depend only on the point it starts from, the seed, the chain's number and the segment's number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

Tensors = dict[str, Tensor]
RATE = "rate of "
LATENT_SUM = "latent sum"  # one for each segment, and not for each draw
SPACED = "spaced "
CONDITIONAL = "conditional"  # the spillovers' covariance given y* at the end of a warm-up's segment, for tuning

_SEGMENT = 100
_LONGEST_SEGMENT = 1000
_SEGMENT_WORK = 2_000_000  # sweeps times values, which take a chain about a tenth of a second
_SPACED_VALUES = 4_000_000
_FEWEST_SPACED = 400


@dataclass(frozen=True)
class Settings:
    """What the user asked for. Without ``thin``, the sweeps per kept draw are chosen in the warm-up.

    The latent values and the rows' weights are kept in one of each ``spacing`` draws. After the warm-up, segments grow
    to the ``longest`` number of sweeps.
    """

    scheme: str
    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int | None = None
    keep_latent: bool = False
    keep_effects: bool = False
    spacing: int = 1
    longest: int = _SEGMENT


@dataclass
class Run:
    """A run between two segments. ``point`` holds the coefficients, covariances and latent values of each chain.

    ``level`` is the accuracy of the log-determinant, if that comes from a series.
    """

    point: Tensors
    tuning: Tensors
    warm: list[Tensors] = field(default_factory=list)
    kept: list[Tensors] = field(default_factory=list)
    thin: int = 1
    period: int = 1
    level: int = 0

    def count(self, segments: list[Tensors]) -> int:
        """The draws per chain in these segments."""
        return sum(segment["coefficients"].shape[1] for segment in segments)


@dataclass(frozen=True)
class Segment:
    """One task: ``length`` draws of some chains, from draw ``first`` on."""

    settings: Settings
    number: int
    first: int
    length: int
    is_warmup: bool
    thin: int
    period: int
    level: int
    chains: Sequence[int]
    point: Tensors
    tuning: Tensors

    @classmethod
    def single(cls, point: Tensors, seed: int = 0, sweeps: int = 1, tuning: Tensors | None = None) -> Segment:
        """One draw of a point's chains, outside any run."""
        chains = len(point["coefficients"])
        settings = Settings("collapsed", draws=1, warmup=0, chains=chains, seed=seed)
        return cls(
            settings, 0, 0, 1, False, sweeps, period=2, level=0, chains=range(chains), point=point, tuning=tuning or {}
        )

    @property
    def is_spaced(self) -> np.ndarray:
        """Which of its draws keep their latent values and weights in any case."""
        numbers = np.arange(self.length) + self.first - self.settings.warmup
        return (numbers % self.settings.spacing == 0) & (not self.is_warmup)

    @property
    def keeps_latent(self) -> np.ndarray:
        """Those, or all if the user asked for them."""
        return self.is_spaced | (self.settings.keep_latent and not self.is_warmup)


def warmup_lengths(warmup: int) -> list[int]:
    """Segments that start short, so that early tuning follows the chains as they fall towards the posterior."""
    lengths: list[int] = []
    while sum(lengths) < warmup:
        lengths.append(min(max(4, sum(lengths) // 2), _SEGMENT, warmup - sum(lengths)))
    return lengths


def next_segment(run: Run, settings: Settings) -> Segment | None:
    """The run's next segment, for all chains."""
    lengths = warmup_lengths(settings.warmup)
    kept = run.count(run.kept)
    remaining = settings.draws - kept
    is_warmup = len(run.warm) < len(lengths)
    if not is_warmup and remaining <= 0:
        return None
    sweeps = min(max(_SEGMENT, 3 * kept * run.thin), settings.longest)
    length = lengths[len(run.warm)] if is_warmup else min(remaining, math.ceil(sweeps / run.thin))
    number = len(run.warm) + len(run.kept)
    thin = 1 if is_warmup else run.thin
    first = run.count(run.warm + run.kept)
    return Segment(
        settings,
        number,
        first,
        length,
        is_warmup,
        thin,
        run.period,
        run.level,
        range(settings.chains),
        run.point,
        run.tuning,
    )


def joined(segments: list[Tensors]) -> Tensors:
    """Segments end to end. Those from an earlier release's checkpoint lack some parts, which are then left out."""
    return {name: torch.cat([segment[name] for segment in segments], 1) for name in segments[0] if name in segments[-1]}


def spacing_of(draws: int, width: int) -> int:
    """One in how many of all chains' draws keep so many latent values and weights."""
    return max(1, min(math.ceil(draws * width / _SPACED_VALUES), draws // _FEWEST_SPACED))


def longest_segment(values: int, coefficients: int) -> int:
    """In sweeps: many where a sweep costs less than setting up a segment, but never so many that Ctrl-C must wait."""
    work = values + coefficients**3 // 100
    return min(max(_SEGMENT_WORK // work, _SEGMENT), _LONGEST_SEGMENT)
