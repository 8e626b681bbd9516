"""Tables 1 and 2 of Baltagi, Egger and Kesina (2014): bias, RMSE, and the tests' size and power."""

import numpy as np
import pandas as pd
from common import arguments, show

import spatialpyro as spp

options = arguments(__doc__, replications=600, rhos="-0.4,0.4,0.8", units="100,400")
TERMS = {"rho[W]": "ρ", "xu1": "β₁₁", "xu2": "β₁₂", "xc": "β₂", "zc": "θ₂"}
# The RMSEs of TERMS, the Hausman test's power and the Hausman-Taylor test's size.
PAPER = {
    (False, 100, -0.4): (0.205, 0.055, 0.056, 0.074, 0.214, 76.6, 4.6),
    (False, 100, 0.4): (0.124, 0.055, 0.056, 0.074, 0.213, 75.3, 4.5),
    (False, 100, 0.8): (0.060, 0.076, 0.077, 0.097, 0.291, 47.1, 3.2),
    (False, 400, -0.4): (0.101, 0.027, 0.027, 0.037, 0.104, 100, 4.8),
    (False, 400, 0.4): (0.058, 0.027, 0.027, 0.037, 0.104, 100, 4.6),
    (False, 400, 0.8): (0.027, 0.037, 0.036, 0.047, 0.138, 98.9, 4.4),
    (True, 100, -0.4): (0.195, 0.060, 0.058, 0.074, 0.225, 78.9, 5.4),
    (True, 100, 0.4): (0.116, 0.060, 0.059, 0.072, 0.230, 78.1, 6.8),
    (True, 100, 0.8): (0.063, 0.060, 0.055, 0.071, 0.218, 70.4, 7.4),
    (True, 400, -0.4): (0.094, 0.029, 0.028, 0.037, 0.108, 100, 6.1),
    (True, 400, 0.4): (0.059, 0.030, 0.029, 0.035, 0.110, 100, 5.0),
    (True, 400, 0.8): (0.028, 0.029, np.nan, 0.035, 0.107, 99.8, 6.1),
}
rows = []
for robust in (False, True):
    for units in map(int, options.units.split(",")):
        for rho in map(float, options.rhos.split(",")):
            misses, rejected = [], []
            for replication in range(options.replications):
                seed = len(rows) * options.replications + replication
                data = spp.simulate.hausman_taylor(units, 3, rho, robust, seed=seed)
                fit = spp.SpatialHausmanTaylor(data.formula, data.panel, data.weights, **data.options).fit(robust)
                misses.append((fit.params - data.truth)[list(TERMS)])
                tests = fit.diagnostics()["pvalue"].reindex(["hausman", "hausman_taylor"]) < 0.05
                rejected.append(pd.concat([misses[-1].abs() > 1.96 * fit.std_errors[list(TERMS)], tests]))
            errors, rates = pd.DataFrame(misses), 100 * pd.DataFrame(rejected).mean()
            *rmse, power, size = PAPER.get((robust, units, rho), [np.nan] * 7)
            row = {"Table": 1 + robust, "N": units, "ρ": str(rho), "Largest bias": errors.mean().abs().max()}
            for (term, name), published in zip(TERMS.items(), rmse, strict=True):
                row[f"RMSE {name}"] = f"{np.sqrt(np.square(errors[term]).mean()):.3f} ({published:.3f})".replace(
                    "nan", "–"
                )
            row["Size: " + ", ".join(TERMS.values())] = ", ".join(f"{rates[term]:.1f}" for term in TERMS)
            row["Hausman power"] = f"{rates['hausman']:.0f} ({power:.0f})"
            rows.append(row | {"Hausman-Taylor size": f"{rates['hausman_taylor']:.1f} ({size:.1f})"})
show(rows, "The paper's figures are in parentheses")
