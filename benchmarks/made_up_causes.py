"""How often each estimator finds what is not there in real panels: a made-up law, or spillover by shuffled weights.

The law goes to a random half of the states, from a random year on. A finding is silent if its fit gives no warning
that names a cure for it.
"""

import re
import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

CURES = ('cov="cluster"', "factors=", "weak", "Few clusters")


def panels():
    """Each with its outcome as y, and the names of its regressors."""
    munnell, cigarettes, income = spp.datasets.munnell(), spp.datasets.cigarettes(), spp.datasets.us_income()
    output = munnell.panel.frame.eval("y = log(gsp)\na = log(pcap)\nb = log(pc)\nc = log(emp)")
    demand = cigarettes.panel.frame.eval("y = log(sales)\na = log(price / cpi)\nb = log(income / cpi)")
    levels = income.panel.frame.query("year >= 1990").eval("y = log(income)")
    yield "Output", output, munnell, ["a", "b", "c", "unemp"]
    yield "Cigarettes", demand, cigarettes, ["a", "b"]
    yield "Income", levels, income, []


def regression(method, options=None, **fit):
    def estimate(terms, panel, weights):
        formula = "y ~ " + " + ".join(["W(y)", *terms])
        return spp.SpatialRegression(formula, panel, weights, effects="twoway", **options or {}).fit(method, **fit)

    return estimate


def hausman_taylor(**fit):
    def estimate(terms, panel, weights):
        formula = "y ~ " + " + ".join([*terms, "C(year)"])
        return spp.SpatialHausmanTaylor(formula, panel, weights, correlated=terms[0]).fit(True, **fit)

    return estimate


ESTIMATORS = {
    "QML": regression("qml"),
    "QML, clustered": regression("qml", cov="cluster"),
    "QML, clustered, one factor": regression("qml", {"factors": 1}, cov="cluster"),
    "GM": regression("gm"),
    "GM, clustered": regression("gm", cov="cluster"),
    "Hausman-Taylor": hausman_taylor(),
    "Hausman-Taylor, clustered": hausman_taylor(cov="cluster"),
}


def heard(estimate, *inputs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spp.SpatialWarning)
        fit = estimate(*inputs)
    return fit, any(cure in str(warning.message) for warning in caught for cure in CURES)


def shuffled(data, rng):
    ids = data.weights.ids
    return spp.weights.from_edges(data.edges.replace(dict(zip(ids, rng.permutation(ids), strict=True))))


def with_law(frame, rng):
    units, periods = (pd.factorize(frame[column], sort=True)[0] for column in ("state", "year"))
    count, length = units.max() + 1, periods.max() + 1
    start = np.where(rng.permutation(count) < count / 2, rng.integers(2, length - 1, count), length)
    return spp.Panel(frame.assign(law=1.0 * (periods >= start[units])), "state", "year")


def rates(found):
    significant, warned = np.transpose(found)
    return f"{100 * significant.mean():.0f} ({100 * (significant * (1 - warned)).mean():.0f})"


options = arguments(__doc__, replications=200, seconds=60.0, only="")
rows = []
for label, estimate in ESTIMATORS.items():
    if not re.search(options.only, label):
        continue
    row = {"Estimator": label}
    counts = []
    for name, frame, data, terms in panels():
        rng = np.random.default_rng(0)
        laws, spillovers = [], []
        deadline = time.perf_counter() + options.seconds
        while len(laws) < options.replications and time.perf_counter() < deadline:
            panel = with_law(frame, rng)
            durbin = [*terms, "law", *(f"W({term})" for term in [*terms, "law"])]
            fit, warned = heard(estimate, durbin, panel, data.weights)
            laws.append([(fit.pvalues[["law", "W(law)"]] < 0.05).mean(), warned])
            fit, warned = heard(estimate, [*terms, "law"], panel, shuffled(data, rng))
            spillovers.append([fit.pvalues.filter(["W(y)", "rho[W]"]).iloc[0] < 0.05, warned])
        row |= {f"Law, {name.lower()}": rates(laws), f"Shuffled, {name.lower()}": rates(spillovers)}
        counts.append(len(laws))
    rows.append(dict(sorted(row.items())) | {"Fits": min(counts)})
    show(rows[-1:])

income = spp.datasets.us_income()
rows = []
for factors in (0, 1) if re.search(options.only, "By unit") else ():
    rng = np.random.default_rng(0)

    def by_unit(weights, factors=factors):
        return spp.HeterogeneousSAR("growth ~ W(growth)", income.panel, weights, factors=factors).fit()

    found = [heard(by_unit, shuffled(income, rng)) for _ in range(options.replications // 4)]
    means = pd.DataFrame([fit.mean_group().loc["W(growth)"] for fit, _ in found])
    rows.append(
        {
            "Factors": factors,
            "Mean ψ": by_unit(income.weights).mean_group().loc["W(growth)", "estimate"],
            "Shuffled": means["estimate"].mean(),
            "Significant (silently)": rates(np.c_[means["pvalue"] < 0.05, [warned for _, warned in found]]),
            "Fits": len(found),
        }
    )
show(rows, digits=2)
