"""Marginal effects and 500 conditional predictions on 25,000 units, in QML fits of the same model."""

import numpy as np
from common import arguments, lag_data, show, timed

import spatialpyro as spp

options = arguments(__doc__, units=25_000, hidden=500)
FORMULA = "y ~ W(y) + x1 + I(x1 ** 2) + I(x1 ** 3) + x2 + W(x2) + log(size) + x2:log(size) + east + C(kind)"
rng = np.random.default_rng(0)


def measure(units):
    """Each fit has new weights, since a matrix keeps what was computed from it."""
    panel, weights = lag_data(units)
    frame = panel.frame.assign(size=rng.lognormal(size=units), kind=rng.integers(6, size=units))
    panel = spp.Panel(frame, "unit")
    partly = spp.Panel(frame.assign(y=frame["y"].mask(frame["unit"] < options.hidden)), "unit")
    one_fit, fit = timed(lambda: spp.SpatialRegression(FORMULA, panel, weights).fit("qml"))
    jobs = {
        "Marginal effects of 5 columns": fit.marginal_effects,
        f"All rows given the outcomes, {options.hidden} of them unknown": lambda: fit.predict(partly, given="outcomes"),
        "The same with intervals": lambda: fit.predict_interval(partly, given="outcomes"),
        "Intervals given the regressors": lambda: fit.predict_interval(partly),
    }
    times = {"QML fit": one_fit} | {name: timed(job)[0] for name, job in jobs.items()}
    return [{"Job": name, "Seconds": seconds, "Fits": seconds / one_fit} for name, seconds in times.items()]


measure(2500)  # compiles the kernels
show(measure(options.units), digits=2)
