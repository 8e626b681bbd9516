"""What a sampler carries from sweep to sweep. Every tensor has the chains on its first axis."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class State:
    """One point of each chain."""

    coefficients: Tensor  # (chains, J)
    covariances: Tensor  # (chains, 1 or 2, G, G): Σ, and V if there are unit effects
    moving: Tensor  # (chains, columns, n): y* and its lags, for the outcomes with latent cells
    rho: Tensor | None = None  # (chains, errors)
    thresholds: Tensor | None = None  # (chains, thresholds): those above zero, by ordered equation
    df: Tensor | None = None  # (chains, 1), if they are estimated
    weights: Tensor | None = None  # (chains, n): the w of Student errors
    offset: Tensor | None = None  # (chains, G, n): a part of the equations' means that no coefficient holds


PARAMETERS = ("coefficients", "covariances", "rho", "thresholds", "df")


Tuning = dict[str, Tensor]
Accepted = dict[str, Tensor]
