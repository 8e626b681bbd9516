import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from tests import cases
from tests.helpers import dense_weights, dummies, panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")

DATA = spp.simulate.spatial_panel(40, 4, seed=0)
RNG = np.random.default_rng(0)
FRAME = DATA.panel.frame.assign(z=RNG.normal(size=160), g=RNG.choice(list("abc"), 160), h=RNG.choice(list("pq"), 160))
W = dense_weights(DATA.weights.to_sparse(), FRAME)


def fitted(formula, frame=FRAME, **options):
    return spp.SpatialRegression(formula, panel_of(frame), DATA.weights, **options).fit("qml")


@pytest.mark.parametrize(
    ("term", "is_kept"),
    [
        *(
            (term, False)
            for term in ("I(z > 0)", "C(z > 0)", "W(z > 0)", "I(g == 'a')", "np.where(z > 0, 1, 0)", "g.isin(['a'])")
        ),
        *((term, False) for term in ("I((z > 0) & (x > 0))", "I(z ** 0 * x)", "np.digitize(z, [0, 1])")),
        *(
            (term, True)
            for term in ("z.fillna(0)", "I(z.fillna(z.mean()) > 0)", "z.isna()", "np.where(np.isnan(z), 1, z > 0)")
        ),
        ("I(x - z.mean())", True),
    ],
)
def test_a_missing_value_stays_missing_unless_it_is_filled(term, is_kept):
    is_missing = FRAME["unit"] % 8 == 0
    frame = FRAME.assign(z=FRAME["z"].mask(is_missing), g=FRAME["g"].mask(is_missing))
    assert fitted(f"y ~ {term}", frame).nobs == (160 if is_kept else 140)


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + x:z",
        "g",
        "C(g, contr.treatment('b'))",
        "C(g, contr.sum)",
        "g:x",
        "x + g + g:x",
        "g + h + g:h",
        "bs(x, df=3):h",
        "log(z ** 2):x",
    ],
)
def test_the_lag_of_a_term_is_the_lag_of_its_columns(terms):
    plain = fitted(f"y ~ {terms}")
    count = len(plain.params) - 1
    lags = " + ".join(f"W({term})" for term in terms.split(" + "))
    for formula in (f"y ~ {terms} + {lags}", f"y ~ {terms} + W(.)"):
        fit = fitted(formula)
        x = fit._fitted.z
        np.testing.assert_allclose(x[:, count + 1 :], W @ x[:, 1 : count + 1], atol=1e-12)
        impacts = fit.impacts().table
        assert list(impacts.index) == list(plain.params.index[1:])
        np.testing.assert_allclose(impacts["indirect"], fit.params.iloc[count + 1 :])
    np.testing.assert_allclose(fit.predict(panel_of(FRAME.query("time == 2"))), fit.predict().iloc[40:80])


def test_effects_run_through_the_lag_of_an_interaction():
    fit = fitted("y ~ W(y) + x + g + g:x + W(.)")
    assert {"W(g:x)[T.b]", "W(g)[T.c]"} <= set(fit.params.index)
    found = fit.marginal_effects().table["total"]
    means = [
        fit.predict(panel_of(FRAME.assign(**change))).mean()
        for change in ({"x": FRAME["x"] + 1}, {}, {"g": "b"}, {"g": "a"})
    ]
    np.testing.assert_allclose(found[["x", "g[T.b]"]], [means[0] - means[1], means[2] - means[3]], rtol=1e-6)


def test_the_shorthand_lags_regressors_only_and_a_sum_is_a_warning():
    names = list(fitted("y ~ W(y) + L(y) + x + L(z) + C(time) + W(x) + W( . )").params.index)
    assert [name for name in names if name.startswith("W")] == ["W(y)", "W(x)", "W(L(z))"]
    with pytest.warns(spp.SpatialWarning, match=r"W\(x \+ z\) lags the sum"):
        fit = fitted("y ~ W(x + z)")
    assert fit.params.iloc[1] == pytest.approx(fitted("y ~ W(I(x + z))").params.iloc[1])
    with pytest.raises(spp.SpatialError, match="dot must stand alone"):
        fitted("y ~ x + z:W(.)")


