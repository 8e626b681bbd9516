import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

import spatialpyro as spp
from spatialpyro.linalg import selected
from tests import cases
from tests.helpers import (
    as_weights,
    delaunay,
    delta_method,
    dense_weights,
    dummies,
    panel_of,
    pinv,
    previous_period,
    same_unit,
)

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def hidden(frame, outcome="y", every=5):
    return frame.assign(**{outcome: frame[outcome].mask(np.arange(len(frame)) % every == 2)})


def given_the_others(mean, covariance, y):
    """Each row's mean and variance given every other known row, by one solve per row."""
    found = []
    for row in range(len(y)):
        known = ~np.isnan(y) & (np.arange(len(y)) != row)
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, row])
        found.append((mean[row] + gain @ (y - mean)[known], covariance[row, row] - gain @ covariance[known, row]))
    return np.transpose(found)


@pytest.mark.parametrize("dense_rows", [0, 300])
@pytest.mark.parametrize(("effects", "lag", "error"), [("none", 0.4, 0), ("none", 0, 0.5), ("random", 0.4, 0.3)])
def test_both_predictors_against_the_dense_normal(monkeypatch, dense_rows, effects, lag, error):
    monkeypatch.setattr(selected, "_DENSE_ROWS", dense_rows)
    monkeypatch.setattr(selected, "_DENSE_SHARE", 1)
    data = spp.simulate.spatial_panel(25, 3, effects, lag=lag, error=error, absent=0.1, seed=1)
    fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit("qml")
    frame = hidden(data.panel.frame)
    W, identity = dense_weights(data.weights.to_sparse(), frame), np.eye(len(frame))

    def moments(b):
        inverse = np.linalg.inv(identity - b.get("W(y)", 0) * W)
        spread = inverse @ np.linalg.inv(identity - b.get("rho[W]", 0) * W)
        errors = fit.variances["error"] * identity + fit.variances.get("unit", 0) * same_unit(frame)
        return inverse @ (b["Intercept"] + b["x"] * frame["x"]), spread @ errors @ spread.T

    mean, from_parameters = delta_method(lambda b: moments(b)[0], fit)
    found = fit.predict_interval(panel_of(frame.drop(columns="y")))
    np.testing.assert_allclose(fit.predict(panel_of(frame)), mean, atol=1e-10)
    np.testing.assert_allclose(found["prediction"], mean, atol=1e-10)
    np.testing.assert_allclose(found["se"], np.sqrt(moments(fit.params)[1].diagonal() + from_parameters**2), rtol=1e-4)
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * 1.959964 * found["se"], rtol=1e-6)

    y = frame["y"].to_numpy()
    (mean, variance), (from_parameters, _) = delta_method(lambda b: given_the_others(*moments(b), y), fit)
    found = fit.predict_interval(panel_of(frame), "outcomes")
    se = np.sqrt(variance + from_parameters**2)
    np.testing.assert_allclose(fit.predict(panel_of(frame), given="outcomes"), mean, atol=1e-10)
    np.testing.assert_allclose(found["se"][np.isnan(y)], se[np.isnan(y)], rtol=1e-4)
    np.testing.assert_allclose(found["se"], se, rtol=0.05)  # a known row's own precision is held at the estimate


def test_the_selected_inverse_against_the_dense_one():
    links = as_weights(delaunay(400)).to_sparse()
    root = sp.eye_array(400) - 0.8 * links
    precision = selected.Precision(root.T @ root, links[:, :50])
    inverse = np.linalg.inv((root.T @ root).toarray())
    np.testing.assert_allclose(precision.variances(), inverse.diagonal())
    np.testing.assert_allclose(
        precision.forms(links[:, :50], links[:, :50]), (links.T @ inverse @ links).diagonal()[:50]
    )


