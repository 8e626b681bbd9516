"""Small counts: the default sampler against NUTS on the same model, in the least ESS per second of any coefficient."""

import time

import pyro
import torch
from common import arguments, show
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size

import spatialpyro as spp

options = arguments(__doc__, units=300, nuts_draws=150)
data = spp.simulate.limited_outcome("count", units=options.units, seed=0)
system = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)
warm = MCMC(system.kernel(), 1, 200, disable_progbar=True)  # it compiles, and gives NUTS a start inside the posterior
warm.run()

began = time.perf_counter()
fit = system.sample(seed=0, progress=False)
seconds = time.perf_counter() - began
sizes = fit.diagnostics()["ess_bulk"]
rows = [{"Sampler": "sample()", "Seconds": seconds, "Least ESS": sizes.iloc[:3].min(), "Of all": sizes.min()}]

pyro.set_rng_seed(0)
start = init_to_value(values={name: values[-1] for name, values in warm.get_samples().items()})
nuts = MCMC(NUTS(system.model, init_strategy=start), options.nuts_draws, options.nuts_draws, disable_progbar=True)
began = time.perf_counter()
nuts.run()
seconds = time.perf_counter() - began
draws = torch.cat([nuts.get_samples()[name].flatten(1) for name in ("coef", "error_cov", "unit_cov")], 1)
sizes = effective_sample_size(draws[None]).clamp(1, len(draws))
rows.append({"Sampler": "NUTS", "Seconds": seconds, "Least ESS": float(sizes[:3].min()), "Of all": float(sizes.min())})
print(f"{(data.panel.frame['y'] == 0).mean():.0%} zeros")
show([row | {"ESS per second": row["Least ESS"] / row["Seconds"]} for row in rows])
