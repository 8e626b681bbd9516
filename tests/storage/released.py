"""The fits and the unfinished runs that release ec25048 saved as ``fixtures/ec25048-*``. Never regenerate those."""

from pathlib import Path

import numpy as np
import pandas as pd

import spatialpyro as spp

FIXTURES = Path(__file__).parents[1] / "fixtures"
CENSORED = {"censored": {"c": (0, None)}}
SYSTEMS = {
    "tobit": ("c ~ W(c) + x", CENSORED),
    "feedback": (["y ~ W(y) + x + z", "c ~ W(c) + y + z"], CENSORED),
    "two-matrices": ("c ~ W(c) + K(c) + x", CENSORED),
    "student-error": ("c ~ W(c) + x", CENSORED | {"student": True, "error": "K"}),
    "ordered": ("o ~ W(o) + x", {"ordered": "o"}),
    "selection": (["b ~ W(b) + x + z", "m ~ W(m) + x"], {"binary": "b"}),
    "intervals": ("i ~ W(i) + x", {"intervals": {"i": ("low", "high")}, "effects": "none"}),
}
# Each run's model, its scheme, and the segment at which it stopped. The warm-up has segments 0 to 3.
CHECKPOINTS = {
    "tobit": ("tobit", "collapsed", 5),
    "paper": ("feedback", "paper", 5),
    "student-error": ("student-error", "collapsed", 5),
    "ordered": ("ordered", "collapsed", 2),
    "two-matrices": ("two-matrices", "collapsed", 5),
}
RUN = {"draws": 130, "warmup": 18, "chains": 2, "thin": 1}


def inputs():
    panel = spp.Panel(pd.read_csv(FIXTURES / "ec25048-table.csv"), "unit", "year")
    return panel, {"W": spp.weights.ring(panel, 1), "K": spp.weights.ring(panel, 3)}


def system(name):
    formulas, options = SYSTEMS[name]
    return spp.SpatialSystem(formulas, *inputs(), **options)


def answers(fit):
    """The leading numbers of all that a fit gives without random draws."""
    found = {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "pvalues": fit.pvalues,
        "intervals": fit.conf_int(),
        "variances": fit.variances,
        "prediction": fit.predict(),
    }
    if not isinstance(fit, spp.results.ProductionResults):
        found["effects"] = fit.marginal_effects("x").table[["direct", "total", "total_se"]]
        found["given the outcomes"] = fit.predict_interval(given="outcomes")
    if isinstance(fit, spp.results.SystemResults):
        found["observed effects"] = fit.impacts(scale="observed").table[["direct", "total", "total_se"]]
        found["left out"] = fit.loo().pointwise
    return {name: np.ravel(values)[:8].tolist() for name, values in found.items()}
