"""The system's sampler and its impacts on several workloads, and QML on the largest. Each runs in a process of its own.

`--earlier COMMIT` runs the samplers of that commit too, from `git archive`. Set OMP_NUM_THREADS=1.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import arguments, peak_gb, show, timed
from scipy.spatial import KDTree

import spatialpyro as spp

try:
    from spatialpyro.linalg.logdet.spectrum import forget_spectra
except ImportError:  # in an earlier commit, which keeps none

    def forget_spectra():
        pass


options = arguments(__doc__, device="cpu", only="", earlier="ec25048", job="")
DEVICE = {"device": options.device}
rng = np.random.default_rng(0)


def nearest(units, k):
    points = rng.random((units, 2))
    links = KDTree(points).query(points, k + 1)[1][:, 1:].ravel()
    return sp.csr_array((np.full(units * k, 1 / k), links, np.arange(units + 1) * k), shape=(units, units))


def spread(matrix, signal, lag):
    y = signal
    for _ in range(40):
        y = signal + lag * (matrix @ y)
    return y


def cross_section(units, k):
    """A quarter of c is censored."""
    matrix, (a, b, noise) = nearest(units, k), rng.standard_normal((3, units))
    y = spread(matrix, 0.5 + a - b + noise, 0.5)
    return spp.Panel(pd.DataFrame({"id": range(units), "y": y, "c": y.clip(0), "a": a, "b": b}), "id"), matrix


def weights_of(matrix):
    return spp.weights.from_matrix(matrix, range(matrix.shape[0]))


def tobit_of(panel, matrix):
    return spp.SpatialSystem("c ~ W(c) + a + b", panel, weights_of(matrix), censored={"c": (0, None)})


def sampled(make, repeats=1, **settings):
    def first_fit():
        forget_spectra()
        return make().sample(seed=0, progress=False, **settings, **DEVICE)

    seconds, fit = timed(first_fit, repeats)
    return {"seconds": seconds, "rate": fit.diagnostics()["ess_bulk"].min() / seconds}, fit


def tobit():
    data = cross_section(3000, 6)
    return sampled(lambda: tobit_of(*data), repeats=7)[0]


def heavy():
    panel, matrix = cross_section(3000, 6)
    y = panel.frame["y"]
    panel = spp.Panel(panel.frame.assign(c=(y - y.quantile(0.8)).clip(0)), "id")
    return sampled(lambda: tobit_of(panel, matrix), repeats=5)[0]


def probit():
    panel, matrix = cross_section(3000, 6)
    panel = spp.Panel(panel.frame.assign(c=panel.frame["y"] > 0), "id")
    return sampled(lambda: spp.SpatialSystem("c ~ W(c) + a + b", panel, weights_of(matrix), binary="c"), repeats=5)[0]


def stores():
    """The size of the Katrina data of LeSage et al. (2011): 673 stores, 11 neighbours and 8 regressors."""
    matrix, x = nearest(673, 11), rng.standard_normal((673, 8))
    y = spread(matrix, 0.3 * x.sum(1) + rng.standard_normal(673), 0.4) > 0
    panel = spp.Panel(pd.DataFrame(x).add_prefix("x").assign(y=y, id=range(673)), "id")
    formula = "y ~ W(y) + " + " + ".join(f"x{k}" for k in range(8))
    figures, _ = sampled(lambda: spp.SpatialSystem(formula, panel, weights_of(matrix), binary="y"))
    panel, matrix = cross_section(100_000, 6)
    large = spp.SpatialSystem("I(y > 0) ~ W(I(y > 0)) + a + b", panel, weights_of(matrix), binary="I(y > 0)")
    sampled(lambda: large, thin=1)  # more sweeps for each draw take no more memory
    return figures | {"peak": peak_gb()}


def firms():
    """630 firms in 288 places over 3 years, with inverse-distance weights, 14 regressors and feedback."""
    n, periods = 630, 3
    x = rng.standard_normal((periods, n, 14)) + rng.standard_normal((n, 14))
    frame = pd.DataFrame(x.reshape(-1, 14)).add_prefix("x")
    frame[["lat", "lon"]] = np.tile(rng.normal([23, 113], size=(288, 2))[rng.integers(288, size=n)], (periods, 1))
    frame = frame.assign(firm=np.tile(range(n), periods), year=np.repeat(range(periods), n))
    weights = spp.weights.inverse_distance(spp.Panel(frame, "firm", "year"), lat="lat", lon="lon")
    links = np.kron([[0, 0.1], [-0.3, 0]], np.eye(n)) + np.kron(np.diag([0.3, 0.4]), weights.to_sparse().toarray())
    common = 0.3 * x[..., :10].sum(-1)
    signal = np.hstack([common + x[..., 10:12].mean(-1), 1.5 + common + x[..., 12:].mean(-1)])
    signal += 1.3 * rng.standard_normal(2 * n) + rng.standard_normal(signal.shape)
    sales, exports = np.split(np.linalg.solve(np.eye(2 * n) - links, signal.T).T, 2, axis=1)
    panel = spp.Panel(frame.assign(sales=sales.ravel(), exports=exports.ravel().clip(0)), "firm", "year")
    shared = " + ".join(f"x{k}" for k in range(10)) + " + C(year)"
    formulas = [
        f"sales ~ W(sales) + exports + x10 + x11 + {shared}",
        f"exports ~ W(exports) + sales + x12 + x13 + {shared}",
    ]
    figures, fit = sampled(lambda: spp.SpatialSystem(formulas, panel, weights, censored={"exports": (0, None)}))
    figures["latent"], _ = timed(lambda: fit.impacts(**DEVICE).distribution())
    figures["observed"], _ = timed(lambda: fit.impacts("observed", **DEVICE))
    return figures


def counties():
    """2,200 counties over 16 years, with year dummies; two fifths of both outcomes are censored."""
    n, periods = 2200, 16
    matrix, (size, x, z, first, second) = nearest(n, 6), rng.standard_normal((5, n, periods))
    size += 3 * rng.standard_normal((n, 1))
    effects = rng.standard_normal((2, n, 1))
    crime = spread(matrix, 0.3 + 0.2 * size + 0.2 * x + effects[0] + first, 0.2)
    arrests = spread(matrix, 0.8 * crime + 0.3 * z + effects[1] + second, 0.1)
    columns = {"size": size, "x": x, "z": z, "crime": crime.clip(0), "arrests": arrests.clip(0)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    panel = spp.Panel(frame.assign(id=np.repeat(range(n), periods), year=np.tile(range(periods), n)), "id", "year")
    formulas = ["crime ~ W(crime) + x + size + C(year)", "arrests ~ W(arrests) + crime + z + size + C(year)"]
    limits = dict.fromkeys(["crime", "arrests"], (0, None))
    return sampled(lambda: spp.SpatialSystem(formulas, panel, weights_of(matrix), censored=limits), thin=1)[0]


def large(units=100_000, k=20):
    panel, matrix = cross_section(units, k)
    figures, ones = {}, np.ones(units)
    figures["product"] = timed(lambda: [(matrix @ ones)[0] for _ in range(100)], 3)[0] / 100
    weights = weights_of(matrix)
    figures["qml"], fit = timed(lambda: spp.SpatialRegression("y ~ W(y) + a + b", panel, weights).fit("qml", **DEVICE))
    figures["impacts"], _ = timed(lambda: fit.impacts(**DEVICE))
    figures["peak"] = peak_gb()
    if units == 100_000:
        figures["first draws"], _ = timed(lambda: tobit_of(panel, matrix).sample(4, 0, seed=0, **DEVICE))
    return figures


def million():
    return large(1_000_000, 6)


def run(job, threads=1, root=None):
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)} | ({} if root is None else {"PYTHONPATH": root})
    command = [sys.executable, __file__, "--device", options.device, "--job", job]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def earlier(job):
    """The earlier commit's least ESS per second; NaN outside a clone."""
    archive = subprocess.run(["git", "archive", options.earlier], capture_output=True, cwd=Path(__file__).parents[1])
    if archive.returncode:
        return np.nan
    with tempfile.TemporaryDirectory() as root:
        subprocess.run(["tar", "-x", "-C", root], input=archive.stdout, check=True)
        return run(job, root=root)["rate"]


