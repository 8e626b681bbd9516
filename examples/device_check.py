"""Run the main jobs on the CPU and on a device, and print how well they agree and how much faster the device is.

    python examples/device_check.py --device cuda

It ends with an error if a gap is too large. Gaps are in standard errors. A device draws other random numbers than the
CPU, so posterior means differ by their Monte Carlo error.
"""

import argparse
import time

import pandas as pd

import spatialpyro as spp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--device", default="cuda", help="such as cuda or cuda:1")
parser.add_argument("--units", type=int, default=20_000, help="a GPU gains little on fewer")
parser.add_argument("--draws", type=int, default=300, help="in each of the tobit's four chains")
options = parser.parse_args()
ROUNDING = 0.05  # also allows for the random probes of large traces
MONTE_CARLO = 0.5


def coefficients(fit):
    return pd.DataFrame({"estimate": fit.params, "se": fit.std_errors})


def simulated(units):
    """Each job gets new weights, and so reuses no other job's work."""
    return spp.simulate.spatial_panel(units, 3, seed=0)


def regression(units):
    data = simulated(units)
    return spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options)


def gm(units):
    model = regression(units)
    return lambda device: coefficients(model.fit(device=device))


def clustered_qml(units):
    model = regression(units)
    return lambda device: coefficients(model.fit("qml", cov="cluster", device=device))


def impacts(units):
    fit = regression(units).fit("qml")
    return lambda device: fit.impacts(device=device).table.rename(columns={"indirect": "estimate", "indirect_se": "se"})


def tobit(units):
    data = spp.simulate.tobit_panel(units, 3, seed=0)
    system = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)
    return lambda device: coefficients(system.sample(options.draws, options.draws // 2, seed=0, device=device))


def timed(prepare, device):
    """The result and the seconds of one job, without its simulation."""
    job = prepare(options.units)
    start = time.perf_counter()
    return job(device), time.perf_counter() - start


rows = {}
for prepare, most in {gm: ROUNDING, clustered_qml: ROUNDING, impacts: ROUNDING, tobit: MONTE_CARLO}.items():
    for device in options.device, "cpu":  # a small run compiles, and starts the device
        prepare(200)(device)
    on_cpu, cpu_seconds = timed(prepare, "cpu")
    on_device, device_seconds = timed(prepare, options.device)
    gap = ((on_device["estimate"] - on_cpu["estimate"]) / on_cpu["se"]).abs().max(skipna=False)
    times = {"CPU, s": cpu_seconds, "Device, s": device_seconds, "Speed-up": cpu_seconds / device_seconds}
    rows[prepare.__name__] = times | {"Gap": gap, "Agrees": gap < most}
table = pd.DataFrame.from_dict(rows, orient="index")
print(f"Observations: {3 * options.units}. Device: {options.device}.")
print(table.round(3))
if not table["Agrees"].all():
    raise SystemExit("The device and the CPU disagree. Please report this table, and do not use the device.")
