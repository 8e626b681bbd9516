"""Homicide and police spending in the counties around St Louis, as in Baltagi, Egger and Kesina (2017).

Homicide rates are zero in small counties, so that outcome is censored. Each outcome spills over to its neighbours,
and the two errors and the two county effects may be correlated: a censored spatial SUR. Homicide rates vary most where
deprivation is high, and a tobit that ignored that would overstate the slope, so the variance has a model too.
"""

from pathlib import Path

import spatialpyro as spp

data = spp.datasets.st_louis()
system = spp.SpatialSystem(
    [
        "homicide ~ W(homicide) + deprivation + log(population)",
        "police ~ W(police) + deprivation + log(population)",
    ],
    data.panel,
    data.weights,
    censored={"homicide": (0, None)},
    variance={"homicide": "deprivation"},
)
fit = system.sample(seed=0)
print(fit.summary(), end="\n\n")
print(fit.impacts(), end="\n\n")
print("Effects of deprivation on the expected homicide rate, county by county")
print(fit.impacts(scale="observed").distribution().loc[("homicide", "deprivation")].round(3), end="\n\n")

path = Path("output/trace.png")
path.parent.mkdir(exist_ok=True)
fit.plot_trace().savefig(path, dpi=110)
print(f"Saved the trace plot as {path}")
