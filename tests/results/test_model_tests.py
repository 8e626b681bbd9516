import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatialpyro as spp
from tests import cases
from tests.helpers import as_weights, delta_method, dense_weights, directed, dummies, panel_of, pinv

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

DATA = spp.simulate.spatial_panel(40, 4, "random", lag=0, error=0.4, seed=0)
FRAME = DATA.panel.frame.assign(z=np.random.default_rng(0).standard_normal(160))
W = dense_weights(DATA.weights.to_sparse(), FRAME)


def fitted(terms, weights=DATA.weights, frame=FRAME, method="qml", **options):
    return spp.SpatialRegression(f"y ~ {terms}", panel_of(frame), weights, **options).fit(method)


def test_fit_statistics_against_published_values():
    """Columbus crime by OLS, in Anselin (1988, Table 12.3) and as R's lm, AIC and BIC print it."""
    fit = spp.SpatialRegression("CRIME ~ INC + HOVAL", spp.datasets.columbus().panel).fit("qml")
    assert (fit.rsquared, fit.loglik, fit.aic, fit.bic) == pytest.approx(
        (0.552404, -187.3772, 382.7545, 390.3218), abs=1e-4
    )


def test_pvalues_and_the_generalised_r2_against_spreg():
    """From spreg 1.9.0, ML_Lag. Its Schwarz criterion does not count the variance."""
    data = spp.datasets.columbus()
    fit = spp.SpatialRegression("CRIME ~ INC + HOVAL + W(CRIME)", data.panel, data.weights).fit("qml")
    np.testing.assert_allclose(fit.pvalues, [3.306377e-10, 6.459657e-4, 2.796250e-3, 3.968609e-4], rtol=1e-5)
    assert (fit.generalized_rsquared, fit.bic) == pytest.approx((0.5806466, 380.915225 + np.log(49)))


def test_wald_tests_of_whole_terms_and_of_functions():
    fit = fitted("W(y) + x + C(time) + bs(z, df=4)")
    listed = fit.wald_test([name for name in fit.params.index if name.startswith("C(time)")])
    assert (fit.wald_test("C(time)").statistic, fit.wald_test("C( time ) = 0").df) == (
        pytest.approx(listed.statistic),
        3,
    )
    assert fit.wald_test("bs(z, df=4), x = 1").df == 5
    value, se = delta_method(lambda b: b["x"] / (1 - b["W(y)"]) - np.exp(b["x"]) ** 0.5, fit)
    assert fit.wald_test("x / (1 - W(y)) = exp(x) ** 0.5").statistic == pytest.approx((value / se) ** 2)
    for text, message in [
        ("log(x - 9)", "not defined"),
        ("x * x = 1, x = 1", "repeat"),
        ("open(x)", "not a restriction"),
    ]:
        with pytest.raises(spp.SpatialError, match=message):
            fit.wald_test(text)
    system = spp.SpatialSystem(["y ~ x + C(time)", "z ~ C(time)"], panel_of(FRAME)).sample(40, 10, 2, seed=0)
    assert [system.wald_test(text).df for text in ("z: C(time)", "C(time)")] == [3, 6]


def test_a_durbin_fit_lists_its_simplifications():
    fit = fitted("W(y) + x + z + W(x) + W(z) + C(time)")
    tests = fit.diagnostics()["statistic"]
    assert tests["durbin_to_lag"] == pytest.approx(fit.wald_test("W(x), W(z)").statistic)
    assert tests["durbin_to_error"] == pytest.approx(fit.wald_test("W(x) = -W(y) * x, W(z) = -W(y) * z").statistic)
    partial = fitted("W(y) + x + z + W(x)").diagnostics().index
    assert ("durbin_to_lag" in partial, "durbin_to_error" in partial) == (True, False)


@pytest.mark.parametrize("effects", ["none", "random", "fixed", "twoway"])
def test_the_error_model_is_nested_in_the_durbin_model(effects):
    durbin, error = fitted("W(y) + x + W(x)", effects=effects), fitted("x", error="W", effects=effects)
    test = durbin.lr_test(error)
    assert (test.statistic, test.df) == (pytest.approx(2 * (durbin.loglik - error.loglik)), 1)
    assert test.statistic == pytest.approx(durbin.diagnostics().loc["durbin_to_error", "statistic"], rel=0.2)


def test_nesting_is_decided_by_values_and_not_by_names():
    full = fitted("W(y) + x + z + C(time)")
    assert full.lr_test(fitted("M(y) + I(x + z) + time", {"M": DATA.weights})).df == 3
    for restricted, message in [
        (fitted("W(y) + x", as_weights(directed(40))), "other weights"),
        (fitted("W(y) + x", frame=FRAME.assign(x=FRAME["x"] ** 2)), "other values"),
        (fitted("x", error="W"), "spatial lag of each"),
        (fitted("W(y)", effects="random"), "has random effects"),
        (fitted("W(y)", effects="fixed"), "same fixed effects"),
        (fitted("W(y)", subset="time > 1"), "same outcome and rows"),
        (full, "as many parameters"),
    ]:
        with pytest.raises(spp.SpatialError, match=message):
            full.lr_test(restricted)


