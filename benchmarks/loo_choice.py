"""How often leave-one-out picks the true matrix, and the true model among lag, error and Durbin."""

from collections import Counter

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=50, units=300, draws=300)
MODELS = {
    "Lag": ("y ~ W(y) + x", None),
    "Error": ("y ~ x", "W"),
    "Durbin": ("y ~ W(y) + x + W(x)", None),
}


def simulate(truth, seed):
    """λ or ρ is 0.4 on six nearest neighbours, W(x) has 0.5, and about a quarter of y is censored."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((options.units, 2)), columns=["east", "north"]).assign(id=range(options.units))
    matrices = {k: spp.weights.knn(spp.Panel(frame, "id"), k=k, x="east", y="north") for k in (3, 6, 12)}
    W = matrices[6].to_sparse().toarray()
    x, noise = rng.standard_normal((2, options.units))
    spread = np.linalg.inv(np.eye(options.units) - 0.4 * W)
    y = 1 + x + spread @ noise if truth == "Error" else spread @ (0.6 + x + 0.5 * (truth == "Durbin") * W @ x + noise)
    return spp.Panel(frame.assign(x=x, y=y.clip(0)), "id"), matrices


def elpd(model, panel, weights):
    formula, error = MODELS[model]
    system = spp.SpatialSystem(formula, panel, weights, censored={"y": (0, None)}, error=error)
    return system.sample(options.draws, 60, 2, seed=0, thin=1, progress=False).loo().elpd


matrix_picks = Counter()
rows = []
for truth in MODELS:
    picks = Counter(dict.fromkeys(MODELS, 0))
    for seed in range(options.replications):
        panel, matrices = simulate(truth, seed)
        picks[max(MODELS, key=lambda model: elpd(model, panel, matrices[6]))] += 1
        if truth == "Lag":
            matrix_picks[max(matrices, key=lambda k: elpd("Lag", panel, matrices[k]))] += 1
    rows.append({"True model": truth, **picks})
show(rows, "Times chosen")
show([{f"{k} neighbours": matrix_picks[k] for k in (3, 6, 12)}], "Times chosen, if six is true")
