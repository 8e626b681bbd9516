"""The size and power of the test that all ψ are equal, and the hierarchical model's RMSE against QML's at T = 25."""

import numpy as np
import pandas as pd
import pyro
from common import arguments, show
from pyro.infer import MCMC, NUTS

import spatialpyro as spp
from spatialpyro.simulate.heterogeneous import Experiment

options = arguments(__doc__, replications=300, draws=39, bayesian_replications=6)
rows = []
for periods, equal in ((25, True), (79, True), (25, False)):
    rejected = []
    for seed in range(options.replications):
        data, fixed = spp.simulate.heterogeneous("B", 25, periods, seed=seed), Experiment.draw("B", 25, 4, 0)
        if equal:
            fixed.psi[:] = 0.4
        y, x = (part[0].T.ravel() for part in fixed.replicate(periods, "chi-squared", [np.random.default_rng(seed)]))
        panel = spp.Panel(data.panel.frame.assign(y=y, x=x), "unit", "time")
        fit = spp.HeterogeneousSAR(data.formula, panel, data.weights).fit()
        rejected.append(fit.equality_test(options.draws, seed, progress=False).pvalue <= 0.05)
    rows.append({"T": periods, "ψ": "equal" if equal else "U(0, 0.8)", "Rejected, %": 100 * np.mean(rejected)})
show(rows, "Experiment B, N = 25, χ² errors", 1)

rows = []
for units in 6, 25:
    samples = (
        spp.simulate.spatial_panel(units, 60, "fixed", persistence=0.8, seed=seed)
        for seed in range(options.replications)
    )
    fits = (spp.HeterogeneousSAR(data.formula, data.panel, data.weights).fit() for data in samples)
    pvalues = [fit.equality_test(options.draws, seed, progress=False).pvalue for seed, fit in enumerate(fits)]
    rows.append({"N": units, "Rejected, %": 100 * np.mean(np.less_equal(pvalues, 0.05))})
show(rows, "Equal ψ, T = 60, an autocorrelation of 0.8", 1)

misses = []
for seed in range(options.bayesian_replications):
    data = spp.simulate.heterogeneous("B", 25, 25, seed=seed, parameter_seed=seed)
    model, truth = spp.HeterogeneousSAR(data.formula, data.panel, data.weights), data.truth.xs("W(y)", level="term")
    pyro.set_rng_seed(seed)
    run = MCMC(NUTS(model.model, max_tree_depth=5), num_samples=150, warmup_steps=150, disable_progbar=True)
    run.run()
    estimates = {
        "QML": model.fit().params.xs("W(y)", level="term"),
        "Hierarchical": run.get_samples()["psi"].mean(0).numpy(),
    }
    misses.append(pd.DataFrame({name: estimate - truth for name, estimate in estimates.items()}))
show([np.sqrt(np.square(pd.concat(misses)).mean()).to_dict()], "RMSE of ψ, Experiment B, N = T = 25")
