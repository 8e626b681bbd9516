import csv
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import spatialpyro as spp
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FRAME = cases.frame()


def test_labels_stay_text_in_every_format():
    frame = FRAME.rename(columns={"x": "R&D_share", "z": "<b>", "m": "=1+1"})
    fit = spp.SpatialRegression("y ~ `R&D_share` + `<b>` + `=1+1`", panel_of(frame)).fit()
    for table in (fit.summary(), spp.compare({"@first|": fit}), fit.impacts().summary()):
        assert r"R\&D\_share" in table.to_latex()
        assert r"\textless{}b\textgreater{}" in table.to_latex()
        assert "<b>" not in table.to_html() + table.to_markdown()
        assert "mathjax_ignore" in table.to_html()
        assert "R&amp;D_share" in table._repr_html_()
        cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
        assert "'=1+1" in cells
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def test_any_fits_side_by_side():
    fits = {name: make(panel_of(FRAME), cases.weights()) for name, make in cases.MODELS.items()}
    table = spp.compare(fits, digits=3).tables[""]
    row = list(table.index).index("x")
    assert table["qml"].iloc[row : row + 2].tolist() == [
        f"{fits['qml'].params['x']:.3f}***",
        f"({fits['qml'].std_errors['x']:.3f})",
    ]
    assert table.loc["trait", "gm"] == ""
    assert (table.loc["Observations"] == "420").all()


@pytest.mark.parametrize("restriction", ["x % z = 1", "xx = 0", "x = 1, 2 * x = 2", "x =", "1 = 1"])
def test_bad_restrictions(restriction):
    with pytest.raises(spp.SpatialError, match="restriction"):
        spp.SpatialRegression("y ~ x + z", panel_of(FRAME)).fit().wald_test(restriction)


@pytest.mark.parametrize("name", cases.SPATIAL)
def test_figures_show_the_fits_numbers(name):
    fit = cases.MODELS[name](panel_of(FRAME), cases.weights())
    np.testing.assert_allclose(
        spp.plots.coefficients(fit, "x").axes[0].lines[1].get_xdata(),
        fit.params[fit.params.index.get_level_values(-1) == "x"],
    )
    np.testing.assert_allclose(
        spp.plots.impacts(fit.impacts()).axes[2].lines[1].get_xdata(), fit.impacts().table["total"]
    )
    figure = spp.plots.shock(fit, 3, pd.Series(range(14)))
    assert figure._repr_png_().startswith(b"\x89PNG")
    if name == "qml":
        inverse = np.linalg.inv(np.eye(14) - fit.params["W(y)"] * cases.weights().to_frame())
        np.testing.assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], np.delete(inverse[:, 3], 3))
        assert "Moran" in spp.plots.moran(fit.resids, panel_of(FRAME), cases.weights()).axes[0].get_title()


POLICY = spp.simulate.state_policy(seed=0)
EVENTS = "C(since, contr.treatment(-1))"


def policy(formula, weights=POLICY.weights, cov="cluster", **options):
    return spp.SpatialRegression(formula, POLICY.panel, weights, **{"effects": "twoway"} | options).fit("qml", cov=cov)


def test_each_column_says_which_model_it_is():
    shuffled = spp.weights.from_matrix(POLICY.weights.to_sparse(), np.random.default_rng(0).permutation(48))
    fits = {
        "a": policy("x ~ law", cov=None, effects="random"),
        "b": policy("y ~ W(y) + law"),
        "c": policy("y ~ W(y) + law", shuffled, effects="fixed"),
    }
    for compared in (fits, {name: fit.impacts() for name, fit in fits.items()}):
        *_, table = spp.compare(compared, labels={"y": "Sales", "state": "State"}).tables.values()
        assert table.loc["Outcome"].tolist() == ["x", "Sales", "Sales"]
        assert table.loc["Fixed effects"].tolist() == ["none", "State, year", "State"]
        assert table.loc["Random effects"].tolist() == ["yes", "none", "none"]
        assert table.loc["Clusters"].tolist() == ["none", "State (48)", "State (48)"]
        assert table.loc["Spatial weights"].tolist() == ["none", *(f"W (3.4 neighbours, matrix {j})" for j in (1, 2))]


def test_rows_at_the_foot_are_in_words_and_can_be_chosen():
    fits = {"a": policy("y ~ law + x")}

    def rows(**options):
        return set(spp.compare(fits, **options).tables[""].index)

    assert {"Moran's I (z)", "LM test, spatial lag", "AIC"} <= rows()
    assert not any("_" in row for row in rows())
    assert rows() - rows(drop=["moran_z", "AIC", "Breusch*", "x"]) == {
        "Moran's I (z)",
        "AIC",
        "Breusch-Pagan test",
        "x",
    }
    assert rows(tests="lm_*") - rows(tests=False) == {"LM test, spatial lag", "LM test, spatial error"}
    assert "Moran" in rows(labels={"moran_z": "Moran"})
    assert "brackets" not in str(spp.compare(fits, tests=False))
    with pytest.raises(spp.SpatialError, match="names no row"):
        rows(tests="moron")


