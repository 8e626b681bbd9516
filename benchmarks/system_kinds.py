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

data = spp.simulate.tobit_panel(options.units // 5, 5, variance=0.8, persistence=0.7, seed=0)
errors = partial(spp.SpatialSystem, data.formula, data.panel, data.weights)
system = spp.simulate.censored_system(design=3, units=options.units, seed=0)
both = partial(spp.SpatialSystem, panel=system.panel, weights=weights, censored={"y2": (0, None)})
wide = spp.simulate.tobit_panel(options.units // 2, 15, variance=0.8, persistence=0.7, seed=0)
controls = {f"z{k}": np.random.default_rng(k).standard_normal(wide.panel.nobs) for k in range(15)}
with_controls = partial(
    spp.SpatialSystem,
    " + ".join([wide.formula, *controls, "C(time)"]),
    spp.Panel(wide.panel.frame.assign(**controls), "unit", "time"),
    wide.weights,
)
PAIRS = {
    "variance= and serial=, over neither": (errors(**data.options), errors(censored=data.options["censored"])),
    "The same, with 15 controls and 15 periods' dummies": (
        with_controls(**wide.options),
        with_controls(censored=wide.options["censored"]),
    ),
    "Feedback with two matrices, over one": [
        both(["y1 ~ W(y1) + y2 + x11 + x12 + x13", f"y2 ~ {matrix}(y2) + y1 + x21 + x22 + x23"]) for matrix in "KW"
    ],
}
ratios = []
for name, pair in PAIRS.items():
    dear, plain = (timed(partial(one.sample, options.draws, thin=1, seed=0), repeats=2)[0] for one in pair)
    ratios.append({"Model": name, "Times": dear / plain})
show(ratios, digits=1)
