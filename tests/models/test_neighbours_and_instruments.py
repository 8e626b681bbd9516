"""Who enters a lag, and how far instruments and clusters can be trusted."""

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.simulate import spatial_panel
from spatialpyro.simulate.simulated import spread
from tests import cases
from tests.helpers import as_weights, dense_weights, directed, panel_of, pinv, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def misses(fit, term, truth):
    return (fit.params[term] - truth) / fit.std_errors[term]


@pytest.mark.parametrize(("method", "effects"), [("gm", "none"), ("qml", "none"), ("qml", "random")])
def test_a_row_that_lacks_a_regressor_lends_its_outcome(method, effects):
    data = spatial_panel(2000, 3, effects, lag=0.5, missing=0.3, seed=0)
    fits = [
        spp.SpatialRegression(data.formula, data.panel, data.weights, effects=effects, neighbours=who).fit(method)
        for who in ("all", "sample")
    ]
    assert abs(misses(fits[0], "W(y)", 0.5)) < 3.3 < -misses(fits[1], "W(y)", 0.5)
    assert "biases its coefficient" in " ".join(fits[1].notes)


def test_the_sampler_agrees_with_qml_where_rows_only_lend():
    data = spatial_panel(600, 1, "none", lag=0.5, missing=0.3, seed=0)
    qml = spp.SpatialRegression(data.formula, data.panel, data.weights).fit("qml")
    posterior = spp.SpatialSystem(data.formula, data.panel, data.weights).sample(400, 100, 2, seed=0)
    assert abs(misses(qml, "W(y)", posterior.params["y", "W(y)"])) < 0.3


def test_a_row_whose_neighbours_are_all_absent_is_left_out():
    frame, weights = random_panel(1500, 1, ["x", "e"]), as_weights(directed(1500, k=2))
    frame["y"] = spread(panel_of(frame), [weights], [0.5], (10 + frame["x"] + frame["e"]).to_numpy())
    panel = panel_of(frame[frame["unit"] % 10 > 0])
    fit, zeroed = (
        spp.SpatialRegression("y ~ W(y) + x", panel, weights, neighbours=who).fit("qml") for who in ("all", "sample")
    )
    assert fit.params["W(y)"] > 0.42 > 0.3 > zeroed.params["W(y)"]
    assert list(fit.dropped) == ["with no known neighbour for W(y)"]
    assert "islands='drop'" in " ".join(zeroed.notes)


@pytest.mark.parametrize("level", [0, 10])
def test_true_islands_warn_only_if_they_move_the_lag(level):
    frame, links = random_panel(400, 1, ["x", "e"]), directed(400).tolil()
    frame["y"] = level + spread(panel_of(frame), [as_weights(links)], [0.5], (frame["x"] + frame["e"]).to_numpy())
    links[:4] = 0
    fit = spp.SpatialRegression("y ~ W(y) + x", panel_of(frame), as_weights(links.tocsr(), islands="keep")).fit("qml")
    assert ("islands='drop'" in " ".join(fit.notes)) == bool(level)


def test_a_subset_is_estimated_with_the_lags_of_all_rows():
    data = spatial_panel(60, 3, "none", seed=0)
    frame = data.panel.frame
    frame = frame.assign(around=dense_weights(data.weights.to_sparse(), frame) @ frame["x"])
    shuffled = frame.sample(frac=1, random_state=0)
    panel = panel_of(shuffled)
    wanted = spp.SpatialRegression("y ~ x + around", panel_of(frame.query("east < 0.5"))).fit()
    for subset in (
        "east < 0.5",
        shuffled["east"] < 0.5,
        panel.frame["east"] < 0.5,
        pd.Series(panel.frame["east"].to_numpy() < 0.5, panel.index),
    ):
        fit = spp.SpatialRegression("y ~ x + W(x)", panel, data.weights, subset=subset).fit()
        np.testing.assert_allclose(fit.cov, wanted.cov)
    for subset, message in [
        ((shuffled["east"] < 0.5).to_numpy(), "either order"),
        ("east", "True or False"),
        ("west > 0", "Cannot evaluate"),
    ]:
        with pytest.raises(spp.SpatialError, match=message):
            spp.SpatialRegression("y ~ x", panel, subset=subset)


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_subset_of_periods_is_the_table_of_those_periods(name):
    frame = cases.frame()
    chosen = cases.MODELS[name](panel_of(frame), cases.weights(), model={"subset": "time >= 10"})
    np.testing.assert_allclose(
        chosen.params, cases.MODELS[name](panel_of(frame.query("time >= 10")), cases.weights()).params, rtol=1e-6
    )


def test_the_effective_f_and_the_best_instrument_against_dense_formulas():
    data = spatial_panel(150, 1, "none", seed=0)
    frame, W = data.panel.frame, data.weights.to_frame().to_numpy()
    y, x = frame["y"].to_numpy(), np.c_[np.ones(150), frame["x"]]
    model = spp.SpatialRegression("y ~ x + W(y)", data.panel, data.weights)
    fit = model.fit()
    excluded = (np.eye(150) - x @ pinv(x)) @ np.c_[W @ x[:, 1], W @ W @ x[:, 1]]
    P = excluded @ pinv(excluded)
    G = W @ np.linalg.inv(np.eye(150) - fit.params["W(y)"] * W)
    wanted = (W @ y) @ P @ (W @ y) / (fit.resids.var(ddof=0) * np.trace(G.T @ P @ G))
    assert fit.diagnostics().loc["effective_f[W(y)]", "statistic"] == pytest.approx(wanted, rel=0.03)

    best = model.fit(iv="optimal")
    instruments = np.c_[x, W @ np.linalg.solve(np.eye(150) - best.params["W(y)"] * W, x @ best.params[:2])]
    again = np.linalg.solve(instruments.T @ np.c_[x, W @ y], instruments.T @ y)
    assert (np.abs(best.params - again) < 0.02 * best.std_errors).all()


