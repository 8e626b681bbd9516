"""Coverage when errors persist, differ in variance and share shocks; and how often a right model is warned about."""

import re
import time
import warnings

import pandas as pd
from common import arguments, show

import spatialpyro as spp

REAL = {"persistence": 0.7, "unequal": 0.5}
CLUSTERED = {"method": "qml", "cov": "cluster"}
WHITENED = {"factors": 1, "whiten_factors": True}
DYNAMIC = {"lag": 0.3, "own_past": 0.4}

# Each has the sizes and options of the simulation, further options of the model, and those of the fit.
DESIGNS = {
    "Right, QML": ((48, 12), {}, {}, {"method": "qml"}),
    "Right, gaps, GM": ((100, 6), {"absent": 0.15}, {}, {}),
    "Right, dynamic, gaps": ((100, 6), {**DYNAMIC, "absent": 0.1}, {}, {"method": "qml"}),
    "Right, cross-section": ((200, 1, "none"), {}, {}, {"method": "qml"}),
    "Right, random effects": ((60, 5, "random"), {}, {}, {"method": "qml"}),
    "Memory, variances, default": ((48, 12), REAL, {}, {"method": "qml"}),
    "Memory, variances": ((48, 12), REAL, {}, CLUSTERED),
    "Memory, variances, gaps": ((60, 8), {**REAL, "absent": 0.15}, {}, CLUSTERED),
    "Memory, variances, gaps, GM": ((100, 8), {**REAL, "absent": 0.15}, {}, {"cov": "cluster"}),
    "Memory, variances, trends": ((48, 12), REAL, {"trends": True}, CLUSTERED),
    "Memory, variances, random effects": ((60, 5, "random"), REAL, {}, CLUSTERED),
    "Memory, variances, spatial error": ((60, 6), {**REAL, "lag": 0.0, "error": 0.4}, {}, CLUSTERED),
    "Memory, variances, spatial error, gaps": ((60, 6), {**REAL, "error": 0.3, "absent": 0.15}, {}, CLUSTERED),
    "Variances, cross-section": ((200, 1, "none"), {"unequal": 0.5}, {}, {"method": "qml", "heteroskedastic": True}),
    "Variances, dynamic, gaps": ((80, 7), {**DYNAMIC, "unequal": 0.5, "absent": 0.1}, {}, CLUSTERED),
    "Memory, dynamic": ((80, 8), {**DYNAMIC, "persistence": 0.4}, {}, CLUSTERED),
    "A factor, left out": ((48, 14), {**REAL, "factor": 1.0}, {}, CLUSTERED),
    "A factor": ((48, 14), {"factor": 1.0}, {"factors": 1}, {"method": "qml"}),
    "A factor, memory, variances": ((48, 14), {**REAL, "factor": 1.0}, {"factors": 1}, CLUSTERED),
    "A factor, memory, variances, gaps": ((48, 14), {**REAL, "factor": 1.0, "absent": 0.1}, {"factors": 1}, CLUSTERED),
    "The same, whitened": ((48, 14), {**REAL, "factor": 1.0, "absent": 0.1}, WHITENED, CLUSTERED),
    "The same, number found": (
        (48, 14),
        {**REAL, "factor": 1.0, "absent": 0.1},
        WHITENED | {"factors": "auto"},
        CLUSTERED,
    ),
}


def attempt(sizes, truth, model, fit, seed):
    data = spp.simulate.spatial_panel(*sizes, **truth, seed=seed)
    regression = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options | model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spp.SpatialWarning)
        found = regression.fit(**fit)
    bounds = found.conf_int()
    table = {"error": found.params - data.truth, "covered": data.truth.between(bounds["lower"], bounds["upper"])}
    return pd.DataFrame(table).drop("Intercept", errors="ignore").assign(warned=bool(caught))


options = arguments(__doc__, replications=400, seconds=60.0, only="")
rows = []
for name, design in DESIGNS.items():
    if not re.search(options.only, name):
        continue
    deadline = time.perf_counter() + options.seconds
    samples = []
    while len(samples) < options.replications and time.perf_counter() < deadline:
        samples.append(attempt(*design, seed=len(samples)))
    every = pd.concat(samples)
    silent = (~every["covered"] & ~every["warned"]).groupby(level=0).mean().max()
    means = every.groupby(level=0, sort=False).mean()
    rows.append(
        {
            "Design": name,
            "Size": " × ".join(map(str, design[0][:2])),
            "Samples": len(samples),
            "Warned, %": f"{100 * means['warned'].iloc[0]:.0f}",
            "Terms": ", ".join(means.index),
            "Bias": ", ".join(f"{value:.3f}" for value in means["error"]),
            "Covered, %": ", ".join(f"{100 * value:.0f}" for value in means["covered"]),
            "Silent misses, %": f"{100 * silent:.0f}",
        }
    )
    print("| " + " | ".join(map(str, rows[-1].values())) + " |", flush=True)
show(rows)
