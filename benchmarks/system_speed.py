"""Least effective samples per second on Design 1 with N = 1000, from the table to the draws, warm-up included."""

import numpy as np
import pyro
from common import arguments, show, timed
from pyro.infer import MCMC, NUTS

import spatialpyro as spp
from spatialpyro.results.convergence import arviz

options = arguments(__doc__, nuts_warmup=300, nuts_draws=500, paper_draws=5000)


def system(**design):
    data = spp.simulate.censored_system(1, 1000, seed=1, **design)
    return lambda: spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)


def least_ess(draws):
    flat = [np.asarray(draws[name]).reshape(*draws[name].shape[:2], -1) for name in ("coef", "error_cov", "unit_cov")]
    return min(float(arviz().ess(x)) for x in np.moveaxis(np.concatenate(flat, -1), -1, 0))


def gibbs(make, **settings):
    return make().sample(seed=0, progress=False, **settings).idata["posterior"]


def nuts(make):
    pyro.set_rng_seed(0)
    kernel = NUTS(make().model, full_mass=[("coef", "error_cov", "unit_cov")], max_tree_depth=8)
    run = MCMC(kernel, num_samples=options.nuts_draws, warmup_steps=options.nuts_warmup, disable_progbar=True)
    run.run()
    return run.get_samples(group_by_chain=True)


usual, heavy = system(), system(mean=1, limit=4)
gibbs(usual, draws=10, warmup=10)  # loads the compiled sweep
jobs = {
    "Collapsed (default)": lambda: gibbs(usual),
    "The paper's scheme": lambda: gibbs(usual, scheme="paper", draws=options.paper_draws),
    "NUTS on `.model`": lambda: nuts(usual),
    "Collapsed, Table 5's censoring": lambda: gibbs(heavy),
    "The same with `thin=1`": lambda: gibbs(heavy, thin=1),
}
rows = []
for name, job in jobs.items():
    seconds, draws = timed(job)
    ess = least_ess(draws)
    count = " × ".join(map(str, draws["coef"].shape[:2]))
    rows.append(
        {"Sampler": name, "Draws": count, "Seconds": seconds, "Least ESS": round(ess), "Per second": ess / seconds}
    )
    rows[-1]["Default is faster by"] = rows[0]["Per second"] / rows[-1]["Per second"] if len(rows) in (2, 3) else np.nan
show(rows, digits=1)
