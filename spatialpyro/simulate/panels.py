"""A panel with unit and period effects, gaps and dynamics: the designs of applied work, in one function."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_choice, check_count
from spatialpyro.simulate.simulated import Simulated, require_room
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import knn

_BURN_IN = 10  # periods before the first of a dynamic panel


@checked
def spatial_panel(
    units: int = 100,
    periods: int = 5,
    effects: Literal["none", "fixed", "random", "time", "twoway"] = "twoway",
    *,
    lag: float = 0.4,
    error: float = 0.0,
    own_past: float = 0.0,
    neighbours_past: float = 0.0,
    slope: float = 1.0,
    absent: float = 0.0,
    missing: float = 0.0,
    persistence: float = 0.0,
    unequal: float = 0.0,
    factor: float = 0.0,
    seed: int | None = None,
) -> Simulated:
    """y = λ W(y) + τ L(y) + η W(L(y)) + βx + effects + u, with u = ρ W(u) + ε, and five nearest neighbours.

    The errors and effects are standard normal. x is correlated with fixed effects, and not with random ones, which are
    part of ε. A coefficient of zero leaves its term out of the formula.

    Args:
        units: Their places are random.
        periods: Those that have an equation. A dynamic panel has one more, before them.
        effects: As for `SpatialRegression`.
        lag: λ.
        error: ρ.
        own_past: τ.
        neighbours_past: η.
        slope: β.
        absent: The share of rows that do not exist, and so are in nobody's lag.
        missing: The share of rows whose x is hidden.
        persistence: The autocorrelation of ε, and of x.
        unequal: The standard deviation over units of the log of ε's scale. x's scale goes with it.
        factor: The strength of a common factor in y and x, with loadings that rise from west to east.

    Example:
        >>> spp.simulate.spatial_panel(own_past=0.5, seed=0).formula
        'y ~ W(y) + L(y) + x'
    """
    check_count("units", units, least=6)
    check_count("periods", periods)
    require_room(units * periods)
    check_choice("effects", effects, ("none", "fixed", "random", "time", "twoway"))
    if abs(lag) + abs(own_past) + abs(neighbours_past) >= 1 or abs(error) >= 1:
        raise OptionError("The process is not stable. The sizes of the outcome's lags, and ρ, must stay below 1.")
    if not (0 <= absent < 1 and 0 <= missing < 1):
        raise OptionError("absent and missing are shares of the rows: at least 0, and below 1.")
    if not abs(persistence) < 1:
        raise OptionError("persistence is an autocorrelation, between -1 and 1.")
    rng = generator(resolve_seed(seed))
    places = pd.DataFrame({"unit": range(units), "east": rng.random(units), "north": rng.random(units)})
    weights = knn(Panel(places, "unit"), 5, x="east", y="north")
    links = weights.to_sparse()
    fixed = rng.standard_normal(units) * (effects in ("fixed", "twoway"))
    random = rng.standard_normal(units) * (effects == "random")

    scales = np.exp(unequal * rng.standard_normal(units)) if unequal else 1.0
    loadings = factor * 12**0.5 * (places["east"].to_numpy() - 0.5)
    of_x, of_errors = (_autoregression(rng, units, persistence) for _ in range(2))

    is_dynamic = bool(own_past or neighbours_past)
    y = np.zeros(units)
    was_present = np.ones(units, dtype=bool)
    frames = []
    for period in range(-_BURN_IN if is_dynamic else 1, periods + 1):
        is_present = rng.random(units) >= absent
        current = _averaging(links, is_present)
        common: Any = rng.standard_normal() * (effects in ("time", "twoway"))
        if factor:
            common = common + loadings * rng.standard_normal()
        x = scales**0.5 * next(of_x) + (fixed + common) / 2
        past = own_past * y + neighbours_past * _averaging(links, is_present & was_present) @ y
        u = _spread(error, current, random + scales * next(of_errors))
        y = _spread(lag, current, past + slope * x + fixed + common + u)
        was_present = is_present
        if period >= 0:
            shown = np.where(rng.random(units) < missing, np.nan, x)
            frames.append(places.assign(time=period, x=shown, y=y)[is_present])

    coefficients = {"W(y)": lag, "L(y)": own_past, "W(L(y))": neighbours_past}
    truth = {term: value for term, value in coefficients.items() if value} | {"x": slope}
    formula = "y ~ " + " + ".join(truth)
    options: dict[str, Any] = {"effects": effects}
    if effects in ("none", "random"):
        truth = {"Intercept": 0.0, **truth}
    if error:
        truth["rho[W]"] = error
        options["error"] = "W"
    return Simulated(Panel(pd.concat(frames), "unit", "time"), weights, formula, options, pd.Series(truth))


def _autoregression(rng: np.random.Generator, units: int, persistence: float) -> Iterator[np.ndarray]:
    """Standard normal values for one period after another."""
    values = rng.standard_normal(units)
    while True:
        yield values
        values = persistence * values + (1 - persistence**2) ** 0.5 * rng.standard_normal(units)


def _averaging(links: Any, entering: np.ndarray) -> Any:
    """The matrix that averages over each unit's neighbours among those ``entering``."""
    if entering.all():
        return links
    kept = links @ sp.diags_array(entering.astype(float))
    sums = kept.sum(axis=1)
    return sp.diags_array(1 / np.where(sums > 0, sums, 1)) @ kept


def _spread(coefficient: float, matrix: Any, values: np.ndarray) -> np.ndarray:
    return spsolve(sp.csc_array(sp.eye_array(len(values)) - coefficient * matrix), values) if coefficient else values
