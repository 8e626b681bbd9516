"""One small fit of every model, for the tests that run over all of them."""

import numpy as np

import spatialpyro as spp
from tests.helpers import dense_weights, random_panel

UNITS, PERIODS = 14, 30
LINKS = spp.weights.ring(UNITS, 2).to_frame().to_numpy() * np.random.default_rng(0).uniform(1, 2, (UNITS, UNITS))


def frame():
    table = random_panel(UNITS, PERIODS, ["x", "z", "e", "m"])
    trait, effect = np.random.default_rng(1).standard_normal((2, UNITS))[:, table["unit"]]
    table = table.assign(z=table["z"] + trait, trait=trait + effect)
    mean = 1 + table["x"] + table["z"] + effect + 0.5 * table["e"]
    table["y"] = np.linalg.solve(np.eye(len(table)) - 0.4 * dense_weights(LINKS, table), mean)
    return table.assign(c=table["y"].clip(0))


def weights(ids=range(UNITS), links=LINKS, **options):
    return spp.weights.from_matrix(links, ids, **options)


def system(panel, weights, terms="", model=None, **options):
    made = spp.SpatialSystem(f"c ~ W(c) + x + z{terms}", panel, weights, censored={"c": (0, None)}, **model or {})
    return made.sample(40, 20, 2, 0, **options)


def gm(panel, weights, terms="", model=None, **options):
    made = spp.SpatialRegression(f"y ~ W(y) + x + z{terms}", panel, weights, error="W", effects="random", **model or {})
    return made.fit(draws=30, **options)


def qml(panel, weights, terms="", model=None, **options):
    made = spp.SpatialRegression(f"y ~ W(y) + x + z{terms}", panel, weights, effects="random", **model or {})
    return made.fit("qml", **options)


def hausman_taylor(panel, weights, terms="", model=None, **options):
    made = spp.SpatialHausmanTaylor(
        f"y ~ x + z + trait{terms}", panel, weights, correlated=["x", "trait"], **model or {}
    )
    return made.fit(**options)


def heterogeneous(panel, weights, terms="", model=None, **options):
    return spp.HeterogeneousSAR(f"y ~ W(y) + x + z{terms}", panel, weights, **model or {}).fit(**options)


def production(panel, weights, terms="", model=None, **options):
    return spp.LevinsohnPetrin(f"y ~ x + z{terms}", panel, state="z", proxy="m", **model or {}).fit(draws=10, **options)


def twoway(panel, weights, terms="", model=None, **options):
    made = spp.SpatialRegression(f"y ~ W(y) + x + z{terms}", panel, weights, error="W", effects="twoway", **model or {})
    return made.fit("qml", **options)


def clustered(panel, weights, terms="", model=None, **options):
    model = {"effects": "twoway", "trends": True, "row_weights": "1 + (m > 0)", **(model or {})}
    return spp.SpatialRegression(f"y ~ W(y) + x + z{terms}", panel, weights, **model).fit(
        "qml", cov="cluster", **options
    )


# Each takes the panel, the weights, extra terms, a dict of the model's options, and the fit's options.
RELEASED = {
    "system": system,
    "gm": gm,
    "qml": qml,
    "hausman-taylor": hausman_taylor,
    "heterogeneous": heterogeneous,
    "production": production,
}
MODELS = RELEASED | {"twoway": twoway, "clustered": clustered}
SPATIAL = [name for name in MODELS if name != "production"]
