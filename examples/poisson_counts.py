"""Counts on a latent spatial lag, as a Pyro model of your own, under NUTS and under SVI.

The log of each area's rate follows a spatial lag model, and its count is Poisson. The data are simulated, with ρ = 0.5
and a slope of 0.6.
"""

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import spatialpyro as spp
from spatialpyro.distributions import SpatialNormal

pyro.set_rng_seed(0)
pyro.clear_param_store()
AREAS = 150
W = spp.weights.ring(AREAS, k=2).operator()
x = torch.randn(AREAS)
counts = torch.poisson(SpatialNormal(1.5 + 0.6 * x, 0.5, 0.4, W).sample().exp())


def model():
    rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
    level = pyro.sample("level", dist.Normal(0.0, 5.0))  # the mean log rate, which unlike an intercept is apart from ρ
    slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    log_rate = pyro.sample("log_rate", SpatialNormal((1 - rho) * level + slope * x, rho, scale, W))
    pyro.sample("counts", dist.Poisson(log_rate.exp()).to_event(1), obs=counts)


start = {"rho": torch.tensor(0.0), "scale": torch.tensor(0.5), "log_rate": (counts + 0.5).log()}
start |= {"level": start["log_rate"].mean(), "slope": torch.tensor(0.0)}
initial = pyro.infer.autoguide.init_to_value(values=start)

mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model, init_strategy=initial, max_tree_depth=4), 150, 100, disable_progbar=True)
mcmc.run()

guide = pyro.infer.autoguide.AutoNormal(model, init_loc_fn=initial)
svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.995}), pyro.infer.Trace_ELBO())
for _ in range(500):
    svi.step()

names = ["rho", "slope", "scale"]
draws = pd.DataFrame({name: mcmc.get_samples()[name].numpy() for name in names})
estimates = pd.DataFrame({"NUTS mean": draws.mean(), "NUTS sd": draws.std()})
estimates["SVI median"] = [float(guide.median()[name]) for name in names]
print(f"Observations: {AREAS}. This is a short run; take more draws and several chains for real work.")
print(estimates.round(3))
