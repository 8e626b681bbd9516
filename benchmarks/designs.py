"""Research designs that can mislead an estimator. Each takes a seed, fits by default options, and returns a `Trial`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import spatialpyro as spp
from spatialpyro.simulate import spatial_panel
from spatialpyro.simulate.simulated import grid_panel, spread


@dataclass(frozen=True)
class Trial:
    """The true values, and the estimates with their standard errors."""

    truth: pd.Series
    estimates: pd.Series
    std_errors: pd.Series

    @classmethod
    def of(cls, fit, truth):
        """From any fit that has the true values' labels."""
        return cls(pd.Series(truth).drop("Intercept", errors="ignore"), fit.params, fit.std_errors)


def regression(seed, method="qml", **design):
    """`spatial_panel`, fitted by its true model."""
    data = spatial_panel(seed=seed, **design)
    model = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options)
    return Trial.of(model.fit(method, **({"draws": 10} if method == "gm" else {})), data.truth)


def sampler(seed, limit=None, **design):
    """The same by `SpatialSystem`, perhaps censored from below."""
    data = spatial_panel(seed=seed, **design)
    panel = spp.Panel(data.panel.frame.assign(y=data.panel.frame["y"].clip(lower=limit)), "unit", "time")
    censored = None if limit is None else {"y": (limit, None)}
    fit = spp.SpatialSystem(data.formula, panel, data.weights, censored=censored).sample(300, 150, 2, seed, thin=1)
    return Trial(data.truth.drop("Intercept"), fit.params["y"], fit.std_errors["y"])


def entrants(seed, units=400, periods=4):
    """Four firms in five enter late, and lack L(x) in their first year."""
    rng = np.random.default_rng(seed)
    data = spatial_panel(units, periods, "none", seed=seed)
    frame = data.panel.frame
    frame = frame.assign(before=frame.groupby("unit")["x"].shift().fillna(0))
    entry = rng.integers(1, periods + 1, units) * (rng.random(units) < 0.8)
    panel = spp.Panel(frame[frame["time"] >= entry[frame["unit"]]], "unit", "time")
    y = spread(panel, [data.weights], [0.5], panel.frame["before"].to_numpy() + rng.standard_normal(panel.nobs))
    model = spp.SpatialRegression("y ~ W(y) + L(x)", spp.Panel(panel.frame.assign(y=y), "unit", "time"), data.weights)
    return Trial.of(model.fit(), {"W(y)": 0.5, "L(x)": 1.0})