def test_compare_says_which_likelihoods_are_not_comparable():
    fits = {effects: fitted("W(y) + x", effects=effects) for effects in ("none", "random", "fixed")}
    with pytest.warns(spp.SpatialWarning, match="not comparable.*: 'none', 'random'; 'fixed'"):
        table = spp.compare(fits).tables[""]
    assert table.loc["Intercept", "fixed"].startswith(f"{fits['fixed'].intercept()['estimate'].item():.4f}")
    assert "comparable" not in str(spp.compare({name: fits[name] for name in ("none", "random")}))


def test_fixed_effects_against_the_regression_on_dummies():
    frame = FRAME.drop(index=[3, 50, 51, 140])
    fit = fitted("x", None, frame, "gm", effects="twoway")

    def squares(*columns):
        x = np.c_[frame["x"], dummies(*columns)]
        return np.square(frame["y"] - x @ np.linalg.lstsq(x, frame["y"], rcond=1e-10)[0]).sum()

    full, free = squares(frame["unit"], frame["time"]), len(frame) - 44
    for name, kept, df in [("fixed_effects", "time", 39), ("fixed_effects[time]", "unit", 3)]:
        ratio = (squares(frame[kept]) / full - 1) * free / df
        np.testing.assert_allclose(fit.diagnostics().loc[name], [ratio, df, stats.f.sf(ratio, df, free)])
    x = np.c_[frame["x"], dummies(frame["unit"], frame["time"])]
    weights = x[:, 1:].mean(0) @ pinv(x)[1:]
    np.testing.assert_allclose(
        fit.intercept().iloc[0, :2], [weights @ frame["y"], np.sqrt(full / free * weights @ weights)]
    )

    shares = fit.variance_decomposition({"own": ["x"]})["variance"]
    effects = frame["y"].to_numpy() - fit.resids.to_numpy() - fit.params["x"] * frame["x"].to_numpy()
    assert (shares["fixed_effects"], shares["residual_between"]) == pytest.approx((effects.var(), 0))


def test_the_lag_test_after_an_error_model_against_anselins_formula():
    """Anselin (1988), with the traces of the space that the regressors leave."""
    fit = fitted("x", error="W")
    B = np.eye(160) - fit.params["rho[W]"] * W
    x = B @ np.c_[np.ones(160), FRAME["x"]]
    Q = np.eye(160) - x @ pinv(x)
    e = Q @ B @ FRAME["y"].to_numpy()
    variance = e @ e / 158
    form = Q @ W @ np.linalg.inv(B) @ Q
    of_lag = Q @ B @ W @ np.linalg.inv(B) @ Q
    forms = [(A + A.T) / 2 - np.trace(A) / 158 * Q for A in (form, of_lag)]
    linear = Q @ B @ W @ (FRAME["y"].to_numpy() - np.linalg.solve(B, e))
    scores = np.array([e @ forms[0] @ e, e @ forms[1] @ e + linear @ e]) / variance
    information = 2 * np.einsum("aij,bij->ab", forms, forms) + np.diag([0, linear @ linear / variance])
    cleared = np.array([-information[0, 1] / information[0, 0], 1])
    assert fit.diagnostics().loc["lm_lag", "statistic"] == pytest.approx(
        (cleared @ scores) ** 2 / (cleared @ information @ cleared)
    )


def pvalues(method, generated, options, replications=40, **fit_options):
    rows = []
    for seed in range(replications):
        data = spp.simulate.spatial_panel(60, 3, seed=seed, **generated)
        model = spp.SpatialRegression(
            options.get("formula", data.formula), data.panel, data.weights, **options.get("model", {})
        )
        rows.append(model.fit(method, **fit_options).diagnostics()["pvalue"])
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("method", "generated", "model", "fit_options", "names"),
    [
        ("gm", {"effects": "none", "lag": 0, "error": 0.5}, {"error": "W"}, {}, ["moran_z", "lm_lag"]),
        (
            "gm",
            {"effects": "none", "lag": 0, "error": 0.5},
            {"error": "W"},
            {"heteroskedastic": True},
            ["moran_z", "lm_lag"],
        ),
        ("qml", {"effects": "random"}, {"effects": "random"}, {}, ["hausman", "lm_error"]),
        ("qml", {"effects": "none"}, {"effects": "fixed"}, {}, ["fixed_effects", "lm_error"]),
    ],
)
@pytest.mark.slow
def test_true_hypotheses_have_uniform_pvalues(method, generated, model, fit_options, names):
    found = pvalues(method, generated, {"model": model}, **fit_options)
    assert all(stats.kstest(found[name], "uniform").pvalue > 0.002 for name in names)


def test_false_hypotheses_are_rejected():
    assert pvalues("qml", {"effects": "fixed"}, {"model": {"effects": "random"}}, 5)["hausman"].median() < 0.01
    assert pvalues("qml", {"effects": "fixed"}, {"model": {"effects": "fixed"}}, 3)["fixed_effects"].max() < 0.01
    assert (
        pvalues("gm", {"effects": "none", "lag": 0.6}, {"formula": "y ~ x", "model": {"error": "W"}}, 5)[
            "lm_lag"
        ].median()
        < 0.01
    )


def test_the_moments_of_the_samples_unit_effects():
    fit = cases.system(panel_of(cases.frame()), cases.weights(), unit_effects=True)
    effects = fit._posterior.flat("unit_effect")[:, 0] + fit._posterior.flat("coef")[:, :1]
    np.testing.assert_allclose(fit.unit_moments()["mean"], [effects.mean(), effects.var(1, ddof=1).mean()])
    assert "m_alpha" in str(fit.summary())
