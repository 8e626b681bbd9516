"""The workflow of Baltagi, Egger and Kesina (2014) on Munnell's US states.

A state's employment in 1970 does not vary over time, so fixed effects cannot estimate its coefficient. The errors
persist, so every fit is clustered by state, and the states share shocks, so each year has a dummy.
"""

import numpy as np
import pandas as pd

import spatialpyro as spp

data = spp.datasets.munnell()
frame = data.panel.frame.assign(size_1970=lambda f: np.log(f.groupby("state")["emp"].transform("first")))
inputs = ["log(pc)", "log(emp)"]
panel = spp.Panel(frame, "state", "year")
varying = f"log(gsp) ~ {spp.translog(inputs)} + log(pcap) + unemp + W(log(pcap)) + W(unemp)"
model = spp.SpatialHausmanTaylor(
    f"{varying} + size_1970 + C(year)",
    panel,
    data.weights,
    correlated=[*inputs, "size_1970"],
)
fits = {name: model.fit(heteroskedastic=True, cov="cluster", estimator=name) for name in ("fixed", "random", "ht")}
print(fits["ht"].summary(), end="\n\n")
print(spp.compare(fits), end="\n\n")
print("Elasticities at the mean", fits["ht"].elasticities(inputs).round(3), sep="\n", end="\n\n")
blocks = {"inputs": spp.translog(inputs).split(" + "), "neighbours": ["W(log(pcap))", "W(unemp)"]}
print("Variance by block", fits["ht"].variance_decomposition(blocks).round(4), sep="\n", end="\n\n")
print("A common shock to productivity and public capital", fits["ht"].common_shock(["log(pcap)"]).round(3), sep="\n")

# The fit warns of two things. Few states carry the translog's curvature, so its test takes the bootstrap.
curvature = [term for term in blocks["inputs"] if term not in inputs]
print("\nCobb-Douglas against the translog", fits["ht"].bootstrap_test(curvature, seed=0), sep="\n", end="\n\n")

# And shocks that strike the states unequally move the time-varying terms, which a regression with factors can show.
regression = spp.SpatialRegression(varying, panel, data.weights, effects="twoway", factors=2, whiten_factors=True)
with_factors = {"Hausman-Taylor": fits["ht"], "Factors": regression.fit("qml", cov="cluster")}
print("Elasticities at the mean, with and without common factors")
print(pd.DataFrame({name: fit.elasticities(inputs)["estimate"] for name, fit in with_factors.items()}).round(3))
