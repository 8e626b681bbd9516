"""`CensoredNUTS` against plain NUTS, on a spatial tobit whose slope varies by region. Set OMP_NUM_THREADS=1."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import arguments, lag_data, show, timed

import spatialpyro as spp
from spatialpyro.distributions import CensoredSpatialNormal, LatentCells, SpatialNormal
from spatialpyro.results.convergence import arviz

options = arguments(__doc__, units=1000, regions=5, draws=500, warmup=300)
torch.set_default_dtype(torch.float64)
panel, weights = lag_data(options.units)
W = weights.operator(panel)
x = torch.tensor(panel.frame["x1"].to_numpy())
region = torch.tensor((options.regions * panel.frame["east"]).astype(int).to_numpy())
pyro.set_rng_seed(0)
latent_y = SpatialNormal(1 + torch.linspace(0.5, 1.5, options.regions)[region] * x, 0.4, 1.0, W).sample()
limit = float(latent_y.quantile(0.3))
y = latent_y.clamp(min=limit)


def model():
    rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    mean = pyro.sample("mean_slope", dist.Normal(0.0, 5.0))
    spread = pyro.sample("slope_sd", dist.HalfNormal(1.0))
    slopes = pyro.sample("slopes", dist.Normal(mean, spread).expand([options.regions]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(5.0))
    latent = pyro.sample("latent", LatentCells(y, low=limit))
    base = SpatialNormal(intercept + slopes[region] * x, rho, scale, W)
    pyro.sample("y", CensoredSpatialNormal(base, low=limit, latent=latent), obs=y)


def run(kernel, draws, warmup):
    mcmc = pyro.infer.MCMC(kernel, draws, warmup, disable_progbar=True)
    seconds, _ = timed(mcmc.run)
    sites = mcmc.get_samples()
    values = np.column_stack([sites[name].numpy() for name in sorted(sites) if name != "latent"])
    least = min(float(arviz().ess(column[None])) for column in values.T)
    return {"Seconds": seconds, "Least ESS": least, "Per second": least / seconds, "ρ": float(sites["rho"].mean())}


run(spp.CensoredNUTS(model, max_tree_depth=1), 8, 0)  # loads the compiled sweep and the determinant
kernels = {"CensoredNUTS": spp.CensoredNUTS(model), "NUTS": pyro.infer.NUTS(model)}
rows = [{"Kernel": name, **run(kernel, options.draws, options.warmup)} for name, kernel in kernels.items()]
show([row | {"Times NUTS": row["Per second"] / rows[-1]["Per second"]} for row in rows], digits=2)
