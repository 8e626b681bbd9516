"""One design for each kind of outcome and of error that `SpatialSystem` has beyond the paper's."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import as_list, check_choice, check_count
from spatialpyro.report.labels import labelled
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room, spread
from spatialpyro.weights import ring

Kind = Literal["exact", "binary", "ordered", "interval", "top-coded", "missing", "selection", "count", "treatment"]
Feature = Literal["error", "student", "two lags", "interaction", "dynamic", "latent lag"]
_THRESHOLDS = [0.0, 1.0, 2.5]
_BRACKETS = np.array([-np.inf, -1.0, 0.0, 1.5, 3.0, np.inf])
_BURN_IN = 10
_COUNT_SCALE = 0.5


@checked
def limited_outcome(
    kind: Kind = "binary",
    features: Feature | list[Feature] | None = None,
    units: int = 300,
    periods: int = 3,
    *,
    seed: int | None = None,
) -> Simulated:
    """y* = 0.3 + 0.4 W y* + x + α + ν on a ring with two neighbours on each side, with sd(ν) = 1 and sd(α) = 0.7.

    One period has no α. The column ``y_latent`` holds y*.

    Args:
        kind: How ``y`` is observed. ``"ordered"`` has thresholds at 0, 1 and 2.5; ``"interval"`` five brackets;
            ``"top-coded"`` a limit that rises by period; and ``"missing"`` lacks a fifth. Under ``"selection"`` it is
            seen where the binary ``chosen`` is one, whose equation adds ``z``, and whose errors correlate with its by
            0.5. Under ``"treatment"`` it is always seen, and ``observed(chosen)`` adds one to it. A ``"count"`` has the
            log rate y*/2 and a column ``exposure``, such that about four counts in five are zero.
        features: ``"error"`` adds a spatial error with ρ = 0.4; ``"student"`` gives ν 5 degrees of freedom; ``"two
            lags"`` adds 0.2 K y* for ten wider neighbours; ``"interaction"`` adds 0.2 W y* where ``d`` is one; and
            ``"dynamic"`` adds 0.4 L(y), with the terms of Wooldridge (2005), which have no true value.
            ``"latent lag"`` adds 0.3 L(y*). Either process began long before the sample.

    Example:
        >>> spp.simulate.limited_outcome("selection", units=50, seed=0).formula
        ['chosen ~ W(chosen) + x + z', 'y ~ W(y) + x']
    """
    check_choice("kind", kind, get_args(Kind))
    chosen = as_list(features)
    for feature in chosen:
        check_choice("features", feature, get_args(Feature))
    is_dynamic = "dynamic" in chosen or "latent lag" in chosen
    check_count("units", units, least=12)
    check_count("periods", periods, least=3 if is_dynamic else 1)
    require_room(units * periods)
    if "dynamic" in chosen and kind not in ("exact", "binary"):
        raise OptionError("The dynamic design needs kind='exact' or kind='binary'.")
    process = _Process(units, chosen, generator(resolve_seed(seed)), has_effects=periods > 1)
    by_period = [process.period(kind) for _ in range(periods + _BURN_IN * is_dynamic)][-periods:]
    columns = {name: np.concatenate([one[name] for one in by_period]) for name in by_period[0]}
    options = _observe(kind, columns, np.repeat(np.arange(periods), units), process.rng)

    terms = {"W(y)": 0.4, "K(y)": 0.2 * ("two lags" in chosen), "W(y):d": 0.2 * ("interaction" in chosen)}
    terms |= {"L(y)": 0.4 * ("dynamic" in chosen), "L(latent(y))": 0.3 * ("latent lag" in chosen)}
    scale = _COUNT_SCALE if kind == "count" else 1.0
    terms |= {"observed(chosen)": 1.0 * (kind == "treatment"), "x": scale}
    terms = {name: value for name, value in terms.items() if value}
    initial = " + initial(y) + unit_mean(x)" + " + initial(W(y)) + initial(x)" * (kind == "exact")
    formula: Any = f"y ~ {' + '.join(terms)}" + initial * ("dynamic" in chosen)
    truth = {("y", name): value for name, value in ({} if "dynamic" in chosen else {"Intercept": 0.3 * scale}).items()}
    truth |= {("y", name): value for name, value in terms.items()}
    if kind in ("selection", "treatment"):
        formula = ["chosen ~ W(chosen) + x + z", formula]
        truth = {
            ("chosen", name): value for name, value in {"Intercept": 0.3, "W(chosen)": 0.3, "x": 0.5, "z": 1.0}.items()
        } | truth
    if "error" in chosen:
        options["error"] = {"y": "W"}
        truth["y", "rho[W]"] = 0.4
    if "student" in chosen:
        options["student"] = True
    weights = {"W": process.near, "K": process.far} if "two lags" in chosen else process.near
    labels = labelled(list(truth), ["equation", "term"])
    return Simulated(
        grid_panel(units, periods, columns), weights, formula, options, pd.Series(list(truth.values()), labels)
    )


class _Process:
    """Draws one period after another."""

    def __init__(self, units: int, features: list[str], rng: np.random.Generator, has_effects: bool) -> None:
        self.features = features
        self.rng = rng
        self.near = ring(units, k=2)
        self.far = ring(units, k=5)
        self.panel = grid_panel(units, 1, {})
        self.effects = 0.7 * has_effects * self._correlated()
        self.d = (rng.random(units) < 0.5).astype(float)
        self.earlier = np.zeros(units)
        self.earlier_latent = np.zeros(units)

    def _correlated(self) -> np.ndarray:
        """For y and for the selection."""
        return np.linalg.cholesky([[1, 0.5], [0.5, 1]]) @ self.rng.standard_normal((2, self.panel.nobs))

    def period(self, kind: Kind) -> dict[str, np.ndarray]:
        x, z = self.rng.standard_normal((2, self.panel.nobs))
        errors = self._correlated()
        if "student" in self.features:
            errors *= np.sqrt(5 / self.rng.chisquare(5, len(x)))
        of_y, of_selection = errors + self.effects
        if "error" in self.features:
            of_y = spread(self.panel, [self.near], [0.4], of_y)
        signal = 0.3 + x + 0.4 * ("dynamic" in self.features) * self.earlier + of_y
        signal += 0.3 * ("latent lag" in self.features) * self.earlier_latent
        chosen = spread(self.panel, [self.near], [0.3], 0.3 + 0.5 * x + z + of_selection) > 0
        signal += chosen * (kind == "treatment")
        own = (0.4 + 0.2 * ("interaction" in self.features) * self.d)[:, None]
        links = self.near.to_sparse() * own + 0.2 * ("two lags" in self.features) * self.far.to_sparse()
        y = signal
        for _ in range(150):  # the rows' sums are at most 0.8
            y = signal + links @ y
        self.earlier = (y > 0).astype(float) if kind == "binary" else y
        self.earlier_latent = y
        return {"x": x, "z": z, "d": self.d, "y_latent": y, "chosen": chosen.astype(float)}


def _observe(
    kind: Kind, columns: dict[str, np.ndarray], periods: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Add the observed columns, and return the options that describe them."""
    y = columns["y"] = columns["y_latent"]
    if kind in ("binary", "ordered"):
        columns["y"] = np.digitize(y, _THRESHOLDS if kind == "ordered" else [0.0]).astype(float)
        return {kind: ["y"]}
    if kind == "interval":
        bracket = np.digitize(columns.pop("y"), _BRACKETS)
        columns |= {"y_low": _BRACKETS[bracket - 1], "y_high": _BRACKETS[bracket]}
        return {"intervals": {"y": ("y_low", "y_high")}}
    if kind == "top-coded":
        columns["top"] = 1.0 + 0.5 * periods
        columns["y"] = np.minimum(y, columns["top"])
        return {"censored": {"y": (None, "top")}}
    if kind == "count":
        columns["y_latent"] = _COUNT_SCALE * y
        columns["exposure"] = 0.11 * np.exp(0.5 * rng.standard_normal(len(y)))
        columns["y"] = rng.poisson(columns["exposure"] * np.exp(columns["y_latent"])).astype(float)
        return {"counts": ["y"], "exposure": "exposure"}
    if kind in ("missing", "selection"):
        columns["y"] = np.where(columns["chosen"] if kind == "selection" else rng.random(len(y)) > 0.2, y, np.nan)
    return {"binary": ["chosen"]} if kind in ("selection", "treatment") else {}