def measures(job):
    """Rows of (measure, value, target)."""
    found = run(job)
    if job == "firms":
        yield "Sampling, s", found["seconds"], ""
        yield "Impacts with their distribution, in samplings", found["latent"] / found["seconds"], "≤ 1"
        yield "Observed impacts, in samplings", found["observed"] / found["seconds"], "≤ 3"
    if job in TARGETS:
        yield "Least ESS per second", found["rate"], ""
        yield f"Times that of {options.earlier}", found["rate"] / earlier(job), f"≥ {TARGETS[job]}"
    if job == "stores":
        yield "Least ESS per second, over the tobit's", found["rate"] / run("tobit")["rate"], "≥ 1/3"
        yield "Peak GB at 100,000 rows", found["peak"], "≤ 2"
    if job == "counties":
        yield "Two threads over one", found["seconds"] / run(job, threads=2)["seconds"], "≥ 1.7"
    if job == "large":
        for part, name in {"first draws": "A tobit's first draws", "qml": "QML", "impacts": "Its impacts"}.items():
            yield f"{name}, in sparse products", found[part] / found["product"], "≤ 1,500"
    if job == "million":
        yield "QML with impacts, s", found["qml"] + found["impacts"], ""
        yield "Peak GB", found["peak"], "≤ 4"


TARGETS = {"tobit": 2, "heavy": 2.5, "probit": 3, "counties": 2.5}
JOBS = {job.__name__: job for job in (firms, tobit, heavy, probit, stores, counties, large, million)}
if options.job:
    tobit_of(*cross_section(2000, 6)).sample(20, 20, progress=False, **DEVICE).impacts()  # loads the compiled code
    print(json.dumps(JOBS[options.job]()))
else:
    chosen = options.only.split(",") if options.only else JOBS
    names = ["Workload", "Measure", "Value", "Target"]
    show([dict(zip(names, (job, *row), strict=True)) for job in chosen for row in measures(job)], digits=2)
