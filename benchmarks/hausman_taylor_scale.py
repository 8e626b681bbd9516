"""The heteroskedastic fit at the size of Baltagi, Egger and Kesina (2014), against one product of W with
the regressors.

Without --cutoff, each case runs in a process of its own, so that its peak memory is its own.
"""

import subprocess
import sys

import numpy as np
import pandas as pd
import torch
from common import arguments, peak_gb, show, timed

import spatialpyro as spp

options = arguments(__doc__, cutoff=-1, firms=12_552, device="cpu")
if options.cutoff < 0:
    for cutoff in (0, 60, 100, 200):
        subprocess.run([sys.executable, *sys.argv, "--cutoff", str(cutoff)], check=True)
    sys.exit()

rng, n = np.random.default_rng(0), options.firms
# Postcodes cluster around 60 cities in an area like eastern China, and firms crowd into some postcodes.
cities = rng.uniform([22, 104], [42, 122], (60, 2))
postcodes = cities[rng.choice(60, 4000, p=rng.dirichlet(np.ones(60)))] + 0.5 * rng.standard_normal((4000, 2))
places = postcodes[rng.choice(4000, n, p=rng.dirichlet(np.full(4000, 0.6)))]
frame = pd.DataFrame({"firm": np.tile(range(n), 3), "year": np.repeat(range(3), n)})
frame[["lat", "lon"]], effect = np.tile(places, (3, 1)), np.tile(rng.standard_normal(n), 3)
names = [f"x{j}" for j in range(26)] + [f"z{j}" for j in range(4)]
for name in names:
    frame[name] = np.tile(rng.standard_normal(n), 3) + (rng.standard_normal(3 * n) if name[0] == "x" else 0)
frame["x0"], frame["z0"] = frame["x0"] + effect, frame["z0"] + effect + frame.groupby("firm")["x1"].transform("mean")
panel = spp.Panel(frame, "firm", "year")
built, W = timed(
    lambda: spp.weights.inverse_distance(panel, lat="lat", lon="lon", units="miles", cutoff=options.cutoff or None)
)
operator, u = W.operator(panel), torch.tensor(effect + rng.standard_normal(3 * n))
errors = u
for _ in range(15):
    errors = u + 0.4 * (operator @ errors)
panel = spp.Panel(frame.assign(y=frame[names].sum(axis=1) + errors.numpy()), "firm", "year")
x = torch.tensor(frame[names].to_numpy(), device=options.device)
product, _ = timed(lambda: (operator @ x).sum().item(), 3)


def fit():
    model = spp.SpatialHausmanTaylor("y ~ " + " + ".join(names), panel, W, correlated=["x0", "z0"])
    return model.fit(heteroskedastic=True, device=options.device)


seconds, result = timed(fit, 2)
row = {
    "Cutoff, miles": options.cutoff or "none",
    "Weights, s": built,
    "Product, s": product,
    "Model and fit, s": seconds,
}
show(
    [
        row
        | {
            "Ratio": seconds / product,
            "Peak GB": peak_gb(),
            "Dense matrix, GB": 8e-9 * n**2,
            "ρ": result.params["rho[W]"],
        }
    ],
    digits=2,
)