def test_intervals_under_fixed_effects_are_those_of_the_regression_on_dummies():
    frame = spp.simulate.spatial_panel(20, 4, lag=0, absent=0.1, seed=0).panel.frame
    fit = spp.SpatialRegression("y ~ x", panel_of(frame), effects="twoway").fit()
    x = np.c_[frame["x"], dummies(frame["unit"], frame["time"])]
    new = np.c_[frame["x"] + 2, x[:, 1:]] @ pinv(x)
    found = fit.predict_interval(panel_of(frame.assign(x=frame["x"] + 2)))
    np.testing.assert_allclose(found["prediction"], new @ frame["y"])
    np.testing.assert_allclose(found["se"], np.sqrt(fit.variances["error"] * (1 + np.square(new).sum(1))), rtol=1e-6)


@pytest.mark.parametrize("neighbours", ["all", "sample"])
def test_forecasts_run_over_several_periods(neighbours):
    data = spp.simulate.spatial_panel(20, 8, "none", lag=0.3, own_past=0.4, neighbours_past=0.2, seed=0)
    whole = data.panel.frame
    frame = whole.assign(y=whole["y"].where(whole["time"] <= 5))
    fit = spp.SpatialRegression(data.formula, panel_of(frame), data.weights, neighbours=neighbours).fit("qml")
    W, L = dense_weights(data.weights.to_sparse(), frame), previous_period(frame)
    future = (frame["time"] > 5).to_numpy()

    def forecast(b):
        lags = b["W(y)"] * W + b["L(y)"] * L + b["W(L(y))"] * W @ L
        inverse = np.linalg.inv((np.eye(len(frame)) - lags)[future][:, future])
        known = b["Intercept"] + b["x"] * frame["x"] + lags @ frame["y"].fillna(0)
        return np.array([inverse @ known[future], fit.variances["error"] * np.square(inverse).sum(1)])

    (mean, variance), (from_parameters, _) = delta_method(forecast, fit)
    predicted = fit.predict(panel_of(frame))
    assert len(predicted) == 20 * 8
    np.testing.assert_allclose(predicted.iloc[:100], fit.predict())
    np.testing.assert_allclose(predicted.iloc[100:], mean)
    for given in ("regressors", "outcomes"):
        found = fit.predict_interval(panel_of(frame), given).iloc[100:]
        np.testing.assert_allclose(
            found[["prediction", "se"]].T, [mean, np.sqrt(variance + from_parameters**2)], rtol=1e-3
        )
    with pytest.raises(spp.SpatialError, match=r"without an earlier outcome.*pass the sample's rows"):
        fit.predict(panel_of(frame[future]))


def test_a_row_without_regressors_lends_its_outcome_to_both_predictors():
    data = spp.simulate.spatial_panel(40, 1, "none", missing=0.2, seed=0)
    fit = spp.SpatialRegression(data.formula, data.panel, data.weights).fit("qml")
    frame = data.panel.frame
    used = frame["x"].notna().to_numpy()
    filtered = np.eye(40) - fit.params["W(y)"] * data.weights.to_frame().to_numpy()
    inverse = np.linalg.inv(filtered[used][:, used])
    mean = inverse @ (
        fit.params["Intercept"] + fit.params["x"] * frame["x"][used] - filtered[used][:, ~used] @ frame["y"][~used]
    )
    np.testing.assert_allclose(fit.predict(data.panel), mean)
    np.testing.assert_allclose(
        fit.predict(given="outcomes"), given_the_others(mean, inverse @ inverse.T, frame["y"][used].to_numpy())[0]
    )


