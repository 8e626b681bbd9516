"""How strongly each US state's income growth follows its neighbours', as in Aquaro, Bailey and Pesaran (2015)."""

from pathlib import Path

import spatialpyro as spp

data = spp.datasets.us_income()
fit = spp.HeterogeneousSAR("growth ~ W(growth) + L(growth) + W(L(growth))", data.panel, data.weights).fit()
print(fit.summary(), end="\n\n")
print(fit.equality_test())

path = Path("output/states.png")
path.parent.mkdir(exist_ok=True)
spp.plots.coefficients(fit, "W(growth)", sort=True).savefig(path, dpi=90)
print(f"Saved the states' coefficients as {path}")
