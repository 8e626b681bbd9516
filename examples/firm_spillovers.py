"""From raw yearly records to productivity and Tables 8 to 13 of He, Chen and Schramm (2016). THE DATA ARE SIMULATED.

The true spillovers are 0.3 within a district and 0.2 from its neighbours, and the true coefficients of research and
exports are 0.2 and 0.1. Research is correlated with the firm effect, so random effects are inconsistent. The
spillovers are the same in every kind of district, so the splits should find no difference.
"""

import numpy as np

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

# Counties lie away from the centre, and an area is large if its nearest neighbour is far.
areas = census.areas.set_index("area")
places = areas[["east", "north"]].to_numpy()
remoteness = np.linalg.norm(places - places.mean(0), axis=1)
room = np.sort(np.linalg.norm(places[:, None] - places, axis=-1))[:, 1]
kinds = areas.assign(county=1 * (remoteness > np.median(remoteness)), large=1 * (room > np.median(room)))
records = records.join(production.productivity, on=["firm", "year"]).join(kinds, on="area")
panel = spp.Panel(records, "firm", "year")

FORMULA = "productivity ~ W1(productivity) + W2(productivity) + research + exports + C(year)"
LABELS = {"W1(productivity)": "Own area", "W2(productivity)": "Neighbours"}
LABELS |= {f"{lag}:{kind}": f"{name} × {kind}" for lag, name in LABELS.items() for kind in ("county", "large")}


def show(number, title, fits, tests=("overidentification",)):
    print(f"Table {number}: {title}")
    print(spp.compare(fits, digits=3, labels=LABELS, drop="C(year)", tests=list(tests)), end="\n\n")


def tables(neighbours, description, numbers):
    """The baseline and the two splits, for one definition of the neighbouring areas."""
    weights = {
        "W1": spp.weights.within_groups(panel, "area", size="workers", islands="drop"),
        "W2": spp.weights.between_groups(panel, "area", neighbours, size="workers"),
    }

    def within(*kinds, subset=None, **options):
        """A subset's lags still hold the firms outside it. Each of ``kinds`` shifts both spillovers."""
        shifts = "".join(f" + W1(productivity):{kind} + W2(productivity):{kind}" for kind in kinds)
        model = spp.SpatialRegression(FORMULA + shifts, panel, weights, effects="fixed", subset=subset)
        return model.fit(**{"cov": "bootstrap", "draws": 50, "seed": 0} | options)

    baseline = within()
    random = spp.SpatialRegression(FORMULA, panel, weights, effects="random", error="W1").fit(draws=100, seed=0)
    estimators = {"FE": within(iv=None, cov="cluster"), "FE-IV": baseline, "FE-GMM": within(iv="gmm")}
    show(numbers["baseline"], description, estimators | {"RE-FG2SLS": random}, ["overidentification", "hausman"])

    by_type = {
        "Urban": within(subset="county == 0"),
        "Counties": within(subset="county == 1"),
        "Full": within("county"),
    }
    show(numbers["type"], f"urban districts and counties, {description}", {"Baseline": baseline} | by_type)

    by_size = {"Small": within(subset="large == 0"), "Large": within(subset="large == 1")}
    by_size |= {"Model 1": within("large"), "Model 2": within("large", "county")}
    show(numbers["size"], f"small and large areas, {description}", {"Baseline": baseline} | by_size)
    print(by_size["Model 2"].wald_test([name for name in LABELS if ":" in name]), end="\n\n")


centres = spp.Panel(census.areas, "area")
adjacent = spp.weights.knn(centres, 4, x="east", y="north")
tables(adjacent, "the four nearest areas as neighbours", {"baseline": 8, "type": 11, "size": 13})
near = spp.weights.band(centres, 1.01 * room.max(), x="east", y="north")
tables(near, "all areas within a distance as neighbours", {"baseline": 9, "type": 10, "size": 12})
