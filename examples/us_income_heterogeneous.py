"""How strongly each US state's income growth follows its neighbours', as in Aquaro, Bailey and Pesaran (2015).

All states share the national cycle, which would pass for spillover, so the model has a common factor.
"""

from pathlib import Path

import spatialpyro as spp

data = spp.datasets.us_income()
fit = spp.HeterogeneousSAR("growth ~ W(growth)", data.panel, data.weights, factors=1).fit()
print(fit.summary(), end="\n\n")
print(fit.equality_test(draws=39, seed=0))  # each draw fits the factor again

path = Path("output/states.png")
path.parent.mkdir(exist_ok=True)
spp.plots.coefficients(fit, "W(growth)", sort=True).savefig(path, dpi=90)
print(f"Saved the states' coefficients as {path}")
