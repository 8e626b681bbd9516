"""How often the 95% posterior intervals of `SpatialRegression.sample` cover, where it runs NUTS."""

import time

import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=60, draws=250, seconds=200)
DESIGNS = {
    "Two-way, 30 × 4": {"units": 30, "periods": 4},
    "Two-way, 30 × 4, 20% absent": {"units": 30, "periods": 4, "absent": 0.2},
}
rows = []
for name, design in DESIGNS.items():
    deadline = time.monotonic() + options.seconds
    misses, covered, gaps = [], [], []
    for seed in range(options.replications):
        data = spp.simulate.spatial_panel(**design, seed=seed)
        model = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options)
        fit = model.sample(options.draws, 30, 1, seed)
        bounds = fit.conf_int().loc[data.truth.index]
        misses.append(fit.params - data.truth)
        covered.append(data.truth.between(bounds["lower"], bounds["upper"]))
        gaps.append(fit.params - model.fit("qml").params)
        if time.monotonic() > deadline:
            break
    found = {"Bias": misses, "Less QML": gaps, "Covered, %": [100 * one for one in covered]}
    means = pd.DataFrame({column: pd.DataFrame(values).mean() for column, values in found.items()})
    rows += [{"Design": name, "Samples": len(misses), "Term": term, **row} for term, row in means.iterrows()]
show(rows)