def test_new_rows_need_their_neighbours_and_may_bring_their_own_weights():
    data = spp.simulate.spatial_panel(60, 1, "none", seed=0)
    frame = data.panel.frame
    old = panel_of(frame[:50])
    fit = spp.SpatialRegression("y ~ W(y) + x", old, spp.weights.knn(old, 5, x="east", y="north")).fit("qml")
    with pytest.raises(spp.SpatialError, match="pass weights="):
        fit.predict(data.panel)
    filtered = np.eye(60) - fit.params["W(y)"] * data.weights.to_frame().to_numpy()
    wanted = np.linalg.solve(filtered, fit.params["Intercept"] + fit.params["x"] * frame["x"])
    np.testing.assert_allclose(fit.predict(data.panel, weights=data.weights), wanted)
    with pytest.warns(spp.SpatialWarning, match="pass the sample's rows"):
        fit.predict(panel_of(frame[40:]), weights=data.weights)
    for options, message in [
        ({"weights": spp.weights.knn(data.panel, 5, x="east", y="north", normalize=None)}, "normalize='row'"),
        ({"weights": {"M": data.weights}}, "no weights named 'M'"),
        ({"weights": data.weights, "given": "outcomes"}, "no known outcome"),
        ({"given": "neighbours"}, "given="),
    ]:
        with pytest.raises(spp.SpatialError, match=message):
            fit.predict(panel_of(frame.drop(columns="y")), **options)


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_coefficients_by_unit_against_the_dense_normal(cov):
    fit = cases.heterogeneous(panel_of(cases.frame()), cases.weights(), cov=cov)
    frame = hidden(cases.frame().query("time == 3"))
    links = cases.weights().to_frame().to_numpy()

    def moments(b):
        constant, psi, of_x, of_z = b.to_numpy().reshape(cases.UNITS, -1).T
        inverse = np.linalg.inv(np.eye(cases.UNITS) - psi[:, None] * links)
        return inverse @ (
            constant + of_x * frame["x"] + of_z * frame["z"]
        ), inverse * fit.variances.to_numpy() @ inverse.T

    y = frame["y"].to_numpy()
    (mean, variance), (from_parameters, _) = delta_method(lambda b: given_the_others(*moments(b), y), fit)
    found = fit.predict_interval(panel_of(frame), "outcomes")
    np.testing.assert_allclose(fit.predict(panel_of(frame)), moments(fit.params)[0])
    np.testing.assert_allclose(found["prediction"], mean)
    np.testing.assert_allclose(found["se"], np.sqrt(variance + from_parameters**2), rtol=0.03)


