import numpy as np
import pandas as pd
import pytest
import torch

import spatialpyro as spp
from spatialpyro.errors import DataError
from spatialpyro.formulas.design.build import build_design, design_on
from spatialpyro.formulas.syntax.normal_form import Lag, NormalForm, Use
from spatialpyro.formulas.syntax.parser import parse
from tests.helpers import as_weights, panel_of, random_panel

LINKS = np.random.default_rng(0).uniform(1, 2, (8, 8)) * (1 - np.eye(8))
FRAME = random_panel(8, 6, ["y", "x", "z", "va", "emp"]).assign(kind=lambda f: np.array(["a", "b", "c"])[f["unit"] % 3])
FRAME[["y", "x", "z", "va", "emp"]] = np.exp(FRAME[["y", "x", "z", "va", "emp"]] / 3)


def design_of(formula, frame=FRAME, **weights):
    return build_design([parse(formula)], panel_of(frame), as_weights(LINKS, **weights))


def last_term(formula):
    return design_of(formula).equation.columns[-1].term


@pytest.mark.parametrize(
    "spellings",
    [
        ["log(L(x))", "L(log(x))", "np.log(L(x, 1))", "I(L(I(log(x)), k=1))"],
        ["L(L(x))", "L(x, 2)"],
        ["x:z", "z:x", "I(z * x)", "{x * z}"],
        ["L(x):L(z)", "L(z * x)"],
        ["I(L(x) - L(z, 2))", "L(x - L(z))"],
        ["W(log(L(x)))", "W(L(log(x)))", "I(W(L(np.log(`x`))))"],
        ["I(L(x).clip(1))", "L(x.clip(1))"],
    ],
)
def test_spellings_of_one_term_have_one_form_and_the_same_values(spellings):
    designs = [design_of(f"y ~ {spelling}") for spelling in spellings]
    assert len({design.equation.columns[-1].term.form for design in designs}) == 1
    for design in designs[1:]:
        np.testing.assert_allclose(design.equation.x, designs[0].equation.x)


@pytest.mark.parametrize(
    ("first", "second"),
    [("W(L(x))", "L(W(x))"), ("W(log(x))", "log(W(x))"), ("L(center(x))", "center(L(x))"), ("L(x):z", "L(x * z)")],
)
def test_different_terms_have_different_forms(first, second):
    assert last_term(f"y ~ {first}").form != last_term(f"y ~ {second}").form


def test_a_term_knows_its_columns_and_its_lags():
    term = last_term("y ~ W(log(L(x, 2)) * z)")
    assert term.uses == {Use("x", 2, True), Use("z", 0, True)}
    assert last_term("y ~ W(log(L(x, 2)))").form == NormalForm((Lag("W"), Lag(None, 2)), "log(x)")


@pytest.mark.parametrize(
    ("formula", "endogenous", "dynamic", "linear"),
    [
        ("log(y) ~ W(np.log(y))", True, False, True),
        ("log(y) ~ log(W(y))", True, False, False),
        ("log(y) ~ log(L(y))", False, True, True),
        ("log(y) ~ L(W(log(y))):x", False, True, True),
        ("log(y) ~ L(y)", False, True, False),
        ("I(y - L(y)) ~ L(y)", False, True, False),
        ("I(y - L(y)) ~ I(L(y) - L(y, 2))", False, True, True),
        ("y ~ W(y):L(y)", True, True, True),
        ("log(va / emp) ~ W(log(va))", True, False, False),
        ("log(va / emp) ~ log(x / emp)", False, False, False),
        ("log(va / emp) ~ log(x / emp) + W(log(x / emp))", False, False, False),
        ("log(va / emp) ~ log(emp) + W(log(va))", True, False, False),
        ("log(va / emp) ~ log(emp) + L(emp)", False, False, False),
        ("log(va / emp) ~ L(va)", False, True, False),
    ],
)
def test_how_a_term_depends_on_the_outcome(formula, endogenous, dynamic, linear):
    term = last_term(formula)
    assert (term.is_endogenous, term.is_dynamic, term.feedback is not None) == (endogenous, dynamic, linear)


