"""Coverage of 95% intervals for the homogeneous panel models at T = 3, with normal and with χ² errors."""

import numpy as np
from common import arguments, show

import spatialpyro as spp
from spatialpyro.simulate.simulated import grid_panel, spread

options = arguments(__doc__, replications=400, units=100, only_both=0)
n, rows = options.units, []
places = grid_panel(n, 3, dict(zip("ab", np.tile(np.random.default_rng(0).random((2, n)), 3), strict=True)))
W = spp.weights.knn(places, 4, x="a", y="b")
for effects, lag, rho, errors in [
    *((effects, *pair, "normal") for effects in ("fixed", "random") for pair in ((0.4, 0), (0, 0.4), (0.4, 0.3))),
    ("fixed", 0.4, 0, "χ²"),
    ("random", 0.4, 0, "χ²"),
]:
    if options.only_both and not (lag and rho):
        continue
    hits = []
    for seed in range(options.replications):
        rng = np.random.default_rng([len(rows), seed])
        x, noise = (
            rng.standard_normal(3 * n),
            rng.standard_normal(4 * n) if errors == "normal" else rng.chisquare(2, 4 * n) / 2 - 1,
        )
        u = spread(places, [W], [rho], noise[n:] + np.tile(noise[:n], 3))
        panel = grid_panel(n, 3, {"x": x, "y": spread(places, [W], [lag], 1 + x + u)})
        model = spp.SpatialRegression(
            "y ~ x" + " + W(y)" * bool(lag), panel, W, error="W" if rho else None, effects=effects
        )
        fit, truth = (
            model.fit("qml", cov="unadjusted" if errors == "normal" else "robust"),
            {"x": 1, "W(y)": lag, "rho[W]": rho},
        )
        hits.append([abs(fit.params[k] - v) < 1.96 * fit.std_errors[k] if v else np.nan for k, v in truth.items()])
    label = {"Effects": effects, "Errors": errors, "cov": "unadjusted" if errors == "normal" else "robust"}
    rows.append(label | dict(zip(("β", "λ", "ρ"), 100 * np.mean(hits, 0), strict=True)))
show(rows, digits=1)