def test_the_stars_of_an_effect_are_those_of_its_coefficient_where_they_are_the_same():
    fit = policy(f"y ~ {EVENTS} + x")
    of_effects = spp.compare({"a": fit.impacts()}).tables["Direct"]["a"]
    of_terms = spp.compare({"a": fit}).tables[""]["a"].iloc[: len(of_effects)]
    assert of_effects.tolist() == of_terms.tolist()
    assert len({cell.count("*") for cell in of_terms}) > 1
    assert "*" not in "".join(spp.compare({"a": fit.impacts()}, stars=False).tables["Direct"]["a"])


@pytest.mark.parametrize("term", ["since", EVENTS, {f"{EVENTS}[T.2]": 2, f"{EVENTS}[T.-3]": -3}])
def test_an_event_study_draws_the_effects_at_their_periods(term):
    fit = policy(f"y ~ W(y) + {EVENTS} + W({EVENTS}) + x")
    assert "[T.2]" in str(fit.summary())
    (axes,) = spp.plots.event_study(fit, term, kinds="indirect").axes
    drawn = dict(axes.lines[1].get_xydata())
    assert drawn[2] == pytest.approx(fit.impacts().table.loc[f"{EVENTS}[T.2]", "indirect"])
    assert list(drawn) == ([-3, 2] if isinstance(term, dict) else [-4, -3, -2, 0, 1, 2, 3, 4])
    assert isinstance(term, dict) or axes.lines[2].get_xydata().tolist() == [[-1, 0]]
    with pytest.raises(spp.SpatialError, match="one dummy for each period"):
        spp.plots.event_study(fit, "x")


def test_every_figure_draws_on_the_users_axes_and_labels_them():
    fit = policy("y ~ W(y) + L(y) + x + I(x ** 2)", factors=1)
    at = fit.marginal_effects("x", at={"x": [-1, 0, 1]})
    drawings = [
        lambda ax: spp.plots.coefficients({"_$a$": fit, "b": policy("y ~ x + law")}, ax=ax),
        lambda ax: spp.plots.curve(at, ax=ax),
        lambda ax: spp.plots.factors(fit, ax=ax),
        lambda ax: spp.plots.impacts(fit.impacts(), ax=ax),
        lambda ax: spp.plots.horizons(fit.marginal_effects(horizon=[0, 1, "long"]), ax=ax),
        lambda ax: spp.plots.event_study(policy(f"y ~ {EVENTS}"), "since", ax=ax),
        lambda ax: spp.plots.moran("y", POLICY.panel, POLICY.weights, ax=ax),
        lambda ax: spp.plots.shock(fit, 3, ax=ax),
        lambda ax: cases.system(panel_of(FRAME), cases.weights()).plot_trace(keep="x", ax=ax),
    ]
    figure = Figure()
    panels = figure.subplots(len(drawings))
    for draw, ax in zip(drawings, panels, strict=True):
        assert draw(ax) is figure
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    figure.savefig(io.BytesIO())
    assert [entry.get_text() for entry in panels[0].get_legend().get_texts()] == [r"_\$a\$", "b"]
    np.testing.assert_allclose(panels[1].lines[1].get_ydata(), at.table["direct"])
    np.testing.assert_allclose(panels[2].lines[1].get_ydata(), fit.factors[1])
    with pytest.raises(spp.SpatialError, match="one or 3 matplotlib Axes"):
        spp.plots.impacts(fit.impacts(), ax=panels[:2])


def test_a_unit_on_its_bound_gets_no_interval():
    fit = spp.HeterogeneousSAR("y ~ W(y) + x + z", panel_of(FRAME), cases.weights()).fit(bound=0.4)
    figure = spp.plots.coefficients(fit, "W(y)")
    has_interval = [len(segment) == 2 for segment in figure.axes[0].collections[0].get_segments()]
    assert 0 < fit.on_bound.sum() < cases.UNITS
    assert has_interval == (~fit.on_bound).tolist()
    assert "bound" in figure.get_supxlabel()


def test_compare_keeps_each_equations_rows_together():
    data = spp.simulate.censored_system(3, units=60, seed=0)
    formulas = {"SUR": ["y1 ~ x11", "y2 ~ x21"], "Feedback": ["y1 ~ x11 + y2", "y2 ~ x21 + y1"]}
    fits = {name: spp.SpatialSystem(own, data.panel).sample(8, 4, 1, seed=0) for name, own in formulas.items()}
    rows = [row for row in spp.compare(fits, loo=False).tables[""].index if row.startswith("y")]
    assert rows == ["y1: Intercept", "y1: x11", "y1: y2", "y2: Intercept", "y2: x21", "y2: y1"]
