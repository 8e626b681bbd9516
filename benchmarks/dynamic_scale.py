"""The dynamic two-way model on an unbalanced panel, with standard errors, against a tenth of its size."""

from common import arguments, peak_gb, show, timed

import spatialpyro as spp

options = arguments(__doc__, units=26_000, periods=5)


def measure(units):
    """The time of the model and its fit."""
    data = spp.simulate.spatial_panel(
        units, options.periods, lag=0.3, own_past=0.4, neighbours_past=-0.1, absent=0.1, seed=0
    )
    seconds, fit = timed(
        lambda: spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit("qml")
    )
    misses = (fit.params - data.truth).abs() / fit.std_errors
    return {
        "Units": units,
        "Rows": fit.nobs,
        "Seconds": seconds,
        "Peak GB": peak_gb(),
        "Largest error, in SEs": misses.max(),
    }


measure(1200)  # compiles the kernels
tenth = measure(options.units // 10)
whole = measure(options.units)
show([row | {"Ratio": row["Seconds"] / tenth["Seconds"]} for row in (tenth, whole)], digits=2)
