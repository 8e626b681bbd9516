"""How often the 95% posterior intervals of `SpatialSystem` cover the truth, on `spp.simulate.limited_outcome`."""

import re

import numpy as np
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=100, units=200, draws=250, only="")
DESIGNS = {
    "Ordered": {"kind": "ordered"},
    "Selection": {"kind": "selection"},
    "Dynamic, binary": {"kind": "binary", "features": "dynamic", "periods": 5},
    "Dynamic, exact": {"kind": "exact", "features": "dynamic", "periods": 5},
    "Counts": {"kind": "count", "periods": 5},
    "Treatment": {"kind": "treatment"},
    "Latent lag, top-coded": {"kind": "top-coded", "features": "latent lag", "periods": 5},
    "Latent lag, binary": {"kind": "binary", "features": "latent lag", "periods": 5},
}


def replicate(design, seed):
    """Each coefficient's error, and whether its interval covers."""
    data = spp.simulate.limited_outcome(units=options.units, seed=seed, **design)
    system = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)
    fit = system.sample(options.draws, 200, 2, seed, progress=False)
    truth = data.truth["y"].drop("Intercept", errors="ignore")
    bounds = fit.conf_int().loc["y"].loc[truth.index]
    return fit.params["y"][truth.index] - truth, (bounds["lower"] < truth) & (truth < bounds["upper"])


for name, design in DESIGNS.items():
    if re.search(options.only, name):
        errors, covered = zip(*(replicate(design, seed) for seed in range(options.replications)), strict=True)
        parts = zip(errors[0].index, np.mean(errors, axis=0), np.mean(covered, axis=0), strict=True)
        show([{"Design": name, "Term": term, "Bias": bias, "Coverage": share} for term, bias, share in parts])
