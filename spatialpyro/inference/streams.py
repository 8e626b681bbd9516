"""Random numbers with one independent stream per chain or replication."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from spatialpyro.options import check_count

_BLOCK = 20_000  # small requests are drawn ahead, about this many numbers at a time


def resolve_seed(seed: int | None) -> int:
    """The seed, or a fresh one from the operating system. No global generator is touched."""
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    check_count("seed", seed, least=0, most=math.inf)
    return int(seed)


def generator(seed: int, *key: int) -> np.random.Generator:
    """The stream for one task. Different seeds or keys share no numbers."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Streams:
    """Draws of shape (members, ...). A member's numbers depend on the seed, its number and ``key`` alone, and not
    on who shares its batch, so that it can run on any worker."""

    def __init__(self, seed: int, members: Sequence[int], key: tuple[int, ...], device: torch.device) -> None:
        self.device = device
        self._generators = [
            torch.Generator(device).manual_seed(int(generator(seed, member, *key).integers(2**63)))
            for member in members
        ]
        self._ahead: dict[Hashable, list[Tensor]] = {}

    def _next(
        self, kind: Hashable, shape: tuple[int, ...], draw: Callable[[Tensor, torch.Generator], Tensor]
    ) -> Tensor:
        waiting = self._ahead.setdefault((kind, shape), [])
        if not waiting:
            steps = min(100, max(1, _BLOCK // max(1, math.prod(shape))))
            blocks = [
                draw(torch.empty((steps, *shape), dtype=torch.float64, device=self.device), source)
                for source in self._generators
            ]
            waiting.extend(torch.stack(blocks, 1).unbind())
        return waiting.pop()

    def normal(self, *shape: int) -> Tensor:
        """Standard normals."""
        return self._next("normal", shape, lambda out, source: out.normal_(generator=source))

    def uniform(self, *shape: int) -> Tensor:
        """Uniforms on [0, 1)."""
        return self._next("uniform", shape, lambda out, source: out.uniform_(generator=source))

    def chi_squared(self, degrees: Tensor, *shape: int) -> Tensor:
        """χ² draws of shape (members, *shape, *degrees.shape). Pass the same tensor object each time."""

        def draw(out: Tensor, source: torch.Generator) -> Tensor:
            return 2 * torch._standard_gamma(out.copy_(degrees / 2), generator=source)

        return self._next(("chi squared", id(degrees)), (*shape, *degrees.shape), draw)

    def gamma(self, shapes: Tensor, count: int) -> Tensor:
        """So many standard gamma draws for each member, with its entry of the (members, 1) shapes."""
        pairs = zip(shapes.expand(-1, count), self._generators, strict=True)
        return torch.stack([torch._standard_gamma(own.contiguous(), generator=source) for own, source in pairs])
