"""Tables 1 and 2 of Baltagi, Egger and Kesina (2014), at all nine values of ρ: bias, RMSE, size and power."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=500, csv="")
TERMS = {"rho[W]": "ρ", "xu1": "β₁₁", "xu2": "β₁₂", "xc": "β₂", "zc": "θ₂"}
# The RMSEs of TERMS, the Hausman test's power and the Hausman-Taylor test's size. Empty cells are illegible.
published = pd.read_csv(Path(__file__).parent / "published" / "hausman_taylor.csv")


def cell(number, units, rho, robust):
    misses, rejected = [], []
    for replication in range(options.replications):
        data = spp.simulate.hausman_taylor(units, 3, rho, robust, seed=number * options.replications + replication)
        fit = spp.SpatialHausmanTaylor(data.formula, data.panel, data.weights, **data.options).fit(robust)
        misses.append((fit.params - data.truth)[list(TERMS)])
        tests = fit.diagnostics()["pvalue"].reindex(["hausman", "hausman_taylor"]) < 0.05
        rejected.append(pd.concat([misses[-1].abs() > 1.96 * fit.std_errors[list(TERMS)], tests]))
    errors = pd.DataFrame(misses)
    rates = 100 * pd.DataFrame(rejected).mean()
    rmse = np.sqrt(np.square(errors).mean())
    return pd.concat([errors.mean().add_prefix("bias_"), rmse.add_prefix("rmse_"), rates.add_prefix("rejected_")])


ours = pd.DataFrame([cell(row.Index, row.units, row.rho, row.table == 2) for row in published.itertuples()])
table = pd.concat([published, ours], axis=1)
if options.csv:
    table.round(4).to_csv(options.csv, index=False)

rows = []
for _, row in table.iterrows():
    shown = {"Table": int(row["table"]), "N": int(row["units"]), "ρ": f"{row['rho']:g}"}
    shown["Largest bias"] = row.filter(like="bias_").abs().max()
    shown |= {f"RMSE {name}": f"{row[f'rmse_{term}']:.3f} ({row[term]:.3f})" for term, name in TERMS.items()}
    sizes = row[[f"rejected_{term}" for term in TERMS]]
    shown["Size of the t tests"] = f"{sizes.min():.1f} to {sizes.max():.1f}"
    shown["Hausman power"] = f"{row['rejected_hausman']:.0f} ({row['power']:.0f})"
    shown["Hausman-Taylor size"] = f"{row['rejected_hausman_taylor']:.1f} ({row['size']:.1f})"
    rows.append({name: value.replace("nan", "–") if isinstance(value, str) else value for name, value in shown.items()})
show(rows, "The paper's figures are in parentheses")
