"""The checks of a fit's errors: their tests, when they warn, and that each warning's cure runs."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.inference.tests import panel as panel_tests
from spatialpyro.simulate import spatial_panel
from tests.helpers import as_weights, panel_of, random_panel
from tests.real_panels import OUTPUT, munnell

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def model_of(data, formula=None, **options):
    return spp.SpatialRegression(formula or data.formula, data.panel, data.weights, **data.options | options)


def heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = function(*arguments, **options)
    return found, " ".join(str(warning.message) for warning in caught)


def test_the_statistics_against_plm():
    tests = munnell(OUTPUT, effects="fixed").fit().diagnostics()["statistic"]
    np.testing.assert_allclose(tests[["pesaran_cd", "serial_correlation"]], [30.368501, 695.68047], rtol=1e-5)


def test_with_gaps_each_pair_has_the_periods_that_it_shares(monkeypatch):
    frame = random_panel(40, 12, ["x", "y"], keep=0.8).eval("y = y + sin(time) / 3")
    model = spp.SpatialRegression("y ~ x", panel_of(frame), effects="fixed")
    table = model.fit().resids.unstack(0)
    present = table.notna().to_numpy(dtype=float)
    terms = (np.sqrt(present.T @ present) * table.corr().to_numpy())[np.triu_indices(40, 1)]
    wanted = terms.sum() / np.sqrt(len(terms))
    assert model.fit().diagnostics().loc["pesaran_cd", "statistic"] == pytest.approx(wanted)
    monkeypatch.setattr(panel_tests, "_PAIRED_UNITS", 0)
    assert model.fit().diagnostics().loc["pesaran_cd", "statistic"] == pytest.approx(wanted, rel=0.2)


@pytest.mark.parametrize(
    ("method", "design", "options"),
    [
        ("gm", {"absent": 0.25, "unequal": 0.3}, {}),
        ("gm", {}, {"trends": True}),
        pytest.param("gm", {"effects": "random", "lag": 0.0, "error": 0.4}, {}, marks=pytest.mark.slow),
        ("gm", {"effects": "time"}, {"absorb": "half"}),
        ("qml", {"lag": 0.2, "own_past": 0.5}, {}),
    ],
)
@pytest.mark.slow
def test_right_models_pass_both_tests_and_memory_fails(method, design, options):
    def pvalues(seed, persistence):
        data = spatial_panel(60, 7, **design, persistence=persistence, seed=seed)
        data = replace(data, panel=panel_of(data.panel.frame.eval("half = unit // 2")))
        return model_of(data, **options).fit(method).diagnostics()["pvalue"][["serial_correlation", "pesaran_cd"]]

    found = pd.DataFrame([pvalues(seed, 0.0) for seed in range(25)])
    assert ((found < 0.05).mean() <= 0.24).all()
    assert (found.mean() > 0.28).all()
    assert np.median([pvalues(seed, 0.6)["serial_correlation"] for seed in range(3)]) < 0.01


def test_right_models_are_hardly_ever_warned_about():
    said = [heard(model_of(spatial_panel(48, 8, seed=seed)).fit, "qml")[1] for seed in range(30)]
    assert sum(map(bool, said)) <= 4


@pytest.mark.parametrize("method", ["gm", "qml"])
@pytest.mark.parametrize("effects", ["fixed", "twoway", "random"])
@pytest.mark.parametrize("error", [0.0, 0.3])
def test_memory_is_warned_of_with_its_size_and_the_cure_runs(error, effects, method):
    model = model_of(spatial_panel(100, 10, effects, error=error, persistence=0.8, seed=0))
    _, said = heard(model.fit, method)
    pattern = r'standard error of (\S+) is about (\S+), not \S+: the errors are serially correlated. Use cov="cluster"'
    term, size = re.search(pattern, said).groups()
    cured, said = heard(model.fit, method, cov="cluster")
    assert cured.std_errors[term] == pytest.approx(float(size), rel=0.35)
    assert "serial" not in said


@pytest.mark.parametrize("method", ["gm", "qml"])
def test_unequal_variances_in_a_cross_section(method):
    data = spatial_panel(800, 1, "none", seed=0)
    frame = data.panel.frame.assign(y=lambda f: f["x"] + f["x"] * np.random.default_rng(0).standard_normal(800))
    model = model_of(replace(data, panel=panel_of(frame)))
    assert "Use heteroskedastic=True" in heard(model.fit, method)[1]
    assert "heteroskedastic=True" not in heard(model.fit, method, heteroskedastic=True)[1]


def test_variances_that_go_with_the_groups_size_bias_qml():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(300), np.tile([2, 10], 150))
    frame = pd.DataFrame({"unit": range(len(group)), "group": group, "x": rng.standard_normal(len(group))})
    weights = spp.weights.within_groups(spp.Panel(frame, "unit"), "group")
    errors = rng.standard_normal(len(group)) * np.where(group % 2, 1.0, 0.3)
    frame["y"] = np.linalg.solve(np.eye(len(group)) - 0.4 * weights.to_sparse().toarray(), 0.3 * frame["x"] + errors)
    model = spp.SpatialRegression("y ~ W(y) + x", spp.Panel(frame, "unit"), weights)
    plain, said = heard(model.fit, "qml")
    cured = model.fit("qml", heteroskedastic=True)
    foretold = float(re.search(r"biases QML.*W\(y\) would be about (\S+),", said)[1])
    assert abs(foretold - cured.params["W(y)"]) < 0.6 * abs(plain.params["W(y)"] - cured.params["W(y)"])
    assert abs(cured.params["W(y)"] - 0.4) < 3 * cured.std_errors["W(y)"]


@pytest.mark.parametrize("fit", [{}, {"method": "qml"}, {"method": "qml", "cov": "cluster"}])
@pytest.mark.parametrize("effects", ["twoway", "random"])
def test_a_factor_is_warned_of_and_the_cure_runs(effects, fit):
    data = spatial_panel(60, 14, effects, factor=1.5, seed=0)
    assert "Use factors=1" in heard(model_of(data).fit, **fit)[1]
    assert "factor" not in heard(model_of(data, factors=1).fit, **fit)[1]


def test_a_regional_factor_that_the_lag_fits_is_found():
    samples = (spatial_panel(48, 14, persistence=0.7, unequal=0.5, factor=1.0, seed=seed) for seed in range(10))
    assert sum("factors=1" in heard(model_of(data).fit, "qml", cov="cluster")[1] for data in samples) >= 8


def test_memory_beside_a_lagged_outcome_names_a_further_lag():
    data = spatial_panel(200, 10, lag=0.2, own_past=0.4, persistence=0.4, seed=0)
    assert "further lag L(y, 2)" in heard(model_of(data).fit, "qml", cov="cluster")[1]
    assert "L(y, 2)" in model_of(data, data.formula + " + L(y, 2)").fit("qml").params


def test_memory_gaps_and_a_spatial_error_together_have_no_cure():
    data = spatial_panel(60, 8, error=0.3, absent=0.15, persistence=0.8, seed=0)
    assert "covers only about" in heard(model_of(data).fit, "qml", cov="cluster")[1]


def test_clusters_of_periods_leave_memory_out():
    model = model_of(spatial_panel(60, 25, persistence=0.8, seed=0))
    assert 'cluster=["unit", "time"]' in heard(model.fit, cluster="time")[1]


@pytest.mark.parametrize("method", ["gm", "qml"])
def test_few_treated_clusters(method):
    frame = random_panel(48, 12, ["y"]).eval("one = 1.0 * (unit == 0) * (time >= 6)\nsix = 1.0 * (unit < 6)")
    fit, said = heard(spp.SpatialRegression("y ~ one", panel_of(frame), effects="twoway").fit, method, cov="cluster")
    assert fit.effective_clusters["one"] == pytest.approx(1.04, abs=0.01)
    assert "Few clusters stand behind 'one'" in said
    assert "not valid" in heard(fit.bootstrap_test, "one")[1]
    study = spp.SpatialRegression("y ~ C(time):six", panel_of(frame), effects="twoway").fit(method, cov="cluster")
    assert "effectively 8 clusters" in heard(study.wald_test, "C(time):six")[1]


@pytest.mark.parametrize("method", ["gm", "qml"])
def test_group_dummies_in_a_cross_section_name_absorb(method):
    rng = np.random.default_rng(0)
    group = np.arange(200) // 10
    weights = as_weights(rng.lognormal(size=(200, 200)) * (1 + 100 * (group[:, None] == group)) * (1 - np.eye(200)))
    panel = spp.Panel(random_panel(200, 1, ["x", "y"]).assign(g=group), "unit")
    assert 'absorb="g"' in heard(spp.SpatialRegression("y ~ x + C(g)", panel, weights, error="W").fit, method)[1]
    cured, said = heard(spp.SpatialRegression("y ~ x", panel, weights, error="W", absorb="g").fit, method)
    assert abs(cured.params["rho[W]"]) < 3 * cured.std_errors["rho[W]"]
    assert "absorb" not in said


def test_unit_effects_of_unequal_variance_in_hausman_taylor():
    frame = random_panel(500, 4, ["x", "c", "y"]).eval("z = 1.0 * (unit < 100)")
    frame["y"] += np.random.default_rng(1).standard_normal(500)[frame["unit"]] * (0.5 + 2.5 * frame["z"])
    model = spp.SpatialHausmanTaylor("y ~ x + c + z", panel_of(frame), correlated="c", error=None)
    assert re.search('error of z .* cov="cluster"', heard(model.fit, True)[1])
    assert {"pesaran_cd", "serial_correlation"} <= set(model.fit(True, cov="cluster").diagnostics().index)


def test_hausman_taylor_sizes_a_factors_effect_as_the_same_regression_does():
    data = spp.datasets.munnell()
    formula = f"log(gsp) ~ {spp.translog(['log(pc)', 'log(emp)'])} + unemp + C(year)"
    taylor = spp.SpatialHausmanTaylor(formula, data.panel, correlated="log(pc)", error=None)
    regression = spp.SpatialRegression(formula, data.panel, effects="fixed")
    said = [heard(taylor.fit, estimator="fixed")[1], heard(regression.fit)[1]]
    first, second = (re.search(r"With it, (.+?) would be about (\S+), not", one).groups() for one in said)
    assert first[0] == second[0]
    assert float(first[1]) == pytest.approx(float(second[1]), rel=0.02)


def test_memory_with_coefficients_by_unit_names_a_time_lag():
    data = spatial_panel(12, 120, "fixed", persistence=0.7, seed=0)
    assert "Add the lag L(y)." in heard(spp.HeterogeneousSAR(data.formula, data.panel, data.weights).fit)[1]
    assert "L(y)" in spp.HeterogeneousSAR(data.formula + " + L(y)", data.panel, data.weights).fit().mean_group().index


def test_weak_instruments_name_qml_only_where_it_runs():
    data = spatial_panel(60, 1, "none", slope=0.01, seed=0)
    frame = data.panel.frame.eval("z = sin(unit)\nd = z + cos(7 * unit)")
    data = replace(data, panel=panel_of(frame))
    assert "method='qml'" in heard(model_of(data).fit)[1]
    said = heard(model_of(data, data.formula + " + d", endogenous="d", instruments="z").fit)[1]
    assert "are weak" in said
    assert "qml" not in said


def test_scores_without_a_root_name_an_explosive_process():
    model = munnell(
        f"W(log(gsp)) + L(log(gsp)) + {OUTPUT} + W(log(pcap)) + W(log(pc)) + W(log(emp)) + W(unemp)", effects="twoway"
    )
    said = heard(model.fit, "qml")[1]
    assert re.search(r"no root, because the outcome's lags sum to 1\.\d+, so the process is explosive", said)
    for cure in "log(gsp) ~ W(log(gsp)) + L(log(gsp)) + W(L(log(gsp)))", "I(log(gsp) - L(log(gsp))) ~ 1":
        data = spp.datasets.munnell()
        fit = spp.SpatialRegression(f"{cure} + {OUTPUT}", data.panel, data.weights, effects="twoway").fit("qml")
        assert np.isfinite(fit.std_errors).all()