def test_a_label_decides_nothing():
    """Columns that are named like a lag, a level, a product and the intercept's neighbour are plain regressors."""
    names = {"x": "L(y)", "z": "W(y)", "va": "a:b[T.1]", "emp": "rho[M]"}
    panel = panel_of(FRAME.rename(columns=names))
    terms = " + ".join(f"`{name}`" for name in names.values())
    odd = spp.SpatialRegression(f"y ~ {terms}", panel, effects="fixed").fit("qml")
    plain = spp.SpatialRegression("y ~ x + z + va + emp", panel_of(FRAME), effects="fixed").fit("qml")
    np.testing.assert_array_equal(odd.params, plain.params)
    assert odd.notes == plain.notes
    assert odd.impacts().notes == ()


def test_a_lag_is_paired_with_any_spelling_of_its_term():
    formula = "y ~ x:z + W(z * x) + log(L(va)) + W(L(np.log(va))) + kind + W(kind)"
    fit = spp.SpatialRegression(formula, panel_of(FRAME), as_weights(LINKS)).fit()
    table = fit.impacts().table
    assert list(table.index) == ["x:z", "log(L(va))", "kind[T.b]", "kind[T.c]"]
    assert table.loc["x:z", "total"] == pytest.approx(fit.params["x:z"] + fit.params["W(z * x)"])


TERMS = "W(y):x + C(time) + kind:z + W(kind) + poly(x, 2) + center(z) + I(va - va.mean()) + W(bs(emp, df=3))"


@pytest.mark.parametrize("normalize", ["row", "max", "spectral"])
@pytest.mark.parametrize("with_outcomes", [False, True])
def test_some_periods_are_coded_as_they_were_in_the_sample(with_outcomes, normalize):
    design = design_of(f"y ~ {TERMS}", normalize=normalize)
    chosen = FRAME["time"].isin([2, 5]).to_numpy()
    part = FRAME[chosen] if with_outcomes else FRAME[chosen].drop(columns="y")
    found = design_on(design.specification, panel_of(part), with_outcomes).equation
    wanted = design.equation.x[torch.tensor(chosen)].clone()
    if not with_outcomes:
        wanted[:, 1] = torch.tensor(part["x"].to_numpy().copy())
    assert found.names == design.equation.names
    np.testing.assert_allclose(found.x, wanted, atol=1e-12)
    assert len(found.y) == chosen.sum() * with_outcomes


@pytest.mark.filterwarnings("ignore:2 units of W are not in the data")
def test_the_scale_of_the_weights_stays_as_fitted():
    specification = design_of("y ~ W(x)", normalize="max").specification
    part = FRAME[(FRAME["unit"] < 6) & (FRAME["time"] == 0)]
    wanted = LINKS[:6, :6] @ part["x"] / min(LINKS.sum(0).max(), LINKS.sum(1).max())
    np.testing.assert_allclose(design_on(specification, panel_of(part)).equation.x[:, 1], wanted)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("kind", {"kind": "d"}, "levels that the sample lacks.*'d'"),
        ("W(kind)", {"kind": "d"}, "levels that the sample lacks.*'d'"),
        ("C(time)", {"time": FRAME["time"] + 1}, "levels that the sample lacks.*6"),
        ("x", {"x": "high"}, "held numbers in the sample"),
        ("log(x)", {"x": None}, "needs the column 'x'"),
    ],
)
def test_a_table_that_cannot_be_coded_is_refused(term, change, message):
    table = FRAME.assign(**change).dropna(axis=1)
    with pytest.raises(DataError, match=message):
        design_on(design_of(f"y ~ {term}").specification, panel_of(table))


@pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
def test_predictions_need_no_outcome():
    fit = spp.SpatialRegression("y ~ W(y) + x + kind", panel_of(FRAME), as_weights(LINKS)).fit("qml")
    for table in (FRAME.drop(columns="y"), FRAME.assign(y=FRAME["y"].mask(FRAME["unit"] == 2))):
        pd.testing.assert_series_equal(fit.predict(panel_of(table)), fit.predict())
