"""A spatial tobit whose errors depart from the plain model as those of real panels do."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_count
from spatialpyro.report.labels import labelled
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room, spread
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import knn


@checked
def tobit_panel(
    units: int = 300,
    periods: int = 5,
    *,
    variance: float = 0.0,
    persistence: float = 0.0,
    correlated: float = 0.0,
    shocks: float = 0.0,
    error: float = 0.0,
    factor: float = 0.0,
    absent: float = 0.0,
    seed: int | None = None,
) -> Simulated:
    """y = max(y*, 0) with y* = 0.4 W y* + x + α + ν, five nearest neighbours, sd(α) = 0.7 and sd(ν) = sd(x) = 1.

    The formula and the options allow for every departure but the ``factor`` and the ``absent`` rows.

    Args:
        units: Their places are random.
        variance: The slope of the log variance of ν in x.
        persistence: The autocorrelation of ν, and of x.
        correlated: The slope of α in the unit's mean x, and in its neighbours'. Much of x then lies between units.
        shocks: The sd of a shock to each whole period.
        error: The ρ of a spatial error.
        factor: The strength of a common factor, with loadings that rise from west to east.
        absent: The share of rows that the table lacks, although they act on their neighbours.

    Example:
        >>> spp.simulate.tobit_panel(50, 4, variance=0.8, persistence=0.5, seed=0).options
        {'censored': {'y': (0, None)}, 'variance': 'x', 'serial': True}
    """
    check_count("units", units, least=12)
    check_count("periods", periods, least=2)
    require_room(units * periods)
    if not abs(persistence) < 1 or not 0 <= absent < 1:
        raise OptionError("persistence must lie between −1 and 1, and absent is a share below 1.")
    rng = generator(resolve_seed(seed))
    places = pd.DataFrame({"unit": range(units), "east": rng.random(units), "north": rng.random(units)})
    weights = knn(Panel(places, "unit"), x="east", y="north", k=5)
    panel = grid_panel(units, periods, {})

    standard = rng.standard_normal((periods, 2, units))
    for period in range(1, periods):
        standard[period] = persistence * standard[period - 1] + np.sqrt(1 - persistence**2) * standard[period]
    x, errors = standard.swapaxes(0, 1)
    if correlated:
        x = 0.6 * x + 0.8 * rng.standard_normal(units)
    means = x.mean(0)
    innovations = 0.7 * rng.standard_normal(units) + np.exp(variance * (x - x.mean()) / 2) * errors
    signal = x + correlated * (means + weights.to_sparse() @ means) + shocks * rng.standard_normal((periods, 1))
    signal += factor * rng.standard_normal((periods, 1)) * np.sqrt(12) * (places["east"].to_numpy() - 0.5)
    disturbances = spread(panel, [weights], [error], innovations.ravel())
    latent = spread(panel, [weights], [0.4], signal.ravel() + disturbances)
    frame = panel.frame.assign(x=x.ravel(), y=np.maximum(latent, 0))[rng.random(panel.nobs) >= absent]

    cures = {
        "variance": variance and "x",
        "serial": bool(persistence),
        "effects": correlated and "correlated",
        "error": error and "W",
    }
    of_errors = {"log_variance[x]": variance, "rho[L]": persistence, "rho[W]": error}
    truth = {"W(y)": 0.4, "x": 1.0} | {name: value for name, value in of_errors.items() if value}
    return Simulated(
        panel=Panel(frame, "unit", "time"),
        weights=weights,
        formula="y ~ W(y) + x" + " + C(time)" * bool(shocks),
        options={"censored": {"y": (0, None)}} | {name: value for name, value in cures.items() if value},
        truth=pd.Series(list(truth.values()), labelled([("y", name) for name in truth], ["equation", "term"])),
    )
