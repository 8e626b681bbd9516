"""Coverage of marginal effects, long-run effects and prediction intervals, and the size of the later tests."""

import time

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp
from spatialpyro.simulate import spatial_panel
from spatialpyro.simulate.simulated import spread


def covers(row, truth):
    """For the direct and the total effect."""
    return {kind: row[f"{kind}_lower"] < value < row[f"{kind}_upper"] for kind, value in truth.items()}


def inside(intervals, outcomes):
    """The share of the outcomes within their intervals."""
    return np.mean((intervals["lower"].to_numpy() <= outcomes) & (outcomes <= intervals["upper"].to_numpy()))


def with_outcome(frame, y):
    """A panel of the frame's regressors."""
    return spp.Panel(frame.assign(y=y), "unit", "time")


def curved(seed, method):
    """y = 0.4 W(y) + x − 0.3 x² + 0.5 x east + 0.4 W(x) + ε."""
    data = spatial_panel(200, 1, "none", seed=seed)
    frame = data.panel.frame
    weights = data.weights.to_frame().to_numpy()
    x, east = frame[["x", "east"]].to_numpy().T
    signal = x - 0.3 * x**2 + 0.5 * x * east + 0.4 * weights @ x
    y = spread(data.panel, [data.weights], [0.4], signal + np.random.default_rng(seed).standard_normal(200))
    model = spp.SpatialRegression("y ~ W(y) + x + I(x ** 2) + x:east + W(x)", with_outcome(frame, y), data.weights)
    effects = np.linalg.solve(np.eye(200) - 0.4 * weights, np.diag(1 - 0.6 * x + 0.5 * east) + 0.4 * weights)
    row = model.fit(method).marginal_effects("x").table.loc["x"]
    return covers(row, {"direct": effects.trace() / 200, "total": effects.sum() / 200})


def long_run(seed, units, periods):
    """Dynamic two-way effects. An estimate that is refused as unstable counts as not covering."""
    data = spatial_panel(units, periods, lag=0.3, own_past=0.4, neighbours_past=-0.1, seed=seed)
    fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit("qml")
    effects = np.linalg.inv(0.6 * np.eye(units) - 0.2 * data.weights.to_frame().to_numpy())
    try:
        row = fit.impacts(horizon="long").table.loc["x"]
    except spp.errors.UnavailableError:
        return {"direct": False, "total": False}
    return covers(row, {"direct": effects.trace() / units, "total": 2.5})


def held_out(seed, **design):
    """One outcome in twenty is hidden, both from the fit and from the prediction."""
    data = spatial_panel(seed=seed, **design)
    frame = data.panel.frame
    is_hidden = ((frame["time"] == frame["time"].max()) & (frame["unit"] % (20 // design["periods"]) == 0)).to_numpy()
    panel = with_outcome(frame, frame["y"].mask(is_hidden))
    fit = spp.SpatialRegression(data.formula, panel, data.weights, **data.options).fit("qml")
    y = frame["y"].to_numpy()[is_hidden]
    return {
        f"given {given}": inside(fit.predict_interval(panel, given)[is_hidden], y)
        for given in ("regressors", "outcomes")
    }


def forecast(seed):
    """Three periods beyond six, with fixed effects."""
    data = spatial_panel(60, 9, "fixed", lag=0.3, own_past=0.4, seed=seed)
    frame = data.panel.frame
    panel = with_outcome(frame, frame["y"].where(frame["time"] <= 6))
    found = spp.SpatialRegression(data.formula, panel, data.weights, **data.options).fit("qml").predict_interval(panel)
    y = frame.set_index(["unit", "time"])["y"]
    return {
        f"{time - 6} ahead": inside(found.xs(time, level="time"), y.xs(time, level="time").to_numpy())
        for time in (7, 9)
    }


def tobit(seed):
    """A third censored, and a tenth hidden. The intervals are of the latent outcome."""
    data = spatial_panel(300, 1, "none", seed=seed)
    frame = data.panel.frame
    y = frame["y"].to_numpy()
    fit = spp.SpatialSystem(data.formula, with_outcome(frame, y.clip(-0.7)), data.weights, censored={"y": (-0.7, None)})
    fit = fit.sample(200, 100, 2, seed, thin=1)
    is_hidden = np.arange(300) % 10 == 0
    found = fit.predict_interval(
        "latent", panel=with_outcome(frame, np.where(is_hidden, np.nan, y.clip(-0.7))), given="outcomes"
    )
    return {"given outcomes": inside(found["y"][is_hidden], y[is_hidden])}


def accepted(seed, names, method="qml", model=None, fit=None, **design):
    """Whether true hypotheses survive a test at 5%."""
    data = spatial_panel(100, 3, seed=seed, **design)
    options = {"formula": data.formula, **data.options, **(model or {})}
    frame = data.panel.frame
    if fit:  # heteroskedastic errors
        errors = np.random.default_rng(seed).standard_normal(len(frame)) * (0.3 + 2 * frame["east"].to_numpy())
        frame = frame.assign(y=frame["x"] + spread(data.panel, [data.weights], [design["error"]], errors))
    found = spp.SpatialRegression(panel=with_outcome(frame, frame["y"]), weights=data.weights, **options).fit(
        method, **fit or {}
    )
    return (found.diagnostics()["pvalue"][names] > 0.05).to_dict()


ERROR = {"effects": "none", "lag": 0, "error": 0.5}
STUDIES = {
    "Marginal effect of a curve, 200, QML": lambda seed: curved(seed, "qml"),
    "The same, GM": lambda seed: curved(seed, "gm"),
    "Long run, two-way, 48 × 12": lambda seed: long_run(seed, 48, 12),
    "Long run, two-way, 120 × 3": lambda seed: long_run(seed, 120, 3),
    "Prediction, lag, 300": lambda seed: held_out(seed, units=300, periods=1, effects="none"),
    "Prediction, error and random effects, 60 × 4": lambda seed: held_out(
        seed, units=60, periods=4, effects="random", lag=0, error=0.5
    ),
    "Prediction, lag and two-way effects, 60 × 4": lambda seed: held_out(seed, units=60, periods=4),
    "Forecast, fixed effects, 60 × 6": forecast,
    "Prediction, tobit, 300": tobit,
    "Tests after an error model, GM": lambda seed: accepted(seed, ["moran_z", "lm_lag"], "gm", **ERROR),
    "The same, heteroskedastic": lambda seed: accepted(
        seed, ["moran_z", "lm_lag"], "gm", fit={"heteroskedastic": True}, **ERROR
    ),
    "Tests after random effects, QML": lambda seed: accepted(seed, ["hausman", "lm_error"], effects="random"),
    "Tests after fixed effects, QML": lambda seed: accepted(
        seed, ["fixed_effects", "lm_error"], model={"effects": "fixed"}, effects="none"
    ),
    "Durbin fit of an error model, QML": lambda seed: accepted(
        seed, ["durbin_to_error"], model={"formula": "y ~ W(y) + x + W(x)", "error": None}, **ERROR
    ),
}

options = arguments(__doc__, replications=400, seconds=40.0, only="")
rows = []
for name, study in STUDIES.items():
    if options.only not in name:
        continue
    deadline = time.perf_counter() + options.seconds
    samples = []
    while len(samples) < options.replications and time.perf_counter() < deadline:
        samples.append(study(len(samples)))
    shares = ", ".join(f"{what} {100 * share:.1f}" for what, share in pd.DataFrame(samples).mean().items())
    rows.append({"Study": name, "Samples": len(samples), "Covered, or not rejected, %": shares})
show(rows)
