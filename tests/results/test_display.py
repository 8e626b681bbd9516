"""`keep=`, `drop=`, `labels=` and the folding of dummies, in tables and figures."""

import shutil
import subprocess

import pytest

import spatialpyro as spp
from spatialpyro.errors import OptionError
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
PANEL = panel_of(cases.frame().query("time < 9").assign(d=lambda frame: frame["unit"] % 2))
DUMMY = "C(time)[T.3]"


def regression(terms):
    return spp.SpatialRegression(f"y ~ W(y) + x + I(x * z){terms}", PANEL, cases.weights()).fit("qml")


@pytest.fixture(scope="module")
def fit():
    return regression(" + C(time)")


def lines(summary):
    return [line.split() for line in str(summary).splitlines()]


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_dummies_fold_in_display_only(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for summary in (fit.summary(), spp.load(tmp_path / "fit.nc").summary(), fit.impacts().summary()):
        assert ["C(time)", "yes"] in lines(summary)
        assert not any("T.3" in text for text in (summary.to_html(), summary.to_latex(), summary.to_markdown()))
        assert DUMMY in next(iter(summary.tables.values())).index
        assert DUMMY in summary.to_csv()
        assert 'keep="*"' in str(summary)
    assert DUMMY in str(fit.summary(keep="*"))
    assert "time[T.3]" in str(fit.marginal_effects("time"))


def test_an_event_study_is_not_folded():
    assert "C(time)[3]:d" in str(regression(" + C(time):d").summary())


def test_rows_are_kept_dropped_and_renamed(fit):
    def rows(**options):
        return list(next(iter(fit.summary(**options).tables.values())).index)

    assert rows(keep=["x", "W*"]) == ["W(y)", "x"]
    assert rows(keep="I(x * z)") == ["I(x * z)"]
    assert rows(drop=["C(time)", "Intercept"], labels={"W(y)": "Neighbours"}) == ["Neighbours", "x", "I(x * z)"]
    assert rows(keep=DUMMY, labels={"C(time)": "Year"}) == ["Year: 3"]
    assert ["Year", "yes"] in lines(fit.summary(labels={"C(time)": "Year"}))
    with pytest.raises(OptionError, match="names no row"):
        fit.summary(drop="C(tim)")


@pytest.mark.parametrize("name", cases.MODELS)
def test_every_model_takes_the_options(name):
    made = cases.MODELS[name](panel_of(cases.frame()), cases.weights())
    words = {word for line in lines(made.summary(drop="z", labels={"x": "Wages"})) for word in line[:2]}
    assert "Wages" in words
    assert not {"x", "z"} & set(next(iter(made.summary(drop="z", labels={"x": "Wages"}).tables.values())).index)


def test_compare_says_which_fits_have_a_block(fit):
    text = str(spp.compare({"plain": regression(""), "with_years": fit}, labels={"C(time)": "Years", "x": "Wages"}))
    marked = next(line for line in text.splitlines() if "yes" in line.split())
    columns = next(line for line in text.splitlines() if line.split() == ["plain", "with_years"])
    assert marked.split() == ["Years", "yes"]
    assert len(marked) == len(columns)
    assert "Wages" in text
    with pytest.raises(OptionError, match="several rows"):
        spp.compare({"a": fit}, labels={"x": "W(y)"})


def test_compare_sets_impacts_side_by_side(fit):
    effects = {"a": regression("").impacts(), "b": fit.impacts()}
    table = spp.compare(effects, keep="x", stars=False).tables["Indirect"]
    for name, one in effects.items():
        assert list(table[name]) == [f"{one.table.indirect['x']:.4f}", f"({one.table.indirect_se['x']:.4f})"]
    with pytest.raises(OptionError, match="dict of their impacts"):
        spp.compare({"a": fit, "b": fit.impacts()})


def test_figures_leave_out_the_dummies_and_say_so(fit):
    figure = spp.plots.impacts(fit.impacts(), labels={"x": "Wages"})
    assert ticks(figure) == ["Wages", "I(x * z)"]
    assert figure.get_supxlabel() == "Not shown: C(time)"
    assert ticks(spp.plots.coefficients(fit, drop="x")) == ["W(y)", "I(x * z)"]
    assert len(ticks(spp.plots.coefficients(fit, "C(time)"))) == 8

    system = cases.system(PANEL, cases.weights(), " + C(time)")
    assert ["C(time)", "yes"] in lines(system.summary())
    assert len(system.plot_trace().axes) == 2 * 6
    assert system.plot_trace(keep="*").get_figheight() < 10
    assert spp.plots.moran(fit.impacts().by_observation()["x", "total"], PANEL, cases.weights()).axes[
        0
    ].get_xlabel() == ("x, total, standardised")


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs LaTeX")
def test_latex_compiles_and_fits_the_page(fit, tmp_path):
    system = cases.system(PANEL, cases.weights())
    tables = [spp.compare({"λ & Σ": fit, "R_2": system}), system.summary(), fit.summary(), fit.impacts().summary()]
    tables += [spp.compare({f"Model {j}": fit for j in range(14)}, keep="*"), spp.compare({"a": fit.impacts()})]
    tables.append(cases.heterogeneous(panel_of(cases.frame()), cases.weights()).summary())
    sources = [table.to_latex(caption='5% of "$"', label=f"tab:{j}") for j, table in enumerate(tables)]
    assert sources[4].count("(continued)") > 0 == sources[5].count("(continued)")
    assert sources[4].count(r"\label{tab:4}") == 1
    assert "Standard errors are" not in tables[0].to_latex(notes="Mine")
    body = "\n\\clearpage\n".join(sources)
    source = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path)
    assert b"Overfull \\hbox" not in log
    assert b"Float too large" not in log
