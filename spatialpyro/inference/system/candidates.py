"""Metropolis steps that weigh several candidates at once (Tjelmeland 2004).

Small tensor operations cost about the same for a dozen candidates as for one. Candidates have the chains on their first
axis, and candidate 0 is the current point.
"""

from __future__ import annotations

import torch
from torch import Tensor

from spatialpyro.inference.streams import Streams


def choose(log_weights: Tensor, noise: Streams) -> Tensor:
    """An index for each chain: a Metropolised draw, which avoids staying (Liu 1996)."""
    log_weights = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    of_others = log_weights[:, 1:]
    proposed = (of_others + noise.gumbel(of_others.shape[1])).argmax(1, keepdim=True) + 1
    elsewhere = 1 - log_weights.softmax(1)
    is_accepted = noise.uniform(1) * elsewhere.gather(1, proposed) < elsewhere[:, :1]
    return (proposed * is_accepted)[:, 0]


def pick(candidates: Tensor, index: Tensor) -> Tensor:
    """Each chain's chosen candidate."""
    return candidates[torch.arange(len(index), device=index.device), index]


def around(current: Tensor, steps: Tensor) -> Tensor:
    """Exchangeable candidates: the current point is the first of these ``steps`` from a common centre."""
    return current[:, None] + (steps - steps[:, :1])
