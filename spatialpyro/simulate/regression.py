"""Designs for `SpatialRegression`: two spatial errors, and unbalanced panels of firms."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_choice, check_count
from spatialpyro.simulate.simulated import Simulated, require_room, spread
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import between_groups, from_matrix, knn, ring, within_groups


@checked
def two_errors(
    units: int = 250, rho: tuple[float, float] = (0.4, 0.2), heteroskedastic: bool = False, *, seed: int | None = None
) -> Simulated:
    """u = ρ₁W₁u + ρ₂W₂u + ε, as in Badinger and Egger (2008), appendix A2.2.2, and y = 1 + x + u.

    Units lie on a ring with five neighbours on each side, but one in its middle third. W₁ takes the links to the first
    five units of every ten, and W₂ the rest. ε has variance 2, or a quarter of the number of neighbours.

    Args:
        rho: ρ₁ and ρ₂.
        heteroskedastic: Let the variance follow the number of neighbours.

    Example:
        >>> spp.simulate.two_errors(seed=0).options
        {'error': ['W1', 'W2']}
    """
    rng = generator(resolve_seed(seed))
    links = ring(units, 5, normalize=None).to_sparse()
    middle = (np.arange(units) >= units // 3) & (np.arange(units) < units - units // 3)
    links = (
        sp.diags_array(1.0 * ~middle) @ links + sp.diags_array(1.0 * middle) @ ring(units, normalize=None).to_sparse()
    )
    first = np.arange(units) % 10 < 5
    weights = {}
    for name, kept in (("W1", first), ("W2", ~first)):
        weights[name] = from_matrix(links @ sp.diags_array(1.0 * kept), range(units), islands="drop")._by_design()
    frame = pd.DataFrame(
        {
            "unit": range(units),
            "x": rng.standard_normal(units),
            "variance": links.sum(axis=1) / 4 if heteroskedastic else 2.0,
        }
    )
    errors = np.sqrt(frame["variance"].to_numpy()) * rng.standard_normal(units)
    frame["y"] = 1 + frame["x"] + spread(Panel(frame, "unit"), list(weights.values()), rho, errors)
    truth = pd.Series({"Intercept": 1.0, "x": 1.0, "rho[W1]": rho[0], "rho[W2]": rho[1]})
    return Simulated(Panel(frame, "unit"), weights, "y ~ x", {"error": list(weights)}, truth)


@checked
def firm_panel(
    firms: int = 1500,
    districts: int = 100,
    periods: int = 5,
    effects: Literal["fixed", "random"] = "fixed",
    errors: Literal["iid", "heteroskedastic", "serial", "spatial"] = "iid",
    *,
    seed: int | None = None,
) -> Simulated:
    """y = 0.3 W₁y + 0.2 W₂y + x1 + 0.5 x2 + effects + errors, for firms that enter and leave (He and others 2016).

    W₁ is the size-weighted mean of the other firms in the district, and W₂ that of the firms in the four nearest
    districts. Firms stay for about two thirds of the periods. ``"fixed"`` effects are correlated with x1. Errors have
    a variance that rises with |x1|, or follow an AR(1) with coefficient 0.6, or have a spatial lag of 0.4 W₁.

    Args:
        districts: The number of districts.
        effects: ``"fixed"`` or ``"random"``.
        errors: ``"iid"``, ``"heteroskedastic"``, ``"serial"`` or ``"spatial"``.

    Example:
        >>> spp.simulate.firm_panel(seed=0).formula
        'y ~ W1(y) + W2(y) + x1 + x2'
    """
    check_choice("effects", effects, ("fixed", "random"))
    check_choice("errors", errors, ("iid", "heteroskedastic", "serial", "spatial"))
    check_count("periods", periods, least=2)
    check_count("firms", firms)
    check_count("districts", districts)
    require_room(firms * periods)
    if firms < 2 * districts:
        raise OptionError("Every district needs two firms. Raise firms, or lower districts.")
    rng = generator(resolve_seed(seed))
    places = pd.DataFrame({"district": range(districts), "east": rng.random(districts), "north": rng.random(districts)})
    district = np.arange(firms) % districts
    effect = rng.standard_normal(firms)

    def persistent(count: int) -> np.ndarray:
        series = rng.standard_normal((periods, count))
        for t in range(1, periods):
            series[t] = 0.6 * series[t - 1] + 0.8 * series[t]
        return series

    x1 = persistent(firms) + 0.5 * persistent(districts)[:, district] + (0.5 * effect if effects == "fixed" else 0.0)
    x2 = persistent(firms) + persistent(districts)[:, district]
    noise = persistent(firms) if errors == "serial" else rng.standard_normal((periods, firms))
    noise = noise * np.sqrt(0.2 + 0.6 * x1**2) if errors == "heteroskedastic" else noise
    stay = rng.binomial(periods - 1, 0.55, firms) + 1
    time = np.arange(periods)[:, None]
    stay[: 2 * districts] = periods  # so that no firm is ever alone
    entry = rng.integers(periods - stay + 1)
    year, firm = np.nonzero((time >= entry) & (time < entry + stay))
    frame = pd.DataFrame(
        {"firm": firm, "year": year, "district": district[firm], "x1": x1[year, firm], "x2": x2[year, firm]}
    )
    frame["workers"] = np.exp(4 + 0.7 * rng.standard_normal(firms)[firm] + 0.1 * rng.standard_normal(len(firm)))
    panel = Panel(frame.join(places[["east", "north"]], on="district"), "firm", "year")
    nearest = knn(Panel(places, "district"), 4, x="east", y="north")
    weights = {
        "W1": within_groups(panel, "district", "workers"),
        "W2": between_groups(panel, "district", nearest, "workers"),
    }

    inside = effect[firm] * (effects == "random")
    rho = 0.4 * (errors == "spatial")
    u = spread(panel, [weights["W1"]], [rho], inside + noise[year, firm]) + effect[firm] - inside
    y = spread(panel, list(weights.values()), [0.3, 0.2], 1 + x1[year, firm] + 0.5 * x2[year, firm] + u)
    truth = {"W1(y)": 0.3, "W2(y)": 0.2, "x1": 1.0, "x2": 0.5}
    options: dict[str, object] = {"effects": effects}
    if effects == "random":
        truth = {"Intercept": 1.0, **truth, **({"rho[W1]": rho} if rho else {})}
        options |= {"error": "W1"} if rho else {}
    return Simulated(
        Panel(panel.frame.assign(y=y), "firm", "year"),
        weights,
        "y ~ W1(y) + W2(y) + x1 + x2",
        options,
        pd.Series(truth),
    )
