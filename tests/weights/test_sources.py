"""Weights from groups, polygons, libpysal, files and flows."""

from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro import weights
from tests.helpers import dense_weights, panel_of, random_panel, row_normalised

EXAMPLES = Path(libpysal.__file__).parent / "examples"


def test_group_sums_against_their_matrices():
    frame = random_panel(40, 3, ["size"], keep=0.9).assign(
        size=lambda f: np.exp(f["size"]), area=lambda f: (f["unit"] + f["time"]) % 5
    )
    panel, area, among = panel_of(frame), frame["area"].to_numpy(), weights.ring(5)
    same_period = dense_weights(1 - np.eye(40), frame, normalise=False) * frame["size"].to_numpy()
    within, between = weights.within_groups(panel, "area", "size"), weights.between_groups(panel, "area", among, "size")
    np.testing.assert_allclose(
        within.operator(panel).to_dense(), row_normalised(same_period * (area[:, None] == area)), atol=1e-14
    )
    np.testing.assert_allclose(
        between.operator(panel).to_dense(),
        row_normalised(same_period * among.to_frame().to_numpy()[np.ix_(area, area)]),
    )
    odd = frame["unit"].to_numpy() % 2
    part = between.split({unit: unit % 2 for unit in range(40)})["inter"].operator(panel).to_dense()
    np.testing.assert_allclose(part, row_normalised(between.operator(panel).to_dense() * (odd[:, None] != odd)))
    with pytest.raises(spp.SpatialError, match="not in neighbours"):
        weights.between_groups(panel, "area", weights.ring(4))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_and_libpysal(kind):
    shapes = geopandas.read_file(EXAMPLES / "columbus/columbus.shp").set_index("POLYID").sample(frac=1, random_state=0)
    ours = weights.contiguity(shapes, kind=kind).to_frame()
    old = (libpysal.weights.Rook if kind == "rook" else libpysal.weights.Queen).from_dataframe(shapes, use_index=True)
    for theirs in (old, libpysal.graph.Graph.build_contiguity(shapes, rook=kind == "rook")):
        np.testing.assert_allclose(weights.from_pysal(theirs).to_frame(), ours)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.gal", "4\n1 2\n2 3\n2 1\n1\n4 0\n\n3 1\n1\n"),
        ("W.GAL", "0 4 my shapes ID\r\n\r\n1 2 \r\n2\t3\r\n2 1\r\n1\r\n4 0\r\n3 1\r\n1"),
        ("w.gwt", "0 4 shapes ID\n1 2 2.5\n1 3 2,5\n2 1 1\n3 1 1e0\n"),
    ],
)
def test_files(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.encode(encoding))
    found = weights.read(tmp_path / name, ids=[1, 2, 3, 4] if "gwt" in name else None, islands="drop").to_frame()
    assert found.loc[[1, 2, 3, 4]].to_numpy().tolist() == [[0, 0.5, 0.5, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", "2\n1 2\n2\n2 1\n1", "Line 3 .* 1 neighbours of 1, not 2"),
        ("w.gal", "3\n1 1\n2\n2 1\n1", "announces 3"),
        ("w.gal", "id,n\n1", "must begin with"),
        ("w.gwt", "2\n1 2 1\n2 1 x", "Line 3"),
        ("w.csv", "2", "from_edges"),
    ],
)
def test_bad_files(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(spp.SpatialError, match=message):
        weights.read(tmp_path / name)


def test_record_numbers_take_the_given_ids():
    data = spp.datasets.us_income()
    found = weights.read(EXAMPLES / "us_income/states48.gal", ids=list(data.panel.units))
    pd.testing.assert_frame_equal(found.to_frame(), data.weights.to_frame())


ECONOMY = spp.simulate.input_output(5, 3, seed=0)
UNITS, FLOWS = ECONOMY.panel.frame, ECONOMY.flows.assign(value=lambda f: f["value"] * (f.index % 11 != 3))
USE = FLOWS["value"].to_numpy().reshape(15, 15)


@pytest.mark.parametrize(("kind", "flows"), [("use", USE), ("delivery", USE.T), ("both", USE + USE.T)])
def test_input_output(kind, flows):
    raw, shuffled = flows / UNITS[["output"]].to_numpy(), FLOWS.sample(frac=1, random_state=0)
    industry, country = (np.equal.outer(*[UNITS[name].to_numpy()] * 2) for name in ("industry", "country"))
    whole = weights.input_output(shuffled, ECONOMY.panel, kind=kind, diagonal=True, normalize=None)
    np.testing.assert_allclose(whole.to_frame(), raw)
    assert whole.share_within(UNITS.set_index("unit")["country"]) == pytest.approx(raw[country].sum() / raw.sum())
    for part, mask in (("intra", industry & ~country), ("inter", ~industry)):
        np.testing.assert_allclose(
            weights.input_output(shuffled, ECONOMY.panel, kind=kind, part=part).to_frame(), row_normalised(raw * mask)
        )


def test_gravity_solves_its_normal_equations():
    actual, (c, k) = (USE / UNITS[["output"]].to_numpy()).ravel(), np.divmod(np.arange(15), 3)
    places, sectors = np.eye(25)[(5 * c[:, None] + c).ravel()], np.eye(9)[(3 * k[:, None] + k).ravel()]
    x = np.c_[places, sectors, sectors * np.log(ECONOMY.distances.to_numpy()[np.ix_(c, c)]).reshape(-1, 1)]
    ols, poisson = (
        weights.gravity(FLOWS, ECONOMY.panel, ECONOMY.distances, method=method, diagonal=True, normalize=None)
        .to_frame()
        .to_numpy()
        .ravel()
        for method in ("ols", "poisson")
    )
    positive = actual > 0
    np.testing.assert_allclose(
        ols, positive * np.exp(x @ np.linalg.lstsq(x[positive], np.log(actual[positive]), rcond=None)[0])
    )
    means = np.exp(x @ np.linalg.lstsq(x[positive], np.log(poisson[positive]), rcond=None)[0])
    np.testing.assert_allclose(x.T @ (actual - means), 0, atol=1e-8)
    assert not poisson[~positive].any()

    logs = np.log(actual[positive])
    residuals = logs - x[positive] @ np.linalg.lstsq(x[positive], logs, rcond=None)[0]
    expected = {"pairs": 225, "positive": positive.sum(), "parameters": x.shape[1], "rmse": residuals.std()}
    expected |= {
        "r2": 1 - residuals.var() / logs.var(),
        "correlation": np.corrcoef(actual[positive], ols[positive])[0, 1],
    }
    statistics = weights.gravity_statistics(FLOWS, ECONOMY.panel, ECONOMY.distances)
    assert statistics.loc["all"].to_dict() == pytest.approx(expected)


def test_bad_flows():
    with pytest.raises(spp.SpatialError, match="negative"):
        weights.input_output(FLOWS.assign(value=-FLOWS["value"]), ECONOMY.panel)
    with pytest.raises(spp.SpatialError, match=r"Output is zero .* 'C00I00'"):
        weights.input_output(FLOWS, spp.Panel(UNITS.assign(output=np.arange(15)), "unit"))
    with pytest.warns(spp.SpatialWarning, match="29 flows"):
        weights.input_output(FLOWS, spp.Panel(UNITS[1:], "unit"))
    imports = pd.DataFrame({"from_industry": ["a"], "to_country": "X", "to_industry": "b", "value": 1})
    with pytest.raises(spp.SpatialError, match="no bilateral trade"):
        weights.split_imports(
            imports, pd.DataFrame({"from_country": ["Y"], "to_country": "X", "industry": "b", "value": 1})
        )
