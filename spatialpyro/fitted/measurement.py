"""From the latent outcomes to what is reported of them, by each outcome's family."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatialpyro.structure.errors.tails import Tails
from spatialpyro.structure.families.base import Family, Moments

NORMAL_BEHIND_RELAYS = "A latent outcome with observed(…) on its right is taken as normal, an approximation."
SHARED_WEIGHT = "The Student errors that reach a row are taken to share one weight, an approximation."


class Reported(NamedTuple):
    """A `Quantity` of an ``equation``."""

    name: str
    equation: int
    code: int | None = None


class Record(NamedTuple):
    """The (draws, n) ``expectation`` of a recorded value, its ``slope`` in the mean of y*, and its ``variance``."""

    expectation: np.ndarray
    slope: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Measurement:
    """How the outcomes are observed, at some parameter values.

    Attributes:
        families: By outcome, in the order of the equations.
        covariances: (draws, 1 or 2, G, G): Σ, and V if there are unit effects.
        recorded: How the outcomes are recorded, if relays pass that on, whatever the scale that is reported.
    """

    families: Mapping[str, Family]
    covariances: np.ndarray
    tails: Tails = field(default_factory=Tails)
    recorded: Sequence[Family] = ()

    @property
    def reported(self) -> list[Reported]:
        """The quantities of all outcomes."""
        return [
            Reported(quantity.name, g, quantity.code)
            for g, (outcome, family) in enumerate(self.families.items())
            for quantity in family.quantities(outcome)
        ]

    @property
    def equations(self) -> list[int]:
        """The equation of each reported quantity."""
        return [one.equation for one in self.reported]

    def at(self, draws: np.ndarray) -> Measurement:
        """For some of the parameter values."""
        families = {outcome: family.at(draws) for outcome, family in self.families.items()}
        return Measurement(
            families, self.covariances[draws], self.tails.at(draws), [own.at(draws) for own in self.recorded]
        )


@dataclass(frozen=True)
class Measured:
    """y* has the (draws, G, n) ``latent_mean``, and is a mixture of normals with these ``shares`` and (nodes, …)
    ``sds``.

    Results are (draws, reported, n).
    """

    measurement: Measurement
    latent_mean: np.ndarray
    sds: np.ndarray
    shares: np.ndarray

    @cached_property
    def _moments(self) -> list[Moments]:
        families = list(self.measurement.families.values())
        return [
            families[g].moments(self.latent_mean[:, g], self.sds[:, :, g], code)
            for _, g, code in self.measurement.reported
        ]

    def _mixed(self, by_node: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.tensordot(self.shares, values, 1) for values in by_node], 1)

    @cached_property
    def expectation(self) -> np.ndarray:
        """Of each reported quantity."""
        return self._mixed([moments.expectation for moments in self._moments])

    def record(self, equation: int) -> Record:
        """Of an outcome that a relay passes on."""
        moments = self.measurement.recorded[equation].moments(self.latent_mean[:, equation], self.sds[:, :, equation])
        expectation = np.tensordot(self.shares, moments.expectation, 1)
        spread = moments.variance + np.square(moments.expectation - expectation)
        return Record(expectation, np.tensordot(self.shares, moments.slope, 1), np.tensordot(self.shares, spread, 1))

    @property
    def slope(self) -> np.ndarray:
        """Of the `expectation` in the mean of y*."""
        return self._mixed([moments.slope for moments in self._moments])

    @property
    def sd(self) -> np.ndarray:
        """Of each reported quantity."""
        pairs = zip(self._moments, self.expectation.swapaxes(0, 1), strict=True)
        return np.sqrt(self._mixed([own.variance + np.square(own.expectation - mean) for own, mean in pairs]))
