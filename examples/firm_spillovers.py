"""From raw yearly records to productivity and Table 8 of He, Chen and Schramm (2016). THE DATA ARE SIMULATED.

The true spillovers are 0.3 within a district and 0.2 from its neighbours, and the true coefficients of research and
exports are 0.2 and 0.1. Research is correlated with the firm effect, so random effects are inconsistent.
"""

import spatialpyro as spp

print("The data in this example are simulated.\n")
census = spp.simulate.census(firms=4000, areas=250, seed=0)
records = census.records
for clean in (
    lambda data: spp.firms.link(data),
    lambda data: spp.firms.resolve_duplicates(data, by=["workers", "capital", "output"]),
    lambda data: spp.firms.apply_crosswalk(data, "area", census.crosswalk, where=data["year"] < 2003),
    lambda data: spp.firms.recover_areas(data),
    lambda data: spp.firms.most_frequent(data, "area"),
    lambda data: spp.firms.fill_value_added(data, inputs="materials", output="output"),
    lambda data: spp.firms.local_indices(data.assign(industry="textiles"), size="workers"),
):
    step = clean(records)
    records = step.data
    print(step, end="\n\n")

production = spp.LevinsohnPetrin(
    "log(value_added) ~ log(workers) + log(capital)",
    spp.Panel(records, "firm", "year"),
    state=["log(capital)"],
    proxy="log(materials)",
).fit(draws=50)
print(production.summary(), end="\n\n")

panel = spp.Panel(records.join(production.productivity, on=["firm", "year"]), "firm", "year")
nearest = spp.weights.knn(spp.Panel(census.areas, "area"), 4, x="east", y="north")
weights = {
    "W1": spp.weights.within_groups(panel, "area", size="workers", islands="drop"),
    "W2": spp.weights.between_groups(panel, "area", nearest, size="workers"),
}
formula = "productivity ~ W1(productivity) + W2(productivity) + research + exports + C(year)"
fixed = spp.SpatialRegression(formula, panel, weights, effects="fixed")
random = spp.SpatialRegression(formula, panel, weights, effects="random", error="W1")
fits = {
    "FE": fixed.fit(iv=None, cov="cluster"),
    "FE-IV": fixed.fit(cov="bootstrap", draws=50),
    "FE-GMM": fixed.fit(iv="gmm", cov="bootstrap", draws=50),
    "RE-FG2SLS": random.fit(draws=100),
}
print(spp.compare(fits))
