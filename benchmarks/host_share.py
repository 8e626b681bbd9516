"""The share of each large job's time that would stay on the host under CUDA, measured on the CPU.

The jobs take the device's code path. Time counts for the device only inside torch calls that are made from the
functions which work on it. Python's own overhead, NumPy, SciPy, pandas and compiled code all count for the host.
"""

import functools
import time

from common import arguments, lag_data, show, timed
from torch.overrides import TorchFunctionMode

import spatialpyro as spp
from spatialpyro.inference.likelihood import closed_form, information
from spatialpyro.inference.mcmc import driver
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.linalg.logdet import series
from spatialpyro.linalg.multipliers import bases

options = arguments(__doc__, units=100_000, sweeps=60)


class DeviceClock(TorchFunctionMode):
    seconds, is_running = 0.0, False

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        start = time.perf_counter()
        result = function(*arguments, **(keywords or {}))
        DeviceClock.seconds += time.perf_counter() - start
        return result


def clock(owner, name):
    function = getattr(owner, name)

    @functools.wraps(function)
    def clocked(*arguments, **keywords):
        if DeviceClock.is_running:
            return function(*arguments, **keywords)
        DeviceClock.is_running = True
        try:
            with DeviceClock():
                return function(*arguments, **keywords)
        finally:
            DeviceClock.is_running = False

    setattr(owner, name, clocked)


def measured(job):
    DeviceClock.seconds = 0.0
    seconds, result = timed(job)
    return seconds, seconds - DeviceClock.seconds, result


Problem.has_compiled_rows = False
clock(driver, "advance")
clock(series, "_block_traces")
clock(closed_form, "maximum")
clock(information, "covariance")
clock(bases.PowerBasis, "apply")
clock(bases.PowerBasis, "diagonals")

panel, _ = lag_data(options.units)
weights = spp.weights.knn(panel, 20, x="east", y="north")
censored = spp.Panel(panel.frame.assign(y=panel.frame["y"].clip(panel.frame["y"].quantile(0.25))), "unit")
limits = {"y": (censored.frame["y"].min(), None)}
spp.SpatialRegression("y ~ W(y) + x1", *lag_data(2000)).fit("qml")  # loads the compiled colouring
times = {}
*times["QML with standard errors"], fit = measured(
    lambda: spp.SpatialRegression("y ~ W(y) + x1 + x2", panel, weights).fit("qml")
)
*times["Its impacts"], _ = measured(fit.impacts)
tobit = functools.partial(spp.SpatialSystem, "y ~ W(y) + x1 + x2", censored, weights, censored=limits)
*times[f"Tobit, 4 × {options.sweeps} sweeps"], fit = measured(
    lambda: tobit().sample(options.sweeps - 20, 20, seed=0, thin=1)
)
*times["Its observed impacts, 50 draws"], _ = measured(lambda: fit.impacts("observed", draws=50))
show(
    [
        {"Job": job, "Seconds": total, "On the host": host, "Share": host / total}
        for job, (total, host) in times.items()
    ],
    digits=2,
)
