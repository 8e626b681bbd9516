import csv
import io

import numpy as np
import pandas as pd
import pytest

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
