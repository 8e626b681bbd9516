"""Common factors, with one λ and with a ψ for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import spatialpyro as spp
from spatialpyro.simulate import spatial_panel
from tests.dense_qml import Dense
from tests.helpers import jacobian, panel_of
from tests.real_panels import cigarettes

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def model_of(data, **options):
    return spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options | options)


@pytest.mark.parametrize(
    ("count", "estimates", "std_errors"),
    [
        (1, [-0.63783838, 0.46076882], [0.025863059, 0.032093319]),
        (2, [-0.47878831, 0.40201717], [0.024914802, 0.03280625]),
    ],
)
def test_least_squares_against_xtife(count, estimates, std_errors):
    fit = cigarettes("p + i", effects="twoway", factors=count).fit(bias_correction=False)
    np.testing.assert_allclose(fit.params, estimates, atol=2e-4)
    np.testing.assert_allclose(fit.std_errors, std_errors, rtol=3e-3)
    assert (cigarettes("p + i", effects="twoway", factors=count).fit().std_errors > fit.std_errors).all()


def test_clustered_qml_against_an_independent_implementation():
    fit = cigarettes("W(y) + p + i", effects="twoway", factors=1).fit("qml", cov="cluster")
    np.testing.assert_allclose(fit.params, [0.02955993, -0.6339063, 0.453079], atol=0.004)
    np.testing.assert_allclose(fit.std_errors, [0.06802418, 0.06454461, 0.104857], rtol=0.05)


@pytest.mark.parametrize("absent", [0.0, 0.1])
def test_the_estimate_solves_the_dense_scores_at_its_residuals_first_component(absent):
    data = spatial_panel(20, 9, factor=1.5, absent=absent, seed=0)
    fit = model_of(data, factors=1).fit("qml", cov="cluster")
    frame = data.panel.frame
    frame = frame.assign(f=frame["time"].map(fit.factors[1]), l=frame["unit"].map(fit.loadings[1]))
    dense = Dense(replace(data, panel=panel_of(frame)), fit, slopes=[("unit", "f"), ("time", "l")], by_unit=True)
    point = fit.params.to_numpy()
    assert (np.abs(dense.newton_step(point)) < 3e-3 * fit.std_errors).all()
    np.testing.assert_allclose(fit.std_errors**2, dense.clustered(point, dense.frame["unit"]).diagonal(), rtol=0.02)

    filled = fit.resids.unstack(0).fillna(0).to_numpy() + fit.factors.to_numpy() @ fit.loadings.to_numpy().T
    first = np.linalg.svd(filled)[0][:, 0]
    assert abs(first @ fit.factors[1]) == pytest.approx(9**0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "design"),
    [
        ("gm", {}),
        ("gm", {"lag": 0.0, "error": 0.4}),
        ("qml", {"effects": "none"}),
        ("qml", {"effects": "random"}),
        ("qml", {"lag": 0.0, "error": 0.4}),
        ("qml", {"lag": 0.3, "own_past": 0.3, "missing": 0.05}),
    ],
)
def test_a_factor_that_moves_x_no_longer_biases(method, design):
    data = spatial_panel(70, 12, **design, factor=1.5, seed=1)
    plain, fit = (model_of(data, factors=count).fit(method) for count in (0, 1))
    assert (np.abs(plain.params - data.truth) > 4 * plain.std_errors).any()
    assert (np.abs(fit.params - data.truth) < 3.5 * fit.std_errors).all()
    assert abs(fit.loadings[1].corr(data.panel.frame.groupby("unit")["east"].first())) > 0.9


@pytest.mark.slow
def test_under_memory_plain_components_warn_and_whitened_ones_are_right():
    scores, is_silently_wrong = [], []
    for seed in range(6):
        data = spatial_panel(48, 14, persistence=0.7, unequal=0.5, factor=1.0, seed=seed)
        plain, whitened = (
            model_of(data, factors=1, whiten_factors=on).fit("qml", cov="cluster") for on in (False, True)
        )
        is_wrong = (np.abs(plain.params - data.truth) > 5 * plain.std_errors).any()
        is_silently_wrong.append(is_wrong and "whiten_factors=True" not in " ".join(plain.notes))
        scores.append((whitened.params - data.truth) / whitened.std_errors)
    assert not any(is_silently_wrong)
    assert np.abs(scores).max() < 3.5


@pytest.mark.slow
def test_the_number_is_found_and_memory_is_no_factor():
    for design, wanted in ({"persistence": 0.8}, None), ({"factor": 1.5}, "1"):
        samples = (spatial_panel(80, 14, **design, seed=seed) for seed in range(8))
        found = [model_of(data, factors="auto").fit().facts.get("Common factors") for data in samples]
        assert found.count(wanted) >= 6


def test_whitened_components_find_the_factor_under_memory():
    data = spatial_panel(48, 14, persistence=0.7, unequal=0.5, factor=1.0, seed=3)
    fit = model_of(data, factors="auto", whiten_factors=True).fit("qml", cov="cluster")
    assert (np.abs(fit.params - data.truth) < 3.5 * fit.std_errors).all()


def test_nothing_is_made_on_the_default_device():
    data = spatial_panel(20, 30, factor=1.5, seed=0)
    fits = [lambda: model_of(data, factors=1).fit(cov="cluster"), lambda: model_of(data, factors=1).fit("qml")]
    for fit in *fits, lambda: by_unit(data, factors=1):
        wanted = fit().params
        with torch.device("meta"):
            np.testing.assert_allclose(fit().params, wanted)


def test_units_of_measure_do_not_matter_and_saving_keeps_all(tmp_path):
    data = spatial_panel(25, 8, factor=1.5, seed=0)
    fit = model_of(data, factors=2).fit("qml")
    scaled = replace(data, panel=panel_of(data.panel.frame.eval("y = y * 1e5\nx = x / 1e3")))
    np.testing.assert_allclose(model_of(scaled, factors=2).fit("qml").params / [1, 1e8], fit.params, rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    opened = spp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.loadings, fit.loadings)
    np.testing.assert_allclose(opened.predict(data.panel), fit.predict(), atol=1e-6)
    assert str(opened.summary()) == str(fit.summary())


def test_what_cannot_have_factors():
    data = spatial_panel(25, 5, seed=0)
    for options, message in (
        ({"factors": 3}, "at most 2"),
        ({"factors": -1}, "factors"),
        ({"factors": "two"}, "factors"),
    ):
        with pytest.raises(spp.SpatialError, match=message):
            model_of(data, **options)
    with pytest.raises(spp.SpatialError, match="effects='twoway'"):
        spp.SpatialRegression("y ~ x + C(time)", data.panel, factors=1)


def by_unit(data, **options):
    return spp.HeterogeneousSAR("y ~ W(y) + x", data.panel, data.weights, **options).fit()


def test_by_unit_the_maximum_and_its_sandwich_against_the_dense_likelihood():
    data = spatial_panel(8, 150, "none", lag=0.2, factor=1.0, seed=0)
    fit = by_unit(data, factors=1)
    y, x = (data.panel.frame[name].to_numpy().reshape(150, 8) for name in "yx")
    W = data.weights.to_sparse().toarray()

    def by_period(point):
        intercepts, psi, slopes, loadings, variances = point.reshape(8, 5).T
        S = np.eye(8) - psi[:, None] * W
        errors = stats.multivariate_normal(np.zeros(8), np.outer(loadings, loadings) + np.diag(variances))
        return np.linalg.slogdet(S)[1] + errors.logpdf(y @ S.T - intercepts - slopes * x)

    point = np.c_[fit.params.to_numpy().reshape(8, 3), fit.loadings, fit.variances].ravel()
    assert by_period(point).sum() == pytest.approx(fit.loglik)
    scores = jacobian(by_period, point)
    influence = np.linalg.solve(jacobian(lambda at: jacobian(by_period, at, 1e-4).sum(0), point, 1e-4), scores.T)
    std_errors = np.linalg.norm(influence, axis=1)
    assert (np.abs(influence.sum(1)) < 0.01 * std_errors).all()
    np.testing.assert_allclose(fit.std_errors, std_errors.reshape(8, 5)[:, :3].ravel(), rtol=2e-3)


@pytest.mark.parametrize("options", [{"factors": "auto"}, {"factors": 2}, {"factors": 1, "variances": "common"}])
def test_by_unit_a_common_shock_is_no_spillover(options):
    data = spatial_panel(30, 80, "time", lag=0.2, seed=0)
    plain = by_unit(data)
    assert plain.mean_group().loc["W(y)", "estimate"] > 0.45
    assert "factors=1" in " ".join(plain.notes)
    mean = by_unit(data, **options).mean_group().loc["W(y)"]
    assert abs(mean["estimate"] - 0.2) < min(3.5 * mean["std_error"], 0.1)


@pytest.mark.slow
def test_the_states_growth_and_its_saved_fit(tmp_path):
    data = spp.datasets.us_income()
    first = spp.HeterogeneousSAR("growth ~ W(growth)", data.panel, data.weights, factors=1).fit()
    first.save(tmp_path / "fit.nc")
    fit = spp.load(tmp_path / "fit.nc")
    assert fit.mean_group().loc["W(growth)", "estimate"] == pytest.approx(0.52, abs=0.03)
    pd.testing.assert_frame_equal(fit.factors, first.factors)
    np.testing.assert_allclose(fit.predict_interval()["prediction"], first.predict(), atol=1e-6)


def test_equal_coefficients_are_not_rejected_for_memory():
    designs = (spatial_panel(16, 50, "fixed", persistence=0.8, seed=seed) for seed in range(20))
    assert np.mean([by_unit(data).equality_test(draws=39).pvalue <= 0.05 for data in designs]) <= 0.25
