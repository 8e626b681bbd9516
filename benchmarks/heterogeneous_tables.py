"""Tables A1, A4 and B1 of Aquaro, Bailey and Pesaran (2015), and the tests' size and power. Replications are a batch.

The paper draws its parameters once, and the RMSE of so few units depends on that draw. Here the replications are
spread over several draws of them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import arguments, show

from spatialpyro.inference.heterogeneous.fit import Data, Fit
from spatialpyro.inference.streams import generator
from spatialpyro.simulate.heterogeneous import Experiment

options = arguments(__doc__, replications=200, parameter_draws=4, csv="", device="cpu")
DESIGNS = {"A1": ("A", "gaussian"), "A4": ("A", "chi-squared"), "B1": ("B", "gaussian")}


def cell(row):
    (experiment, errors), size, found = DESIGNS[row.table], options.replications // options.parameter_draws, []
    for draw in range(options.parameter_draws):
        fixed = Experiment.draw(experiment, row.units, row.connections, draw)
        y, x = fixed.replicate(row.periods, errors, [generator(row.Index, draw, r) for r in range(size)])
        x = np.stack([np.ones_like(x), x][: 1 + (experiment == "B")], -1)
        parts = (y, x, fixed.weights, np.full(row.units, 0.995))
        fit = Fit(Data(*(torch.tensor(part, device=options.device) for part in parts)))
        miss = fit.psi.cpu().numpy() - fixed.psi
        plain, sandwich = (fit.spread(robust).variances()[..., 0].sqrt().cpu().numpy() for robust in (False, True))
        rates = [
            np.mean(~(np.abs(gap) < 1.96 * se)) for gap, se in ((miss, plain), (miss, sandwich), (miss + 0.3, sandwich))
        ]
        found.append(
            [
                miss.mean(),
                np.sqrt(np.square(miss).mean(0)).mean(),
                *rates,
                1 - fit.optimum.converged.double().mean().item(),
            ]
        )
    return np.mean(found, 0)


table = pd.read_csv(Path(__file__).parent / "published" / "heterogeneous.csv")
table[["our_bias", "our_rmse", "size_unadjusted", "size_sandwich", "power", "unconverged"]] = [
    cell(row) for row in table.itertuples()
]
table["ratio"] = table["our_rmse"] / table["rmse"]
if options.csv:
    table.round(4).to_csv(options.csv, index=False)

rows = []
for (name, connections), part in table[table["units"] == 100].groupby(["table", "connections"]):
    cells = {f"T = {row.periods}": f"{row.our_rmse:.3f} ({row.rmse:.3f})" for row in part.itertuples()}
    rows.append({"Table": name, "Connections": connections, **cells})
show(rows, "The mean RMSE of ψ at N = 100; the paper's in parentheses")
show(table.groupby("units")["ratio"].agg(["min", "mean", "max"]).reset_index(), "RMSE over the paper's, in all cells")
rates = (
    table[table["connections"] == 4].groupby(["table", "periods"])[["size_unadjusted", "size_sandwich", "power"]].mean()
)
show((100 * rates).reset_index(), "Tests of one ψ at 5%, with 4 connections; power against a ψ that is 0.3 lower", 1)
print(
    f"Largest bias {table['our_bias'].abs().max():.3f} (paper {table['bias'].abs().max():.3f}); "
    f"unconverged {table['unconverged'].mean():.2%}"
)
