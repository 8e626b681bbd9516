"""Domestic sales and exports of textile firms: Tables 12 to 16 of Baltagi, Egger and Kesina (2017).

THE DATA ARE SIMULATED, since the paper's census is not public. As there, 630 firms lie in 288 zip codes and are seen
for three years, the regressors are those of the year before, and some firms export nothing. Exports raise domestic
sales by 0.2, domestic sales raise exports by 0.1, and the two spill over to other firms by 0.4 and 0.35.
"""

import numpy as np
import pandas as pd

import spatialpyro as spp

FIRMS = 630
ZIP_CODES = 288
YEARS = [2004, 2005, 2006, 2007]
SHARED = {"wage": (-0.15, 0.45), "materials": (-0.2, 0.55), "productivity": (0.3, -0.6), "employment": (0.0, 0.2)}


def simulated_firms(rng):
    """The firms' places and regressors. The shares of domestic sellers and of exporters are those of the zip code."""
    places = pd.DataFrame({"lat": rng.normal(23, 0.5, ZIP_CODES), "lon": rng.normal(113.5, 0.7, ZIP_CODES)})
    zip_code = np.arange(FIRMS) % ZIP_CODES
    firms = places.iloc[zip_code].assign(firm=range(FIRMS))
    frame = pd.DataFrame({"year": YEARS}).merge(firms, how="cross")
    for name in [*SHARED, "tariff"]:
        frame[name] = (rng.standard_normal(FIRMS) + rng.standard_normal((len(YEARS), FIRMS))).ravel()
    for name in "domestic_sellers", "exporters":
        frame[name] = 2 * rng.standard_normal((len(YEARS), ZIP_CODES))[:, zip_code].ravel()
    return frame


def with_sales(frame, weights, rng):
    """The table with its outcomes, which the first year lacks."""
    before = frame[frame["year"] < YEARS[-1]]
    sides = before[list(SHARED)].to_numpy() @ np.array(list(SHARED.values()))
    sides[:, 0] += 3 - 0.4 * before["domestic_sellers"]
    sides[:, 1] += 2 - 0.8 * before["exporters"] - 0.5 * before["tariff"]
    effects = rng.multivariate_normal([0, 0], [[2, -0.2], [-0.2, 1.8]], FIRMS)
    errors = rng.multivariate_normal([0, 0], [[1.2, -1], [-1, 4]], (len(YEARS) - 1, FIRMS))
    sides = sides.reshape(errors.shape) + effects + errors

    feedback = np.kron(np.eye(FIRMS), [[0, 0.2], [0.1, 0]])
    spillover = np.kron(weights.to_frame().to_numpy(), np.diag([0.4, 0.35]))
    latent = np.linalg.solve(np.eye(2 * FIRMS) - feedback - spillover, sides.reshape(len(sides), -1).T).T.reshape(-1, 2)
    outcomes = pd.DataFrame({"domestic": latent[:, 0], "exports": latent[:, 1].clip(0)}, frame.index[FIRMS:])
    return frame.join(outcomes)


print("The data in this example are simulated.\n")
rng = np.random.default_rng(0)
frame = simulated_firms(rng)
# Firms of one zip code share their coordinates, so they are taken to be half a kilometre apart.
weights = spp.weights.inverse_distance(spp.Panel(frame[:FIRMS], "firm"), lat="lat", lon="lon", min_distance=0.5)
panel = spp.Panel(with_sales(frame, weights, rng), "firm", "year")

shared = " + ".join(f"L({name})" for name in SHARED)
domestic = f"domestic ~ W(domestic) + {shared} + L(domestic_sellers) + C(year)"
exports = f"exports ~ W(exports) + {shared} + L(exporters) + L(tariff) + C(year)"


def sample(*formulas):
    censored = {"exports": (0, None)} if formulas[-1].startswith("exports") else None
    system = spp.SpatialSystem(list(formulas), panel, weights, censored=censored, subset="year > 2004")
    return system.sample(seed=0)


# Each equation has regressors of its own, which identify the outcome in the other one.
fits = {
    "Domestic": sample(domestic),
    "Exports": sample(exports),
    "SUR": sample(domestic, exports),
    "Simultaneous": sample(f"{domestic} + exports", f"{exports} + domestic"),
}
print("Tables 12 to 14", spp.compare(fits, digits=3, drop="C(year)", loo=False), sep="\n", end="\n\n")

# A regressor reaches an outcome through that outcome's own equation, and through the other one.
effects = fits["Simultaneous"].impacts(per="sd").distribution(by_equation=True)
effects = effects[effects.index.get_level_values("regressor").str.startswith("L(")]
for number, outcome in (15, "domestic"), (16, "exports"):
    print(f"Table {number}: the effects of one standard deviation on {outcome}, over the firms")
    print(effects.loc[outcome].round(3).to_string(), end="\n\n")
