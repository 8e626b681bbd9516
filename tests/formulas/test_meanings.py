"""A term is read by what it computes, and not by how it is written."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import FormulaError, UnavailableError
from tests.helpers import as_weights, dense_weights, directed, panel_of, random_panel

MATRIX = directed(30)
WEIGHTS = as_weights(MATRIX)
quietly = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


def frame_of(seed=0):
    frame = random_panel(30, 8, ["x", "z", "e"], seed)
    frame["y"] = (frame["x"] + frame["e"]).groupby(frame["unit"]).transform(lambda v: v.ewm(alpha=0.5).mean())
    return frame.assign(g=frame["unit"] % 3, size=np.exp(frame["z"]), sales=np.exp(12 + frame["y"]))


def fitted(formula, frame=None, **options):
    weights = WEIGHTS if "W(" in formula else None
    return spp.SpatialRegression(formula, panel_of(frame_of() if frame is None else frame), weights, **options).fit(
        "qml"
    )


@quietly
@pytest.mark.parametrize("scale", [1e-6, 1, 1e8])
def test_the_slope_at_zero_does_not_depend_on_the_size_of_the_other_values(scale):
    frame = frame_of().eval(f"aid = {scale} * size * (g > 0)")
    aid = frame["aid"]
    for term, slopes in {"np.arcsinh(aid)": 1 / np.hypot(aid, 1), "log(aid + 1)": 1 / (aid + 1)}.items():
        fit = fitted(f"y ~ {term}", frame)
        assert fit.marginal_effects().table["total"].item() == pytest.approx(
            fit.params.iloc[1] * slopes.mean(), rel=1e-4
        )


@quietly
@pytest.mark.parametrize(
    "outcome",
    ["log1p(sales)", "np.arcsinh(sales)", "I(100 * log(sales))", "I(log(sales) - log(7))", "log10(sales / 7)"],
)
def test_every_log_gives_the_same_elasticity(outcome):
    found, wanted = (
        fitted(f"{one} ~ W({one}) + log(size) + x").marginal_effects("size", elasticities=True)
        for one in (outcome, "log(sales)")
    )
    pd.testing.assert_frame_equal(found.table, wanted.table, rtol=1e-3, atol=1e-6)
    assert found.notes == wanted.notes


@pytest.mark.parametrize(
    ("outcome", "words"), [("log1p(size)", "only for large values"), ("I(log(size + 9) ** 2)", "no log of one column")]
)
def test_an_outcome_that_is_only_like_a_log_is_named(outcome, words):
    fit = spp.SpatialRegression(f"{outcome} ~ log(sales)", spp.Panel(frame_of().query("time == 0"), "unit")).fit()
    with pytest.warns(spp.SpatialWarning, match=words):
        fit.marginal_effects(elasticities=True)


def with_ready_made_columns():
    frame = frame_of()
    before = frame.groupby("unit")["y"].shift()
    frame = frame.assign(
        before=before, change=frame["y"] - before, theirs=dense_weights(MATRIX, frame) @ before.fillna(0)
    )
    return frame.assign(change_before=frame.groupby("unit")["change"].shift(), single=before.astype("float32"))


@quietly
@pytest.mark.parametrize(
    ("formula", "in_levels"),
    [
        ("y ~ before + x", "y ~ L(y) + x"),
        ("y ~ single + x", "y ~ L(y) + x"),
        ("y ~ W(y) + I(10 * L(y)) + theirs + x", "y ~ W(y) + L(y) + W(L(y)) + x"),
        ("y ~ before + change_before + x", "y ~ L(y) + L(y, 2) + x"),
        ("change ~ before + x", "y ~ L(y) + x"),
        ("I(y - L(y)) ~ L(y) + I(x - L(x)) + L(x)", "y ~ L(y) + x + L(x)"),
        ("change ~ L(y) + L(change) + x", "y ~ L(y) + L(y, 2) + x"),
        ("change ~ W(change) + L(y) + W(L(y)) + x", "y ~ W(y) + L(y) + W(L(y)) + x"),
    ],
)
def test_one_process_has_one_path_of_effects_in_every_form(formula, in_levels):
    found, wanted = (
        fitted(one, with_ready_made_columns()).marginal_effects(horizon=[0, 1, 3, "long"]).table
        for one in (formula, in_levels)
    )
    pd.testing.assert_frame_equal(found, wanted, rtol=2e-3, atol=1e-5)


@quietly
def test_a_system_follows_a_ready_made_lag_and_names_levels_for_a_change():
    def sampled(formula):
        return spp.SpatialSystem(formula, panel_of(with_ready_made_columns()), effects="none").sample(50, 20, 2, seed=0)

    fit = sampled("y ~ before + x")
    _, lag, slope = fit.idata["posterior"]["coef"].to_numpy().reshape(-1, 3).T
    assert fit.marginal_effects("x", horizon="long").table["total"].item() == pytest.approx(
        np.mean(slope / (1 - lag)), rel=1e-3
    )
    with pytest.raises(UnavailableError, match="in levels"):
        sampled("change ~ before + x").marginal_effects("x", horizon="long")


TERMS = ["center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - x.mean())", "I(x > np.median(x))", "C(g):x"]
TERMS += ["unit_mean(x)", "initial(x)", "L(center(x))", "W(scale(x))", "I(x / x.std()):z", "np.exp(x)", "L(x, -1)"]


@pytest.mark.parametrize("term", TERMS)
def test_a_rows_prediction_does_not_depend_on_the_other_rows(term):
    frame = frame_of()
    with spp.errors.muted():
        fit = fitted(f"y ~ {term}", frame)
    more = pd.concat([frame, frame.query("time == 7").assign(time=8, x=frame["x"].max())])
    for table in (frame.query("3 <= time <= 5"), more):
        found, wanted = (fit.predict(panel).xs(4, level="time") for panel in (panel_of(table), None))
        np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.groupby(g).transform('mean'))", "I(x.rank())", "np.cumsum(x)", "np.digitize(x, x.quantile([0.3, 0.6]))"],
)
def test_a_term_that_pools_rows_fits_and_warns_on_another_table(term):
    with spp.errors.muted():
        fit = fitted(f"y ~ {term}")
    with pytest.warns(spp.SpatialWarning, match="depends on the other rows"):
        fit.predict(panel_of(frame_of().query("time < 3")))


def test_a_caret_on_numbers_names_the_power():
    panel = spp.Panel(frame_of().query("time == 0"), "unit")
    with pytest.warns(spp.SpatialWarning, match=r"unit \^ 2.*write \*\*"):
        spp.SpatialRegression("y ~ I(unit ^ 2)", panel)
    with pytest.raises(FormulaError, match=r"write \*\*"):
        spp.SpatialRegression("y ~ I(x ^ 2)", panel)
    assert not spp.SpatialRegression("y ~ I((x > 0) ^ (z > 0))", panel).fit().notes


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + x^2", r"I\(x \*\* 2\)"),
        ("y ~ x + log(size) ** 3", r"I\(log\(size\) \*\* 3\)"),
        ("y^2 ~ x", r"I\(y \*\* 2\)"),
        ("y ~ I(~g)", "g == 0"),
        ("y ~ I(unit > 1 & g)", "in brackets"),
    ],
)
def test_what_means_something_else_in_r_or_stata_is_named(formula, words):
    with pytest.warns(spp.SpatialWarning, match=words):
        spp.SpatialRegression(formula, panel_of(frame_of()))


@pytest.mark.parametrize("terms", ["(x + z) ** 2", "I(~(x > 0))", "I((unit > 1) & (g > 0))", "I(unit & 4 > 0)"])
def test_operators_that_are_used_as_meant_get_no_warning(terms):
    assert not spp.SpatialRegression(f"y ~ {terms}", panel_of(frame_of()))._regression.design.notes


def test_an_absurd_power_and_a_bare_chain_of_methods_are_refused_with_the_cure():
    for terms in ("(x + z + g) ** 1000000000", "x.abs().clip(0, 1)"):
        with pytest.raises(FormulaError, match=r"I\(\.\.\.\)"):
            spp.SpatialRegression(f"y ~ {terms}", panel_of(frame_of()))


@quietly
def test_a_lead_is_next_periods_value_and_no_effect():
    frame = frame_of().assign(later=lambda d: d.groupby("unit")["x"].shift(-1)).drop(70)
    frame.loc[40, "later"] = np.nan
    fit = fitted("y ~ W(y) + L(y) + x + L(x, -1) + W(L(x, -1))", frame)
    by_hand = fitted("y ~ W(y) + L(y) + x + later + W(later)", frame)
    np.testing.assert_allclose(fit.params, by_hand.params)
    for method in ("marginal_effects", "impacts"):
        found, wanted = (getattr(one, method)(horizon="long") for one in (fit, by_hand))
        np.testing.assert_allclose(found.table.loc["x"], wanted.table.loc["x"], rtol=1e-5)
        assert any("leads" in note for note in found.notes)
    with pytest.raises(FormulaError, match="lead of an outcome"):
        fitted("y ~ x + W(L(y, -1))")


@quietly
def test_every_spelling_of_a_name_works():
    one, other = fitted("y ~ x + x:z + C(g):np.log(size)"), fitted("y ~ x + z:x + log(size):C(g)")
    assert one.wald_test("z:x + 2 * log(size):C(g)[1] = 1").statistic == pytest.approx(
        other.wald_test("I(x * z) + 2 * C(g)[1]:np.log(size) = 1").statistic
    )
    table = spp.compare({"one": one, "other": other}, labels={"z : x": "Both"}, drop="log(size):C(g)[2]").tables[""]
    assert table["one"].tolist() == table["other"].tolist()
    assert "Both" in table.index
    assert not table.index.str.contains("[2]", regex=False).any()
    assert list(next(iter(one.summary(keep="z:x").tables.values())).index) == ["x:z"]


@quietly
@pytest.mark.parametrize(
    "spellings",
    [
        ("log1p(size)", "log(size + 1)", "np.log(1.0 + size)"),
        ("I(x ** 2)", "I(x * x)", "np.square(x)", "np.power(x, 2.0)"),
        ("sqrt(size)", "I(size ** 0.5)"),
        ("W(I(x + log(size) + z))", "W(I(np.log(size) + (z + x)))"),
    ],
)
def test_the_same_algebra_is_the_same_name(spellings):
    fits = {term: fitted(f"y ~ e + {term}") for term in spellings}
    first = fits[spellings[0]]
    for term in spellings:
        assert first.wald_test(f"{term} = 0").pvalue == pytest.approx(first.pvalues.iloc[-1])
        assert first.wald_test(term).pvalue == pytest.approx(first.pvalues.iloc[-1])
    assert spp.compare(fits).tables[""].index.isin(first.params.index).sum() == 3
    assert len(spp.compare(fits).tables[""]) == len(spp.compare({"first": first}).tables[""])


def test_a_systems_options_take_any_spelling_of_an_outcome():
    panel = panel_of(frame_of().eval("amount = size * (x > 0)"))
    priors = spp.Priors(coefficients={("log(1 + amount)", "e"): (0.0, 1.0)})
    system = spp.SpatialSystem("log1p(amount) ~ e", panel, censored={"np.log(amount + 1)": (0, None)}, priors=priors)
    assert system.prior_predictive(5, seed=0).min() == 0


@quietly
def test_different_terms_are_never_confused():
    frame = frame_of().assign(**{"a b": lambda d: d["x"], "ab": lambda d: d["z"]})
    fit = fitted("y ~ `a b` + ab + W(L(x)) + L(W(z))", frame)
    for name in ("a b", "ab"):
        assert fit.wald_test(f"{name} = 0").pvalue == pytest.approx(fit.pvalues[name])
    rows = spp.compare({"one": fit, "other": fitted("y ~ L(W(x))")}).tables[""].index
    assert {"W(L(x))", "L(W(x))"} <= set(rows)
    alike = ["I(x - z)", "I(z - x)", "I(x ** 2)", "I(x ** 3)", "I(2 ** x)", "log1p(size)", "log(size + 2)"]
    assert set(alike) <= set(spp.compare({term: fitted(f"y ~ {term}") for term in alike}).tables[""].index)


@quietly
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("spell", [str, "{}.0".format])
def test_an_id_in_two_spellings_is_one_group(dtype, spell):
    frame = frame_of().eval("g = unit // 2")
    mixed = frame.assign(g=frame["g"].astype(object).mask(frame["time"] > 3, frame["g"].map(spell)).astype(dtype))

    def answers(table):
        panel = panel_of(table)
        fit = spp.SpatialRegression("y ~ x", panel, absorb="g").fit(cov="cluster", cluster="g")
        groups = spp.SpatialRegression("y ~ x + W(x)", panel, spp.weights.within_groups(panel, "g")).fit()
        by_group = fit.marginal_effects(by="g").table["total"]
        return [*fit.std_errors, *fitted("y ~ x + C(g)", table).params, *by_group, *groups.params]

    np.testing.assert_allclose(answers(mixed), answers(frame))


def test_codes_match_by_value_in_the_records_of_firms():
    records = pd.DataFrame({"area": [1, "1", "2.0", "20"], "postcode": [7, "7", 8, 9]})
    crosswalk = pd.DataFrame({"old": ["1", 1, 2], "new": [10, "10", 20]})
    assert spp.firms.apply_crosswalk(records, "area", crosswalk).data["area"].tolist() == [10, 10, 20, "20"]
    blank = pd.concat([records, pd.DataFrame({"area": [None, None], "postcode": ["7", "8"]})], ignore_index=True)
    assert spp.firms.recover_areas(blank).data["area"].tolist()[-2:] == [1, "2.0"]


@quietly
@pytest.mark.parametrize("options", [{"method": "gm"}, {"method": "qml"}, {"method": "qml", "cov": "cluster"}])
def test_fixed_effects_alone_are_the_units_means(options, tmp_path):
    frame = frame_of()
    fit = spp.SpatialRegression("y ~ 1", panel_of(frame), effects="fixed").fit(**options)
    fit.save(tmp_path / "fit.nc")
    fit = spp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.fixed_effects, frame.groupby("unit")["y"].mean())
    np.testing.assert_allclose(fit.predict(), frame.groupby("unit")["y"].transform("mean"))
    assert "error" in str(fit.summary())


@quietly
@pytest.mark.parametrize("kind", ["regression", "system", "units"])
def test_effects_come_back_from_another_process_whole(kind):
    panel = panel_of(frame_of())
    formula = "sales ~ W(sales) + x"
    if kind == "units":
        effects = spp.HeterogeneousSAR(formula, panel, WEIGHTS).fit().marginal_effects()
    elif kind == "system":
        fit = spp.SpatialSystem("I(y > 0) ~ W(I(y > 0)) + x", panel, WEIGHTS, binary="I(y > 0)").sample(20, 20, 2, 0)
        effects = fit.impacts("observed")
    else:
        effects = fitted("y ~ W(y) + L(y) + x + I(x ** 2)", effects="fixed").marginal_effects(horizon="long")
    copy = pickle.loads(pickle.dumps(effects))
    assert str(copy) == str(effects)
    if kind != "units":
        pd.testing.assert_frame_equal(copy.distribution(), effects.distribution())


@quietly
def test_digits_reach_every_format():
    fit = fitted("y ~ W(y) + x")
    for summary, value in (
        (fit.summary(digits=7), fit.params["x"]),
        (fit.impacts().summary(digits=7), fit.impacts().table["total"].item()),
    ):
        assert all(f"{value:.7f}" in text for text in (str(summary), summary.to_latex(), summary.to_csv()))


def test_moran_takes_an_expression():
    panel = panel_of(frame_of())
    titles = [spp.plots.moran(one, panel, WEIGHTS).axes[0].get_title() for one in ("log(size)", "z", "size")]
    assert titles[0] == titles[1] != titles[2]