def test_a_censored_system_against_rejection_sampling():
    """Two outcomes of six rows on a ring. Given the exact cells, the rest are drawn until the censored ones comply."""
    frame = cases.frame()
    formulas = ["c ~ W(c) + x", "z ~ W(z) + c + m"]
    sampled = spp.SpatialSystem(formulas, panel_of(frame), cases.weights(), censored={"c": (0, None)}).sample(
        20, 10, 2, seed=0
    )
    # The oracle knows the parameters, so the fit is given chosen ones, with next to no uncertainty.
    chosen = {"error_cov": [[1.2, 0.1], [0.1, 0.6]], "unit_cov": [[0.8, 0.2], [0.2, 0.5]]}
    draws = sampled._posterior.draws | {name: np.tile(matrix, (2, 20, 1, 1)) for name, matrix in chosen.items()}
    fit = dataclasses.replace(
        sampled,
        params=pd.Series([1.0, 0.4, 0.9, -0.4, 0.1, 0.2, 0.1], sampled.params.index),
        _covariance=1e-12 * np.eye(7),
        _posterior=dataclasses.replace(sampled._posterior, draws=draws),
    )
    small = frame.query("unit < 3 and time < 2").assign(c=[0, 0, 1.5, np.nan, 0, 0.7], z=[0.2, np.nan, 1, 0, -1, 0.5])
    b, W, identity = fit.params, dense_weights(cases.LINKS, small), np.eye(6)
    filtered = np.block(
        [[identity - b["c", "W(c)"] * W, 0 * W], [-b["z", "c"] * identity, identity - b["z", "W(z)"] * W]]
    )
    errors = np.kron(fit._posterior.flat("error_cov").mean(0), identity) + np.kron(
        fit._posterior.flat("unit_cov").mean(0), same_unit(small)
    )
    inverse = np.linalg.inv(filtered)
    mean = (
        inverse @ np.r_[b["c", "Intercept"] + b["c", "x"] * small["x"], b["z", "Intercept"] + b["z", "m"] * small["m"]]
    )
    covariance = inverse @ errors @ inverse.T

    y = np.r_[small["c"], small["z"]]
    wanted = []
    for cell in range(12):
        is_censored = (y == 0) & (np.arange(12) < 6)
        exact = ~np.isnan(y) & ~is_censored & (np.arange(12) != cell)
        gain = np.linalg.solve(covariance[np.ix_(exact, exact)], covariance[exact]).T
        rest = covariance - gain @ covariance[exact]
        draws = np.random.default_rng(cell).multivariate_normal(
            mean + gain @ (y - mean)[exact], rest, 200_000, check_valid="ignore"
        )
        kept = draws[(draws[:, is_censored & (np.arange(12) != cell)] <= 0).all(1), cell]
        wanted.append((kept.mean(), kept.std(), kept.std() / len(kept) ** 0.5))
    centre, spread, noise = np.transpose(wanted)
    found = fit.predict_interval("latent", panel=panel_of(small), given="outcomes")
    misses = np.abs(found.xs("prediction", axis=1, level=1).to_numpy().T.ravel() - centre)
    # The censored cells' factors are fitted once, so a known outcome leaks a little into its own prediction.
    assert (misses < np.where(np.isnan(y), 0.02, 0.15) * spread + 4 * noise).all()
    np.testing.assert_allclose(found.xs("se", axis=1, level=1).to_numpy().T.ravel(), spread, rtol=0.1)
    uncertain = dataclasses.replace(fit, _covariance=0.01 * np.eye(7))
    wider = uncertain.predict_interval("latent", panel=panel_of(small), given="outcomes")
    assert (wider.xs("se", axis=1, level=1) > found.xs("se", axis=1, level=1)).all(axis=None)
    assert "expectation propagation" in " ".join(found.attrs["notes"])
    observed = fit.predict_interval(panel=panel_of(small), given="outcomes")["c"]
    np.testing.assert_allclose(observed["lower"], found["c", "lower"].clip(0))
    pd.testing.assert_frame_equal(fit.predict(panel=panel_of(frame[["unit", "time", "x", "m"]])), fit.predict())
    with pytest.raises(spp.SpatialError, match="Write panel="):
        fit.predict(panel_of(small))


def test_a_censored_forecast_carries_the_observed_outcome_forward():
    frame = cases.frame()
    fit = spp.SpatialSystem("c ~ L(c) + x", panel_of(frame), censored={"c": (0, None)}, effects="none").sample(
        60, 40, 2, seed=0
    )
    small = frame.query("unit == 0 and time < 3").assign(c=[0.0, np.nan, np.nan], x=-1.0)
    constant, carry, slope = fit.params
    sd = fit.variances.iloc[0] ** 0.5
    first = (constant - slope) / sd
    second = constant - slope + carry * sd * (first * stats.norm.cdf(first) + stats.norm.pdf(first))
    np.testing.assert_allclose(fit.predict("latent", panel=panel_of(small))["c"], [first * sd, second], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.SPATIAL)
def test_a_loaded_fit_answers_as_the_fresh_one_does(name, tmp_path):
    frame = cases.frame()
    fit = cases.MODELS[name](panel_of(frame), cases.weights(), " + I(x ** 2) + L(z)")
    fit.save(tmp_path / "fit.nc")
    panel = panel_of(hidden(hidden(frame), "c"))
    for ask in (
        lambda fit: fit.marginal_effects(horizon=[0, "long"], at={"x": 1}).table,
        lambda fit: fit.predict_interval(panel=panel, given="outcomes"),
        lambda fit: fit.diagnostics(),
    ):
        found = ask(fit)
        assert np.isfinite(found).all(axis=None)
        pd.testing.assert_frame_equal(ask(spp.load(tmp_path / "fit.nc")), found)
    assert pickle.loads(pickle.dumps(fit)).nobs == fit.nobs  # a process pool can still return it
