"""What clusters and factors cost, as multiples of the plain fit's time; and two crossed effects on a million rows."""

from functools import partial

import numpy as np
import pandas as pd
from common import arguments, peak_gb, show, timed

import spatialpyro as spp

options = arguments(__doc__, largest=100_000, crossed=1_000_000)
DESIGNS = {
    "Two-way": [((48, 17), {}), ((500, 10), {}), ((10_000, 10), {})],
    "Two-way, gaps": [((500, 10), {"absent": 0.1}), ((10_000, 10), {"absent": 0.1})],
    "Two-way, dynamic": [((500, 10), {"own_past": 0.4})],
    "Unit effects": [((48, 17, "fixed"), {}), ((10_000, 10, "fixed"), {})],
    "Cross-section": [((3000, 1, "none"), {}), ((100_000, 1, "none"), {})],
}


def seconds(data, factors=0, **fit):
    """With the model made anew, but with what the weights have learnt of themselves."""
    model = partial(spp.SpatialRegression, data.formula, data.panel, data.weights, **data.options, factors=factors)
    return timed(lambda: model().fit("qml", **fit), 2 if data.panel.nobs < 20_000 else 1)[0]


rows = []
for name, cases in DESIGNS.items():
    for sizes, truth in (case for case in cases if case[0][0] * case[0][1] <= options.largest):
        is_panel = sizes[1] > 1
        data = spp.simulate.spatial_panel(*sizes, **truth, factor=1.0 * is_panel, seed=0)
        plain = seconds(data)
        row = {"Design": name, "Size": f"{sizes[0]:,} × {sizes[1]}", "Plain, s": plain}
        row["Clustered, times"] = f"{seconds(data, cov='cluster') / plain:.1f}"
        row["One factor, times"] = f"{seconds(data, factors=1) / plain:.1f}" if is_panel else ""
        rows.append(row)
        print(row, flush=True)
show(rows, f"QML; at most {peak_gb():.1f} GB", digits=2)

if options.crossed:
    rng = np.random.default_rng(0)
    workers = options.crossed // 5
    frame = pd.DataFrame({"worker": np.tile(np.arange(workers), 5), "year": np.arange(5).repeat(workers)})
    frame["firm"] = rng.integers(workers // 7, size=len(frame))
    frame[["x", "y"]] = rng.standard_normal((len(frame), 2))
    panel = spp.Panel(frame, "worker", "year")
    taken, _ = timed(lambda: spp.SpatialRegression("y ~ x", panel, effects="twoway", absorb="firm").fit(cov="cluster"))
    print(f"{len(frame):,} rows of workers who change firm at random: {taken:.1f} s")
