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


def fit(terms, error, dummies=("country",)):
    """The paper's dummies are absorbed: written as terms, they would pull the error's coefficients down."""
    model = spp.SpatialRegression(f"productivity ~ {terms}", panel, weights, error=error, absorb=list(dummies))
    return model.fit(heteroskedastic=True)


own = "capital + research"
split = f"{own} + Intra(research) + Inter(research)"
fits = {
    "Own research": fit(own, "M_intra"),
    "Pooled": fit(f"{own} + Use(research)", "M_intra"),
    "Split": fit(split, ["M_intra", "M_inter"]),
    "Industries": fit(split, ["M_intra", "M_inter"], dummies=["country", "industry"]),
    "Gravity": fit(split, ["G_intra", "G_inter"]),
}
print(spp.compare(fits, digits=3, tests=False), end="\n\n")
print("The gravity regression, whose predictions are the last column's weights")
print(spp.weights.gravity_statistics(flows, panel, economy.distances, kind="both").round(3), end="\n\n")
print(fits["Split"].wald_test("Intra(research) = Inter(research)"))
countries = panel.frame.set_index("unit")["country"]
for name in ("Intra", "Inter"):
    print(f"Domestic share of {name.lower()}-industry spillovers: {weights[name].share_within(countries):.0%}")
print()
print(fits["Split"].shock_multiplier())
