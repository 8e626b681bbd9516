"""A system whose errors differ in variance, persist, go with the regressors or share shocks."""

import ast
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import spatialpyro as spp
from spatialpyro.errors import DataError, FormulaError, IdentificationError, OptionError, StorageError
from spatialpyro.inference.mcmc.user_latent import UserLatent
from tests.helpers import dense_weights, panel_of, random_panel, same_unit

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
PLAIN = "y ~ W(y) + x"
CENSORED = {"censored": {"y": (0, None)}}
QUICK = {"draws": 150, "warmup": 150, "chains": 2, "seed": 0, "thin": 1}


def model_of(data, **options):
    return spp.SpatialSystem(data.formula, data.panel, data.weights, **(data.options | options))


def heard(model, **settings):
    """The fit, and its warnings about the model's assumptions."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.sample(**(QUICK | settings))
    return fit, [str(one.message) for one in caught if re.search("The errors of|weaker where", str(one.message))]


@pytest.mark.parametrize(
    ("departure", "cure", "check"),
    [
        ({"variance": 0.8}, "variance='x'", "variance by the regressors"),
        ({"persistence": 0.8}, "serial=True", "serial correlation"),
        ({"correlated": 0.6}, "effects='correlated'", "effects by the unit means"),
        ({"shocks": 0.8}, "C(time)", "shocks by period"),
        ({"error": 0.6}, "error='W'", "spatial correlation of the errors"),
    ],
)
def test_a_departure_is_warned_of_and_its_cure_recovers_the_truth(departure, cure, check):
    data = spp.simulate.tobit_panel(500, 6, **departure, seed=1)
    plain, said = heard(spp.SpatialSystem(PLAIN, data.panel, data.weights, **CENSORED))
    assert any(cure in text and text in plain.notes for text in said)
    assert plain.predictive_checks(20, seed=0).loc[("y", check), "pvalue"] < 0.001
    cured, said = heard(model_of(data), thin=2)
    assert ((cured.params - data.truth) / cured.std_errors).dropna().abs().max() < 3.7
    assert not any(cure in text for text in said)


def test_the_warning_has_the_size_of_the_change():
    data = spp.simulate.tobit_panel(500, 4, correlated=0.3, seed=2)
    plain, said = heard(spp.SpatialSystem(PLAIN, data.panel, data.weights, **CENSORED), draws=400)
    term, shift = re.search(
        r"biases y: (\S+):.* roughly (\S+),", next(text for text in said if "correlated'" in text)
    ).groups()
    cured = model_of(data).sample(**QUICK)
    assert float(shift) == pytest.approx((cured.params - plain.params)["y", term], rel=0.35)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_few_wild_rows_do_not_inflate_the_size_in_the_warning_of_unequal_variances(seed):
    data = spp.datasets.st_louis()
    formula = "homicide ~ W(homicide) + deprivation + log(population)"
    model = partial(spp.SpatialSystem, formula, data.panel, data.weights, censored={"homicide": (0, None)})
    plain, said = heard(model(), draws=400, seed=seed)
    warning = next(text for text in said if "variance=" in text)
    term, shift = re.search(r"biases homicide: (\S+):.* roughly (\S+),", warning).groups()
    change = (model(variance="deprivation").sample(**QUICK).params - plain.params)["homicide", term]
    assert 0.5 < float(shift) / change < 2


def test_a_common_factor_is_named_with_what_to_compare():
    data = spp.simulate.tobit_panel(300, 12, factor=0.8, seed=0)
    _, said = heard(spp.SpatialSystem(PLAIN + " + C(time)", data.panel, data.weights, **CENSORED))
    assert any("factors='auto'" in text for text in said)


def test_a_factor_that_the_spatial_lag_has_mostly_fitted_is_warned_of():
    samples = [spp.simulate.tobit_panel(100, 12, factor=0.7, seed=seed) for seed in (0, 1, 9, 13)]
    fits = [heard(spp.SpatialSystem(PLAIN, data.panel, data.weights, **CENSORED)) for data in samples]
    assert all(fit.params["y", "W(y)"] > 0.55 for fit, _ in fits)
    assert sum(any("factors='auto'" in text for text in said) for _, said in fits) >= 2


def test_a_right_model_is_seldom_warned_of():
    fits = (model_of(spp.simulate.tobit_panel(120, 5, seed=seed)) for seed in range(12))
    assert sum(bool(heard(model)[1]) for model in fits) <= 3


def test_absent_rows_are_warned_of_and_drawn_once_the_panel_is_completed():
    data = spp.simulate.tobit_panel(1500, 5, absent=0.35, seed=0)
    plain, said = heard(model_of(data))
    outcomes = ast.literal_eval(re.search(r"completed\((.*)\) with variance='added'", " ".join(said))[1])
    cured = spp.SpatialSystem(PLAIN, data.panel.completed(outcomes), data.weights, variance="added", **CENSORED)
    fit = cured.sample(**QUICK)
    assert plain.params["y", "W(y)"] < 0.33
    assert fit.params["y", "W(y)"] == pytest.approx(0.4, abs=3.7 * fit.std_errors["y", "W(y)"])
    assert len(fit.imputed()) == 5 * len(data.panel.units) - data.panel.nobs


def test_completing_keeps_the_data_and_each_columns_kind():
    full = random_panel(40, 6, ["y", "noise"]).eval("x = unit / 4 + time + noise / 10")
    full = full.assign(size=full["unit"] * 1.5, boom=full["time"] ** 2 / 3, code=2**60 + full["unit"] % 3)
    full["kind"] = pd.Categorical(np.where(full["unit"] % 2, "a", "b"))
    is_kept = (full["time"] == 2) | (np.random.default_rng(0).random(240) < 0.7)
    frame = panel_of(full[is_kept]).completed("y").frame
    pd.testing.assert_frame_equal(frame[is_kept].drop(columns="added"), full[is_kept])
    pd.testing.assert_frame_equal(frame[["size", "boom", "code", "kind"]], full[["size", "boom", "code", "kind"]])
    assert frame["y"].isna().equals(frame["added"].rename("y"))
    assert (frame["x"] - full["x"]).abs().max() < 1.5
    with pytest.raises(DataError, match="marker="):
        panel_of(frame).completed("y")


@pytest.fixture(scope="module")
def small():
    """Two equations with gaps, feedback and a spatial error, a dummy in the variance, and one outcome censored."""
    data = spp.simulate.tobit_panel(14, 5, variance=0.6, persistence=0.5, seed=3)
    rng = np.random.default_rng(0)
    frame = data.panel.frame.assign(z=rng.standard_normal(70), d=rng.random(70) < 0.5, s=rng.standard_normal(70))
    frame = frame.assign(m=frame["z"] + frame["x"] + rng.standard_normal(70))[np.arange(70) % 9 != 8].reset_index(
        drop=True
    )
    priors = spp.Priors(coefficients={"rho[L]": (0.4, 0.2)}, variance_sd=0.5, cross_sd=0.3)
    options = {"variance": {"y": "x + d", "m": "s"}, "serial": True, "error": {"m": "W"}, "priors": priors}
    model = spp.SpatialSystem(
        ["y ~ W(y) + m + x + d", "m ~ W(m) + z"], panel_of(frame), data.weights, **CENSORED, **options
    )
    return model, model.sample(**QUICK), frame, dense_weights(data.weights.to_sparse(), frame)


def dense_moments(small, coef, covariances, frame):
    """The mean and the covariance of (y*, m) for these regressors."""
    _, fit, sample, W = small
    b = pd.Series(coef, fit.params.index)
    eye = np.eye(len(W))
    time = sample["time"].to_numpy()
    colourings = []
    for name, terms in {"y": ["x", "d"], "m": ["s"]}.items():
        logs = sum(b[name, f"log_variance[{term}]"] * (frame[term] - sample[term].mean()) for term in terms)
        correlations = b[name, "rho[L]"] ** np.abs(np.subtract.outer(time, time)) * same_unit(sample)
        colourings.append(np.exp(logs.to_numpy() / 2)[:, None] * np.linalg.cholesky(correlations))
    colouring = np.block([[colourings[0], 0 * eye], [0 * eye, colourings[1]]])
    innovations = colouring @ np.kron(covariances[0], eye) @ colouring.T + np.kron(covariances[1], same_unit(sample))
    lags = np.linalg.inv(
        np.block([[eye - b["y", "W(y)"] * W, -b["y", "m"] * eye], [0 * eye, eye - b["m", "W(m)"] * W]])
    )
    spread = lags @ np.linalg.inv(np.block([[eye, 0 * eye], [0 * eye, eye - b["m", "rho[W]"] * W]]))
    signal = np.r_[
        b["y", "Intercept"] + b["y", "x"] * frame["x"] + b["y", "d"] * frame["d"],
        b["m", "Intercept"] + b["m", "z"] * frame["z"],
    ]
    return lags @ signal, spread @ innovations @ spread.T


def dense_expectations(small, frame, draws):
    """(draws, n): of the censored outcome."""
    posterior = small[1]._posterior
    found = []
    for number in posterior.evenly(draws):
        mean, covariance = dense_moments(small, posterior.flat("coef")[number], posterior.covariances[number], frame)
        mean, sd = mean[: len(frame)], np.sqrt(covariance.diagonal()[: len(frame)])
        found.append(mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd))
    return np.array(found)


def test_predictions_have_each_rows_variance(small):
    _, fit, frame, _ = small
    np.testing.assert_allclose(fit.predict(draws=5)["y"], dense_expectations(small, frame, 5).mean(0), rtol=1e-6)
    moved = frame.assign(x=frame["x"] + 1, s=-frame["s"])
    np.testing.assert_allclose(
        fit.predict(draws=5, panel=panel_of(moved))["y"], dense_expectations(small, moved, 5).mean(0), rtol=1e-6
    )


@pytest.mark.parametrize("variable", ["x", "s"])
def test_a_term_of_the_variance_moves_the_observed_outcome(small, variable):
    _, fit, frame, _ = small
    before = dense_expectations(small, frame, 2)
    steps = 1e-6 * np.eye(len(frame))
    moved = [dense_expectations(small, frame.assign(**{variable: frame[variable] + step}), 2) for step in steps]
    slopes = ((np.array(moved) - before).mean(1) / 1e-6).T
    for effects in (fit.impacts("observed", draws=2), fit.marginal_effects(variable, scale="observed", draws=2)):
        by_row = effects.by_observation()["y", variable]
        np.testing.assert_allclose(by_row["direct"], slopes.diagonal(), rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(by_row["total"], slopes.sum(0), rtol=1e-3, atol=1e-5)
        assert effects.table.loc[("y", variable), "total"] == pytest.approx(slopes.sum(1).mean(), rel=1e-3)
    assert fit.impacts(draws=5).table.loc[("y", "s"), "total"] == 0


def test_a_switch_moves_the_mean_and_the_variance(small):
    _, fit, frame, _ = small
    after, before = (dense_expectations(small, frame.assign(d=value), 3).mean() for value in (1.0, 0.0))
    found = fit.marginal_effects("d", scale="observed", draws=3).table.loc[("y", "d"), "total"]
    assert found == pytest.approx(after - before, rel=1e-5)


def test_replicas_have_the_models_covariance(small):
    _, fit, frame, _ = small
    posterior = fit._posterior
    replicas = fit.posterior_predictive(300, seed=0, scale="latent").to_numpy().swapaxes(1, 2).reshape(300, -1)
    moments = (
        dense_moments(small, *draw, frame) for draw in zip(posterior.flat("coef"), posterior.covariances, strict=True)
    )
    standard = [
        np.linalg.solve(np.linalg.cholesky(cov), y - mean) for y, (mean, cov) in zip(replicas, moments, strict=True)
    ]
    assert np.var(standard) == pytest.approx(1, abs=0.03)


def test_a_forecast_carries_the_last_error_forward():
    data = spp.simulate.tobit_panel(30, 5, variance=0.5, persistence=0.7, seed=0)
    frame = data.panel.frame
    fit = spp.SpatialSystem("y ~ x", panel_of(frame[frame["time"] < 3]), variance="x", serial=True).sample(**QUICK)
    later = frame[frame["time"] != 3].reset_index(drop=True)
    is_new = (later["time"] == 4).to_numpy()
    found = fit.predict(panel=panel_of(later.assign(y=later["y"].mask(is_new))), given="outcomes")["y"].to_numpy()
    b, (of_errors, of_units) = fit.params["y"], fit.variances
    sds = np.exp(b["log_variance[x]"] * (later["x"] - later["x"][~is_new].mean()).to_numpy() / 2)
    gaps = np.abs(np.subtract.outer(later["time"].to_numpy(), later["time"].to_numpy()))
    covariance = (of_errors * np.outer(sds, sds) * b["rho[L]"] ** gaps + of_units) * same_unit(later)
    mean = (b["Intercept"] + b["x"] * later["x"]).to_numpy()
    gain = covariance[is_new][:, ~is_new] @ np.linalg.inv(covariance[~is_new][:, ~is_new])
    np.testing.assert_allclose(found[is_new], mean[is_new] + gain @ (later["y"] - mean)[~is_new], rtol=1e-6)


def test_a_saved_fit_and_a_checkpoint_keep_the_error_model(small, tmp_path):
    model, fit, frame, _ = small
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    moved = panel_of(frame.assign(x=frame["x"] + 1))
    pd.testing.assert_frame_equal(loaded.predict(draws=3, panel=moved), fit.predict(draws=3, panel=moved))
    pd.testing.assert_frame_equal(loaded.impacts("observed", draws=3).table, fit.impacts("observed", draws=3).table)
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    for _ in range(2):
        pd.testing.assert_series_equal(model.sample(**QUICK, checkpoint=tmp_path / "run.nc").params, fit.params)
    data = spp.simulate.tobit_panel(20, 4, seed=0)
    model_of(data, serial=True).sample(5, 5, checkpoint=tmp_path / "other.nc")
    with pytest.raises(StorageError, match="variance= or serial="):
        model_of(data, variance="x").sample(5, 5, checkpoint=tmp_path / "other.nc")


def test_the_users_sweep_keeps_to_the_error_model():
    data = spp.simulate.tobit_panel(15, 4, variance=0.8, persistence=0.7, seed=0)
    model = model_of(data)
    fit = model.sample(400, chains=2, seed=0, latent=True)
    fixed = {name: torch.tensor(fit._posterior.flat(name).mean(0)) for name in ("coef", "error_cov", "unit_cov")}
    site = pyro.poutine.trace(pyro.condition(model.model, fixed)).get_trace().nodes["y"]
    sweep = UserLatent()
    draws = torch.stack([sweep.redraw(site["fn"], site["value"], 60, seed) for seed in range(60)])
    assert np.corrcoef(draws.mean(0), fit.latent_outcomes()["mean"])[0, 1] > 0.95


def test_the_units_of_a_variance_term_change_only_its_coefficient():
    data = spp.simulate.tobit_panel(30, 4, variance=0.8, seed=0)
    frame = data.panel.frame.eval("z = 5000 + 1000 * x").sample(frac=1, random_state=0)
    first, second = (
        spp.SpatialSystem(PLAIN, panel_of(frame), data.weights, variance=term, serial=True).sample(20, 20, 1, seed=0)
        for term in "xz"
    )
    np.testing.assert_allclose(second.params * [1, 1, 1, 1000, 1], first.params, rtol=1e-4)


def test_the_controls_are_unit_means_that_have_no_impacts_and_stay_fixed(tmp_path):
    data = spp.simulate.tobit_panel(60, 4, correlated=0.5, seed=0)
    frame = data.panel.frame.assign(g=np.random.default_rng(0).choice(list("abc"), 240), trait=lambda d: d["unit"] % 7)
    fit = spp.SpatialSystem(
        "y ~ W(y) + x + g + trait + C(time)", panel_of(frame), data.weights, effects="correlated"
    ).sample(**QUICK)
    added = [term for term in fit.params["y"].index if term.startswith("unit_mean")]
    assert added == [
        f"unit_mean({term}){part}"
        for form in ("{}", "W({})")
        for term, part in [(form.format("x"), ""), (form.format("g"), "[T.b]"), (form.format("g"), "[T.c]")]
    ]
    assert not fit.impacts(draws=5).table.index.str.contains("unit_mean").any()
    effects = fit.marginal_effects(draws=200).table
    assert list(effects.index) == ["x", "g[T.b]", "g[T.c]", "trait"]
    fit.save(tmp_path / "fit.nc")
    change = spp.load(tmp_path / "fit.nc").predict(panel=panel_of(frame.eval("x = x + 1"))) - fit.predict()
    np.testing.assert_allclose(change, effects.loc["x", "total"], rtol=1e-4)


def test_with_the_controls_the_slope_is_the_within_estimate_and_a_new_unit_gets_its_own():
    frame = spp.simulate.tobit_panel(81, 5, correlated=0.8, absent=0.2, seed=0).panel.frame
    sample = frame[frame["unit"] < 80]
    fit = spp.SpatialSystem("y ~ x", panel_of(sample), effects="correlated", subset="time > 0").sample(seed=0)
    within = spp.SpatialRegression("y ~ x", panel_of(sample), effects="fixed", subset="time > 0").fit()
    assert fit.params["y", "x"] == pytest.approx(within.params["x"], abs=0.1 * within.std_errors["x"])
    x = frame.loc[frame["unit"] == 80, "x"]
    wanted = fit.params["y", "Intercept"] + fit.params["y", "x"] * x + fit.params["y", "unit_mean(x)"] * x.mean()
    np.testing.assert_allclose(fit.predict(draws=4000, panel=panel_of(frame)).loc[80, "y"], wanted)


@pytest.mark.parametrize("lag", ["L(y)", "I(L(y) > 0.5)"])
def test_replicas_have_their_own_lags(lag):
    data = spp.simulate.tobit_panel(200, 4, seed=0)
    priors = spp.Priors(coefficients={lag: (0.7, 1e-4)}, unit_df=1e6, unit_scale=1.0)
    fit = spp.SpatialSystem(f"y ~ {lag} + x", data.panel, priors=priors, **CENSORED).sample(**QUICK)
    latent = fit.posterior_predictive(20, seed=0, scale="latent").to_numpy().reshape(20, 3, 200)
    earlier = latent[:, :-1].clip(min=0) if lag == "L(y)" else latent[:, :-1] > 0.5
    later = latent[:, 1:] - fit.params["y", "x"] * data.panel.frame["x"].to_numpy().reshape(4, 200)[2:]
    assert np.polyfit(earlier.ravel(), later.ravel(), 1)[0] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"variance": "y"}, FormulaError, "cannot depend on an outcome"),
        ({"variance": "L(y)"}, FormulaError, "cannot depend on an outcome"),
        ({"variance": "W(x)"}, FormulaError, "Make that lag a column"),
        ({"variance": "x + I(2 * x)"}, IdentificationError, "in the variance of y"),
        ({"variance": "1"}, OptionError, "has no term"),
        ({"variance": {"x": "x"}}, OptionError, "no outcome"),
        ({"serial": "x"}, OptionError, "no outcome"),
        ({"serial": True, "subset": "time < 2"}, DataError, "at least 3 periods"),
        ({"effects": "fixed"}, OptionError, "effects='correlated'"),
        ({"serial": True, "priors": spp.Priors.paper()}, OptionError, "errors that persist"),
    ],
)
def test_what_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        model_of(spp.simulate.tobit_panel(20, 4, seed=0), **options)


@pytest.mark.slow
def test_period_dummies_among_few_units_leave_the_lag_unbiased_unless_their_prior_is_structural():
    found = {"reduced": [], "structural": []}
    for seed in range(20):
        data = spp.simulate.tobit_panel(25, 16, shocks=0.5, seed=seed)
        for kind, estimates in found.items():
            estimates.append(
                model_of(data, priors=spp.Priors(period_effects=kind))
                .sample(45, 60, 1, seed=0, thin=1)
                .params["y", "W(y)"]
            )
    assert np.mean(found["reduced"]) == pytest.approx(0.4, abs=0.1)
    assert np.mean(found["structural"]) < np.mean(found["reduced"]) - 0.07


def test_the_default_scale_of_a_censored_outcome_is_the_latent_one():
    frame = random_panel(400, 4, ["x", "noise"])
    frame["y"] = (frame["x"] + frame["noise"] - 2.5).clip(lower=0)
    latent, recorded = (
        float(
            spp.SpatialSystem(
                "y ~ x", panel_of(frame), priors=spp.Priors(outcome_scale=kind), **CENSORED
            )._prepared.prior.scale[1]
        )
        for kind in ("latent", "recorded")
    )
    assert latent == pytest.approx(0.1, rel=0.5)
    assert recorded < latent / 20


def test_the_default_region_holds_a_stable_system_with_negative_feedback():
    data = spp.simulate.tobit_panel(150, 4, seed=0)
    frame = random_panel(150, 4, ["income", "cost", "u", "v"])
    lag, eye = 0.4 * dense_weights(data.weights.to_sparse(), frame), np.eye(600)
    shocks = np.r_[frame["income"] + frame["u"], frame["cost"] + frame["v"]]
    frame["q"], frame["p"] = np.linalg.solve(np.block([[eye - lag, eye], [-0.7 * eye, eye - lag]]), shocks).reshape(
        2, -1
    )
    exact, unsigned = (
        spp.SpatialSystem(
            ["q ~ W(q) + p + income", "p ~ W(p) + q + cost"],
            panel_of(frame),
            data.weights,
            effects="none",
            priors=spp.Priors(region=region),
        ).sample(**QUICK)
        for region in ("stable", "unsigned")
    )
    assert exact.params["p", "q"] == pytest.approx(0.7, abs=3.7 * exact.std_errors["p", "q"])
    assert any("Priors(region='stable')" in note for note in unsigned.notes)
