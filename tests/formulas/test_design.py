import formulaic
import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import DataError, FormulaError
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.syntax.parser import parse
from tests.helpers import as_weights, dense_weights, panel_of, random_panel

LINKS = np.random.default_rng(0).uniform(1, 2, (8, 8)) * (1 - np.eye(8))


@pytest.fixture
def frame():
    frame = random_panel(8, 4, ["y", "x", "z"], keep=0.85)
    return frame.assign(kind=np.array(["a", "b", "c"])[frame["unit"] % 3], flag=frame["z"] > 0)


def design_of(formula, frame, **options):
    design = build_design([parse(formula)], panel_of(frame), as_weights(LINKS), **options)
    equation = design.equation
    return design, pd.DataFrame(equation.x.numpy(), columns=equation.names)


@pytest.mark.parametrize(
    "terms",
    [
        "x*kind + C(time)",
        "0 + kind + flag:x",
        "2:x + kind:C(time):z + C(kind, contr.treatment('b')):flag",
        "poly(x, 2) + center(z) + np.exp(x)",
        "C(kind, contr.sum) + I(x**2) + {x/z}",
    ],
)
def test_ordinary_terms_are_formulaics(frame, terms):
    wanted = formulaic.model_matrix(terms, frame)
    found = design_of(f"y ~ {terms}", frame)[1]
    assert sorted(found) == sorted(wanted)
    np.testing.assert_allclose(found[list(wanted)], wanted.astype(float))


def test_lags_in_space_and_time_among_the_sample(frame):
    formula = "y ~ W(y) + W(y):flag + L(x) + W(L(y)) + W(W(x)) + W(kind) + C(time)"
    design, x = design_of(formula, frame, neighbours="sample")
    sample = frame.merge(frame.assign(time=frame["time"] + 1), on=["unit", "time"], suffixes=("", "_1"))
    W = dense_weights(LINKS, sample)
    wanted = {
        "W(y)": W @ sample["y"],
        "W(y):flag": W @ sample["y"] * sample["flag"],
        "L(x)": sample["x_1"],
        "W(L(y))": W @ sample["y_1"],
        "W(W(x))": W @ W @ sample["x"],
        "W(kind)[T.b]": W @ (sample["kind"] == "b"),
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(x[name], values, err_msg=name)
    columns = {column.name: column for column in design.equations[0].columns}
    assert [name for name, column in columns.items() if column.term.is_endogenous] == ["W(y)", "W(y):flag"]
    np.testing.assert_array_equal(design.equation.multipliers[columns["W(y):flag"]], sample["flag"])
    assert (
        columns["W(W(x))"].regressor_name,
        columns["W(L(y))"].regressor_name,
        columns["W(kind)[T.b]"].regressor_name,
    ) == (
        "x",
        "L(y)",
        "kind[T.b]",
    )
    assert [name for name in x if name.startswith("C(")] == ["C(time)[T.2]", "C(time)[T.3]"]
    assert sum(design.dropped.values()) == len(frame) - len(sample)


def test_a_shared_variable_does_not_make_a_term_endogenous(frame):
    design, _ = design_of("I(y - x) ~ x + W(I(y - x)) + W(y - x)", frame)
    terms = [column.term for column in design.equation.columns[1:]]
    assert [term.is_endogenous for term in terms] == [False, True, True]
    assert [term.link is not None for term in terms] == [False, True, True]


def test_columns_do_not_shadow_functions(frame):
    renamed = frame.rename(columns={"x": "L", "z": "W", "kind": "C"}).assign(log=1.0, **{"R&D share": frame["y"] ** 2})
    found = design_of("y ~ L + L(L) + W + W(W) + C(C) + log(log + `R&D share`)", renamed)[1]
    wanted = design_of("y ~ x + L(x) + z + W(z) + C(kind) + log(1 + y**2)", frame)[1]
    np.testing.assert_allclose(found, wanted)


def test_bad_rows_are_dropped_before_lagging_and_counted_by_cause(frame):
    frame["p"] = frame["z"].abs()
    frame.loc[[0, 1], "x"], frame.loc[[1, 9], "p"] = np.nan, 0
    frame["x"] = frame["x"].astype("Float64")
    with pytest.warns(spp.SpatialWarning, match="Dropped 3 of"):
        design, x = design_of("y ~ W(x) + center(log(p))", frame, neighbours="sample")
    assert design.dropped == {"with x missing": 2, "with log(p) not finite": 1}
    sample = frame.drop([0, 1, 9])
    np.testing.assert_allclose(x["W(x)"], dense_weights(LINKS, sample) @ sample["x"].to_numpy(float))
    assert x["center(log(p))"].mean() == pytest.approx(0)


def test_the_log_of_zero_is_censored_wherever_the_outcome_appears(frame):
    frame["e"] = np.exp(frame["y"]) * (frame["y"] > 0)
    design, x = design_of("log(e) ~ W(log(e))", frame, kinds={"limits": {"log(e)": (0, np.inf)}})
    np.testing.assert_allclose(design.equation.y, frame["y"].clip(0))
    np.testing.assert_allclose(x["W(log(e))"], dense_weights(LINKS, frame) @ frame["y"].clip(0))


def test_dropping_an_island_can_make_another():
    chain = pd.DataFrame({"source": [0, 1, 2, 3], "target": [1, 0, 3, 4]})
    with pytest.warns(spp.SpatialWarning, match="3 without neighbours in W"):
        panel, weights = panel_of(random_panel(5, 1, ["y"])), spp.weights.from_edges(chain, islands="drop")
        assert list(build_design([parse("y ~ W(y)")], panel, weights, neighbours="sample").unit_ids) == [0, 1]


def test_numbers_as_text_never_become_dummies(frame):
    frame["x"] = frame["x"].astype(str)
    frame.loc[3, "x"] = "n/a!"
    for term in ("x", "log(x)", "W(x)"):
        with pytest.raises(DataError, match=r"'x' holds numbers as text.*'n/a!' in rows \(3, 0\)"):
            design_of(f"y ~ {term}", frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ knd", "Did you mean 'kind'"),
        ("y ~ w(x)", "Did you mean 'W'"),
        ("y ~ lag(x)", "Use L"),
        ("y ~ L(x, 0)", "with a whole k"),
        ("y ~ L(x, j=2)", "with a whole k"),
        ("y ~ W(x, z)", "form W"),
        ("y + x ~ z", "one outcome"),
        ("x + z", "outcome ~ terms"),
        ("y ~ (x", "Cannot read"),
        ("kind ~ x", "one column of numbers"),
    ],
)
def test_bad_formulas(frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        design_of(formula, frame)
