"""Poisson outcomes on a latent log rate."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import spatialpyro as spp
from spatialpyro.errors import DataError, OptionError, StorageError, UnavailableError
from spatialpyro.results.posterior.likelihoods import log_likelihood
from tests.helpers import dense_weights, panel_of, random_panel, same_unit
from tests.models.test_system_errors import QUICK, model_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


@pytest.fixture(scope="module")
def small():
    data = spp.simulate.limited_outcome("count", units=14, seed=0)
    frame = data.panel.frame.eval("exposure = 30 * exposure")
    frame["y"] = np.random.default_rng(0).poisson(frame["exposure"] * np.exp(frame["y_latent"])).astype(float)
    frame.loc[5, "y"] = np.nan
    model = spp.SpatialSystem("y ~ W(y) + x + d", panel_of(frame), data.weights, **data.options)
    return model, model.sample(**QUICK, latent=True), frame, dense_weights(data.weights.to_sparse(), frame)


def dense_moments(small, number, frame):
    """The mean and the covariance of y* in one draw."""
    _, fit, _, W = small
    b = pd.Series(fit._posterior.flat("coef")[number], fit.params["y"].index)
    of_errors, of_units = fit._posterior.covariances[number].ravel()
    S = np.linalg.inv(np.eye(len(W)) - b["W(y)"] * W)
    mean = S @ (b["Intercept"] + b["x"] * frame["x"] + b["d"] * frame["d"])
    return mean, S @ (of_errors * np.eye(len(W)) + of_units * same_unit(frame)) @ S.T


def expected(small, frame):
    moments = [dense_moments(small, number, frame) for number in small[1]._posterior.evenly(3)]
    return np.mean([frame["exposure"] * np.exp(mean + cov.diagonal() / 2) for mean, cov in moments], 0)


def test_expected_counts_and_their_effects_are_the_dense_ones(small):
    _, fit, frame, _ = small
    np.testing.assert_allclose(fit.predict(draws=3)["y"], expected(small, frame), rtol=1e-6)
    doubled = panel_of(frame.drop(columns="y").eval("exposure = 2 * exposure"))
    np.testing.assert_allclose(fit.predict(draws=3, panel=doubled)["y"], 2 * expected(small, frame), rtol=1e-6)
    effects = fit.marginal_effects(scale="observed", draws=3).table
    slope = (expected(small, frame.eval("x = x + 1e-6")) - expected(small, frame)).mean() / 1e-6
    assert effects.loc["x", "total"] == pytest.approx(slope, rel=1e-4)
    own = [
        [expected(small, frame.assign(d=frame["d"].mask(frame.index == row, end)))[row] for end in (0.0, 1.0)]
        for row in frame.index
    ]
    assert effects.loc["d", "direct"] == pytest.approx(np.diff(own).mean(), rel=1e-5)


def test_rate_ratios_are_the_exponential_of_the_effects_on_the_log_rate(small):
    _, fit, _, _ = small
    impacts = fit.impacts()
    _, lag, slope, _ = fit._posterior.flat("coef").T
    assert impacts.rate_ratios().loc["x", "total"] == pytest.approx(np.exp(slope / (1 - lag)).mean(), rel=1e-5)
    np.testing.assert_allclose(impacts.rate_ratios()["direct_upper"], np.exp(impacts.table["direct_upper"]), rtol=1e-3)
    with pytest.raises(UnavailableError, match="log rate"):
        fit.impacts("observed", draws=2).rate_ratios()


def test_the_pointwise_likelihood_integrates_the_rows_own_rate_out(small):
    _, fit, frame, _ = small
    mean, covariance = dense_moments(small, 7, frame)
    precision = np.linalg.inv(covariance)
    y = fit._posterior.latent(np.array([7]))[0, :, 0]
    grid = np.linspace(-7, 7, 2001)[:, None]
    latent = y - precision @ (y - mean) / precision.diagonal() + grid / np.sqrt(precision.diagonal())
    joint = stats.poisson.pmf(frame["y"], frame["exposure"].to_numpy() * np.exp(latent))
    wanted = np.log(np.average(joint, 0, stats.norm.pdf(grid[:, 0])))
    np.testing.assert_allclose(log_likelihood(fit._posterior, np.array([7]))[0], np.delete(wanted, 5), atol=1e-4)


def test_replicas_imputations_and_intervals_are_counts(small):
    model, fit, frame, _ = small
    replicas = fit.posterior_predictive(300, seed=0).to_numpy()[..., 0]
    assert (replicas % 1 == 0).all()
    assert np.median(replicas.mean(1)) == pytest.approx(frame["y"].mean(), rel=0.3)
    checks = fit.predictive_checks(100, seed=0).loc["y"]
    assert (checks.loc[["share of zeros", "largest count"], "pvalue"] > 0.02).all()
    assert fit.imputed()["lower"].item() >= 0
    for given in ("regressors", "outcomes"):
        table = fit.predict_interval(given=given)["y"]
        assert (table[["lower", "upper"]] % 1 == 0).all(axis=None)
        assert (
            frame["y"]
            .dropna()
            .between(*(table[side].to_numpy()[frame["y"].notna()] for side in ("lower", "upper")))
            .mean()
            > 0.85
        )
    assert (model.prior_predictive(5, seed=0) % 1 == 0).all()


def test_a_file_and_a_checkpoint_keep_the_counts(small, tmp_path):
    model, fit, frame, _ = small
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(draws=3), fit.predict(draws=3))
    pd.testing.assert_frame_equal(loaded.predict(draws=3, panel=panel_of(frame)), fit.predict(draws=3))
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    weights = fit._specification.weights["W"]
    model.sample(5, 5, checkpoint=tmp_path / "run.nc")
    other = spp.SpatialSystem("y ~ W(y) + x + d", panel_of(frame), weights, counts="y")
    with pytest.raises(StorageError, match="data"):
        other.sample(5, 5, checkpoint=tmp_path / "run.nc")


def test_the_units_of_the_exposure_move_only_the_intercept():
    data = spp.simulate.limited_outcome("count", units=200, seed=1)
    thousands = panel_of(data.panel.frame.eval("exposure = exposure * 1000"))
    first, second = (
        spp.SpatialSystem(data.formula, panel, data.weights, **data.options).sample(300, 200, 2, seed=0, thin=5)
        for panel in (data.panel, thousands)
    )
    assert ((first.params - second.params).abs() < 0.5 * first.std_errors).iloc[1:].all()
    np.testing.assert_allclose(second.predict().mean(), first.predict().mean(), rtol=0.05)


@pytest.mark.slow
def test_small_counts_mix_and_recover_the_truth():
    data = spp.simulate.limited_outcome("count", units=400, seed=0)
    assert (data.panel.frame["y"] == 0).mean() > 0.77
    fit = model_of(data).sample(300, 200, 2, seed=0, thin=20)
    assert fit.diagnostics()["ess_bulk"].min() > 50
    assert ((fit.params - data.truth) / fit.std_errors).abs().max() < 3.5


def test_without_a_lag_it_is_near_the_poisson_lognormal_maximum():
    frame = random_panel(1500, 1, ["x", "e"])
    y = np.random.default_rng(0).poisson(np.exp(0.5 + 0.5 * frame["x"] + 0.6 * frame["e"]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def minus_loglik(p):
        rates = np.exp(p[0] + p[1] * frame["x"].to_numpy() + p[2] * nodes[:, None])
        return -np.log(weights @ stats.poisson.pmf(y, rates)).sum()

    best = optimize.minimize(minus_loglik, [0.5, 0.5, 0.5]).x
    fit = spp.SpatialSystem("y ~ x", spp.Panel(frame.assign(y=y), "unit"), counts="y").sample(**QUICK | {"thin": 3})
    assert ((fit.params - best[:2]).abs() < 0.4 * fit.std_errors).all()
    assert fit.variances.item() == pytest.approx(best[2] ** 2, rel=0.07)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, r"negative or fractional in 1 rows: \(3, 0\)"),
        ("y", 0.5, "negative or fractional"),
        ("exposure", 0, r"positive although its exposure .* \(3, 0\)"),
        ("exposure", np.nan, "zero or missing"),
        ("exposure", -2, "not as a log"),
    ],
)
def test_a_bad_row_is_shown(column, value, message):
    frame = random_panel(20, 2, ["x"]).assign(y=np.arange(40) % 4 * 1.0, exposure=1.0)
    frame.loc[3, column] = value
    with pytest.raises(DataError, match=message):
        spp.SpatialSystem("y ~ x", panel_of(frame), counts="y", exposure="exposure")


def test_a_zero_without_exposure_says_nothing():
    frame = random_panel(40, 1, ["x"]).assign(y=np.arange(40) % 4, exposure=1.0)
    frame.loc[[0, 4], "exposure"] = [0, np.nan]
    fit = spp.SpatialSystem("y ~ x", panel_of(frame), counts="y", exposure="exposure").sample(**QUICK)
    assert fit.dropped == {"with exposure missing": 1}
    assert fit.predict()["y"].iloc[0] == 0
    assert fit.loo().pointwise.iloc[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "x"}, "belongs to counts"),
        ({"counts": "y", "exposure": 3}, "name of a column"),
        ({"counts": "y", "binary": "y"}, "only one of"),
        ({"counts": "y", "student": True}, "no expectation"),
        ({"counts": "y", "priors": spp.Priors.paper()}, "has counts"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(OptionError, match=message):
        spp.SpatialSystem("y ~ x", panel_of(random_panel(20, 2, ["x"]).assign(y=np.arange(40) % 4)), **options)
