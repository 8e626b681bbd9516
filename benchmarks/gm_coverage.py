"""Coverage of 95% intervals on unbalanced firm panels, for each estimator and covariance."""

from collections import defaultdict

import numpy as np
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=300, firms=1200, districts=150, draws=100)
CONLEY = {"x": "east", "y": "north", "cutoff": 0.12}
COVARIANCES = {
    "unadjusted": {"cov": "unadjusted"},
    "robust": {"cov": "robust"},
    "cluster, firm": {"cov": "cluster"},
    "bootstrap, firm": {"cov": "bootstrap"},
    "cluster, district": {"cov": "cluster", "cluster": "district"},
    "conley": {"cov": "conley", "conley": CONLEY},
}
JOBS = [  # effects, iv, errors
    *(("fixed", "2sls", errors) for errors in ("iid", "heteroskedastic", "serial", "spatial")),
    ("fixed", "gmm", "heteroskedastic"),
    ("random", "2sls", "iid"),
    ("random", "2sls", "spatial"),
]
rows, others = [], []
for effects, iv, errors in JOBS:
    covered, extra = defaultdict(list), defaultdict(list)
    for seed in range(options.replications):
        data = spp.simulate.firm_panel(options.firms, options.districts, effects=effects, errors=errors, seed=seed)
        model = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options)
        for name, choice in COVARIANCES.items():
            draws = options.draws if name in ("unadjusted", "bootstrap, firm") else 10  # ten skip the Hausman test
            fit = model.fit(iv=iv, draws=draws, seed=seed, **choice)
            hits = (fit.params - data.truth).abs() < 1.96 * fit.std_errors
            covered[name].append([hits[["W1(y)", "W2(y)"]].mean(), hits[["x1", "x2"]].mean()])
            if name == "unadjusted" and effects == "random":
                extra["Hausman test rejects"].append(fit.diagnostics().loc["hausman", "pvalue"] < 0.05)
                extra["ρ is covered"].append(hits.get("rho[W1]", np.nan))
    label = {"Estimator": f"{effects}, {iv}", "Errors": errors}
    rows.append(label | {name: "{:.0f} / {:.0f}".format(*100 * np.mean(hits, 0)) for name, hits in covered.items()})
    others += [label | {name: 100 * np.mean(values) for name, values in extra.items()}] if extra else []
show(rows, "Coverage in percent, of the spatial lags / of the regressors")
show(others, digits=1)

rows = []
for name, robust, choice in [
    ("optimal", False, {}),
    ("identity", False, {"weighting": "identity"}),
    ("optimal, heteroskedastic", True, {}),
    ("identity, heteroskedastic", True, {"weighting": "identity"}),
    ("`fgls=None`", True, {"fgls": None}),
    ('`fgls="residual"`', True, {"fgls": "residual", "cov": "unadjusted"}),
]:
    hits = []
    for seed in range(options.replications):
        data = spp.simulate.two_errors(500, heteroskedastic=robust, seed=seed)
        fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit(
            heteroskedastic=robust, **choice
        )
        hits.append((fit.params - data.truth).abs() < 1.96 * fit.std_errors)
    rows.append({"Cross-section, N = 500": name, **(100 * sum(hits) / len(hits)).to_dict()})
show(rows, digits=1)
