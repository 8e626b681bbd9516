"""What a sweep of each kind of system costs, as a multiple of a tobit's."""

from functools import partial

import numpy as np
from common import arguments, lag_data, show, timed

import spatialpyro as spp

options = arguments(__doc__, units=2000, draws=1000)
panel, near = lag_data(options.units)
y = panel.frame["y"]
panel = spp.Panel(panel.frame.assign(c=y.clip(0), o=np.digitize(y, y.quantile([0.25, 0.5, 0.75]))), "unit")
weights = {"W": near, "K": spp.weights.knn(panel, 15, x="east", y="north")}
tobit = {"censored": {"c": (0, None)}}
KINDS = {
    "Tobit": ("c ~ W(c)", tobit),
    "With a spatial error": ("c ~ W(c)", {**tobit, "error": "W"}),
    "With Student errors": ("c ~ W(c)", {**tobit, "student": True}),
    "With two matrices": ("c ~ W(c) + K(c)", tobit),
    "Ordered": ("o ~ W(o)", {"ordered": "o"}),
}

seconds = {}
for name, (formula, model) in KINDS.items():
    system = spp.SpatialSystem(f"{formula} + x1 + x2", panel, weights, **model)
    seconds[name], _ = timed(partial(system.sample, options.draws, warmup=200, thin=1, seed=0), repeats=3)
show([{"Model": name, "Seconds": own, "Tobits": own / seconds["Tobit"]} for name, own in seconds.items()], digits=2)
