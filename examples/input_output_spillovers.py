"""From an input-output table to Table 1 of Badinger and Egger (2008). THE DATA ARE SIMULATED.

The true research spillovers are 0.5 within an industry and 0.2 across industries. The error's are 0.5 and 0.
"""

import spatialpyro as spp

print("The data in this example are simulated.\n")
economy = spp.simulate.input_output(seed=0)
panel, flows = economy.panel, economy.flows

# Research spills over in proportion to the use of inputs, one's own industry included, so these stay unnormalised.
use = {"diagonal": True, "normalize": None}
weights = {
    "Use": spp.weights.input_output(flows, panel, **use),
    "Intra": spp.weights.input_output(flows, panel, part="intra", **use),
    "Inter": spp.weights.input_output(flows, panel, part="inter", **use),
}
for part in ("intra", "inter"):
    weights[f"M_{part}"] = spp.weights.input_output(flows, panel, kind="both", part=part)
    weights[f"G_{part}"] = spp.weights.gravity(flows, panel, economy.distances, kind="both", part=part)


def fit(spillovers, error):
    formula = f"productivity ~ capital + research + {spillovers}"
    return spp.SpatialRegression(formula, panel, weights, error=error).fit(heteroskedastic=True)


split = "Intra(research) + Inter(research)"
fits = {
    "Pooled": fit("Use(research)", "M_intra"),
    "Split": fit(split, ["M_intra", "M_inter"]),
    "Predicted weights": fit(split, ["G_intra", "G_inter"]),
}
print(spp.compare(fits), end="\n\n")
print(fits["Split"].wald_test("Intra(research) = Inter(research)"))
countries = panel.frame.set_index("unit")["country"]
for name in ("Intra", "Inter"):
    print(f"Domestic share of {name.lower()}-industry spillovers: {weights[name].share_within(countries):.0%}")
print()
print(fits["Split"].shock_multiplier())
