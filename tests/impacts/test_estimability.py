"""No effect, prediction or test that the data do not identify."""

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from tests.helpers import as_weights, directed, panel_of, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
WEIGHTS = as_weights(directed(30))
NOT_IDENTIFIED = {"expected_warning": spp.SpatialWarning, "match": "do not identify"}


def frame_of(seed=0):
    frame = random_panel(30, 6, ["x", "z", "e"], seed)
    frame = frame.eval("treated = unit % 2").eval("post = 1 * (time >= 3)").eval("pre = 1 - post")
    frame["g"] = np.random.default_rng(seed).choice(list("abc"), len(frame))
    return frame.assign(region=frame["unit"] // 10).eval("y = x + treated * post + e")


def fitted(formula, frame=None, **options):
    return spp.SpatialRegression(formula, panel_of(frame_of() if frame is None else frame), WEIGHTS, **options).fit(
        "qml"
    )


@pytest.mark.parametrize("term", ["treated:post", "treated:pre", "C(treated):post", "treated:z"])
@pytest.mark.parametrize(("dummies", "effects"), [("", "twoway"), (" + C(unit) + C(time)", "none")])
def test_an_absorbed_trait_has_no_effect_and_the_others_keep_theirs(term, dummies, effects):
    fit = fitted(f"y ~ W(y) + x + {term}{dummies}", effects=effects)
    with pytest.warns(**NOT_IDENTIFIED):
        found = fit.marginal_effects(["x", "treated"])
    assert found.table.iloc[1].isna().all()
    pd.testing.assert_series_equal(found.table.loc["x"], fit.marginal_effects("x").table.loc["x"], rtol=1e-7, atol=0)
    assert found.distribution().isna().all(axis=1).tolist() == [False] * 4 + [True] * 4
    assert found.by_observation().isna().all().tolist() == [False] * 4 + [True] * 4
    assert any("do not identify" in note for note in found.notes)


def test_without_a_lag_of_the_outcome_an_absorbed_traits_spillover_is_identified():
    fit = fitted("y ~ x + W(treated * post)", effects="twoway")
    row = fit.marginal_effects("treated").table.iloc[0]
    assert row[["direct", "total"]].isna().all()
    assert row["indirect"] == pytest.approx(fit.params.iloc[-1] / 2)


@pytest.mark.parametrize("levels", [[0, 1, 2], ["a", "b", "c"]])
def test_only_the_level_that_the_effects_absorb_has_no_effect(levels):
    frame = frame_of()
    frame["kind"] = np.take(levels, np.where(frame["region"] == 2, 2, frame["z"] > 0))
    found = fitted("y ~ x:C(kind)", frame, effects="fixed").marginal_effects("kind").table["total"]
    assert found.isna().tolist() == [False, True]


def test_a_system_gives_none_either():
    model = spp.SpatialSystem("y ~ W(y) + x + treated:z + C(unit)", panel_of(frame_of()), WEIGHTS, effects="none")
    table = model.sample(20, 20, 2, seed=0).marginal_effects(["z", "treated"]).table
    assert table["total"].isna().tolist() == [False, True]


def test_nor_do_the_heterogeneous_model_and_the_elasticities_of_inputs():
    fit = spp.HeterogeneousSAR("y ~ W(y) + I(x * (1 + treated))", panel_of(frame_of()), WEIGHTS).fit()
    with pytest.warns(**NOT_IDENTIFIED):
        assert fit.marginal_effects().table["total"].isna().tolist() == [False, True]
    with pytest.warns(**NOT_IDENTIFIED):
        table = fitted("y ~ x + x:region", effects="fixed").elasticities(["x", "region"])
    assert table["estimate"].isna().tolist() == [False, True, True]


def test_only_the_group_whose_slope_was_left_out_loses_its_effect():
    frame = frame_of()
    frame["x"] = frame["x"].mask(frame["region"] == 0, frame["unit"])
    fit = fitted("y ~ x:C(region)", frame, effects="fixed")
    found = fit.marginal_effects("x", by="region").table["total"]
    assert np.isnan(found.iloc[0])
    np.testing.assert_allclose(found.iloc[1:], fit.params, rtol=1e-6)
    assert np.isnan(fit.marginal_effects("x").table["total"].item())


def test_a_contrast_through_an_empty_cell_is_not_given():
    frame = frame_of().query("not (g == 'c' and region == 2)")
    fit = spp.SpatialRegression("y ~ C(g) * C(region)", panel_of(frame)).fit()
    found = fit.marginal_effects("g", by="region").table["total"]
    means = frame.groupby(["g", "region"])["y"].mean().unstack().T
    np.testing.assert_allclose(found, means[["b", "c"]].sub(means["a"], axis=0).T.to_numpy().ravel(), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "terms",
    [
        "z + C(g, contr.treatment('c')) * x + treated:C(time)",
        "C(time, contr.treatment(4)):treated + x:g + g + z",
        "I(1 * z) + C(g, contr.sum) * I(3 * x + 1) + I(1 - treated):C(time)",
    ],
)
def test_an_effect_does_not_depend_on_base_levels_order_or_spelling(terms, seed):
    def effects(terms):
        fit = fitted(f"y ~ W(y) + {terms}", frame_of(seed), effects="twoway")
        return fit.marginal_effects({"x": None, "z": None, "g": ("a", "b"), "treated": (0, 1)}).table

    wanted = effects("x * C(g) + z + C(time):treated")
    assert wanted["total"].isna().tolist() == [False, False, False, True]
    pd.testing.assert_frame_equal(effects(terms), wanted, rtol=1e-4, atol=1e-6)


def in_row_space(design, rows):
    return np.linalg.norm(rows - rows @ np.linalg.pinv(design) @ design, axis=1) < 1e-8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("dummies", "effects"), [("", "twoway"), (" + C(unit) + C(time)", "none"), (" + C(time)", "fixed")]
)
def test_predictions_are_given_for_the_row_space_of_the_dense_design(dummies, effects, seed):
    frame = frame_of(seed)
    is_seen = (frame["region"] == frame["time"] // 2) | ((frame["unit"] == 3) & (frame["time"] == 2))
    panel = panel_of(frame.assign(y=frame["y"].where(is_seen)))
    fit = spp.SpatialRegression(f"y ~ x{dummies}", panel, effects=effects).fit()
    dense = pd.get_dummies(frame[["x", "unit", "time"]], columns=["unit", "time"]).to_numpy(float)
    wanted = in_row_space(dense[is_seen], dense)
    assert is_seen.sum() < wanted.sum() < len(frame)
    with pytest.warns(**NOT_IDENTIFIED):
        found = fit.predict(panel)
    assert found.notna().tolist() == wanted.tolist()
    assert fit.predict_interval(panel).notna().all(axis=1).tolist() == wanted.tolist()


@pytest.mark.parametrize("kind", ["regression", "system"])
@pytest.mark.parametrize("given", ["regressors", "outcomes"])
def test_a_cell_without_rows_has_no_prediction_and_nor_have_its_neighbours(kind, given):
    frame = frame_of().assign(g=lambda d: d["g"].mask((d["g"] == "c") & (d["treated"] == 1), "a"))
    model = getattr(spp, f"Spatial{kind.title()}")("y ~ W(y) + x + C(g) * C(treated)", panel_of(frame), WEIGHTS)
    fit = model.fit("qml") if kind == "regression" else model.sample(20, 20, 2, seed=0)
    frame.loc[(frame["unit"] == 1) & (frame["time"] == 5), "g"] = "c"
    with pytest.warns(spp.SpatialWarning, match="of 1 rows.*rows that depend on them"):
        found = fit.predict(panel=panel_of(frame), given=given).squeeze()
    assert np.isnan(found[1, 5])
    assert found.drop(5, level="time").notna().all()


def test_a_hypothesis_on_a_term_that_another_spans_is_not_tested():
    fit = fitted("y ~ x + C(region) + C(unit)")
    with pytest.warns(**NOT_IDENTIFIED):
        assert np.isnan(fit.wald_test("C(region)[T.1] = 0").pvalue)
    assert np.isnan(fit.wald_test("C(region)").statistic)
    clustered = spp.SpatialRegression("y ~ C(region) + C(unit)", panel_of(frame_of())).fit(
        cov="cluster", cluster="time"
    )
    assert np.isnan(clustered.bootstrap_test("C(region)[T.1]").pvalue)
    assert fit.wald_test("C(unit)").df == 27
    assert np.isfinite([fit.wald_test(null).pvalue for null in ("C(unit)", "x", "C(unit)[T.11] = C(unit)[T.12]")]).all()


@pytest.mark.parametrize("coding", ["contr.treatment(2)", "contr.treatment(base=2)", "contrasts=contr.SAS(2)"])
def test_an_event_study_keeps_its_base_and_tests_against_it(coding):
    fit = fitted(f"y ~ x + C(time, {coding}):treated", effects="twoway")
    by_hand = fitted("y ~ x + " + " + ".join(f"I(treated * (time == {t}))" for t in (0, 1, 3, 4, 5)), effects="twoway")
    np.testing.assert_allclose(fit.params, by_hand.params)
    assert fit.wald_test(fit.params.index[1]).pvalue == pytest.approx(by_hand.pvalues.iloc[1])
