"""Whether a firm exports, and how much: the selection model beside the tobit of Baltagi, Egger and Kesina (2017).

The paper's firm census is not public, so these data are simulated. The decision and the amount each spill over to
neighbouring firms. A manager's language skills move the decision alone, which is what tells the two equations apart.
"""

import numpy as np

import spatialpyro as spp

data = spp.simulate.limited_outcome("selection", units=400, periods=3, seed=1)
names = {"chosen": "exports", "y": "log_amount", "x": "productivity", "z": "languages"}
frame = data.panel.frame.rename(columns=names)
panel = spp.Panel(frame, "unit", "time")

# The amount is missing where a firm does not export. The sampler draws what it would have sold.
selection = spp.SpatialSystem(
    ["exports ~ W(exports) + productivity + languages", "log_amount ~ W(log_amount) + productivity"],
    panel,
    data.weights,
    binary="exports",
).sample(draws=500, seed=0)
print(selection.summary(), end="\n\n")

print("Effects on the probability of exporting, and on the log of what a firm would sell abroad")
print(selection.marginal_effects(scale="observed", draws=200), end="\n\n")

print("What some firms that do not export would have sold")
print(selection.imputed().head(), end="\n\n")

# The tobit has one equation for both margins: a firm exports once its amount passes the least that is seen.
least = frame["log_amount"].min()
censored = spp.Panel(frame.assign(log_amount=np.fmax(frame["log_amount"], least)), "unit", "time")
tobit = spp.SpatialSystem(
    "log_amount ~ W(log_amount) + productivity", censored, data.weights, censored={"log_amount": (least, None)}
).sample(draws=500, seed=0)
print("Productivity's coefficient in the amount, whose true value is 1")
for name, fit in {"Selection": selection, "Tobit": tobit}.items():
    low, high = fit.conf_int().loc["log_amount", "productivity"]
    print(f"{name}: {fit.params['log_amount', 'productivity']:.2f} ({low:.2f} to {high:.2f})")
