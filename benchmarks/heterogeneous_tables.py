"""Tables A1, A4 and B1 of Aquaro, Bailey and Pesaran (2015), the tests' size, and their power curves.

The paper draws its parameters once, and the RMSE of so few units depends on that draw. Here the replications are a
batch, and are spread over several draws of them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import arguments, show
from matplotlib.figure import Figure

from spatialpyro.inference.heterogeneous.fit import Data, Fit
from spatialpyro.inference.streams import generator
from spatialpyro.simulate.heterogeneous import Experiment

options = arguments(__doc__, replications=400, parameter_draws=4, csv="", figure="", device="cpu")
DESIGNS = {"A1": ("A", "gaussian"), "A4": ("A", "chi-squared"), "B1": ("B", "gaussian")}
PARAMETERS = {"psi": "ψ", "alpha": "α", "beta": "β"}  # in the order of a unit's coefficients
SHIFTS = np.linspace(-1, 1, 41)


def estimates(row, draw):
    """The (replications, N, parameters) errors of the estimates, and their two kinds of standard error."""
    experiment, errors = DESIGNS[row.table]
    fixed = Experiment.draw(experiment, row.units, row.connections, draw)
    streams = [generator(row.Index, draw, r) for r in range(options.replications // options.parameter_draws)]
    y, x = fixed.replicate(row.periods, errors, streams)
    x = np.stack([np.ones_like(x), x][: 1 + (experiment == "B")], -1)
    parts = (y, x, fixed.weights, np.full(row.units, 0.995))
    fit = Fit(Data(*(torch.tensor(part, device=options.device) for part in parts)))
    truth = np.column_stack([fixed.psi, fixed.intercepts, fixed.slopes])[:, : 1 + x.shape[-1]]
    plain, sandwich = (fit.covariance(robust).variances().sqrt().cpu().numpy() for robust in (False, True))
    return fit.coefficients.cpu().numpy() - truth, plain, sandwich


def rejected(gaps, std_errors):
    return np.mean(~(np.abs(gaps) < 1.96 * std_errors))


def cell(row):
    """Its statistics, and the power of the sandwich's test against each shift, by parameter."""
    misses, plain, sandwich = np.stack([estimates(row, draw) for draw in range(options.parameter_draws)], 1)
    found, curves = {}, {}
    for j, name in enumerate(list(PARAMETERS)[: misses.shape[-1]]):
        miss = misses[..., j]
        found[f"our_{name}_bias"] = miss.mean()
        found[f"our_{name}_rmse"] = np.sqrt(np.square(miss).mean(1)).mean()
        found[f"{name}_size_unadjusted"] = rejected(miss, plain[..., j])
        found[f"{name}_size_sandwich"] = rejected(miss, sandwich[..., j])
        found[f"{name}_power"] = rejected(miss + 0.3, sandwich[..., j])
        curves[name] = [rejected(miss - shift, sandwich[..., j]) for shift in SHIFTS]
    return found, curves


table = pd.read_csv(Path(__file__).parent / "published" / "heterogeneous.csv")
table = table.rename(columns={"bias": "psi_bias", "rmse": "psi_rmse"})
cells, curves = zip(*map(cell, table.itertuples()), strict=True)
table = pd.concat([table, pd.DataFrame(cells)], axis=1)
if options.csv:
    table.round(4).to_csv(options.csv, index=False)

rows = []
for (name, connections), part in table[table["units"] == 100].groupby(["table", "connections"]):
    for parameter, letter in PARAMETERS.items():
        pairs = part.set_index("periods")[[f"our_{parameter}_rmse", f"{parameter}_rmse"]].dropna()
        shown = {f"T = {periods}": f"{ours:.3f} ({paper:.3f})" for periods, ours, paper in pairs.itertuples()}
        rows += [{"Table": name, "Connections": connections, "Of": letter, **shown}] if shown else []
show(rows, "The mean RMSE at N = 100; the paper's in parentheses")

ratios = pd.DataFrame(
    {letter: table[f"our_{name}_rmse"] / table[f"{name}_rmse"] for name, letter in PARAMETERS.items()}
)
summary = ratios.agg(["count", "min", "mean", "max", lambda ratio: ((ratio - 1).abs() < 0.1).sum()])
show(summary.set_axis(["cells", "least", "mean", "most", "within 10%"]).reset_index(), "RMSE over the paper's")
rates = table[table["connections"] == 4].groupby(["table", "periods"]).mean().filter(regex="(psi|beta)_(size|power)")
show((100 * rates).reset_index(), "Tests at 5%, with 4 connections; power against a value that is 0.3 lower", 1)

if options.figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = [("A1", "psi"), ("B1", "psi"), ("B1", "beta")]
    for axes, (name, parameter) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        for row in table.query("table == @name and connections == 4 and units == 50").itertuples():
            axes.plot(SHIFTS, 100 * np.array(curves[row.Index][parameter]), label=f"T = {row.periods}")
        axes.set(title=f"Experiment {name[0]}", xlabel=f"Tested {PARAMETERS[parameter]} less the true one")
    figure.axes[0].set_ylabel("Rejected, %")
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(options.figure, dpi=90)
