"""The experiments of Aquaro, Bailey and Pesaran (2015), section 7."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_choice, check_count
from spatialpyro.report.labels import labelled
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room
from spatialpyro.weights import from_matrix


@dataclass(frozen=True)
class Experiment:
    """The parameters and weights, which stay fixed over replications."""

    weights: np.ndarray
    intercepts: np.ndarray
    psi: np.ndarray
    slopes: np.ndarray
    sds: np.ndarray

    @classmethod
    def draw(cls, experiment: str, units: int, connections: int, seed: int) -> Experiment:
        """A larger N adds units to those of a smaller one."""
        gaps = np.abs(np.subtract.outer(np.arange(units), np.arange(units)))
        links = (gaps > 0) & (gaps <= connections // 2)
        a, psi, slopes, variances = (generator(seed, 1, k) for k in range(4))
        return cls(
            links / links.sum(1, keepdims=True),
            1 + a.standard_normal(units),
            psi.uniform(0, 0.8, units),
            slopes.uniform(0, 1, units) * (experiment == "B"),
            np.sqrt(variances.chisquare(2, units) / 4 + 0.5),
        )

    def replicate(self, periods: int, errors: str, rngs: list[np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        """y and x, of shape (replications, N, T)."""
        identity = np.eye(len(self.psi))
        shape = (len(self.psi), periods)
        smoother = np.linalg.inv(identity - 0.5 * self.weights)
        smoother *= np.sqrt(len(smoother) / np.square(smoother).sum())
        x = host(tensor(smoother) @ tensor(np.stack([rng.standard_normal(shape) for rng in rngs])))
        noise = np.stack(
            [rng.standard_normal(shape) if errors == "gaussian" else rng.chisquare(2, shape) / 2 - 1 for rng in rngs]
        )
        sides = self.intercepts[:, None] + self.slopes[:, None] * x + self.sds[:, None] * noise
        return np.linalg.inv(identity - self.psi[:, None] * self.weights) @ sides, x


@checked
def heterogeneous(
    experiment: Literal["A", "B"] = "B",
    units: int = 25,
    periods: int = 100,
    connections: int = 4,
    errors: Literal["gaussian", "chi-squared"] = "gaussian",
    *,
    seed: int | None = None,
    parameter_seed: int = 0,
) -> Simulated:
    """Units on a line, with ψ_i ~ U(0, 0.8), a_i ~ N(1, 1) and σ_i² ~ χ²(2)/4 + 0.5.

    Args:
        experiment: ``"A"`` has no regressor. ``"B"`` has a spatially correlated one, with β_i ~ U(0, 1).
        connections: Each unit's neighbours, half on each side. The paper uses 2, 4 and 10.
        errors: ``"gaussian"`` or ``"chi-squared"``.
        seed: Fixes the regressor and the errors.
        parameter_seed: Fixes the parameters.

    Example:
        >>> spp.simulate.heterogeneous("A", errors="chi-squared", seed=0).formula
        'y ~ W(y)'
    """
    check_choice("experiment", experiment, ("A", "B"))
    check_choice("errors", errors, ("gaussian", "chi-squared"))
    for name, value in (("units", units), ("periods", periods), ("connections", connections)):
        check_count(name, value, least=2)
    require_room(units * (units / 4 + periods))
    if connections % 2:
        raise OptionError(f"connections must be even, half on each side, not {connections}.")
    fixed = Experiment.draw(experiment, units, connections, resolve_seed(parameter_seed))
    y, x = (values[0].T.ravel() for values in fixed.replicate(periods, errors, [generator(resolve_seed(seed))]))
    terms = {"Intercept": fixed.intercepts, "W(y)": fixed.psi} | ({"x": fixed.slopes} if experiment == "B" else {})
    labels = labelled([(unit, term) for unit in range(units) for term in terms], ["unit", "term"])
    truth = pd.Series(np.stack(list(terms.values()), 1).ravel(), labels)
    weights = from_matrix(fixed.weights > 0, range(units))
    formula = "y ~ " + " + ".join(list(terms)[1:])
    return Simulated(grid_panel(units, periods, {"y": y, "x": x}), weights, formula, {}, truth)
