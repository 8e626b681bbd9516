"""Levinsohn-Petrin against OLS where labour and capital respond to productivity."""

import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=200, firms=500, draws=50)
records = []
for seed in range(options.replications):
    data = spp.simulate.production(options.firms, seed=seed)
    fits = {
        "OLS": spp.SpatialRegression(data.formula, data.panel).fit(cov="cluster"),
        "Levinsohn-Petrin": spp.LevinsohnPetrin(data.formula, data.panel, **data.options).fit(seed, options.draws),
    }
    for name, fit in fits.items():
        for term, truth in data.truth.items():
            records.append(
                (
                    name,
                    term,
                    truth,
                    fit.params[term],
                    100.0 * (abs(fit.params[term] - truth) < 1.96 * fit.std_errors[term]),
                )
            )
table = pd.DataFrame(records, columns=["Estimator", "Input", "True", "Mean", "Covered, %"])
show(table.groupby(["Estimator", "Input"], sort=False).mean().reset_index())