def test_keywords_in_backticks_work_anywhere(tmp_path):
    frame = FRAME.rename(columns={"y": "yield", "x": "lambda", "g": "class", "z": "None"})
    fit = fitted(
        "`yield` ~ W(`yield`) + `lambda` + I(`lambda` ** 2):`None` + C(`class`) + W(.)", frame, subset="`lambda` > -9"
    )
    wanted = fitted("y ~ W(y) + x + I(x ** 2):z + C(g) + W(.)")
    np.testing.assert_allclose(fit.params, wanted.params)
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        loaded.marginal_effects(["lambda", "class"]).table, wanted.marginal_effects(["x", "g"]).table
    )
    assert loaded.wald_test("C(`class`), lambda = 1").df == 3


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("C(time) * treated", lambda f: dummies(f["time"]) * f[["treated"]].to_numpy()),
        ("C(time) + C(time):treated", lambda f: dummies(f["time"]) * f[["treated"]].to_numpy()),
        ("C(time):C(region)", lambda f: dummies(f["time"] * 10 + f["region"])),
        ("C(time) + C(unit):time", lambda f: dummies(f["unit"]) * f[["time"]].to_numpy()),
    ],
)
def test_redundant_levels_are_dropped_and_listed_under_fixed_effects(terms, by_hand):
    frame = FRAME.assign(treated=FRAME["unit"] % 2, region=FRAME["unit"] % 3)
    with pytest.warns(spp.SpatialWarning, match="Left out as redundant"):
        fit = fitted(f"y ~ x + {terms}", frame, effects="fixed")
    x = np.c_[frame["x"], dummies(frame["unit"], frame["time"]), by_hand(frame)]
    assert fit.params["x"] == pytest.approx(np.linalg.lstsq(x, frame["y"], rcond=1e-10)[0][0])
    np.testing.assert_allclose(fit.predict(panel_of(frame)), fit.predict())
    assert "C(time)[1]:treated" not in fit.params


@pytest.mark.parametrize("name", ["system", "gm", "hausman-taylor"])
def test_nested_categories_in_every_model(name):
    frame = cases.frame().assign(fine=lambda f: f["time"] % 4, coarse=lambda f: f["time"] % 2)
    assert "'C(fine)[T.1]'" in " ".join(
        cases.MODELS[name](panel_of(frame), cases.weights(), " + C(coarse) + C(fine)").notes
    )


def test_a_regressor_is_never_identified_at_a_levels_expense():
    with pytest.raises(spp.SpatialError, match="Collinear"):
        fitted("y ~ I(time ** 2) + C(time) + x")


def test_too_many_dummies_point_to_absorb():
    frame = pd.DataFrame({"unit": range(400_000), "time": 0, "y": 1.0}).assign(g=lambda f: f["unit"] // 2)
    with pytest.raises(spp.SpatialError, match=r"200,000 dummies of C\(g\).*absorb="):
        spp.SpatialRegression("y ~ C(g)", panel_of(frame))


def test_two_way_clusters_against_the_dense_formula():
    frame = spp.simulate.spatial_panel(40, 35, seed=0).panel.frame
    model = spp.SpatialRegression("y ~ x", panel_of(frame))
    fit = model.fit(cov="cluster", cluster=["unit", "time"])
    x = np.c_[np.ones(len(frame)), frame["x"]]
    scores = x * fit.resids.to_numpy()[:, None] @ np.linalg.inv(x.T @ x)
    wanted = 0
    for sign, groups in ((1, frame["unit"]), (1, frame["time"]), (-1, frame.index)):
        sums = pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy()
        wanted = wanted + sign * sums.T @ sums * len(sums) / (len(sums) - 1) * 1399 / 1398
    np.testing.assert_allclose(fit.cov, wanted)
    assert fit.facts["Covariance"] == "clustered by unit (40 groups) and time (35 groups)"
    with_error = spp.SpatialRegression("y ~ W(y) + x", DATA.panel, DATA.weights, error="W").fit(
        cov="cluster", cluster=["unit", "time"]
    )
    assert (with_error.std_errors > 0).all()
    with pytest.raises(spp.SpatialError, match="one column or"):
        model.fit(cov="bootstrap", cluster=["unit", "time"])
