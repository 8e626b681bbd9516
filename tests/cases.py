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


# Each takes (panel, weights, extra terms, options of the fit).
MODELS = {
    "system": lambda p, W, t="", **o: spp.SpatialSystem(f"c ~ W(c) + x + z{t}", p, W, censored={"c": (0, None)}).sample(
        40, 20, 2, 0, **o
    ),
    "gm": lambda p, W, t="", **o: spp.SpatialRegression(f"y ~ W(y) + x + z{t}", p, W, error="W", effects="random").fit(
        draws=30, **o
    ),
    "qml": lambda p, W, t="", **o: spp.SpatialRegression(f"y ~ W(y) + x + z{t}", p, W, effects="random").fit(
        "qml", **o
    ),
    "hausman-taylor": lambda p, W, t="", **o: spp.SpatialHausmanTaylor(
        f"y ~ x + z + trait{t}", p, W, correlated=["x", "trait"]
    ).fit(**o),
    "heterogeneous": lambda p, W, t="", **o: spp.HeterogeneousSAR(f"y ~ W(y) + x + z{t}", p, W).fit(**o),
    "production": lambda p, W, t="", **o: spp.LevinsohnPetrin(f"y ~ x + z{t}", p, state="z", proxy="m").fit(
        draws=10, **o
    ),
}
SPATIAL = [name for name in MODELS if name != "production"]
