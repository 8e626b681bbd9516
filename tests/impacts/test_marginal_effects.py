import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatialpyro as spp
from tests import cases
from tests.helpers import as_weights, delta_method, dense_weights, directed, panel_of, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

LINKS = directed(30, k=4)
WEIGHTS = {"W": as_weights(LINKS), "M": as_weights(directed(30, seed=1), normalize="max")}


def table(periods=4):
    frame = random_panel(30, periods, ["x", "z", "e", "u"])
    frame = frame.assign(
        z=np.exp(frame["z"] / 2), g=pd.cut(frame["u"], [-9, -0.5, 0.5, 9], labels=False).map("abc".__getitem__)
    )
    frame["d"] = frame["unit"] % 3 == 0
    signal = (
        9 + frame["x"] - 0.2 * frame["x"] ** 2 + frame["x"] * np.log(frame["z"]) + (frame["g"] == "b") + frame["e"] / 2
    )
    return frame.assign(y=np.linalg.solve(np.eye(len(frame)) - 0.4 * dense_weights(LINKS, frame), signal))


FRAME = table()
W = dense_weights(LINKS, FRAME)
N = len(FRAME)


def fitted(terms, frame=FRAME, outcome="y", **options):
    return spp.SpatialRegression(f"{outcome} ~ {terms}", panel_of(frame), WEIGHTS, **options).fit("qml")


def averages(effects):
    return np.array([np.trace(effects), effects.sum() - np.trace(effects), effects.sum()]) / len(effects)


def check(row, function, fit):
    """A row of the table against a dense matrix of effects as a function of the coefficients."""
    estimate, se = delta_method(lambda b: averages(function(b)), fit)
    np.testing.assert_allclose(row[["direct", "indirect", "total"]].astype(float), estimate, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(row[["direct_se", "indirect_se", "total_se"]].astype(float), se, rtol=1e-4, atol=1e-8)


def multiplier(b):
    return np.linalg.inv(np.eye(N) - b["W(y)"] * W)


def test_powers_logs_interactions_and_lags_against_the_dense_jacobian():
    fit = fitted("W(y) + x + I(x ** 2) + x:log(z) + W(x) + z:W(I(x ** 2))")
    x, z = FRAME["x"].to_numpy(), FRAME["z"].to_numpy()

    def of_x(b, z=z):
        own = np.diag(b["x"] + 2 * b["I(x ** 2)"] * x + b["x:log(z)"] * np.log(z))
        return multiplier(b) @ (own + b["W(x)"] * W + b["z:W(I(x ** 2))"] * z[:, None] * W * 2 * x)

    def of_z(b):
        return multiplier(b) * (b["x:log(z)"] * x / z + b["z:W(I(x ** 2))"] * (W @ x**2))

    effects = fit.marginal_effects()
    assert list(effects.table.index) == ["x", "z"]
    check(effects.table.loc["x"], of_x, fit)
    check(effects.table.loc["z"], of_z, fit)
    check(fit.marginal_effects("x", per="sd").table.loc["x"], lambda b: of_x(b) * FRAME["x"].std(), fit)
    check(fit.marginal_effects("x", at={"z": [0.5, 2]}).table.loc["x", 2], lambda b: of_x(b, np.full(N, 2.0)), fit)

    dense = of_x(fit.params)
    own = dense.diagonal()
    wanted = np.c_[own, dense.sum(1) - own, dense.sum(0) - own, dense.sum(0)]
    np.testing.assert_allclose(effects.by_observation()["x"], wanted, atol=1e-6)
    by_group = fit.marginal_effects("x", by="g").table.loc["x"]
    np.testing.assert_allclose(by_group["total"], pd.Series(dense.sum(1)).groupby(FRAME["g"]).mean(), atol=1e-6)
    assert "marginal_effects" in " ".join(fit.impacts().notes)
    assert fitted("W(y) + x + W(x) + g + W(g)").impacts().notes == ()


POOL = """
    x; I(x ** 2); I(x ** 3); x:z; log(z); sqrt(z):x; W(x); W(log(z)); M(x * z); z:M(x); W(M(x)); log(W(z)); bs(x, df=4);
    cr(z, df=3, constraints='center'); poly(z, 2); center(x):d; scale(z):g; I(x - x.mean()):log(z); L(x); L(log(z)):x;
    W(L(z)); L(M(x));    np.maximum(x, 0.1); W(y):x; W(bs(z, df=3)); I(exp(x / 3) / z); W(x):W(z)
"""


@pytest.mark.parametrize("seed", range(12))
def test_the_total_effect_is_the_derivative_of_the_mean_prediction(seed):
    rng = np.random.default_rng(seed)
    terms = ["W(y)", *(term.strip() for term in rng.choice(POOL.split(";"), 4, replace=False))]
    terms = [
        term.replace("df=4", "df=4, extrapolation='extend'").replace("df=3)", "df=3, extrapolation='extend')")
        for term in terms
    ]
    try:
        fit = fitted(" + ".join(terms), effects=rng.choice(["none", "fixed", "time"]))
    except spp.errors.IdentificationError:  # two of the terms span each other
        fit = fitted(" + ".join(terms[:3]))
    found = fit.marginal_effects(horizon="long").table
    for column in found.index.intersection(["x", "z"]):
        up, down = (
            fit.predict(panel_of(FRAME.assign(**{column: FRAME[column] + step}))).mean() for step in (1e-6, -1e-6)
        )
        assert found.loc[column, "total"] == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-6), terms


