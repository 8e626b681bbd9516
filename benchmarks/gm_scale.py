"""Fixed-effects 2SLS at the size of He, Chen and Schramm (2016), with and without 50 bootstrap draws."""

import numpy as np
from common import arguments, peak_gb, show, timed

import spatialpyro as spp

options = arguments(__doc__, device="cpu")
data = spp.simulate.firm_panel(26_000, 1600, periods=5, seed=0)
extra = dict(zip(("x3", "x4", "x5"), np.random.default_rng(1).standard_normal((3, data.panel.nobs)), strict=True))
panel = spp.Panel(data.panel.frame.assign(**extra), "firm", "year")


def build():
    return spp.SpatialRegression(data.formula + " + x3 + x4 + x5", panel, data.weights, effects="fixed")


setup, model = timed(build, 2)
plain, fit = timed(lambda: model.fit(device=options.device), 3)
resampled, _ = timed(lambda: model.fit(cov="bootstrap", draws=50, device=options.device), 3)
row = {"Rows": fit.nobs, "Instruments": len(fit.instruments), "Model, s": setup, "Fit, s": plain}
show([row | {"With 50 draws, s": resampled, "Ratio": resampled / plain, "Peak GB": peak_gb()}], digits=2)
