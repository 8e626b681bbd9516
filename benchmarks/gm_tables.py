"""Tables A2.1 to A2.3 of Badinger and Egger (2008): the unweighted GM estimator of two spatial errors.

As in the paper, u is observed, and one set of normal draws serves all 25 pairs of ρ. The replications are a batch.
"""

import itertools

import numpy as np
import pandas as pd
import torch
from common import arguments, show

import spatialpyro as spp
from spatialpyro.inference.moments.quadratic import Moments
from spatialpyro.inference.moments.solver import solve_moments

options = arguments(__doc__, replications=2000, full=0)
# The mean absolute bias and mean RMSE of (ρ₁, ρ₂). Table A2.3 prints ρ₁'s columns twice.
PAPER = {
    (100, False): (0.021, 0.025, 0.147, 0.152),
    (100, True): (0.033, 0.038, 0.178, 0.186),
    (250, False): (0.011, 0.009, 0.094, 0.092),
    (250, True): (0.013, 0.013, 0.118, 0.117),
    (500, False): (0.004, np.nan, 0.067, np.nan),
    (500, True): (0.008, np.nan, 0.084, np.nan),
}
GRID = list(itertools.product([-0.4, -0.2, 0, 0.2, 0.4], repeat=2))
NAMES = ["Bias ρ₁", "Bias ρ₂", "RMSE ρ₁", "RMSE ρ₂"]
SINGLE = {(-0.4, -0.4): 0.107, (-0.4, 0): 0.121, (0, 0): 0.168, (0.4, 0.4): 0.120}  # RMSE of ρ₁ in Table A2.1
rows, limits = [], []
for (units, robust), published in PAPER.items():
    data = spp.simulate.two_errors(units, heteroskedastic=robust, seed=0)
    operators = [weights.operator() for weights in data.weights.values()]
    noise = np.random.default_rng(units).standard_normal((options.replications, units))
    errors = torch.tensor(noise * np.sqrt(data.panel.frame["variance"].to_numpy()))
    moments = Moments.cross_section(operators, robust, errors[0])
    cells, bounded = [], []
    for pair in GRID:
        rho = torch.tensor(pair, dtype=torch.float64)
        u = moments.filter.solve(rho, errors[..., None])[..., 0]
        estimates = solve_moments(moments, moments.coefficients(moments.lagged(u))).rho.numpy()
        miss = estimates - pair
        is_inside = np.abs(estimates).sum(1) < 1
        ways = {"All": miss, "Inside the region": miss[is_inside], "Clipped to ±0.5": estimates.clip(-0.5, 0.5) - pair}
        bounded.append({way: np.sqrt(np.square(own[:, 0]).mean()) for way, own in ways.items()})
        cells.append([*miss.mean(0), *np.sqrt(np.square(miss).mean(0))])
    label = {"N": units, "Errors": "heteroskedastic" if robust else "homoskedastic"}
    by_pair = pd.DataFrame(bounded, pd.MultiIndex.from_tuples(GRID))
    limits.append(label | {"ρ": "mean over the pairs", **by_pair.mean(), "Paper": published[2]})
    if (units, robust) == (100, False):
        limits += [label | {"ρ": str(pair), **by_pair.loc[pair], "Paper": paper} for pair, paper in SINGLE.items()]
    if options.full:
        show(
            [{"ρ": pair, **dict(zip(NAMES, cell, strict=True))} for pair, cell in zip(GRID, cells, strict=True)],
            str(label),
        )
    pairs = zip(NAMES, np.abs(cells).mean(0), published, strict=True)
    rows.append(label | {name: f"{ours:.3f} ({paper:.3f})".replace("nan", "–") for name, ours, paper in pairs})
show(rows, "Means of absolute values over the 25 pairs; the paper's in parentheses")
show(limits, "The RMSE of ρ₁ if the estimates are bounded")