@pytest.mark.parametrize(
    "terms", ["g + W(g) + g:x + d", "g + d:x + W(y):d", "g + d + d:W(d) + W(g):x", "I(g == 'b') + C(d) + W(y):g"]
)
def test_a_switch_is_the_difference_of_two_predictions(terms):
    fit = fitted(terms if "W(y):g" in terms else f"W(y) + {terms}")
    found = fit.marginal_effects(["g", "d"]).table["total"].to_numpy()

    def mean(**values):
        return fit.predict(panel_of(FRAME.assign(**values))).mean()

    wanted = [mean(g="b") - mean(g="a"), mean(g="c") - mean(g="a"), mean(d=True) - mean(d=False)]
    np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_an_interaction_with_the_lagged_outcome_carries_the_predictions_uncertainty():
    fit = fitted("W(y) + W(y):x + x + z")
    x = FRAME["x"].to_numpy()

    def of_x(b):
        inverse = np.linalg.inv(np.eye(N) - (b["W(y)"] + b["W(y):x"] * x)[:, None] * W)
        predicted = inverse @ (b["Intercept"] + b["x"] * x + b["z"] * FRAME["z"])
        return inverse * (b["x"] + b["W(y):x"] * W @ predicted)

    check(fit.marginal_effects("x").table.loc["x"], of_x, fit)


def test_linear_terms_give_the_impacts_and_a_chosen_base_is_kept():
    fit = fitted("W(y) + x + W(x) + C(g, contr.treatment('b')) + C(time)")
    effects = fit.marginal_effects().table
    assert list(effects.index) == ["x", "g[T.a]", "g[T.c]"]
    np.testing.assert_allclose(effects, fit.impacts().table.iloc[:3], rtol=1e-6)
    assert len(fit.marginal_effects("time").table) == 3


def test_elasticities_of_an_outcome_in_levels_and_in_logs():
    z = FRAME["z"].to_numpy()
    levels = fitted("W(y) + z + x")

    def relative(b):
        predicted = multiplier(b) @ (b["Intercept"] + b["z"] * z + b["x"] * FRAME["x"])
        return multiplier(b) * b["z"] * z / predicted[:, None]

    effects = levels.marginal_effects("z", elasticities=True)
    check(effects.table.loc["z"], relative, levels)
    np.testing.assert_allclose(effects.by_observation()["z", "total"], relative(levels.params).sum(0), rtol=1e-6)
    logs = fitted("W(log(y)) + log(z)", outcome="log(y)")
    np.testing.assert_allclose(logs.marginal_effects(elasticities=True).table, logs.impacts().table, rtol=1e-6)
    np.testing.assert_allclose(logs.marginal_effects("log(z)").table, logs.impacts().table, rtol=1e-6)


def test_elasticities_run_through_any_spelling_of_the_terms():
    fit = fitted("x + log(z) + I(0.5 * x ** 2) + x:u + W(x)")
    b = fit.params
    wanted = b["x"] + b["I(0.5 * x ** 2)"] * FRAME["x"].mean() + b["x:u"] * FRAME["u"].mean()
    np.testing.assert_allclose(
        fit.elasticities(["x", "log(z)"])["estimate"], [wanted, b["log(z)"], wanted + b["log(z)"]]
    )
    assert fit.elasticities(["W(x)"]).loc["W(x)", "estimate"] == pytest.approx(b["W(x)"])
    with pytest.raises(spp.SpatialError, match="only through lags"):
        fitted("x + W(z)").elasticities(["z"])


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_effects_follow_the_units_of_a_column(unit):
    terms = "W(y) + log(z) + I(z ** 2) + x:z"
    rescaled = fitted(terms, FRAME.assign(z=FRAME["z"] * unit)).marginal_effects("z").table * unit
    np.testing.assert_allclose(rescaled, fitted(terms).marginal_effects("z").table, rtol=1e-4)


