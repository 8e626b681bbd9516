"""Binary, ordered, interval-coded and missing outcomes, spatial errors and Student errors, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import spatialpyro as spp
from tests.helpers import columbus_links, dense_weights, numerical_hessian, panel_of, random_panel
from tests.storage.test_checkpoints import stop_at

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.ConvergenceWarning")
QUICK = {"draws": 20, "warmup": 20, "chains": 2, "seed": 0, "thin": 1}
DESIGNS = [
    ("binary", None),
    ("ordered", ["error", "student"]),
    ("interval", "two lags"),
    ("top-coded", "interaction"),
    ("missing", "student"),
    ("selection", "error"),
    ("binary", "dynamic"),
]


def model_of(data, panel=None, **options):
    return spp.SpatialSystem(data.formula, panel or data.panel, data.weights, **data.options | options)


def quick_fit(kind, features, units=24, **settings):
    data = spp.simulate.limited_outcome(kind, features, units, seed=0)
    return data, model_of(data).sample(**QUICK | settings)


def assert_near_maximum(fit, minus_loglik, start, sds=0.3):
    best = optimize.minimize(minus_loglik, start, method="BFGS").x
    errors = np.sqrt(np.linalg.inv(numerical_hessian(minus_loglik, best)).diagonal())[: len(fit.params)]
    assert (np.abs(fit.params - best[: len(errors)]) < sds * errors).all()
    np.testing.assert_allclose(fit.std_errors, errors, rtol=0.15)
    return best


def test_an_ordered_probit_is_near_maximum_likelihood():
    frame = random_panel(1000, 1, ["x", "e"])
    codes = np.digitize(0.5 + frame["x"] + frame["e"], [0, 0.8, 2])
    frame["y"] = pd.Categorical.from_codes(codes, ["none", "low", "fair", "high"], ordered=True)

    def minus_loglik(p):
        edges, mean = np.r_[-np.inf, 0, p[2:], np.inf], p[0] + p[1] * frame["x"]
        return -np.log(stats.norm.cdf(edges[codes + 1] - mean) - stats.norm.cdf(edges[codes] - mean)).sum()

    fit = spp.SpatialSystem("y ~ x", spp.Panel(frame, "unit"), ordered="y").sample(400, 100, seed=0, thin=1)
    best = assert_near_maximum(fit, minus_loglik, [0.5, 1, 0.8, 2])
    thresholds = fit.thresholds().loc["y"]
    assert list(thresholds.index) == ["none | low", "low | fair", "fair | high"]
    assert (np.abs(thresholds["mean"] - [0, *best[2:]]) <= 0.4 * thresholds["sd"]).all()
    np.testing.assert_allclose(fit.predict().mean(), np.bincount(codes) / 1000, atol=0.01)


def test_a_selection_model_is_near_heckmans_maximum_likelihood():
    frame = random_panel(1500, 1, ["x", "z", "e", "u"])
    x, z, chosen = frame["x"], frame["z"], 0.5 + 0.5 * frame["x"] + frame["z"] + frame["e"] > 0
    y = (1 + x + 0.6 * frame["e"] + 0.8 * frame["u"]).where(chosen)

    def minus_loglik(p):
        index, error, r = p[0] + p[1] * x + p[2] * z, (y - p[3] - p[4] * x) / p[5], np.tanh(p[6])
        seen = stats.norm.logpdf(error) - np.log(p[5]) + stats.norm.logcdf((index + r * error) / np.sqrt(1 - r**2))
        return -np.where(chosen, seen, stats.norm.logcdf(-index)).sum()

    model = spp.SpatialSystem(["s ~ x + z", "y ~ x"], spp.Panel(frame.assign(s=chosen, y=y), "unit"), binary=["s"])
    fit = model.sample(500, seed=0, thin=8)
    assert_near_maximum(fit, minus_loglik, [0.5, 0.5, 1, 1, 1, 1, 0.6], sds=0.4)
    assert fit.title == "Bayesian selection model"
    assert fit.variances["error_cov", "s, s"] == pytest.approx(1)


def test_intervals_and_limits_by_row_are_near_maximum_likelihood():
    frame = random_panel(800, 1, ["x", "e"])
    y, top = 1 + frame["x"] + frame["e"], np.where(frame["unit"] % 2, 1.0, np.nan)
    is_top, is_exact = y > top, frame["unit"] % 3 == 0
    low, high = np.floor(y).where(y > -1), np.ceil(y).where(y < 2)

    def likelihood(lower, upper):
        def minus_loglik(p):
            start, end = ((side - p[0] - p[1] * frame["x"]) / p[2] for side in (lower, upper))
            mass = np.where(lower == upper, stats.norm.pdf(start) / p[2], stats.norm.cdf(end) - stats.norm.cdf(start))
            return -np.log(mass.clip(1e-300)).sum()

        return minus_loglik

    panel = spp.Panel(frame.assign(y=y.where(is_exact), low=low.mask(is_exact), high=high.mask(is_exact)), "unit")
    fit = spp.SpatialSystem("y ~ x", panel, intervals={"y": ("low", "high")}).sample(seed=0)
    assert_near_maximum(
        fit, likelihood(y.where(is_exact, low.fillna(-99)), y.where(is_exact, high.fillna(99))), [1, 1, 1]
    )
    panel = spp.Panel(frame.assign(y=y.mask(is_top, top), top=top), "unit")
    fit = spp.SpatialSystem("y ~ x", panel, censored={"y": (None, "top")}).sample(seed=0)
    assert_near_maximum(fit, likelihood(y.mask(is_top, top), y.mask(is_top, 99)), [1, 1, 1])
    assert (fit.predict()["y"][~np.isnan(top)] < 1).all()


@pytest.mark.parametrize(
    ("formula", "options", "means", "sds"),
    [
        ("CRIME ~ INC + HOVAL", {"error": "W"}, [60.927, -0.9914, -0.3069, 0.5358], [6.717, 0.3895, 0.0957, 0.1648]),
        (
            "CRIME ~ W(CRIME) + INC + HOVAL",
            {"student": 4},
            [45.89, 0.4497, -1.5918, -0.0786],
            [6.957, 0.1059, 0.3225, 0.0825],
        ),
        ("gaps ~ W(gaps) + INC + HOVAL", {}, [48.945, 0.3662, -1.0429, -0.3246], [10.387, 0.1507, 0.4306, 0.1111]),
    ],
    ids=["error", "student", "missing"],
)
@pytest.mark.filterwarnings("ignore:The errors of")
def test_columbus_against_quadrature_and_an_independent_gibbs_sampler(formula, options, means, sds):
    data = spp.datasets.columbus()
    frame = data.panel.frame.assign(gaps=lambda table: table["CRIME"].mask(table["POLYID"] % 5 == 0))
    fit = spp.SpatialSystem(formula, spp.Panel(frame, "POLYID"), columbus_links(), **options).sample(
        400, 100, 12, 0, thin=1
    )
    assert (np.abs(fit.params - means) < 0.15 * np.array(sds)).all()
    np.testing.assert_allclose(fit.std_errors, sds, rtol=0.15)


@pytest.mark.filterwarnings("ignore:The errors of:spatialpyro.SpatialWarning")  # one true model in twenty is warned of
@pytest.mark.slow
def test_simulated_parameters_and_missing_outcomes_are_covered():
    scores, covered = [], []
    for seed, kind in enumerate(["binary", "interval", "top-coded", "missing", "selection"] * 4):
        data = spp.simulate.limited_outcome(kind, units=150, seed=seed)
        fit = model_of(data).sample(200, 200, 2, seed, thin=4)
        scores += list((fit.params - data.truth) / fit.std_errors)
        if kind in ("missing", "selection"):
            imputed = fit.imputed().loc["y"]
            truth = data.panel.frame["y_latent"].set_axis(data.panel.index)[imputed.index]
            covered += list(truth.between(imputed["lower"], imputed["upper"]))
    assert 0.75 < np.std(scores) < 1.3
    assert 0.92 < np.mean(covered) < 0.975


def dense_probabilities(fit, data, x, draw):
    """(cases, classes, n) for each row of x, from one draw and the model written out."""
    frame = data.panel.frame
    W, identity = dense_weights(data.weights.to_sparse(), frame), np.eye(len(frame))
    b = pd.Series(fit._posterior.flat("coef")[draw], fit.params.index)["y"]
    inverse = np.linalg.inv(identity - b["W(y)"] * W)
    spread = inverse @ np.linalg.inv(identity - b.get("rho[W]", 0) * W)
    sd = np.sqrt(np.square(spread).sum(1) * (1 + fit._posterior.flat("unit_cov")[draw, 0, 0]))
    edges = np.r_[-np.inf, fit._posterior.thresholds["y"][draw], np.inf]
    return np.diff(stats.norm.cdf((edges[:, None] - ((b["Intercept"] + b["x"] * x) @ inverse.T)[:, None]) / sd), axis=1)


@pytest.mark.parametrize(("kind", "features"), [("binary", None), ("ordered", "error")])
@pytest.mark.parametrize("draws", [4, 15], ids=["factorised", "one-matrix"])
def test_effects_on_probabilities_are_the_dense_derivatives(kind, features, draws):
    data, fit = quick_fit(kind, features, units=16, draws=draws)
    x, classes = data.panel.frame["x"].to_numpy(), slice(1, 2) if kind == "binary" else slice(None)

    def probabilities(values):
        return np.mean([dense_probabilities(fit, data, values, draw)[:, classes] for draw in range(2 * draws)], axis=0)

    steps = 1e-5 * np.eye(len(x))
    slopes = np.moveaxis(probabilities(x + steps) - probabilities(x - steps), 0, -1) / 2e-5
    direct = slopes.diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(fit.predict().T, probabilities(x[None])[0], atol=1e-6)
    effects = fit.marginal_effects(scale="observed")
    np.testing.assert_allclose(effects.table["direct"], direct.mean(1), atol=1e-6)
    np.testing.assert_allclose(effects.table["total"], slopes.sum(2).mean(1), atol=1e-6)
    np.testing.assert_allclose(
        effects.by_observation().xs("emitted", axis=1, level="effect").T, slopes.sum(1) - direct, atol=1e-6
    )
    assert "scale='observed'" in fit.impacts().notes[0]


@pytest.mark.parametrize(("kind", "features"), [("ordered", ["error", "student"]), ("top-coded", "student")])
def test_predictions_are_the_means_of_replicated_outcomes(kind, features):
    _, fit = quick_fit(kind, features, draws=150)
    replicas = np.concatenate([fit.posterior_predictive(300, seed).to_numpy()[..., 0] for seed in range(5)])
    predicted = fit.predict(draws=300).to_numpy()
    gaps = replicas.mean(0) - (predicted @ range(4) if kind == "ordered" else predicted[:, 0])
    assert np.abs(gaps / replicas.std(0)).max() < 0.12
    assert "share one weight" in " ".join(fit.impacts("observed", draws=5).notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
@pytest.mark.parametrize(("kind", "features"), DESIGNS)
def test_a_saved_fit_gives_every_answer_and_a_checkpoint_the_same_draws(kind, features, tmp_path, monkeypatch):
    data, fit = quick_fit(kind, features, draws=110, warmup=4)
    stop_at(monkeypatch, 2, MemoryError)
    settings = QUICK | {"draws": 110, "warmup": 4, "checkpoint": tmp_path / "run.nc"}
    with pytest.raises(MemoryError):
        model_of(data).sample(**settings)
    resumed = model_of(data).sample(**settings)
    resumed.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_array_equal(loaded._posterior.spaced.offsets, fit._posterior.spaced.offsets)
    assert set(loaded.idata["posterior"]) == set(fit.idata["posterior"])
    answers = [
        lambda one: one.marginal_effects("x", scale="observed", draws=5).table,
        lambda one: one.predict_interval(panel=data.panel, given="outcomes"),
        lambda one: one.posterior_predictive(3, seed=0),
    ]
    for answer in answers:
        np.testing.assert_allclose(answer(loaded), answer(fit), rtol=1e-6)
    pd.testing.assert_frame_equal(loaded.predict(panel=data.panel, draws=5), fit.predict(draws=5))
    assert pickle.loads(pickle.dumps(fit)).title == fit.title


def test_neighbours_classes_sharpen_a_prediction():
    data = spp.simulate.limited_outcome("binary", units=200, periods=4, seed=0)
    fit, y = model_of(data).sample(100, 100, seed=0), data.panel.frame["y"].to_numpy()
    plain, told = (fit.predict(given=given)["y"].to_numpy() for given in ("regressors", "outcomes"))
    assert np.mean((y - told) ** 2) < 0.95 * np.mean((y - plain) ** 2)
    assert np.polyfit(told, y, 1)[0] == pytest.approx(1, abs=0.1)


def test_a_binary_outcome_is_forecast_through_its_probability():
    data, fit = quick_fit("binary", "dynamic", units=40)
    frame = data.panel.frame

    def last_period(before):
        y = frame["y"].mask(frame["time"] == 1, before).mask(frame["time"] == 2)
        return fit.predict("latent", panel=panel_of(frame.assign(y=y)))["y"].xs(2, level="time")

    shares = (last_period(np.nan) - last_period(0)) / (last_period(1) - last_period(0))
    assert shares.between(0, 1).all()
    assert shares.std() > 0.05


def test_labels_types_and_row_order_change_nothing():
    data, fit = quick_fit("binary", None)
    frame = data.panel.frame.sample(frac=1, random_state=0)
    for y in (frame["y"] > 0, 3 + 4 * frame["y"], pd.Categorical.from_codes(frame["y"].astype(int), ["no", "yes"])):
        np.testing.assert_allclose(
            model_of(data, panel_of(frame.assign(y=y))).sample(**QUICK).params, fit.params, rtol=1e-6
        )


def test_a_wild_row_is_named_and_moves_little():
    data = spp.simulate.limited_outcome("exact", units=60, seed=0)
    frame = data.panel.frame.copy()
    frame.loc[70, ["y", "x"]] = [-60.0, 3.0]
    formula = "y ~ x"
    fit = spp.SpatialSystem(formula, panel_of(frame), student=True).sample(150, 100, seed=0, thin=1)
    assert fit.outliers().index[0] == (10, 1)
    assert "The most outlying rows" in fit.summary().tables
    assert (
        fit.params["y", "x"] > 0.85 > 0.6 > spp.SpatialSystem(formula, panel_of(frame)).sample(**QUICK).params["y", "x"]
    )


def test_missing_rows_stay_unless_they_are_dropped_or_nothing_tells_of_them():
    data = spp.simulate.limited_outcome("missing", units=40, seed=0)
    frame = data.panel.frame
    assert model_of(data).sample(**QUICK).nobs == 120
    with pytest.warns(spp.SpatialWarning):
        assert model_of(data, missing="drop")._prepared.design.nobs <= frame["y"].notna().sum()
    future = panel_of(frame.assign(y=frame["y"].mask(frame["time"] == 2)))
    with pytest.warns(spp.SpatialWarning, match="40 with y missing, and a level that no row with it has"):
        assert len(spp.SpatialSystem("y ~ W(y) + C(time)", future, data.weights).coefficients) == 3
    with pytest.warns(spp.SpatialWarning, match="not finite; if those are censored"):
        spp.SpatialSystem("log(y_latent) ~ x", data.panel)


def test_a_class_cannot_be_lent():
    data = spp.simulate.limited_outcome("binary", units=40, seed=0)
    with pytest.warns(spp.SpatialWarning, match="biases its coefficient towards zero"):
        model = model_of(data, subset="unit % 4 > 0")
    assert model._prepared.system.outside is None


def test_wooldridges_terms_are_the_columns_that_one_would_make():
    data = spp.simulate.limited_outcome("exact", "dynamic", units=30, periods=4, seed=0)
    frame = data.panel.frame
    by_unit = frame.groupby("unit")
    made = panel_of(frame.assign(first=by_unit["y"].transform("first"), mean=by_unit["x"].transform("mean")))
    with pytest.warns(spp.SpatialWarning, match=r"Add initial\(y\) \+ unit_mean\(x\) \+ initial\(W"):
        theirs = spp.SpatialSystem("y ~ W(y) + L(y) + x + first + mean", made, data.weights).sample(**QUICK)
    with pytest.warns(spp.SpatialWarning, match=r"Add initial\(W\(y\)\) \+ initial\(x\)"):
        model = spp.SpatialSystem("y ~ W(y) + L(y) + x + initial(y) + unit_mean(x)", data.panel, data.weights)
    fit = model.sample(**QUICK)
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(fit.marginal_effects("x").table, theirs.marginal_effects("x").table, rtol=1e-5)
    with pytest.raises(spp.SpatialError, match="whole factor"):
        spp.SpatialSystem("y ~ log(initial(y))", data.panel)


FRAME = random_panel(40, 1, ["x", "z", "y"]).assign(
    b=lambda table: table["unit"] % 2, o=lambda table: table["unit"] % 3
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * b) ~ x", {"binary": "I(0 * b)"}, "takes only the value 0"),
        ("o ~ x", {"binary": "o"}, "declared binary, but takes 3 values"),
        ("grade ~ x", {"ordered": "grade"}, "'d' of grade are empty"),
        ("text ~ x", {"ordered": "text"}, "have no order"),
        ("y ~ x", {"ordered": "y"}, "has 40 classes"),
        ("y ~ x", {"censored": {"y": ("x", "z")}}, "are crossed or equal in"),
        ("y ~ x", {"intervals": {"y": ("x", "z")}}, "are crossed in"),
        ("y ~ x", {"intervals": {"y": ("x", "zz")}}, "zz"),
        ("log(y) ~ x", {"intervals": {"log(y)": ("x", "z")}}, "plain name"),
        ("y ~ x", {"censored": {"y": ("text", None)}}, "must hold numbers"),
        (["gone ~ x", "y ~ z"], {}, "gone is missing, or not finite, in every row"),
        ("nothing ~ x", {}, "no column"),
        ("b ~ x", {"binary": "b", "censored": {"b": (0, None)}}, "only one of"),
        ("y ~ x", {"binary": "b"}, "no outcome"),
        ("y ~ x", {"student": 2}, "above 2"),
        ("y ~ x", {"error": ["W", "W"]}, "has one matrix"),
        ("y ~ x", {"error": "M"}, "no weights named 'M'"),
        (
            "b ~ x",
            {"binary": "b", "priors": spp.Priors.paper()},
            "covers the paper's model only, and this one has binary",
        ),
        (
            ["b ~ x", "y ~ z"],
            {"binary": "b", "priors": spp.Priors(error_scale=[[1, 0.5], [0.5, 1]])},
            "must be diagonal",
        ),
    ],
)
def test_bad_models(formula, options, message):
    grade = pd.Categorical.from_codes(FRAME["o"], list("abcd"), ordered=True)
    panel = spp.Panel(FRAME.assign(grade=grade, text=grade.astype(str), gone=np.nan), "unit")
    with pytest.raises(spp.SpatialError, match=message):
        spp.SpatialSystem(formula, panel, spp.weights.ring(40), **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ x + rare", {"binary": "b"}, "'rare' separate the classes of b"),
        ("o ~ x + I(o0 + z / 9)", {"ordered": "o"}, "separate the classes of o"),
        ("I(o * o) ~ x", {"ordered": "I(o * o)"}, "never takes the value 2"),
        (["b ~ x", "seen ~ x + z"], {"binary": "b"}, "no regressor that is excluded from the equation of seen"),
    ],
)
def test_warnings(formula, options, message):
    frame = FRAME.assign(rare=FRAME["unit"].isin([1, 3, 5]), o0=FRAME["o"], seen=FRAME["y"].where(FRAME["b"] == 1))
    with pytest.warns(spp.SpatialWarning, match=message):
        model = spp.SpatialSystem(formula, spp.Panel(frame, "unit"), **options)
    assert any(message in note for note in model.sample(**QUICK).notes)


def test_the_papers_scheme_says_what_it_covers():
    model = spp.SpatialSystem("y ~ x", spp.Panel(FRAME, "unit"), student=5)
    for call in (lambda: model.sample(scheme="paper"), lambda: model.kernel("paper")):
        with pytest.raises(
            spp.SpatialError, match="scheme='paper' covers the paper's model only, and this one has Student"
        ):
            call()


def test_the_neighbours_initial_values_end_the_warning():
    data = spp.simulate.limited_outcome("exact", "dynamic", units=30, seed=0)
    assert not any(
        "initial" in note for note in spp.SpatialSystem(data.formula, data.panel, data.weights)._prepared.notes
    )


def test_no_chain_is_trapped_where_the_determinant_was_not_interpolated():
    """With two like matrices and few rows, the stable region cuts deep into the place that is interpolated."""
    data = spp.datasets.columbus()
    weights = {"W": data.weights, "K": spp.weights.knn(data.panel, k=4, x="X", y="Y")}
    system = spp.SpatialSystem("CRIME ~ W(CRIME) + K(CRIME) + INC + HOVAL", data.panel, weights)
    logdet = system._problem(torch.device("cpu")).logdet
    grid = torch.cartesian_prod(*[torch.linspace(-0.8, 0.8, 17, dtype=torch.float64)] * 2)
    grid = grid[grid.abs().sum(1) < 0.85]
    assert logdet.correction(grid).abs().max() < 3
