"""The distribution of the rows' weights w: all one, or those that make normal errors Student's (Geweke 1993)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

_NODES = 20  # of the quadrature over a weight


class Mixture(NamedTuple):
    """Normals that stand for the errors: the (nodes, draws) ``factors`` of Σ, and the nodes' ``shares``."""

    factors: np.ndarray
    shares: np.ndarray


class Tails:
    """Those of normal errors. Other kinds have parameters, with the draws on their first axis."""

    def at(self, draws: np.ndarray) -> Tails:
        """For some of the parameter values."""
        return self

    def mixture(self) -> Mixture:
        """A quadrature over 1/w."""
        return Mixture(np.ones((1, 1)), np.ones(1))

    def weights(self, draw: int, rows: int, rng: np.random.Generator) -> np.ndarray:
        """New weights for so many rows."""
        return np.ones(rows)

    @property
    def variance(self) -> float:
        """A typical value of E[1/w], by which Σ is multiplied in the errors' covariance."""
        return 1.0

    def notes(self, approximation: str) -> tuple[str, ...]:
        """This note, unless treating the errors as normal is exact."""
        return ()


@dataclass(frozen=True)
class StudentTails(Tails):
    """w ~ Gamma(df/2, df/2), with ``df`` of shape (draws,)."""

    df: np.ndarray

    def at(self, draws: np.ndarray) -> StudentTails:
        return StudentTails(self.df[draws])

    def mixture(self) -> Mixture:
        points, shares = np.polynomial.legendre.leggauss(_NODES)
        return Mixture(self.df / 2 / special.gammaincinv(self.df / 2, (points[:, None] + 1) / 2), shares / 2)

    def weights(self, draw: int, rows: int, rng: np.random.Generator) -> np.ndarray:
        return rng.chisquare(self.df[draw], rows) / self.df[draw]

    @property
    def variance(self) -> float:
        return float(np.median(self.df) / (np.median(self.df) - 2))

    def notes(self, approximation: str) -> tuple[str, ...]:
        return (approximation,)
