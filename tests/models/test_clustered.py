"""Clustered fits: QML recentred by unit, the tests that follow, and Driscoll and Kraay's covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatialpyro as spp
from spatialpyro.inference.likelihood import probing
from spatialpyro.simulate import spatial_panel
from tests.dense_qml import Dense
from tests.helpers import columbus_links, dummies, panel_of, pinv, random_panel
from tests.real_panels import OUTPUT, cigarettes, munnell, with_law

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def model_of(data, frame=None, **options):
    panel = data.panel if frame is None else panel_of(frame)
    return spp.SpatialRegression(data.formula, panel, data.weights, **data.options | options)


@pytest.mark.parametrize(
    ("effects", "design"),
    [
        ("none", {}),
        ("none", {"error": 0.3}),
        ("fixed", {}),
        ("twoway", {"absent": 0.15}),
        ("twoway", {"error": 0.3, "absent": 0.1, "missing": 0.1}),
        ("twoway", {"lag": 0.3, "own_past": 0.4, "neighbours_past": -0.1, "absent": 0.1}),
    ],
)
def test_the_scores_and_their_sandwich_against_dense_matrices(effects, design):
    data = spatial_panel(*((80, 1) if effects == "none" else (25, 6)), effects, **design, unequal=0.5, seed=2)
    fit = model_of(data).fit("qml", cov="cluster")
    absorbed = {"none": (), "fixed": ("unit",), "twoway": ("unit", "time")}[effects]
    dense = Dense(data, fit, absorbed, by_unit=True)
    point = fit.params.to_numpy()
    assert (np.abs(dense.newton_step(point)) < 3e-3 * fit.std_errors).all()
    wanted = dense.clustered(point, dense.frame["unit"])
    np.testing.assert_allclose(fit.cov, wanted, atol=0.01 * wanted.diagonal().min(), rtol=0.01)


def test_coarser_and_two_way_clusters_change_only_the_sums():
    data = spatial_panel(36, 8, "fixed", persistence=0.5, seed=1)
    model = model_of(data, data.panel.frame.eval("region = unit // 2"))
    by_unit = model.fit("qml", heteroskedastic=True)
    dense = Dense(data, by_unit, ("unit",), by_unit=True)
    region, time = dense.frame["unit"] // 2, dense.frame["time"]
    parts = [dense.clustered(by_unit.params.to_numpy(), labels) for labels in (region, time, region * 10 + time)]
    for cluster, wanted, df in ("region", parts[0], 17), (["region", "time"], parts[0] + parts[1] - parts[2], 7):
        fit = model.fit("qml", cluster=cluster)
        np.testing.assert_allclose(fit.params, by_unit.params)
        np.testing.assert_allclose(fit.std_errors, np.sqrt(wanted.diagonal()), rtol=0.01)
        assert fit.degrees_of_freedom == df


def test_least_squares_gets_the_jackknife():
    frame = random_panel(12, 4, ["x", "y"])
    fit = spp.SpatialRegression("y ~ x", panel_of(frame)).fit("qml", cov="cluster")
    without = [np.polyfit(rest["x"], rest["y"], 1)[::-1] for rest in (frame[frame["unit"] != i] for i in range(12))]
    moves = np.array(without) - fit.params.to_numpy()
    np.testing.assert_allclose(fit.cov, moves.T @ moves, rtol=1e-5)


def agrees(fit, estimates, std_errors):
    assert (np.abs(fit.params - estimates) < 0.02 * np.array(std_errors)).all()
    np.testing.assert_allclose(fit.std_errors, std_errors, rtol=0.05)


def test_real_data_against_an_independent_implementation():
    columbus = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + HOVAL", spp.datasets.columbus().panel, columbus_links())
    fit = columbus.fit("qml", heteroskedastic=True)
    agrees(fit, [46.42294, 0.4118402, -1.063223, -0.2699197], [8.810284, 0.1618525, 0.53639, 0.2302691])
    agrees(
        munnell(f"W(log(gsp)) + {OUTPUT}", effects="twoway").fit("qml", cov="cluster"),
        [0.2074534, -0.03511919, 0.1585938, 0.6834663, -0.003431554],
        [0.0643177, 0.05818444, 0.09397332, 0.09210697, 0.003371971],
    )
    agrees(
        cigarettes("W(y) + L(y) + W(L(y)) + p + i", effects="twoway").fit("qml", cov="cluster"),
        [0.02731769, 0.8683135, -0.02442893, -0.2542723, 0.08491646],
        [0.03978924, 0.03829219, 0.03647789, 0.03301078, 0.03563451],
    )


def test_driscoll_kraay_against_plm():
    fit = munnell(OUTPUT, effects="fixed").fit(cov="driscoll-kraay", lags=3)
    np.testing.assert_allclose(fit.std_errors, [0.061251859, 0.060200864, 0.087386367, 0.0015242199], rtol=1e-5)
    assert fit.degrees_of_freedom == 16
    by_qml = munnell(OUTPUT, effects="fixed").fit("qml", cov="driscoll-kraay", lags=3)
    np.testing.assert_allclose(by_qml.std_errors, fit.std_errors, rtol=1e-6)


def test_probes_agree_with_exact_diagonals(monkeypatch):
    data = spatial_panel(450, 3, lag=0.3, error=0.3, absent=0.1, unequal=0.5, seed=0)
    exact = model_of(data).fit("qml", cov="cluster")
    monkeypatch.setattr(probing, "_EXACT_CELLS", 0)
    monkeypatch.setattr(probing, "EXACT_ROWS_OF_TRACES", 0)
    probed = model_of(data).fit("qml", cov="cluster")
    assert (np.abs(probed.params - exact.params) < 0.1 * exact.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.1)
    assert "random probe" in " ".join(probed.notes)


def test_row_order_units_of_measure_and_the_spelling_of_effects_do_not_matter():
    data = spatial_panel(25, 5, absent=0.1, unequal=0.5, seed=3)
    fit = model_of(data).fit("qml", cov="cluster")
    changed = data.panel.frame.eval("y = y * 1e6\nx = x / 1e4").sample(frac=1, random_state=0)
    model = spp.SpatialRegression(data.formula + " + C(time)", panel_of(changed), data.weights, effects="fixed")
    other = model.fit("qml", cov="cluster")
    np.testing.assert_allclose(other.params[fit.params.index] / [1, 1e10], fit.params, rtol=1e-4)
    np.testing.assert_allclose(other.std_errors[fit.params.index] / [1, 1e10], fit.std_errors, rtol=1e-3)


@pytest.mark.parametrize("effects", ["twoway", pytest.param("random", marks=pytest.mark.slow)])
def test_intervals_cover_under_memory_unequal_variances_and_gaps(effects):
    scores = []
    for seed in range(30):
        data = spatial_panel(50, 6, effects, persistence=0.8, unequal=0.5, absent=0.1, seed=seed)
        fit = model_of(data).fit("qml", cov="cluster")
        scores.append(((fit.params - data.truth) / fit.std_errors)[["W(y)", "x"]])
    assert 0.7 < np.std(scores) < 1.3
    assert abs(np.mean(scores)) < 0.45


def test_a_made_up_law_is_not_found():
    rng = np.random.default_rng(0)
    models = [munnell(f"W(log(gsp)) + {OUTPUT} + law + W(.)", with_law(rng), effects="twoway") for _ in range(15)]
    assert np.mean([model.fit("qml", cov="cluster").pvalues[["law", "W(law)"]] < 0.05 for model in models]) < 0.2


@pytest.mark.parametrize("method", ["gm", "qml"])
def test_everything_that_follows_takes_t_and_f_and_survives_saving(method, tmp_path):
    data = spatial_panel(20, 6, seed=0)
    first = model_of(data).fit(method, cluster="unit")
    first.save(tmp_path / "fit.nc")
    fit = spp.load(tmp_path / "fit.nc")
    critical = stats.t.ppf(0.975, 19)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(fit.params / fit.std_errors), 19))
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + critical * fit.std_errors)
    test = fit.wald_test("W(y) = 0.4, x = 1")
    assert (test.df, test.pvalue) == (2, pytest.approx(stats.f.sf(test.statistic / 2, 2, 19)))
    total = fit.impacts().table.loc["x"]
    assert total["total_upper"] == pytest.approx(total["total"] + critical * total["total_se"])
    assert fit.bootstrap_test("W(y) = 0.4") == first.bootstrap_test("W(y) = 0.4")
    pd.testing.assert_series_equal(fit.effective_clusters, first.effective_clusters)
    assert str(fit.summary()) == str(first.summary())


def test_the_wild_bootstrap_against_refits():
    frame = random_panel(13, 4, ["x", "z", "y"], seed=1).eval("y = y + 0.2 * x")
    fit = spp.SpatialRegression("y ~ x + z", panel_of(frame)).fit(cov="cluster")
    design, members = np.c_[np.ones(52), frame[["x", "z"]]], dummies(frame["unit"])

    def t_ratios(outcomes):
        influence = pinv(design)
        residuals = outcomes - design @ influence @ outcomes
        return np.abs(influence[1] @ outcomes) / np.linalg.norm(members.T @ (influence[1, :, None] * residuals), axis=0)

    y = frame[["y"]].to_numpy()
    restricted = design[:, ::2] @ pinv(design[:, ::2]) @ y
    every_pattern = 1 - 2 * (np.arange(2**13) >> np.arange(13)[:, None] & 1)
    wanted = np.mean(t_ratios(restricted + members @ every_pattern * (y - restricted)) >= t_ratios(y) - 1e-9)
    assert fit.bootstrap_test("x", draws=20_000).pvalue == pytest.approx(wanted, abs=0.015)


def test_with_many_clusters_the_bootstrap_agrees_with_t():
    fit = model_of(spatial_panel(200, 4, slope=0.3, error=0.2, lag=0.0, seed=0)).fit("qml", cov="cluster")
    restriction = f"rho[W] = {fit.params['rho[W]'] + 1.5 * fit.std_errors['rho[W]']}"
    assert fit.bootstrap_test(restriction, 4000).pvalue == pytest.approx(fit.wald_test(restriction).pvalue, abs=0.04)


def test_nested_effects_and_rows_seen_once_cost_nothing():
    frame = random_panel(40, 2, ["x", "y"]).eval("pair = unit // 2")
    alone = random_panel(60, 1, ["x", "y"], seed=1).eval("unit = unit + 40\npair = unit")
    for cov in "cluster", "robust":
        fits = [
            spp.SpatialRegression("y ~ x", panel_of(rows), effects="fixed").fit(cov=cov)
            for rows in (frame, pd.concat([frame, alone]))
        ]
        np.testing.assert_allclose(fits[1].conf_int(), fits[0].conf_int())

    fit = spp.SpatialRegression("y ~ x", panel_of(frame), absorb="pair:time").fit(cluster="pair")
    within = frame[["x", "y"]] - frame.groupby(["pair", "time"])[["x", "y"]].transform("mean")
    scores = (within["x"] * (within["y"] - fit.params["x"] * within["x"])).groupby(frame["pair"]).sum()
    assert fit.std_errors["x"] == pytest.approx(np.sqrt(scores @ scores * 20 / 19) / (within["x"] ** 2).sum())


def test_clustered_hausman_taylor_against_the_dense_formula():
    frame = random_panel(60, 4, ["x", "c", "y"]).assign(z=lambda f: 1.0 * (f["unit"] < 25))
    model = spp.SpatialHausmanTaylor("y ~ x + c + z", panel_of(frame), correlated="c", error=None)
    fit = model.fit(True, cov="cluster")
    terms, members = np.c_[np.ones(240), frame[["x", "c", "z"]]], dummies(frame["unit"])
    between = members @ pinv(members)
    instruments = np.c_[(terms - between @ terms)[:, 1:3], between @ terms[:, [0, 1, 3]]]
    influence = pinv(instruments @ pinv(instruments) @ terms)
    moves = members.T @ (influence.T * fit.resids.to_numpy()[:, None])
    np.testing.assert_allclose(fit.cov, moves.T @ moves * 60 / 59 * 239 / 236, rtol=1e-6)
    assert model.fit(True, cluster="unit").std_errors.equals(fit.std_errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "qml", "cov": "bootstrap"}, "cov='cluster'"),
        ({"method": "qml", "cov": "unadjusted", "heteroskedastic": True}, "Leave out"),
        ({"lags": 2}, "driscoll-kraay"),
        ({"cov": "driscoll-kraay", "lags": 9}, "fewer lags"),
    ],
)
def test_what_does_not_go_together(options, message):
    with pytest.raises(spp.SpatialError, match=message):
        model_of(spatial_panel(20, 4, seed=0)).fit(**options)
