import numpy as np
import pytest

import spatialpyro as spp
from spatialpyro.linalg.multipliers import propagation
from tests import cases
from tests.helpers import delta_method, panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

DATA = spp.simulate.spatial_panel(30, 8, lag=0.3, own_past=0.4, neighbours_past=-0.1, seed=0)
W = DATA.weights.to_frame().to_numpy()
TERMS = "W(y) + L(y) + W(L(y)) + L(y, 2) + x + W(x) + L(x) + W(L(x, 2))"


def lasting(b, periods, links=W):
    """The effect after so many periods, by running the process. A coefficient is a number, or a column by unit."""
    identity = np.eye(len(links))
    inverse = np.linalg.inv(identity - b["W(y)"] * links)
    path = [0 * links, 0 * links]
    for period in range(periods + 1):
        forcing = (
            b["x"] * identity
            + b["W(x)"] * links
            + (period >= 1) * b["L(x)"] * identity
            + (period >= 2) * b["W(L(x, 2))"] * links
        )
        path.append(
            inverse @ (forcing + (b["L(y)"] * identity + b["W(L(y))"] * links) @ path[-1] + b["L(y, 2)"] * path[-2])
        )
    return path[-1]


def direct_and_total(effects):
    return np.array([np.trace(effects), effects.sum()]) / len(effects)


@pytest.fixture(scope="module")
def fit():
    return spp.SpatialRegression(f"y ~ {TERMS}", DATA.panel, DATA.weights, effects="twoway").fit("qml")


def test_each_horizon_against_the_process_itself(fit):
    horizons = [0, 1, 2, 5, "long"]
    effects = fit.impacts(horizon=horizons)
    for horizon in horizons:
        periods = 200 if horizon == "long" else horizon
        estimate, se = delta_method(lambda b, periods=periods: direct_and_total(lasting(b, periods)), fit)
        np.testing.assert_allclose(effects.table.loc[("x", horizon), ["direct", "total"]], estimate, rtol=1e-8)
        np.testing.assert_allclose(effects.table.loc[("x", horizon), ["direct_se", "total_se"]], se, rtol=1e-4)
        emitted = effects.by_observation()["x", horizon, "total"].iloc[:30]
        np.testing.assert_allclose(emitted, lasting(fit.params, periods).sum(0), rtol=1e-8)
    np.testing.assert_allclose(fit.marginal_effects(horizon=horizons).table, effects.table, rtol=1e-6)
    np.testing.assert_allclose(fit.impacts(horizon="long").table.loc["x"], effects.table.loc["x", "long"])
    assert "horizon=" in " ".join(fit.impacts().notes)
    assert len(spp.plots.horizons(effects).axes[0].lines[1].get_xdata()) == 4
    with pytest.raises(spp.SpatialError, match="several horizons"):
        spp.plots.horizons(fit.impacts(horizon=3))


def test_a_lag_is_paired_however_it_is_spelt():
    panel = panel_of(DATA.panel.frame.assign(z=lambda frame: np.exp(frame["x"]), Y=lambda frame: np.exp(frame["y"])))
    formulas = ("y ~ W(y) + L(y) + x + L(x)", "log(Y) ~ W(log(Y)) + log(L(Y)) + log(z) + log(L(z))")
    first, second = (
        spp.SpatialRegression(formula, panel, DATA.weights).fit().impacts(horizon="long").table for formula in formulas
    )
    assert list(second.index) == ["log(z)"]
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_coefficients_by_unit_against_the_process_itself():
    model = spp.HeterogeneousSAR(f"y ~ {TERMS}", panel_of(cases.frame()), cases.weights())
    fit = model.fit("unadjusted")
    links = cases.weights().to_frame().to_numpy()
    table = fit.impacts(horizon=[0, 3, "long"]).table

    def effects(b, periods):
        by_term = dict(
            zip(["Intercept", *TERMS.split(" + ")], b.to_numpy().reshape(cases.UNITS, -1).T[..., None], strict=True)
        )
        return direct_and_total(lasting(by_term, periods, links))

    for horizon, periods in ((0, 0), (3, 3), ("long", 150)):
        estimate, se = delta_method(lambda b, periods=periods: effects(b, periods), fit)
        np.testing.assert_allclose(table.loc[("x", horizon), ["direct", "total"]], estimate, rtol=1e-5)
        np.testing.assert_allclose(table.loc[("x", horizon), ["direct_se", "total_se"]], se, rtol=1e-3)


def test_a_system_carries_one_outcome_into_another():
    frame = DATA.panel.frame.assign(v=lambda frame: frame["x"] + np.random.default_rng(0).standard_normal(len(frame)))
    model = spp.SpatialSystem(["y ~ W(y) + L(v)", "v ~ L(v) + x"], panel_of(frame), DATA.weights, effects="none")
    fit = model.sample(20, 20, 2, seed=0)
    _, lag, carry, _, own, slope = fit._posterior.flat("coef").T
    table = fit.impacts(horizon=[1, "long"]).table["total"]
    assert table["y", "x", 1] == pytest.approx(np.mean(slope * carry / (1 - lag)))
    assert table["y", "x", "long"] == pytest.approx(np.mean(slope * carry / (1 - lag) / (1 - own)))


@pytest.mark.parametrize("dense_states", [0, 300])
def test_an_unstable_process_is_refused_with_its_root(monkeypatch, dense_states):
    monkeypatch.setattr(propagation, "_DENSE_STATES", dense_states)
    frame = DATA.panel.frame.assign(y=lambda frame: frame["y"] + (10 + frame["unit"]) * 1.3 ** frame["time"])
    fit = spp.SpatialRegression("y ~ W(y) + L(y) + x", panel_of(frame), DATA.weights).fit("qml")
    root = np.abs(fit.params["L(y)"] / (1 - fit.params["W(y)"] * np.linalg.eigvals(W))).max()
    with pytest.raises(spp.SpatialError, match=f"largest root is {root:.3f}"):
        fit.impacts(horizon="long")


def test_a_root_near_one_is_a_warning():
    frame = DATA.panel.frame.assign(y=lambda frame: frame["y"] + 10 * frame["unit"] * 0.9995 ** frame["time"])
    fit = spp.SpatialRegression("y ~ L(y) + x", panel_of(frame)).fit()
    with pytest.warns(spp.SpatialWarning, match="may have no long run"):
        fit.impacts(horizon="long")


def test_lags_that_cannot_be_followed_are_refused():
    curved = spp.SpatialRegression("y ~ I(L(y) ** 2) + x", DATA.panel).fit()
    with pytest.raises(spp.SpatialError, match="cannot be followed"):
        curved.impacts(horizon=2)
    with pytest.raises(spp.SpatialError, match="censored or discrete outcome"):
        cases.system(panel_of(cases.frame()), cases.weights(), " + L(c)").impacts(horizon="long")


def test_the_long_runs_interval_ends_where_a_linear_restriction_is_just_rejected():
    fit = spp.SpatialRegression(DATA.formula, DATA.panel, DATA.weights, effects="twoway").fit("qml")
    table = fit.impacts(horizon=[2, "long"]).table
    for end in table.loc[("x", "long"), ["total_lower", "total_upper"]]:
        assert fit.wald_test(f"x = {end} * (1 - W(y) - L(y) - W(L(y)))").pvalue == pytest.approx(0.05, rel=1e-4)
    assert table.loc[("x", 2), ["total_lower", "total_upper"]].mean() == pytest.approx(table.loc[("x", 2), "total"])
