"""Tables 2 to 10 of Baltagi, Egger and Kesina (2017), under the paper's priors.

The paper reports one data set per table. Here posterior means and sds are averaged over replications.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=8, draws=500, chains=2, csv="")
TABLES = {
    2: {"design": 1},
    3: {"design": 1, "mean": 4},
    4: {"design": 1, "mean": 1},
    5: {"design": 1, "mean": 1, "limit": 4},
    6: {"design": 1},  # fitted as if y2 were not censored
    7: {"design": 2},
    8: {"design": 3},
    9: {"design": 4},
    10: {"design": 5},
}


def in_paper_terms(fit):
    """Draws by the paper's names. Its m and s are the sample moments of each draw of α."""
    posterior = fit.idata["posterior"].to_dataset() if hasattr(fit.idata, "children") else fit.idata["posterior"]
    coef = dict(zip(fit.params.index, posterior["coef"].to_numpy().reshape(-1, len(fit.params)).T, strict=True))
    sigma = posterior["error_cov"].to_numpy().reshape(-1, 2, 2)
    effects = posterior["unit_effect"].to_numpy().reshape(len(sigma), 2, -1)
    centred = effects - effects.mean(-1, keepdims=True)
    scatter = centred @ centred.swapaxes(1, 2) / (effects.shape[-1] - 1)
    draws = {}
    for g in (1, 2):
        draws |= {f"b{g}{k}": coef[f"y{g}", f"x{g}{k}"] for k in (1, 2, 3)}
        draws[f"lambda{g}"] = coef[f"y{g}", f"W(y{g})"]
        draws[f"m{g}"] = coef[f"y{g}", "Intercept"] + effects[:, g - 1].mean(-1)
        if (f"y{g}", f"y{3 - g}") in coef:
            draws[f"gamma{g}"] = coef[f"y{g}", f"y{3 - g}"]
        for h in range(g, 3):
            draws |= {f"sigma{g}{h}": sigma[:, g - 1, h - 1], f"s{g}{h}": scatter[:, g - 1, h - 1]}
    return draws


records = []
for table, design in TABLES.items():
    for units in (500, 1000):
        for seed in range(options.replications):
            data = spp.simulate.censored_system(units=units, seed=1000 * table + units + seed, **design)
            censored = {} if table == 6 else data.options
            model = spp.SpatialSystem(data.formula, data.panel, data.weights, priors=spp.Priors.paper(), **censored)
            fit = model.sample(options.draws, 200, options.chains, seed, unit_effects=True, progress=False)
            share = (data.panel.frame["y2"] > data.panel.frame["y2_latent"]).mean()
            for name, draws in in_paper_terms(fit).items():
                lower, upper = np.quantile(draws, [0.025, 0.975])
                records.append((table, units, name, draws.mean(), draws.std(), lower, upper, share))

ours = pd.DataFrame(
    records, columns=["table", "units", "parameter", "our_mean", "our_sd", "lower", "upper", "censored"]
)
both = pd.read_csv(Path(__file__).parent / "published" / "censored_system.csv").merge(ours)
both["covered"] = both["true"].between(both["lower"], both["upper"])
means = both.groupby(["table", "units", "parameter"], sort=False).mean()
if options.csv:
    means.drop(columns=["lower", "upper"]).round(3).to_csv(options.csv)

SHOWN = {"b21": "β₂₁", "lambda1": "λ₁", "lambda2": "λ₂", "gamma1": "γ₁", "sigma22": "σ₂₂", "m2": "m₂", "s22": "s₂₂"}
rows = []
for (table, units), part in means.groupby(level=[0, 1]):
    part = part.droplevel([0, 1])
    for source, mean, sd in (("paper", "mean", "sd"), ("here", "our_mean", "our_sd")):
        cells = {
            label: f"{part.loc[name, mean]:.3f} ({part.loc[name, sd]:.3f})" if name in part.index else ""
            for name, label in SHOWN.items()
        }
        share = f"{part['censored'].iloc[0]:.0%}" if source == "here" else ""
        rows.append({"Table": table, "N": units, "From": source, "Censored": share, **cells})
show(rows)
exact = both[(both["table"] != 6) & ~both["parameter"].str.fullmatch(r"[ms]\d+")]
print(
    f"95% intervals of β, λ, γ and Σ cover {exact['covered'].mean():.1%} of {len(exact):,} true values (Table 6 aside)."
)