def stranded(seed, units=600):
    """Two neighbours each and an outcome far from zero. The table lacks 3% of the units, and ten rows' neighbours."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((units, 3)), columns=["east", "north", "x"]).assign(unit=range(units))
    panel = spp.Panel(frame, "unit")
    weights = spp.weights.knn(panel, 2, x="east", y="north")
    frame["y"] = spread(panel, [weights], [0.5], 10 + frame["x"].to_numpy() + rng.standard_normal(units))
    lost = weights.to_sparse()[:10].indices
    model = spp.SpatialRegression("y ~ W(y) + x", spp.Panel(frame.drop(index=lost), "unit"), weights)
    return Trial.of(model.fit("qml"), {"W(y)": 0.5, "x": 1.0})


def serial_errors(seed, units=200, periods=8):
    """A spatial error whose innovations follow an AR(1) with coefficient 0.7, clustered by unit."""
    rng = np.random.default_rng(seed)
    data = spatial_panel(units, periods, "none", seed=seed)
    innovations = rng.standard_normal((periods, units))
    for period in range(1, periods):
        innovations[period] = 0.7 * innovations[period - 1] + 0.51**0.5 * innovations[period]
    frame = data.panel.frame
    y = frame["x"] + spread(data.panel, [data.weights], [0.4], innovations.ravel())
    model = spp.SpatialRegression("y ~ x", spp.Panel(frame.assign(y=y), "unit", "time"), data.weights, error="W")
    return Trial.of(model.fit(cov="cluster"), {"x": 1.0, "rho[W]": 0.4})


def firms(seed, iv="2sls", count=6000, districts=400, periods=3):
    """Equation 26 of He, Chen and Schramm (2016), with small slopes, of which most vary by district only."""
    rng = np.random.default_rng(seed)
    frame = grid_panel(count, periods, {}).frame
    frame = frame.assign(district=frame["unit"] % districts, size=np.exp(0.7 * rng.normal(size=count))[frame["unit"]])
    frame = frame[(frame["unit"] < 2 * districts) | (rng.random(len(frame)) < 0.8)].reset_index(drop=True)
    for name in ("research", "exports"):
        frame[name] = 0.7 * (rng.normal(size=count)[frame["unit"]] + rng.normal(size=len(frame)))
    for name in ("specialised", "competition", "public"):
        by_year = 0.7 * (rng.normal(size=districts) + rng.normal(size=(periods, districts)))
        frame[name] = by_year[frame["time"], frame["district"]]
    panel = spp.Panel(frame, "unit", "time")
    places = pd.DataFrame(rng.random((districts, 2)), columns=["east", "north"]).assign(district=range(districts))
    nearest = spp.weights.knn(spp.Panel(places, "district"), 4, x="east", y="north")
    inside = spp.weights.within_groups(panel, "district", "size")
    around = spp.weights.between_groups(panel, "district", nearest, "size")

    signal = frame.eval("1 + 0.2 * research + 0.1 * exports - 0.2 * competition + 0.15 * public").to_numpy()
    signal = signal + 0.05 * around.operator(panel).apply_host(frame["public"].to_numpy())
    u = spread(panel, [inside], [0.4], rng.normal(size=count)[frame["unit"]] + 0.67 * rng.normal(size=len(frame)))
    panel = spp.Panel(frame.assign(y=spread(panel, [inside, around], [0.3, 0.2], signal + u)), "unit", "time")
    local = "specialised + competition + public + W2(specialised) + W2(competition) + W2(public)"
    formula = f"y ~ W1(y) + W2(y) + research + exports + {local}"
    model = spp.SpatialRegression(formula, panel, {"W1": inside, "W2": around}, effects="random", error="W1")
    return Trial.of(model.fit(iv=iv, draws=10), {"W1(y)": 0.3, "W2(y)": 0.2, "research": 0.2, "rho[W1]": 0.4})


def hausman_taylor(seed, units=48, periods=17):
    """Year dummies beside a spatial error and random effects."""
    data = spp.simulate.hausman_taylor(units, periods, 0.4, seed=seed)
    model = spp.SpatialHausmanTaylor(f"{data.formula} + C(time)", data.panel, data.weights, **data.options)
    return Trial.of(model.fit(), data.truth[["xc", "zc", "rho[W]"]])


def mean_group(seed, own_past=0.0, units=50, periods=25):
    """Coefficients that are drawn anew for each sample, ψ from U(0.1, 0.5) and β from U(0.5, 1.5)."""
    rng = np.random.default_rng(seed)
    weights = spp.weights.ring(units, 2)
    inverse = np.linalg.inv(np.eye(units) - rng.uniform(0.1, 0.5, (units, 1)) * weights.to_frame().to_numpy())
    slopes = rng.uniform(0.5, 1.5, units)
    past = own_past * rng.uniform(0.75, 1.25, units)
    intercepts = rng.standard_normal(units)
    x = rng.standard_normal((periods + 20, units))
    y = np.zeros_like(x)
    for period in range(1, len(x)):
        y[period] = inverse @ (intercepts + past * y[period - 1] + slopes * x[period] + rng.standard_normal(units))
    shown = periods + bool(own_past)
    panel = grid_panel(units, shown, {"x": x[-shown:].ravel(), "y": y[-shown:].ravel()})
    truth = pd.Series({"W(y)": 0.3, "x": 1.0} | ({"L(y)": own_past} if own_past else {}))
    means = spp.HeterogeneousSAR("y ~ " + " + ".join(truth.index), panel, weights).fit().mean_group()
    return Trial(truth, means["estimate"], means["std_error"])


STATES = {"units": 48, "periods": 17}
DYNAMIC = {"lag": 0.3, "own_past": 0.4, "neighbours_past": -0.1}
MISSING = {"units": 200, "periods": 3, "lag": 0.5, "missing": 0.2}
DESIGNS = {
    "Two-way, 48 × 17, QML": partial(regression, **STATES),
    "Two-way, 48 × 17, β = 0.1, QML": partial(regression, **STATES, slope=0.1),
    "Two-way error, 48 × 17, GM": partial(regression, method="gm", **STATES, lag=0, error=0.4),
    "Hausman-Taylor with year dummies, 48 × 17": hausman_taylor,
    "Two-way, 100 × 3, β = 0.1, 20% absent, QML": partial(regression, periods=3, slope=0.1, absent=0.2),
    "Two-way lag and error, 200 × 3, 20% absent, QML": partial(regression, units=200, periods=3, error=0.3, absent=0.2),
    "20% of x missing, 200 × 3, GM": partial(regression, method="gm", effects="none", **MISSING),
    "The same, two-way QML": partial(regression, **MISSING),
    "The same, random-effects QML": partial(regression, effects="random", **MISSING),
    "The same, sampler": partial(sampler, effects="random", **MISSING),
    "The same, sampler, 25% censored": partial(sampler, limit=-1.5, effects="random", **MISSING),
    "Entrants with L(x), 400 × 4, GM": entrants,
    "Ten rows without a known neighbour, 600, QML": stranded,
    "Dynamic two-way, 300 × 3, QML": partial(regression, units=300, periods=3, **DYNAMIC),
    "Dynamic two-way, 300 × 3, β = 0.1, QML": partial(regression, units=300, periods=3, slope=0.1, **DYNAMIC),
    "Dynamic two-way, 200 × 5, 10% absent, QML": partial(regression, units=200, absent=0.1, **DYNAMIC),
    "Dynamic, 300 × 3, GM": partial(regression, method="gm", units=300, periods=3, effects="fixed", **DYNAMIC),
    "β = 0.1, 200 × 3, fixed effects, GM": partial(
        regression, method="gm", units=200, periods=3, effects="fixed", slope=0.1
    ),
    "6,000 firms × 3, FG2SLS": firms,
    'The same, `iv="optimal"`': partial(firms, iv="optimal"),
    "Serial correlation, 200 × 8, clustered GM": serial_errors,
    "Mean group, 50 × 25": mean_group,
    "Mean group, dynamic, 50 × 25": partial(mean_group, own_past=0.4),
}
