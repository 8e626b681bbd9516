"""A specification search on crime in Columbus (Anselin 1988): from OLS and its tests to a model and its impacts."""

import spatialpyro as spp

data = spp.datasets.columbus()


def model(extra="", **options):
    return spp.SpatialRegression(f"CRIME ~ INC + HOVAL{extra}", data.panel, data.weights, **options)


ols = model().fit()
print(ols.summary(), end="\n\n")

# Moran's I finds spatial correlation. The robust LM tests say whether a lag or an error explains it better.
tests = ols.diagnostics()["pvalue"]
candidates = {"Lag": model(" + W(CRIME)"), "Error": model(error="W"), "Both": model(" + W(CRIME)", error="W")}
choice = "Lag" if tests["robust_lm_lag"] < tests["robust_lm_error"] else "Error"
robust = bool(tests["breusch_pagan"] < 0.05)
fits = {name: candidate.fit("qml", heteroskedastic=robust) for name, candidate in candidates.items()}
print(spp.compare({"OLS": ols, **fits}), end="\n\n")
print(f"The tests choose the {choice.lower()} model{', with robust errors' * robust}.\n")
print(fits[choice].impacts())
