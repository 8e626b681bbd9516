"""The design of Baltagi, Egger and Kesina (2014), section 3."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_count
from spatialpyro.simulate.simulated import Simulated, grid_panel, require_room, spread
from spatialpyro.weights import ring


@checked
def hausman_taylor(
    units: int = 100, periods: int = 3, rho: float = 0.4, heteroskedastic: bool = False, *, seed: int | None = None
) -> Simulated:
    """Eq. 30, on a ring with five neighbours on each side. All coefficients are 1.

    ``xu1`` and ``xu2`` are uncorrelated with the unit effect, and ``xc`` and the time-invariant ``zc`` are correlated.
    With ``heteroskedastic``, the sd of ν is proportional to |1 + 4ζ|, where ζ is the innovation of ``xu1``.

    Args:
        rho: The spatial error's coefficient.
        heteroskedastic: The design of Table 2, and not that of Table 1.

    Example:
        >>> spp.simulate.hausman_taylor(seed=0).options
        {'correlated': ['xc', 'zc']}
    """
    check_count("periods", periods)
    check_count("units", units)
    require_room(units * periods)
    rng = generator(resolve_seed(seed))
    weights = ring(units, k=5)
    first, second, third = rng.uniform(-2, 2, (3, units))
    effect = rng.standard_normal(units)
    innovations = rng.uniform(-2, 2, (periods, 3, units))
    drift = np.stack([first, second, effect])
    x = [innovations[0] / np.sqrt(1 - 0.7**2) + drift / (1 - 0.7)]
    for innovation in innovations[1:]:
        x.append(0.7 * x[-1] + drift + innovation)
    columns = dict(zip(("xu1", "xu2", "xc"), np.hstack(x), strict=True))
    columns["zc"] = np.tile(first + second + effect + third, periods)
    scale = (1 + 4 * innovations[:, 0]) / np.sqrt(1 + 16 * 4 / 3) if heteroskedastic else 1.0
    errors = (effect + scale * rng.standard_normal((periods, units))).ravel()
    y = 1 + sum(columns.values()) + spread(grid_panel(units, periods, {}), [weights], [rho], errors)
    truth = pd.Series({"Intercept": 1.0, **dict.fromkeys(columns, 1.0), "rho[W]": rho})
    panel = grid_panel(units, periods, {"y": y, **columns})
    return Simulated(panel, weights, "y ~ xu1 + xu2 + xc + zc", {"correlated": ["xc", "zc"]}, truth)
