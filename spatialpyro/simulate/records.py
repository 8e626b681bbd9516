"""Raw material for the cleaning steps: a census with planted faults, and input-output tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.options import check_count
from spatialpyro.simulate.regression import firm_panel
from spatialpyro.simulate.simulated import require_room, spread
from spatialpyro.tables.panel import Panel
from spatialpyro.weights import input_output as flow_weights


@dataclass(frozen=True)
class Census:
    """Yearly ``records``, the ``crosswalk`` of area codes before 2003, and the ``areas`` with their coordinates."""

    records: pd.DataFrame
    crosswalk: pd.DataFrame
    areas: pd.DataFrame


@checked
def census(firms: int = 1500, areas: int = 100, years: int = 6, *, seed: int | None = None) -> Census:
    """Records from 2001 on, of firms whose productivity is 0.2 times the outcome of `firm_panel`.

    A tenth of the firms change their code or their name. Names vary in case, spacing and width. Some records have a
    blank or a placeholder for a code, no area, or no value added, and some are spurious second records of a year.
    The columns ``true_firm``, ``true_area`` and ``is_genuine`` hold the truth.

    Args:
        areas: The number of areas.
        years: The number of years.

    Example:
        >>> spp.simulate.census(seed=0).records["true_firm"].nunique()
        1500
    """
    seed = resolve_seed(seed)
    true = firm_panel(firms, areas, years, seed=seed).panel.frame
    rng = generator(seed, 1)
    firm = true["firm"].to_numpy()
    year = 2001 + true["year"].to_numpy()
    n = len(true)
    start, stay = (true.groupby("firm")["year"].transform(how).to_numpy() for how in ("min", "size"))
    fate = rng.random(firms)[firm]
    late = year - 2001 > start
    codes, names = (
        pd.Series(firm + firms * (late & (low <= fate) & (fate < low + 0.05))).astype(str) for low in (0.0, 0.05)
    )
    names = "Works " + names + " Ltd"
    luck = rng.random(n)
    wide = {point: point + 0xFEE0 for point in range(0x21, 0x7F)}
    names = names.mask(luck < 0.05, names[luck < 0.05].str.upper().str.replace(" ", "  "))
    names = names.mask(luck > 0.97, names[luck > 0.97].str.translate(wide))
    luck = np.where(fate < 0.1, 1.0, rng.random(n))  # a record that lost both keys could not be linked
    codes = codes.str.zfill(9).mask(luck < 0.01, "").mask(luck < 0.005, "000000000X")

    omega = 0.2 * true["y"]
    capital = 6 + rng.standard_normal(firms)[firm] + 0.2 * rng.standard_normal(n)
    labour = np.log(true["workers"]) + 0.3 * omega
    added = np.exp(0.6 * labour + 0.4 * capital + omega + 0.05 * rng.standard_normal(n))
    materials = np.exp(2 + 0.5 * capital + omega)
    district = true["district"].astype(str)
    records = pd.DataFrame({"code": codes, "name": names, "year": year, "postcode": "P" + district})
    records["area"] = (("old " + district).where(year < 2003, "A" + district)).mask(rng.random(n) < 0.02)
    accounts = {
        "workers": np.exp(labour),
        "capital": np.exp(capital),
        "materials": materials,
        "output": added + materials,
    }
    records = records.assign(**accounts, value_added=added.mask(year == 2002), research=true["x1"], exports=true["x2"])
    records = records.assign(true_firm=firm, true_area="A" + district, is_genuine=True)
    spurious = records[(rng.random(n) < 0.02) & (stay > 1) & ~late & (luck >= 0.01)].assign(is_genuine=False)
    spurious[list(accounts)] *= 100.0
    records = pd.concat([records, spurious]).sample(frac=1, random_state=rng).reset_index(drop=True)
    places = true.groupby("district")[["east", "north"]].first()
    labels = places.index.astype(str)
    return Census(
        records,
        pd.DataFrame({"old": "old " + labels, "new": "A" + labels}),
        places.set_axis("A" + labels).rename_axis("area").reset_index(),
    )


@dataclass(frozen=True)
class Economy:
    """A ``panel`` of country-industry pairs, the ``flows`` among them, and the countries' ``distances``."""

    panel: Panel
    flows: pd.DataFrame
    distances: pd.DataFrame


@checked
def input_output(countries: int = 13, industries: int = 15, *, seed: int | None = None) -> Economy:
    """Flows that fall with distance, and log ``productivity`` with the spillovers of Badinger and Egger (2008).

    Productivity is 0.3 ``capital`` + 0.05 ``research``, plus 0.5 and 0.2 times the unnormalised intra- and
    inter-industry use of others' research. Its error has a lag of 0.5 by intra-industry use plus delivery.

    Args:
        countries: The number of countries.
        industries: The number of industries in each.

    Example:
        >>> spp.simulate.input_output(seed=0).panel
        <Panel: cross-section of 195 units>
    """
    check_count("countries", countries, least=2)
    check_count("industries", industries, least=2)
    require_room((countries * industries) ** 2)
    rng = generator(resolve_seed(seed))
    n = countries * industries
    country, industry = np.divmod(np.arange(n), industries)
    places = rng.random((countries, 2))
    labels = [f"C{c:02}" for c in range(countries)]
    apart = np.linalg.norm(places[:, None] - places, axis=-1) + 0.2 - 0.19 * np.eye(countries)
    frame = pd.DataFrame({"country": np.array(labels)[country], "industry": [f"I{k:02}" for k in industry]})
    frame = frame.assign(unit=frame["country"] + frame["industry"], output=np.exp(8 + 0.5 * rng.standard_normal(n)))
    recipe = rng.exponential(size=(industries, industries)) + industries / 2 * np.diag(rng.exponential(size=industries))
    shares = recipe[np.ix_(industry, industry)] / apart[np.ix_(country, country)] * rng.lognormal(0, 0.5, (n, n))
    use = shares / shares.sum(1, keepdims=True) * (rng.uniform(0.2, 0.6, n) * frame["output"].to_numpy())[:, None]
    buyer, seller = np.divmod(np.arange(n * n), n)
    ends = {
        f"{end}_{name}": frame[name].to_numpy()[rows]
        for end, rows in (("from", seller), ("to", buyer))
        for name in ("country", "industry")
    }
    flows = pd.DataFrame({**ends, "value": use.ravel()})
    panel = Panel(frame, "unit")

    capital, research = rng.standard_normal((2, n))
    intensity = use / frame["output"].to_numpy()[:, None]
    same = industry[:, None] == industry
    errors = spread(panel, [flow_weights(flows, panel, kind="both", part="intra")], [0.5], 0.1 * rng.standard_normal(n))
    productivity = 0.3 * capital + 0.05 * research + (intensity * np.where(same, 0.5, 0.2)) @ research + errors
    frame = frame.assign(capital=capital, research=research, productivity=productivity)
    return Economy(Panel(frame, "unit"), flows, pd.DataFrame(apart, labels, labels))
