"""Time and memory of every estimator at a usual size and at ten times that, on Delaunay neighbours in random order.

Each size runs in a process of its own. Added memory is the most that the job holds above what the process held before
it; the peak is the whole process's, libraries and data included.
"""

import json
import subprocess
import sys
from functools import partial

from common import arguments, lag_data, peak_gb, show, watched

import spatialpyro as spp

options = arguments(__doc__, device="cpu", only="", size=0)
DEVICE = {"device": options.device}


def gm(units):
    panel, W = lag_data(units, error=True)
    return lambda: spp.SpatialRegression("y ~ x1 + x2", panel, W, error="W").fit(heteroskedastic=True, **DEVICE)


def fixed(units):
    panel, W = lag_data(units, 3)
    return lambda: spp.SpatialRegression("y ~ W(y) + x1 + x2", panel, W, effects="fixed").fit(cov="cluster", **DEVICE)


def qml(units):
    panel, W = lag_data(units)
    return lambda: spp.SpatialRegression("y ~ W(y) + x1 + x2", panel, W).fit("qml", **DEVICE).impacts()


def hausman_taylor(units):
    panel, W = lag_data(units, 3, error=True)
    return lambda: spp.SpatialHausmanTaylor("y ~ x1 + x2 + east", panel, W, correlated="x1").fit(True, **DEVICE)


def heterogeneous(units):
    panel, W = lag_data(units, 100)
    return lambda: spp.HeterogeneousSAR("y ~ W(y) + x1 + x2", panel, W).fit(**DEVICE)


def production(units):
    data = spp.simulate.production(units, seed=0)
    return lambda: spp.LevinsohnPetrin(data.formula, data.panel, **data.options).fit(draws=50, progress=False, **DEVICE)


def linkage(units):
    records = spp.simulate.census(units, max(10, units // 50), seed=0).records[["code", "name", "year", "workers"]]
    return lambda: spp.firms.resolve_duplicates(spp.firms.link(records).data, "workers")


def system(units):
    panel, W = lag_data(units, 3)
    panel = spp.Panel(panel.frame.assign(y=panel.frame["y"].clip(0)), "unit", "time")
    formulas, settings = ["y ~ W(y) + x1", "x2 ~ W(x2) + x1"], {"thin": 1, "progress": False, **DEVICE}
    return lambda: (
        spp.SpatialSystem(formulas, panel, W, censored={"y": (0, None)}).sample(100, 50, seed=0, **settings).impacts()
    )


def sampled(data):
    model = partial(spp.SpatialSystem, data.formula, data.panel, data.weights, **data.options)
    return lambda: model().sample(50, 50, 2, seed=0, thin=1, progress=False, **DEVICE)


def errors(units):
    return sampled(spp.simulate.tobit_panel(units, 3, variance=0.8, persistence=0.5, seed=0))


def counts(units):
    return sampled(spp.simulate.limited_outcome("count", None, units, seed=0))


def treatment(units):
    return sampled(spp.simulate.limited_outcome("treatment", None, units, seed=0))


def latent_lag(units):
    return sampled(spp.simulate.limited_outcome("top-coded", "latent lag", units, seed=0))


JOBS = {
    gm: ("Robust GM error model", 100_000),
    fixed: ("Fixed-effects 2SLS, T = 3", 33_400),
    qml: ("QML lag with impacts", 10_000),
    hausman_taylor: ("Hausman-Taylor, T = 3", 10_000),
    heterogeneous: ("Heterogeneous SAR, T = 100", 200),
    production: ("Levinsohn-Petrin, T = 6, 50 draws", 10_000),
    linkage: ("Linking and resolving, 3.9 records a firm", 64_000),
    system: ("Censored system, T = 3, 4 × 150 sweeps, impacts", 10_000),
    errors: ("Tobit with variance= and serial=, T = 3, 2 × 100 sweeps", 10_000),
    counts: ("Counts, the same", 10_000),
    treatment: ("A treatment, the same", 10_000),
    latent_lag: ("A latent lag, the same", 10_000),
}


def measure(make, units):
    make(50 if make is heterogeneous else 1600)()  # loads the libraries and the compiled code
    seconds, added, _ = watched(make(units))
    print(json.dumps([seconds, added, peak_gb()]))


rows = []
for make, (name, units) in JOBS.items():
    if make.__name__ not in (options.only or make.__name__).split(","):
        continue
    if options.size:
        measure(make, options.size)
        sys.exit()
    command = [sys.executable, __file__, "--device", options.device, "--only", make.__name__, "--size"]
    small, large = (
        json.loads(subprocess.check_output([*command, str(size)]).splitlines()[-1]) for size in (units, 10 * units)
    )
    row = {
        "Job": name,
        "Units": f"{units:,} → {10 * units:,}",
        "Seconds": f"{small[0]:.2f} → {large[0]:.1f}",
        "Time ×": large[0] / small[0],
    }
    row |= {
        "Added GB": f"{small[1]:.2f} → {large[1]:.2f}",
        "Peak GB": f"{small[2]:.2f} → {large[2]:.2f}",
        "Peak ×": large[2] / small[2],
    }
    rows.append(row)
    print(row, file=sys.stderr, flush=True)
show(rows, digits=1)
