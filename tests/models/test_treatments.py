"""Recorded outcomes on the right, selection as people code it, and data that say something else than the model."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Predictive
from scipy import special, stats

import spatialpyro as spp
from spatialpyro.errors import FormulaError
from spatialpyro.results.posterior.likelihoods import log_likelihood
from tests.helpers import as_weights, dense_weights, directed, panel_of, random_panel
from tests.models.test_system_errors import QUICK, model_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

FORMULAS = ["chosen ~ W(chosen) + x + z + d", "y ~ W(y) + observed(chosen) + W(observed(chosen)) + x"]


@pytest.fixture(scope="module")
def small():
    data = spp.simulate.limited_outcome("treatment", units=16, seed=0)
    priors = spp.Priors(slope_sd=1)
    model = spp.SpatialSystem(FORMULAS, data.panel, data.weights, priors=priors, **data.options)
    return model, model.sample(**QUICK), data.panel.frame, dense_weights(data.weights.to_sparse(), data.panel.frame)


def expected(small, frame):
    """(2, n): the chance of the treatment and the outcome, given the regressors, over two draws."""
    _, fit, _, W = small
    found = []
    for number in fit._posterior.evenly(2):
        b = pd.Series(fit._posterior.flat("coef")[number], fit.params.index)
        first, second = (np.linalg.inv(np.eye(len(W)) - b[name, f"W({name})"] * W) for name in ("chosen", "y"))
        index = first @ (b["chosen", "Intercept"] + frame[["x", "z", "d"]] @ b["chosen"][["x", "z", "d"]])
        chance = special.ndtr(index / np.sqrt(fit._posterior.covariances[number, :, 0, 0].sum() * (first**2).sum(1)))
        signal = b["y", "observed(chosen)"] * chance + b["y", "W(observed(chosen))"] * W @ chance
        found.append([chance, second @ (b["y", "Intercept"] + b["y", "x"] * frame["x"] + signal)])
    return np.mean(found, 0)


def test_the_effect_of_a_treatment_is_recovered():
    data = spp.simulate.limited_outcome("treatment", units=400, seed=0)
    fit = model_of(data).sample(**QUICK | {"thin": 4})
    assert ((fit.params - data.truth) / fit.std_errors).abs().max() < 3.5
    lag, effect = fit._posterior.flat("coef")[:, [5, 6]].T
    table = fit.marginal_effects("chosen", draws=300).table
    assert table.loc[("y", "chosen"), "total"] == pytest.approx((effect / (1 - lag)).mean(), rel=1e-5)


def test_a_prediction_takes_the_chance_of_the_treatment(small, tmp_path):
    _, fit, frame, _ = small
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict(draws=2).T, expected(small, frame), rtol=1e-6)
    bare = frame.drop(columns=["y", "chosen"]).eval("z = z + 1")
    np.testing.assert_allclose(loaded.predict(draws=2, panel=panel_of(bare)).T, expected(small, bare), rtol=1e-6)
    assert (fit.predict_interval(given="outcomes")["y", "se"] < fit.predict_interval()["y", "se"]).all()


@pytest.mark.parametrize("variable", ["z", "x"])
def test_effects_pass_through_the_treatment(small, variable):
    _, fit, frame, _ = small
    steps = 1e-6 * np.eye(len(frame))
    moved = [expected(small, frame.assign(**{variable: frame[variable] + step}))[1] for step in steps]
    slopes = (np.array(moved) - expected(small, frame)[1]).T / 1e-6
    for effects in (fit.impacts(draws=2), fit.marginal_effects(variable, scale="observed", draws=2)):
        by_row = effects.by_observation()["y", variable]
        np.testing.assert_allclose(by_row["direct"], slopes.diagonal(), rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(by_row["total"], slopes.sum(0), rtol=1e-3, atol=1e-5)
        assert effects.table.loc[("y", variable), "total"] == pytest.approx(slopes.sum(1).mean(), rel=1e-3)


def test_a_dummys_total_is_everyones_switch_and_its_direct_effect_the_rows_own(small):
    _, fit, frame, _ = small
    table = fit.marginal_effects("d", scale="observed", draws=2).table
    everyone = expected(small, frame.assign(d=1.0)) - expected(small, frame.assign(d=0.0))
    np.testing.assert_allclose(table["total"], everyone.mean(1), rtol=1e-5)
    own = [
        [expected(small, frame.assign(d=frame["d"].mask(frame.index == row, end)))[0, row] for end in (0.0, 1.0)]
        for row in frame.index
    ]
    assert table.loc[("chosen", "d"), "direct"] == pytest.approx(np.diff(own).mean(), rel=1e-5)


def test_replicas_have_their_own_treatments():
    data = spp.simulate.limited_outcome("treatment", units=300, periods=1, seed=0)
    priors = spp.Priors(coefficients={"observed(chosen)": (20, 0.01), "Intercept": (0, 1)}, slope_sd=1)
    frame = data.panel.frame.eval("y = x + 20 * chosen + z / 2 + d")
    model = spp.SpatialSystem(
        ["chosen ~ z", "y ~ observed(chosen) + x"], panel_of(frame), priors=priors, **data.options
    )
    fit = model.sample(**QUICK)
    sites = {name: torch.tensor(fit._posterior.flat(name)[:5]) for name in ("coef", "error_cov")}
    for replicas in (fit.posterior_predictive(5, seed=0), Predictive(model.model, sites)(observed=False)["y"]):
        chosen, y = np.asarray(replicas).reshape(-1, 2).T
        np.testing.assert_array_equal(y > 10, chosen == 1)
        assert (chosen != np.tile(frame["chosen"], 5)).mean() > 0.2


def test_a_probit_behind_a_treatment_is_near_its_replicas():
    data = spp.simulate.limited_outcome("treatment", units=200, seed=0)
    panel = panel_of(data.panel.frame.eval("y = y > 1.5"))
    fit = spp.SpatialSystem(data.formula, panel, data.weights, binary=["chosen", "y"]).sample(**QUICK)
    predicted = fit.predict()
    gaps = predicted["y"] - fit.posterior_predictive(300, seed=0).mean("draw").to_numpy()[:, 1]
    assert abs(gaps.mean()) < 0.01
    assert gaps.std() < 0.035
    assert "approximation" in predicted.attrs["notes"][0]


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["chosen ~ W(observed(chosen)) + z", "y ~ x"], "not recursive"),
        (["chosen ~ y + z", "y ~ observed(chosen) + x"], "not recursive"),
        (["chosen ~ W(y) + z", "y ~ I(observed(chosen) > 0) + x"], "not recursive"),
        (["chosen ~ z", "y ~ observed(x)"], "takes one outcome"),
        (["chosen ~ z", "y ~ observed(chosen):W(y)"], "by another outcome"),
        (["chosen ~ z", "y ~ log(L(latent(y)))"], "enters linearly"),
        (["chosen ~ z", "y ~ L(latent(y), 2)"], "at most one period"),
    ],
)
def test_what_is_refused(formulas, message):
    data = spp.simulate.limited_outcome("treatment", units=20, seed=0)
    with pytest.raises(FormulaError, match=message):
        spp.SpatialSystem(formulas, data.panel, data.weights, **data.options)


def test_weights_of_either_name_keep_their_meaning_and_a_regression_refuses_the_functions():
    data = spp.simulate.limited_outcome("exact", units=20, seed=0)
    named = dict.fromkeys(["observed", "latent"], data.weights)
    plain, renamed = (
        spp.SpatialSystem(formula, data.panel, weights).sample(5, 5, seed=0).params.to_numpy()
        for formula, weights in (("y ~ W(y) + W(x)", data.weights), ("y ~ observed(y) + latent(x)", named))
    )
    np.testing.assert_allclose(renamed, plain)
    with pytest.raises(FormulaError, match="SpatialSystem"):
        spp.SpatialRegression("y ~ W(observed(y))", data.panel, data.weights)


def test_the_summary_marks_latent_regressors():
    data = spp.simulate.limited_outcome("treatment", units=20, seed=0)
    fit = spp.SpatialSystem(["chosen ~ z", "y ~ W(y) + chosen + x"], data.panel, data.weights, **data.options).sample(
        5, 5
    )
    assert fit.facts["Terms of y that are latent"].startswith("chosen: ")
    assert any("observed(chosen)" in note for note in fit.notes)


@pytest.fixture(scope="module")
def heckman():
    frame = random_panel(300, 1, ["x", "z", "e", "u"])
    frame["seen"] = 0.2 + 0.5 * frame["x"] + frame["z"] + frame["e"] > 0
    frame["y"] = (1 + frame["x"] + 0.7 * frame["e"] + 0.7 * frame["u"]).where(frame["seen"])
    return frame, spp.SpatialSystem(["seen ~ x + z", "y ~ x"], panel_of(frame), binary="seen").sample(
        **QUICK | {"thin": 8}
    )


def test_a_selection_models_rows_have_heckmans_likelihood(heckman):
    frame, fit = heckman
    b = fit._posterior.flat("coef")[3]
    (_, covariance), (_, variance) = fit._posterior.covariances[3, 0]
    index, residuals = b[0] + b[1] * frame["x"] + b[2] * frame["z"], frame["y"] - b[3] - b[4] * frame["x"]
    chance = special.log_ndtr((index + covariance / variance * residuals) / np.sqrt(1 - covariance**2 / variance))
    wanted = np.where(
        frame["seen"], stats.norm.logpdf(residuals, 0, np.sqrt(variance)) + chance, special.log_ndtr(-index)
    )
    np.testing.assert_allclose(log_likelihood(fit._posterior, np.array([3]))[0], wanted, atol=1e-4)
    assert 4 < fit.loo().p_loo < 12


def test_two_probits_are_each_scored_given_the_others_class():
    frame = random_panel(60, 1, ["x", "e", "u"]).eval("a = x + e > 0").eval("b = e + u > 0")
    fit = spp.SpatialSystem(["a ~ x", "b ~ 1"], panel_of(frame), binary=["a", "b"]).sample(**QUICK)
    b, covariance = fit._posterior.flat("coef")[3], fit._posterior.covariances[3, 0]
    signs = 2.0 * frame[["a", "b"]].to_numpy() - 1
    means = signs * np.column_stack([b[0] + b[1] * frame["x"], np.full(60, b[2])])
    both = [
        stats.multivariate_normal(cov=covariance * np.outer(s, s)).cdf(m) for s, m in zip(signs, means, strict=True)
    ]
    wanted = np.log(both)[:, None] - special.log_ndtr(means[:, ::-1])
    np.testing.assert_allclose(log_likelihood(fit._posterior, np.array([3]))[0], wanted.ravel(), atol=0.02)


def test_a_rows_own_outcome_stays_out_of_its_prediction(heckman):
    frame, fit = heckman
    told = fit.predict_interval(given="outcomes")["y"]
    hidden = fit.predict_interval(panel=panel_of(frame.assign(y=np.nan)), given="outcomes")["y"]
    np.testing.assert_allclose(told, hidden, atol=0.03)


def test_a_regressor_of_the_selected_rows_drops_no_other(heckman):
    frame, _ = heckman
    frame = frame.assign(tenure=frame["u"].abs().where(frame["seen"]), job=np.where(frame["x"] > 0, "a", "b"))
    frame["job"] = frame["job"].where(frame["seen"])
    fit = spp.SpatialSystem(["seen ~ x + z", "y ~ x + log(tenure) + job"], panel_of(frame), binary="seen").sample(5, 5)
    assert fit.nobs == 300
    assert any("'tenure'" in note and "does not select" in note for note in fit.notes)


def test_probits_on_two_networks_are_ranked_on_the_values_that_both_have():
    frame = random_panel(80, 1, ["x", "e"]).eval("y = x + e > 0")
    frame.loc[::5, "x"] = np.nan
    fits = {
        str(seed): spp.SpatialSystem(
            "y ~ W(y) + x", panel_of(frame), as_weights(directed(80, seed, k=2)), binary="y"
        ).sample(**QUICK)
        for seed in range(2)
    }
    shared = fits["0"].loo().pointwise.index.intersection(fits["1"].loo().pointwise.index)
    assert len(shared) < max(fit.nobs for fit in fits.values())
    table = spp.compare(fits, loo=True).tables["Leave-one-out, the best first"]
    assert table.loc["0", "elpd"] == pytest.approx(fits["0"].loo().pointwise[shared].sum())


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["seen ~ x + z", "zeros ~ x"], {"binary": "seen"}, "zeros is 0 wherever seen is 0"),
        (["seen ~ x + z", "coded ~ x"], {"binary": "seen"}, "coded is -99 wherever seen is 0"),
        (["coded ~ x"], {}, r"coded is exactly -99 .* censored="),
        (["zeros ~ x"], {}, "zeros is exactly 0"),
        (["count ~ x"], {"counts": "count"}, "count is 999 in 3 rows"),
        (["x ~ age"], {}, "age is -99 in 3 rows"),
        (["x ~ age + C(age_group)"], {}, "age is -99 in 3 rows"),
        (["x ~ C(age_group)"], {}, None),
        (["clipped ~ x + rare"], {"censored": {"clipped": (0, None)}}, "'rare' separate rows"),
        (["kept ~ x + C(group)"], {"counts": "kept"}, "separate rows in all of which kept is zero"),
        (["clipped ~ x"], {"censored": {"clipped": (0, None)}}, None),
        (["seen ~ x + z", "y ~ x"], {"binary": "seen"}, None),
        (["kept ~ x"], {"counts": "kept"}, None),
    ],
)
def test_data_that_say_something_else_are_named(heckman, formulas, options, message):
    frame, _ = heckman
    frame = frame.assign(
        seen=frame["seen"] * 1, zeros=frame["y"].fillna(0), coded=frame["y"].fillna(-99), rare=frame.index < 8
    )
    frame["rare"] *= 1.0
    frame["age"] = (40 + 10 * frame["z"]).mask(frame.index < 3, -99)
    frame["age_group"] = (1 * (frame["z"] > 0)).mask(frame.index < 3, -99)
    frame["clipped"] = frame["z"].clip(lower=0) * (1 - frame["rare"])
    frame["kept"] = (2 * frame["clipped"]).round()
    frame["count"] = frame["kept"].mask(frame.index < 3, 999)
    frame["group"] = np.where(frame["rare"], "a", np.where(frame["x"] > 0, "b", "c"))
    notes = pd.Series(spp.SpatialSystem(formulas, panel_of(frame), **options)._prepared.notes, dtype=str)
    assert notes.str.contains(message or "not seen|separate").any() == bool(message)
