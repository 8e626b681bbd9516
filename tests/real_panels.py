"""Models of the bundled panels."""

import numpy as np

import spatialpyro as spp

OUTPUT = "log(pcap) + log(pc) + log(emp) + unemp"


def munnell(terms, frame=None, **options):
    data = spp.datasets.munnell()
    panel = data.panel if frame is None else spp.Panel(frame, "state", "year")
    return spp.SpatialRegression(f"log(gsp) ~ {terms}", panel, data.weights, **options)


def cigarettes(terms, **options):
    data = spp.datasets.cigarettes()
    frame = data.panel.frame.eval("y = log(sales)\np = log(price / cpi)\ni = log(income / cpi)")
    return spp.SpatialRegression(f"y ~ {terms}", spp.Panel(frame, "state", "year"), data.weights, **options)


def with_law(rng):
    """Munnell's table, with a law that a random half of the states have from a random year on."""
    frame = spp.datasets.munnell().panel.frame
    start = np.where(rng.permutation(48) < 24, rng.integers(1972, 1986, 48), 2000)
    return frame.assign(law=1.0 * (frame["year"] >= start[frame["state"].factorize()[0]]))
