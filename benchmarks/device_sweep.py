"""How well a device's latent sweep mixes, and how many torch calls it makes, measured on the CPU."""

from unittest import mock

from common import arguments, lag_data, show
from torch.utils._python_dispatch import TorchDispatchMode

import spatialpyro as spp
from spatialpyro.inference.mcmc import schemes
from spatialpyro.inference.mcmc.problem.problem import Problem

options = arguments(__doc__, units=1000, censored=0.82, draws=1000)


class Operations(TorchDispatchMode):
    """Counts the operations that would launch a kernel, which a view does not."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += not function.is_view
        return function(*arguments, **(options or {}))


panel, weights = lag_data(options.units)
y = panel.frame["y"]
panel = spp.Panel(panel.frame.assign(c=(y - y.quantile(options.censored)).clip(0)), "unit")


def sample(draws):
    model = spp.SpatialSystem("c ~ W(c) + x1 + x2", panel, weights, censored={"c": (0, None)})
    return model.sample(draws, thin=1, seed=0, progress=False)


def operations_for_a_sweep():
    """The mean over a run's last hundred, for all its chains together."""
    run_steps, counts = schemes.run_steps, []

    def counted(steps, batch):
        with Operations() as seen:
            rates = run_steps(steps, batch)
        counts.append(seen.count)
        return rates

    with mock.patch.object(schemes, "run_steps", counted):
        sample(100)
    return counts[-1] / 100


rows = [{"Sweep": "Compiled", "Least ESS": sample(options.draws).diagnostics()["ess_bulk"].min()}]
with mock.patch.object(Problem, "has_compiled_rows", False):
    least = sample(options.draws).diagnostics()["ess_bulk"].min()
    rows.append({"Sweep": "Torch", "Least ESS": least, "Operations": operations_for_a_sweep()})
show(rows, digits=0)
