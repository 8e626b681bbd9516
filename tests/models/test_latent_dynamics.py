"""Time lags of y*, with an equation of its own for each unit's first row."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Predictive
from scipy import special, stats

import spatialpyro as spp
from spatialpyro.errors import OptionError
from spatialpyro.results.posterior.likelihoods import log_likelihood
from tests.helpers import panel_of, same_unit
from tests.models.test_system_errors import QUICK, model_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

FORMULA = "y ~ W(y) + L(latent(y)) + W(L(latent(y))) + x"


@pytest.fixture(scope="module")
def small():
    """Censored, with a unit that enters late and one that has a gap."""
    data = spp.simulate.limited_outcome("exact", "latent lag", units=15, periods=4, seed=0)
    frame = data.panel.frame.drop([2, 20]).reset_index(drop=True)
    frame["y"] = frame["y"].clip(lower=0)
    priors = spp.Priors(coefficients={"W(y)": (0.3, 0.03), "L(latent(y))": (0.3, 0.03), "W(L(latent(y)))": (0.1, 0.03)})
    model = spp.SpatialSystem(FORMULA, panel_of(frame), data.weights, censored={"y": (0, None)}, priors=priors)
    return model, model.sample(**QUICK, latent=True), frame, data.weights.to_sparse().toarray()


def dense_moments(small, coef, variances):
    """The mean and the covariance of y*."""
    _, fit, frame, links = small
    b = pd.Series(coef, fit.params["y"].index)
    unit, time = frame["unit"].to_numpy(), frame["time"].to_numpy()
    shift = same_unit(frame) * (np.subtract.outer(time, time) == 1)
    first = 1 - shift.sum(1)
    W = links[np.ix_(unit, unit)] * np.equal.outer(time, time)
    of_earlier = W * (1 - first) / (W @ (1 - first)).clip(min=1e-9)[:, None] * (1 - first[:, None])
    lags = (b["W(y)"] + b["first period:W(y)"] * (time == 0))[:, None] * W / W.sum(1, keepdims=True)
    S = np.linalg.inv(
        np.eye(len(W)) - lags - (b["L(latent(y))"] * np.eye(len(W)) + b["W(L(latent(y)))"] * of_earlier) @ shift
    )
    loadings = np.exp(b["log_loading[first row]"] * first)
    errors = variances[0] * np.diag(np.exp(b["log_variance[first row]"] * first))
    errors += variances[1] * same_unit(frame) * np.outer(loadings, loadings)
    return S @ (
        b["Intercept"] + b["first row"] * first + (b["x"] + b["first row:x"] * first) * frame["x"]
    ), S @ errors @ S.T


def moments_of_draws(small):
    posterior = small[1]._posterior
    return [
        dense_moments(small, *draw)
        for draw in zip(posterior.flat("coef"), posterior.covariances[..., 0, 0], strict=True)
    ]


def test_the_pointwise_likelihood_is_the_dense_conditional(small):
    _, fit, frame, _ = small
    mean, covariance = moments_of_draws(small)[4]
    precision = np.linalg.inv(covariance)
    y = fit._posterior.latent(np.array([4]))[0, :, 0]
    given = stats.norm(y - precision @ (y - mean) / precision.diagonal(), precision.diagonal() ** -0.5)
    wanted = np.where(frame["y"] > 0, given.logpdf(y), given.logcdf(0))
    np.testing.assert_allclose(log_likelihood(fit._posterior, np.array([4]))[0], wanted, atol=1e-4)


def test_replicas_have_the_models_covariance(small):
    _, fit, _, _ = small
    replicas = fit.posterior_predictive(300, seed=0, scale="latent").to_numpy()[..., 0]
    pairs = zip(replicas, moments_of_draws(small), strict=True)
    standard = [np.linalg.solve(np.linalg.cholesky(covariance), y - mean) for y, (mean, covariance) in pairs]
    assert np.var(standard) == pytest.approx(1, abs=0.04)


def test_the_pyro_model_simulates_the_process(small):
    model, fit, _, _ = small
    sites = {name: torch.tensor(fit._posterior.flat(name)[:100]) for name in ("coef", "error_cov", "unit_cov")}
    simulated = Predictive(model.model, sites)(observed=False)["y"].numpy()[..., 0]
    chances = [special.ndtr(-mean / np.sqrt(cov.diagonal())) for mean, cov in moments_of_draws(small)[:100]]
    assert (simulated == 0).mean() == pytest.approx(np.mean(chances), abs=0.05)


def test_a_table_without_outcomes_is_predicted_through_all_its_periods(small, tmp_path):
    _, fit, frame, _ = small
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    mean, _ = dense_moments(small, fit.params.to_numpy(), fit.variances.to_numpy())
    np.testing.assert_allclose(loaded.predict("latent", panel=panel_of(frame.drop(columns="y")))["y"], mean, atol=1e-8)
    for given in ("regressors", "outcomes"):
        errors = loaded.predict(given=given)["y"].to_numpy() - frame["y"]
        assert errors.std() < (np.maximum(mean, 0) - frame["y"]).std()
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    pd.testing.assert_frame_equal(loaded.impacts("observed", draws=3).table, fit.impacts("observed", draws=3).table)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["top-coded", "binary", "ordered", "count", "exact"])
def test_the_persistence_is_recovered_and_carried_to_the_long_run(kind):
    data = spp.simulate.limited_outcome(kind, "latent lag", units=250, periods=5, seed=1)
    frame = data.panel.frame
    if kind == "count":
        frame = frame.assign(y=np.random.default_rng(0).poisson(5 * np.exp(frame["y_latent"])), exposure=5)
    priors = spp.Priors(coefficients={"W(y)": (0.4, 0.03), "L(latent(y))": (0.3, 0.03)} if kind == "binary" else {})
    fit = spp.SpatialSystem(data.formula, panel_of(frame), data.weights, priors=priors, **data.options).sample(
        **QUICK | {"thin": 2}
    )
    assert ((fit.params - data.truth) / fit.std_errors).dropna().abs().max() < 3.7
    assert not any("Nickell" in note for note in fit.notes)
    _, lag, persistence, slope = fit._posterior.flat("coef")[:, :4].T
    for effects in (fit.impacts(horizon=[0, 1, "long"]), fit.marginal_effects(horizon=[0, 1, "long"])):
        wanted = [slope / (1 - lag), slope / (1 - lag) * (1 + persistence / (1 - lag)), slope / (1 - lag - persistence)]
        np.testing.assert_allclose(effects.table.loc["x", "total"], np.mean(wanted, 1), rtol=1e-4)
        assert set(effects.table.index.get_level_values(0)) == {"x"}
    assert np.isfinite(fit.impacts("observed", horizon="long", draws=5).table).all(axis=None)
    assert len(fit.predictive_checks(10, seed=0)) > 3


def test_the_first_rows_terms_give_way_to_period_dummies_and_join_the_controls():
    data = spp.simulate.limited_outcome("binary", "latent lag", units=40, periods=4, seed=0)
    model = spp.SpatialSystem(data.formula + " + C(time)", data.panel, data.weights, effects="correlated", binary="y")
    terms = list(model.coefficients.get_level_values("term"))
    assert "first row" not in terms
    assert {"first row:x", "first row:unit_mean(x)", "C(time)[T.1]"} <= set(terms)
    assert list(model.sample(20, 20, seed=0).marginal_effects(draws=5).table.index) == ["x"]


def test_a_regressor_that_differs_lastingly_between_units_keeps_its_slope(tmp_path):
    """Without the first rows' unit means, the slope is about four sds too small here."""
    units, periods, burn_in = 4000, 4, 15
    rng = np.random.default_rng(0)
    x = rng.normal(size=units) + 0.6 * rng.normal(size=(burn_in + periods, units))
    effects = 0.6 * rng.normal(size=units)
    y = np.zeros_like(x)
    for t in range(1, len(y)):
        y[t] = 0.6 * y[t - 1] + x[t] + effects + rng.normal(size=units)
    frame = pd.DataFrame({"x": x[burn_in:].ravel(), "y": y[burn_in:].ravel()})
    frame = frame.assign(unit=np.tile(range(units), periods), time=np.repeat(range(periods), units))
    fit = spp.SpatialSystem("y ~ L(latent(y)) + x", panel_of(frame)).sample(100, 100, 2, seed=0, thin=1)
    truth = pd.Series({"L(latent(y))": 0.6, "x": 1.0})
    assert ((fit.params["y"] - truth) / fit.std_errors["y"]).abs().max() < 3
    assert ("y", "first row:unit_mean(x)") in fit.params.index
    assert "correlated" not in fit.facts["Unit effects"]
    fit.save(tmp_path / "fit.nc")
    assert list(spp.load(tmp_path / "fit.nc").marginal_effects(horizon="long", draws=5).table.index) == ["x"]


def test_persistent_errors_cannot_stand_beside_it():
    with pytest.raises(OptionError, match="serial= cannot"):
        model_of(spp.simulate.limited_outcome("binary", "latent lag", units=20, periods=4, seed=0), serial=True)


@pytest.mark.parametrize("dummies", ["", " + C(time)"])
def test_the_first_rows_of_a_binary_outcome_keep_their_scale(dummies):
    data = spp.simulate.limited_outcome("binary", "latent lag", units=100, periods=5, seed=0)
    panel = panel_of(data.panel.frame.assign(x=data.panel.frame["x"] / 1000))
    fit = spp.SpatialSystem(data.formula + dummies, panel, data.weights, **data.options).sample(**QUICK)
    assert abs(fit.params["y", "log_variance[first row]"]) < 2
    assert fit.std_errors["y", "log_variance[first row]"] < 1.1
    assert 0.1 < fit.std_errors["y", "first row:x"] / 1000 < 1
