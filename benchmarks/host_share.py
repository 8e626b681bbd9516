"""The share of each large job's time that would stay on the host under CUDA, measured on the tests' second device.

Time counts for the device only inside the operations that run on it. Copies, Python's own overhead, NumPy, SciPy,
pandas and compiled code all count for the host. The cost of the pretence is taken out. Each job runs on new weights.
"""

import cProfile
import pstats
import sys
from pathlib import Path

from common import arguments, lag_data, show, timed

import spatialpyro as spp

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.second_device import SecondDevice

options = arguments(__doc__, units=100_000, sweeps=60, only="", profile=0)
rows = []


def measured(name, job):
    if options.only not in name:
        return job("cpu") if name in ("QML with standard errors", "Tobit") and "impacts" in options.only else None
    profile = cProfile.Profile()
    with SecondDevice() as device:
        seconds, result = timed(lambda: profile.runcall(job, "cuda") if options.profile else job("cuda"))
    if options.profile:
        pstats.Stats(profile).sort_stats("tottime").print_stats(options.profile)
    seconds -= device.overhead
    rows.append({"Job": name, "Seconds": seconds, "Share on the host": 1 - device.seconds / seconds})
    return result


def nearest(panel, k=20):
    return spp.weights.knn(panel, k, x="east", y="north")


def qml(panel, weights, formula="y ~ W(y) + x1 + x2", cov=None, **model):
    return lambda device: spp.SpatialRegression(formula, panel, weights, **model).fit("qml", cov=cov, device=device)


with SecondDevice():  # loads what is compiled, and what torch imports late
    qml(*lag_data(2000))("cuda")

panel, delaunay = lag_data(options.units)
fit = measured("QML with standard errors", qml(panel, nearest(panel)))
measured("Its impacts", lambda device: fit.impacts(device=device))
measured("QML with two matrices", qml(panel, {"W": delaunay, "M": nearest(panel)}, "y ~ W(y) + M(y) + x1 + x2"))

years, _ = lag_data(options.units // 5, 5)
measured("Two-way QML", qml(years, nearest(years), effects="twoway"))
measured("Two-way QML, clustered", qml(years, nearest(years), cov="cluster", effects="twoway"))

censored = spp.Panel(panel.frame.assign(y=panel.frame["y"].clip(panel.frame["y"].quantile(0.25))), "unit")
weights = nearest(panel)


def tobit(device):
    system = spp.SpatialSystem(
        "y ~ W(y) + x1 + x2", censored, weights, censored={"y": (censored.frame["y"].min(), None)}
    )
    return system.sample(options.sweeps - 20, 20, seed=0, thin=1, device=device)


fit = measured("Tobit", tobit)
measured("Its observed impacts, 50 draws", lambda device: fit.impacts("observed", draws=50, device=device))
show(rows, digits=2)
