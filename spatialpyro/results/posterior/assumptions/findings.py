"""From the scores in some draws to a test, and to what allowing for a departure would change.

The posterior mean of a score is that of the observed data, and its posterior variance is the information that the
latent values and the other parameters take (Louis 1982). Its covariance with a coefficient says how that would move.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.formulas.design.design import Design
from spatialpyro.report.labels import labelled
from spatialpyro.results.posterior.assumptions.departures import KINDS, Departure
from spatialpyro.results.posterior.assumptions.residuals import CheckedEquation, residuals_in
from spatialpyro.results.posterior.draws import SystemPosterior

_FEW = 8
_DRAWS = 160
_LEAST_INFORMATION = 0.05  # as a share of what y* would tell


@dataclass(frozen=True)
class Finding:
    """A ``departure``, with its (draws, dimension) ``scores`` in the draws with these ``numbers``."""

    departure: Departure
    numbers: np.ndarray
    scores: np.ndarray

    @cached_property
    def _lost(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.scores.T))

    @cached_property
    def information(self) -> float:
        """The share that the data keep. It errs on the high side by its error, and so a test on the safe one."""
        draws, dimension = self.scores.shape
        lost = min(1.0, float(self._lost.trace()) / dimension / max(1.0, self.departure.inflation))
        return max(1 - lost * (1 - np.sqrt(2 / draws / dimension) - 2 / draws), _LEAST_INFORMATION)

    @property
    def statistic(self) -> float:
        """χ² under the model."""
        return float(np.square(self.scores.mean(0)).sum() / self.information / max(1.0, self.departure.inflation))

    @property
    def pvalue(self) -> float:
        """Of the `statistic`."""
        return self.departure.pvalue(self.statistic)

    @cached_property
    def estimate(self) -> np.ndarray:
        """ψ, after one step of Newton's method."""
        draws, dimension = self.scores.shape
        if draws < 10 * dimension:
            return self.scores.mean(0) / self.information
        lost, directions = np.linalg.eigh(self._lost)
        kept = np.maximum(1 - lost, 2 * np.sqrt(dimension / draws) * lost.clip(max=1) + _LEAST_INFORMATION)
        return directions @ (self.scores.mean(0) @ directions / kept.clip(max=1))

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """How each coefficient would move, and the Monte Carlo error of that."""
        everywhere = self.departure.equation.posterior.flat("coef")
        drawn = everywhere[self.numbers]
        step = self.estimate * self.departure.damping(self.estimate, self._lost)
        tilt = (self.scores - self.scores.mean(0)) @ step
        shifts = tilt @ (drawn - drawn.mean(0)) / len(drawn)
        if self.departure.IS_ORTHOGONAL:
            most = np.sqrt(self.statistic) * everywhere.std(0)
            shifts = shifts.clip(-most, most)
        for position, shift in self.departure.known_shifts(self.estimate).items():
            shifts[position] += shift
        return shifts, tilt.std() * everywhere.std(0) / np.sqrt(len(drawn))


def _spaced(posterior: SystemPosterior, count: int) -> np.ndarray:
    numbers = posterior.spaced_numbers.ravel()
    return numbers[evenly_spaced(len(numbers), count)]


def screened(posterior: SystemPosterior, design: Design, kinds: Sequence[type[Departure]] = KINDS) -> list[Finding]:
    """Every departure that can be tested, from a few draws."""
    numbers = _spaced(posterior, _FEW)
    found = []
    for g, residuals in enumerate(residuals_in(posterior, numbers)):
        equation = CheckedEquation(posterior, design, g, residuals.whitened)
        departures = [departure for kind in kinds if (departure := kind(equation)).dimension]
        found += [Finding(departure, numbers, departure.scores(residuals)) for departure in departures]
    return found


def refined(rough: Sequence[Finding]) -> list[Finding]:
    """The same from enough draws."""
    if not rough:
        return []
    departures = [finding.departure for finding in rough]
    posterior = departures[0].equation.posterior
    numbers = _spaced(posterior, _DRAWS)
    parts = []
    for batch in in_batches(len(numbers), posterior.observed.y.size, "Checking the errors"):
        residuals = residuals_in(posterior, numbers[batch])
        parts.append([departure.scores(residuals[departure.equation.number]) for departure in departures])
    by_departure = zip(departures, zip(*parts, strict=True), strict=True)
    return [Finding(departure, numbers, np.vstack(scores)) for departure, scores in by_departure]


def findings(posterior: SystemPosterior, design: Design) -> list[Finding]:
    """Every departure that can be tested."""
    return refined(screened(posterior, design))


def findings_table(found: Sequence[Finding], level: float) -> pd.DataFrame:
    """Their rows among the predictive checks. Each statistic is the χ² that has its p-value."""
    dimensions = np.array([finding.departure.dimension for finding in found])
    pvalues = np.array([finding.pvalue for finding in found])
    statistics = np.minimum(stats.chi2.isf(pvalues, dimensions), [finding.statistic for finding in found])
    columns = {
        "observed": statistics,
        "replicated": dimensions,
        "lower": 0.0,
        "upper": stats.chi2.ppf(level, dimensions),
    }
    labels = [(finding.departure.equation.outcome, finding.departure.NAME) for finding in found]
    return pd.DataFrame(columns | {"pvalue": pvalues}, labelled(labels, ["equation", "feature"]), dtype=float)
