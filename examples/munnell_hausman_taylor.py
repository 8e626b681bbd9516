"""The workflow of Baltagi, Egger and Kesina (2014) on Munnell's US states.

A state's employment in 1970 does not vary over time, so fixed effects cannot estimate its coefficient.
"""

import numpy as np

import spatialpyro as spp

data = spp.datasets.munnell()
frame = data.panel.frame.assign(size_1970=lambda f: np.log(f.groupby("state")["emp"].transform("first")))
inputs = ["log(pc)", "log(emp)"]
model = spp.SpatialHausmanTaylor(
    f"log(gsp) ~ {spp.translog(inputs)} + log(pcap) + unemp + W(log(pcap)) + W(unemp) + size_1970",
    spp.Panel(frame, "state", "year"),
    data.weights,
    correlated=[*inputs, "size_1970"],
)
fits = {name: model.fit(heteroskedastic=True, estimator=name) for name in ("fixed", "random", "ht")}
print(fits["ht"].summary(), end="\n\n")
print(spp.compare(fits), end="\n\n")
print("Elasticities at the mean", fits["ht"].elasticities(inputs).round(3), sep="\n", end="\n\n")
blocks = {"inputs": spp.translog(inputs).split(" + "), "neighbours": ["W(log(pcap))", "W(unemp)"]}
print("Variance by block", fits["ht"].variance_decomposition(blocks).round(4), sep="\n", end="\n\n")
print("A common shock to productivity and public capital", fits["ht"].common_shock(["log(pcap)"]).round(3), sep="\n")