def test_a_row_without_an_outcome_still_passes_on_its_regressor():
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["unit"] % 5 == 0))
    fit = fitted("log(z) + W(log(z))", frame)
    slopes = fit.params["log(z)"] / FRAME["z"] + fit.params["W(log(z))"] * W @ (1 / FRAME["z"])
    assert fit.marginal_effects().table.loc["z", "total"] == pytest.approx(slopes[frame["y"].notna()].mean())


def test_a_step_has_no_slope_and_says_so():
    frame = FRAME.assign(k=FRAME["x"].round())
    fit = fitted("k + I(k > 0)", frame)
    with pytest.warns(spp.SpatialWarning, match="has no slope"):
        assert fit.marginal_effects().table.loc["k", "total"] == pytest.approx(fit.params["k"])
    assert fit.marginal_effects({"k": (0, 2)}).table.loc["k[0 to 2]", "total"] == pytest.approx(fit.params @ [0, 2, 1])


def test_a_censored_system_on_both_scales():
    frame = FRAME.assign(c=FRAME["y"].clip(lower=15))
    model = spp.SpatialSystem("c ~ W(c) + x + I(x ** 2) + d", panel_of(frame), WEIGHTS["W"], censored={"c": (15, None)})
    fit = model.sample(10, 30, 2, seed=0)
    x = frame["x"].to_numpy()
    variances = fit._posterior.flat("error_cov") + fit._posterior.flat("unit_cov")
    wanted = []
    for (constant, lag, linear, square, switch), variance in zip(
        fit._posterior.flat("coef"), variances.ravel(), strict=True
    ):
        inverse = multiplier({"W(y)": lag})
        sd = np.sqrt(variance * np.square(inverse).sum(1))
        base = constant + linear * x + square * x**2
        off, on, actual = ((inverse @ (base + switch * d) - 15) / sd for d in (0, 1, frame["d"].to_numpy()))
        expectations = [sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) for z in (off, on)]
        slopes = inverse @ (linear + 2 * square * x)
        wanted.append([slopes.mean(), (stats.norm.cdf(actual) * slopes).mean(), np.diff(expectations, axis=0).mean()])
    latent, observed = (fit.marginal_effects(scale=scale).table["total"] for scale in ("latent", "observed"))
    np.testing.assert_allclose([latent["x"], observed["x"], observed["d"]], np.mean(wanted, 0), rtol=1e-6)


def test_coefficients_by_unit_against_the_dense_jacobian():
    frame = cases.frame()
    fit = cases.heterogeneous(panel_of(frame), cases.weights(), " + I(x ** 2) + W(x)", cov="unadjusted")
    links = cases.weights().to_frame().to_numpy()
    means = frame.groupby("unit")["x"].mean().to_numpy()

    def of_x(b):
        b = {term: b.xs(term, level="term").to_numpy() for term in ("W(y)", "x", "I(x ** 2)", "W(x)")}
        own = np.diag(b["x"] + 2 * b["I(x ** 2)"] * means) + b["W(x)"][:, None] * links
        return np.linalg.solve(np.eye(cases.UNITS) - b["W(y)"][:, None] * links, own)

    check(fit.marginal_effects().table.loc["x"], of_x, fit)
    halves = fit.marginal_effects("x", by=pd.Series(np.arange(cases.UNITS) // 7)).table["total"]
    np.testing.assert_allclose(halves, of_x(fit.params).sum(1).reshape(2, 7).mean(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "y"}, "is in no regressor"),
        ({"variables": "X"}, "Did you mean 'x'"),
        ({"variables": "W(x)"}, "is a lag"),
        ({"variables": []}, "is empty"),
        ({"variables": {"x": 3}}, "a pair of values"),
        ({"variables": "k"}, "no derivative"),
        ({"variables": "x", "at": {"g": "d"}}, "never has the value"),
        ({"variables": "x", "at": {"x": "high"}}, "holds numbers"),
        ({"variables": "x", "by": "region"}, "no column 'region'"),
        ({"variables": "x", "by": pd.Series([1, 2])}, "in an index of those names"),
        ({"elasticities": True, "per": "sd"}, "has no units"),
        ({"horizon": -1}, "horizon takes"),
    ],
)
def test_refusals(options, message):
    fit = fitted("x + W(x) + g + sqrt(k)", FRAME.assign(k=FRAME["unit"] % 4))
    with pytest.raises(spp.SpatialError, match=message):
        fit.marginal_effects(**options)
