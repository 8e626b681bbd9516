"""Firms that choose their inputs knowing their productivity."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_count
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room
from spatialpyro.tables.panel import Panel


@checked
def production(firms: int = 500, periods: int = 6, *, seed: int | None = None) -> Simulated:
    """Log ``output`` = 0.6 ``labour`` + 0.4 ``capital`` + ``omega`` + noise, with a tenth of the rows missing.

    Productivity is an AR(1). Labour responds to it at once, capital a period later, and ``materials`` reveal it.

    Example:
        >>> spp.simulate.production(seed=0).options
        {'state': ['capital'], 'proxy': 'materials'}
    """
    check_count("firms", firms)
    check_count("periods", periods, least=2)
    require_room(firms * periods)
    rng = generator(resolve_seed(seed))
    burn = 20
    omega, capital = np.zeros((2, burn + periods, firms))
    for t in range(1, burn + periods):
        omega[t] = 0.7 * omega[t - 1] + 0.3 * rng.standard_normal(firms)
        capital[t] = 0.7 * capital[t - 1] + 0.4 * omega[t - 1] + 0.5 * rng.standard_normal(firms)
    omega = omega[burn:].ravel()
    capital = capital[burn:].ravel()
    labour = omega + 0.3 * capital + 0.5 * rng.standard_normal(len(omega))
    output = 1 + 0.6 * labour + 0.4 * capital + omega + 0.2 * rng.standard_normal(len(omega))
    columns = {
        "output": output,
        "labour": labour,
        "capital": capital,
        "materials": 1.5 * omega + 0.6 * capital,
        "omega": omega,
    }
    frame = grid_panel(firms, periods, columns).frame
    panel = Panel(frame[rng.random(len(frame)) < 0.9], "unit", "time")
    options = {"state": ["capital"], "proxy": "materials"}
    return Simulated(panel, None, "output ~ labour + capital", options, pd.Series({"labour": 0.6, "capital": 0.4}))
