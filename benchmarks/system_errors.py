"""A spatial tobit on real errors: how often the plain fit warns, and how often it and the cured fit cover."""

import re
import warnings

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

PLAIN = "y ~ W(y) + x"
# Each has the sizes and options of the simulation, and words of the warning that the plain fit should give.
DESIGNS = {
    "Right": ((300, 5), {}, ""),
    "Right, entry and exit": ((400, 5), {"absent": 0.3}, ""),
    "The variance grows with x": ((300, 5), {"variance": 0.8}, "variance="),
    "Autocorrelation 0.85": ((300, 5), {"persistence": 0.85}, "serial="),
    "Effects go with x": ((300, 4), {"correlated": 0.5}, "effects='correlated'"),
    "Shocks to whole periods": ((300, 5), {"shocks": 0.6}, "C(time)"),
    "Period dummies, 25 × 16": ((25, 16), {"shocks": 0.5}, None),
    "A spatial error": ((300, 5), {"error": 0.5}, "error="),
    "A third of the rows absent": ((600, 5), {"absent": 0.35}, "completed"),
    "A common factor": ((100, 12), {"factor": 0.7}, "factors="),
}


def without_the_absent(data, seed):
    """The same rows, in which only those that are present act on each other."""
    frame = data.panel.frame
    rng = np.random.default_rng(seed)
    signal = (
        frame["x"] + 0.7 * rng.standard_normal(frame["unit"].max() + 1)[frame["unit"]] + rng.standard_normal(len(frame))
    )
    operator = data.weights.operator(data.panel)
    latent = signal = signal.to_numpy()
    for _ in range(30):
        latent = signal + 0.4 * operator.apply_host(latent)
    return spp.Panel(frame.assign(y=np.maximum(latent, 0)), "unit", "time")


def fitted(formula, panel, data, options, seed, draws):
    """Which true values the fit covers, and its warnings of the model's assumptions."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = spp.SpatialSystem(formula, panel, data.weights, **options).sample(draws, chains=2, seed=seed)
    said = [str(one.message) for one in caught if re.search("The errors of|weaker where", str(one.message))]
    bounds = fit.conf_int().reindex(data.truth.index).dropna()
    truth = data.truth[bounds.index]
    return ((bounds["lower"] < truth) & (truth < bounds["upper"]))["y"], said


def attempt(name, seed, draws):
    sizes, departure, words = DESIGNS[name]
    data = spp.simulate.tobit_panel(*sizes, **departure, seed=seed)
    panel = without_the_absent(data, seed) if "exit" in name else data.panel
    found = {}
    if words is not None:
        covered, said = fitted(PLAIN, panel, data, {"censored": data.options["censored"]}, seed, draws)
        found = {"plain: warned": any(words in text for text in said), "λ": covered["W(y)"], "x": covered["x"]}
    if words != "" and "factor" not in departure:
        options = data.options | ({"variance": "added"} if "absent" in departure else {})
        panel = panel.completed("y") if "absent" in departure else panel
        covered, said = fitted(data.formula, panel, data, options, seed, draws)
        found |= {"cured: warned": bool(said), "cured λ": covered["W(y)"], "cured x": covered["x"]}
        found["its δ or ρ"] = covered.iloc[2:].mean()
    return found


if __name__ == "__main__":
    options = arguments(__doc__, replications=200, draws=400, only="")
    rows = []
    for name in (name for name in DESIGNS if re.search(options.only, name)):
        found = pd.DataFrame([attempt(name, seed, options.draws) for seed in range(options.replications)], dtype=float)
        rows.append({"Design": name, **found.mean()})
        print(rows[-1], flush=True)
    show(rows, digits=2)
