"""Functions of one matrix against a factorisation at every draw, and what the general route does when it is dear."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import spatialpyro as spp
from spatialpyro import progress
from spatialpyro.fitted import interpolation as interpolation
from spatialpyro.fitted import routes
from spatialpyro.linalg.filters import factor
from spatialpyro.linalg.multipliers import bases, expansion
from tests.helpers import as_weights, delaunay, directed, panel_of
from tests.models.test_system import QUICK, simultaneous

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
UNITS = 25
LINKS = {"symmetric": delaunay(UNITS), "directed": directed(UNITS, k=6), "defective": sp.eye_array(UNITS, k=1).tocsr()}
PRIORS = spp.Priors(coefficients={"W(a)": (0.3, 0.1), "W(b)": (0.2, 0.1), "L(a)": (0.2, 0.03), "W(L(a))": (0, 0.03)})


def fitted(links, frame):
    formulas = ["a ~ W(a) + b + x + W(x) + I(x ** 2) + L(a) + W(L(a))", "b ~ W(b) + z + x"]
    model = spp.SpatialSystem(formulas, panel_of(frame), as_weights(links), censored={"b": (0, None)}, priors=PRIORS)
    return model.sample(**QUICK | {"draws": 15})


def answers(fit):
    latent, observed = fit.marginal_effects(horizon=[0, 2, "long"]), fit.impacts("observed")
    tables = [latent.table, latent.distribution(True, True), latent.by_observation()]
    tables += [observed.table, observed.distribution(), fit.impacts().distribution(uncertainty=True)]
    return [*tables, fit.predict()]


@pytest.mark.slow
@pytest.mark.parametrize("has_boundary", [False, True])
@pytest.mark.parametrize(
    ("kind", "basis"),
    [
        ("symmetric", bases.EigenBasis),
        ("directed", bases.EigenBasis),
        ("directed", bases.PowerBasis),
        ("defective", bases.PowerBasis),
    ],
)
def test_every_answer_is_that_of_the_general_route(kind, basis, has_boundary, monkeypatch):
    frame = simultaneous(UNITS, 3)
    frame.loc[[30, 60] if has_boundary else [], "z"] = np.nan
    fit = fitted(LINKS[kind], frame)
    monkeypatch.setattr(
        expansion, "eigen_cost", lambda block: 1e30 if (kind, basis) == ("directed", bases.PowerBasis) else 0
    )
    with monkeypatch.context() as patch, torch.device("meta"):
        if basis is bases.EigenBasis:
            patch.setattr(factor.Pencil, "factor", lambda *_: pytest.fail("It factorised."))
        assert isinstance(fit.impacts()._averaged.responses[0].multipliers.expansion.basis, basis)
        found = answers(fit)
    monkeypatch.setattr(routes, "cheapest_basis", lambda *_: None)
    for ours, theirs in zip(found, answers(fit), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def test_periods_that_are_alike_have_the_quantiles_of_all_rows():
    frame = simultaneous(UNITS, 3)
    impacts = (
        spp.SpatialRegression("a ~ W(a) + x + W(x)", panel_of(frame), as_weights(LINKS["directed"])).fit().impacts()
    )
    wanted = impacts.by_observation().quantile([0, 0.25, 0.5, 0.75, 1]).T
    np.testing.assert_allclose(impacts.distribution().iloc[:, :5], wanted)


def test_the_general_route_takes_fewer_draws_sooner_than_minutes(monkeypatch):
    weights = {"W": as_weights(LINKS["directed"]), "M": as_weights(LINKS["symmetric"])}
    model = spp.SpatialSystem(["a ~ W(a) + b + x", "b ~ M(b) + z"], panel_of(simultaneous(UNITS, 2)), weights)
    fit = model.sample(**QUICK | {"draws": 60})
    monkeypatch.setattr(interpolation, "fit_surface", lambda *_: None)
    assert not fit.impacts().notes
    monkeypatch.setattr(routes, "_PATIENCE", 1.0)
    fewer = fit.impacts()
    assert fewer.notes == (
        "The averages use 50 of 120 draws, since each draw needs a factorisation. Pass draws= for more.",
    )
    pd.testing.assert_frame_equal(fewer.distribution(), fit.impacts(draws=50).distribution())
    assert "from 120 draws" in str(fit.impacts(draws=120))


def test_long_jobs_show_progress_only_when_asked(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    frame, weights = simultaneous(UNITS, 3), as_weights(LINKS["directed"])
    fit, model = fitted(LINKS["directed"], frame), spp.SpatialRegression("a ~ W(a) + x", panel_of(frame), weights)
    jobs = {
        "Effects by row": lambda **options: fit.impacts(**options).distribution(),
        "Bootstrap": lambda **options: model.fit(cov="bootstrap", draws=20, **options),
        "Standard errors": lambda **options: model.fit("qml", **options),
    }
    for label, job in jobs.items():
        job()
        assert capsys.readouterr().err == ""
        job(progress=True)
        assert label in capsys.readouterr().err