def test_instruments_that_only_look_strong_are_called_weak():
    """Group means of many useless regressors fit the group's mean outcome, which holds the group's errors."""
    names = [f"x{j}" for j in range(10)]
    frame = random_panel(3600, 1, [*names, "e"]).assign(group=lambda f: f["unit"] // 12)
    weights = spp.weights.within_groups(panel_of(frame), "group")
    frame["y"] = spread(panel_of(frame), [weights], [0.6], (0.02 * frame["x0"] + frame["e"]).to_numpy())
    with pytest.warns(spp.SpatialWarning, match="are weak"):
        fit = spp.SpatialRegression(f"y ~ W(y) + {' + '.join(names)}", panel_of(frame), weights).fit()
    tests = fit.diagnostics()["statistic"]
    assert tests["effective_f[W(y)]"] < min(3, tests["first_stage_f[W(y)]"] / 4)
    assert "weak" in " ".join(fit.notes)


def test_a_rejected_overidentification_test_is_a_warning():
    data = spatial_panel(1000, 1, "none", seed=0)
    frame, W = data.panel.frame, data.weights.to_sparse()
    for slope in (0, 5):
        fit = spp.SpatialRegression(
            data.formula, panel_of(frame.assign(y=frame["y"] + slope * (W @ (W @ frame["x"])))), data.weights
        ).fit()
        assert ("over-identification test rejects" in " ".join(fit.notes)) == bool(slope)


def test_the_lag_of_a_column_of_the_outcome_is_endogenous():
    data = spatial_panel(1500, 2, "none", slope=0.5, seed=0)
    frame = data.panel.frame.assign(emp=np.exp(0.1 * np.random.default_rng(0).standard_normal(3000)))
    panel = panel_of(frame.assign(va=frame["emp"] * np.exp(frame["y"])))
    fit = spp.SpatialRegression("log(va / emp) ~ W(log(va)) + W(log(emp)) + log(emp) + x", panel, data.weights).fit()
    assert abs(misses(fit, "W(log(va))", 0.4)) < 3.3
    assert "taken as endogenous" in " ".join(fit.notes)
    assert "first_stage_f[W(log(va))]" in fit.diagnostics().index


def test_clusters_reach_the_spatial_errors_standard_error():
    """Four copies of a cross-section tell no more than one."""
    data = spatial_panel(400, 1, "none", lag=0, error=0.4, seed=0)
    copies = panel_of(pd.concat([data.panel.frame.assign(time=time) for time in range(4)]))
    once = spp.SpatialRegression("y ~ x", data.panel, data.weights, error="W").fit(heteroskedastic=True)
    model = spp.SpatialRegression("y ~ x", copies, data.weights, error="W")
    np.testing.assert_allclose(model.fit(cov="cluster").std_errors, once.std_errors, rtol=0.1)
    np.testing.assert_allclose(model.fit().std_errors, once.std_errors / 2, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"cov": "cluster", "cluster": "few"}, True),
        ({"cov": "cluster", "cluster": "unequal"}, True),
        ({"cov": "cluster"}, False),
        ({"cov": "conley", "conley": {"x": "east", "y": "north", "cutoff": 0.8}}, True),
        ({"cov": "conley", "conley": {"x": "east", "y": "north", "cutoff": 0.1}}, False),
    ],
)
def test_too_few_independent_groups_are_a_warning(options, warns):
    frame = spatial_panel(200, 2, "none", seed=0).panel.frame
    panel = panel_of(frame.assign(few=frame["unit"] % 8, unequal=frame["unit"].clip(upper=100)))
    assert ("tend to be too small" in " ".join(spp.SpatialRegression("y ~ x", panel).fit(**options).notes)) == warns


def test_the_default_prior_does_not_inflate_a_small_variance():
    frame, weights = random_panel(200, 1, ["x1", "x2", "e1", "e2"]), as_weights(directed(200, k=5))
    frame["y2"] = spread(panel_of(frame), [weights], [0.3], (3 * frame["x2"] + frame["e2"]).to_numpy())
    frame["y1"] = spread(
        panel_of(frame), [weights], [0.3], (frame["y2"] + 0.3 * frame["x1"] + 0.1 * frame["e1"]).to_numpy()
    )
    formulas = ["y1 ~ W(y1) + y2 + x1", "y2 ~ W(y2) + x2"]
    posterior = spp.SpatialSystem(formulas, panel_of(frame), weights).sample(200, 100, 2, seed=0)
    qml = spp.SpatialRegression(formulas[0], panel_of(frame), weights).fit("qml")
    assert posterior.variances.iloc[0] == pytest.approx(qml.variances["error"], rel=0.1)


def test_a_control_is_no_input_of_a_production_function():
    data = spp.simulate.production(300, seed=0)
    frame = data.panel.frame.assign(exporter=lambda f: f["unit"] % 3 == 0, age=lambda f: f["unit"] % 7)
    panel = panel_of(frame.assign(output=frame["output"] + 0.3 * frame["exporter"] + 0.1 * frame["age"]))
    fit = spp.LevinsohnPetrin("output ~ labour + capital + exporter + age", panel, controls="age", **data.options).fit(
        draws=10
    )
    assert float(fit.facts["Returns to scale"]) == pytest.approx(fit.params[["labour", "capital"]].sum(), abs=1e-3)
