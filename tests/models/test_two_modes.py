"""A lag and a spatial error by one matrix, which weak regressors cannot tell apart."""

import re

import numpy as np
import pytest
from scipy import optimize

import spatialpyro as spp
from spatialpyro.results.shapes import shape_warnings
from tests.helpers import as_weights, delaunay, panel_of, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
UNITS, PERIODS = 80, 40
LINKS = delaunay(UNITS)
W = as_weights(LINKS).to_frame().to_numpy()
IDENTITY = np.eye(UNITS)
FORMULA = "y ~ W(y) + x"


def simulated(slope):
    """With λ = 0.6 and ρ = −0.6."""
    frame = random_panel(UNITS, PERIODS, ["x", "noise"]).sort_values(["time", "unit"])
    errors = np.linalg.solve(IDENTITY + 0.6 * W, by_period(frame["noise"]))
    y = np.linalg.solve(IDENTITY - 0.6 * W, slope * by_period(frame["x"]) + errors)
    return frame.assign(y=y.T.ravel())


def by_period(column):
    return column.to_numpy().reshape(PERIODS, UNITS).T


def regression(frame, formula=FORMULA, **options):
    return spp.SpatialRegression(
        formula, panel_of(frame), as_weights(LINKS), error="W", **{"effects": "none"} | options
    )


def warnings_of(fit):
    return [note for note in fit.notes if "second maximum" in note]


def dense_maximum(frame, start):
    eigenvalues = np.linalg.eigvals(W).real

    def loss(point):
        lag, rho = point
        B = IDENTITY - rho * W
        x = np.c_[(B @ np.ones((UNITS, PERIODS))).ravel(), (B @ by_period(frame["x"])).ravel()]
        y = (B @ (IDENTITY - lag * W) @ by_period(frame["y"])).ravel()
        squares = np.linalg.lstsq(x, y, rcond=None)[1][0]
        return len(frame) / 2 * np.log(squares) - PERIODS * np.log(1 - np.outer(point, eigenvalues)).sum()

    return optimize.minimize(loss, start, bounds=[(-0.99, 0.99)] * 2)


def test_qml_names_the_second_maximum_of_the_dense_likelihood():
    frame = simulated(0.0)
    first, second = sorted((dense_maximum(frame, [s, -s]) for s in (0.6, -0.6)), key=lambda found: found.fun)
    (warning,) = warnings_of(regression(frame).fit("qml"))
    gap, *places = map(float, re.findall(r"-?\d\.\d+", warning))
    assert gap == pytest.approx(second.fun - first.fun, abs=0.06)
    np.testing.assert_allclose(places, np.c_[second.x, first.x].ravel(), atol=0.01)


@pytest.mark.parametrize("effects", ["random", "fixed", pytest.param("twoway", marks=pytest.mark.slow)])
@pytest.mark.parametrize("cov", ["unadjusted", "cluster"])
def test_every_qml_warns_of_it_unless_the_regressors_are_strong(effects, cov):
    assert warnings_of(regression(simulated(0.0), effects=effects).fit("qml", cov=cov))
    assert not warnings_of(regression(simulated(1.0), effects=effects).fit("qml", cov=cov))


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "count"), [(0.0, 1), (1.0, 0)])
def test_each_maximum_is_judged_under_its_own_factors(slope, count):
    frame = simulated(slope)
    rng = np.random.default_rng(1)
    common = np.outer(rng.standard_normal(PERIODS), rng.standard_normal(UNITS))
    fit = regression(frame.assign(y=frame["y"] + common.ravel()), effects="fixed", factors=1).fit("qml")
    assert len(warnings_of(fit)) == count


def test_draws_from_pyro_get_the_warning_too():
    noise = np.random.default_rng(0).normal(0, 0.02, (4, 50))
    draws = {"coef": np.c_[0.6 + noise[0], noise[1]], "rho": noise[2, :, None] - 0.6, "error_sd": 1 + noise[3]}
    (warning,) = warnings_of(regression(simulated(0.0), effects="fixed").results(draws))
    assert "NUTS" in warning


@pytest.mark.parametrize("thin", [1, 2])
def test_each_chain_of_the_system_spends_half_its_time_in_each_mode(thin):
    """Without regressors, the posterior is symmetric in λ and ρ."""
    model = spp.SpatialSystem("y ~ 0 + W(y)", panel_of(simulated(0.0)), as_weights(LINKS), error="W", effects="none")
    fit = model.sample(200, 100, seed=0, thin=thin)
    lags = fit.idata.posterior["coef"].sel(coefficient="y: W(y)")
    assert (abs(lags) > 0.2).mean() > 0.99
    np.testing.assert_allclose((lags > 0).mean("draw"), 0.5, atol=0.2)
    assert any("two modes" in note for note in fit.notes)


@pytest.mark.parametrize("shape", ["standard_normal", "random", "standard_exponential", "lognormal"])
def test_one_mode_of_any_shape_is_not_taken_for_two(shape):
    draws = getattr(np.random.default_rng(0), shape)(size=(400, 50))
    assert not any("two modes" in note for note in shape_warnings(draws, ["x"] * 50))


def test_the_warning_gives_both_modes_and_their_shares():
    draws = np.random.default_rng(0).normal(0, 0.001, (1000, 2))
    draws[:, 1] += np.where(np.arange(1000) % 20, 0.4, -0.3)
    assert "b have two modes: 5.0% lie around -0.3, and the rest around 0.4." in shape_warnings(draws, ["a", "b"])[0]
