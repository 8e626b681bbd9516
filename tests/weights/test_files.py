import warnings
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import spatialpyro as spp
from spatialpyro import weights

pytestmark = pytest.mark.filterwarnings("ignore:The weights leave:spatialpyro.SpatialWarning")

EXAMPLES = Path(libpysal.__file__).parent / "examples"
OWN_SUFFIX = [
    path
    for kind in ("gal", "gwt", "kwt", "swm", "dat", "mat", "mtx", "wk1")
    for path in sorted(EXAMPLES.glob(f"*/*.{kind}"))
]
OTHERS = {
    "wmat/stata_sparse.txt": "stata_text",
    "wmat/stata_full.txt": "stata_text",
    "virginia/virginia_queen.txt": "stata_text",
    "arcgis/arcgis_txt.txt": "arcgis_text",
    "arcgis/arcgis_ohio.dbf": "arcgis_dbf",
    "wmat/geobugs_scot": "geobugs_text",
}


@pytest.mark.parametrize("path", [*OWN_SUFFIX, *(EXAMPLES / name for name in OTHERS)], ids=lambda path: path.name)
def test_libpysals_examples_read_as_it_reads_them(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = libpysal.io.open(str(path), "r", OTHERS.get(f"{path.parent.name}/{path.name}"))
        wanted = source.read()
        source.close()
        found = weights.read(path, normalize=None)
    order = pd.Index(list(map(str, found.ids))).get_indexer([str(unit).removesuffix(".0") for unit in wanted.id_order])
    assert sorted(order) == list(range(len(found.ids)))
    assert abs(found.to_sparse()[order][:, order] - wanted.sparse).max() < 1e-12


CHAIN = "0 4 map key\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n"


@pytest.mark.parametrize("spell", [float, np.float32, str, "{:02d}".format, "{}.0".format])
def test_ids_match_by_value_and_not_by_position(spell, tmp_path):
    (tmp_path / "w.gal").write_text(CHAIN)
    found = weights.read(tmp_path / "w.gal", ids=[spell(unit) for unit in (3, 1, 4, 2)], normalize=None)
    np.testing.assert_array_equal(found.to_frame(), np.eye(4, k=1) + np.eye(4, k=-1))


def test_positions_are_not_guessed_where_values_could_match(tmp_path):
    (tmp_path / "w.gal").write_text(CHAIN)
    with pytest.raises(spp.SpatialError, match="Pass the values of key"):
        weights.read(tmp_path / "w.gal", ids=[3, 1, 40, 2])
    with pytest.warns(spp.SpatialWarning, match="taken as record numbers"):
        assert weights.read(tmp_path / "w.gal", ids=list("dcba")).to_frame().loc["d", "c"] == 1


def test_any_header_flag_and_islands_left_out(tmp_path):
    (tmp_path / "w.gwt").write_text("1 4 map key\n1 2 1\n2 1 1\n2 4 1\n4 2 1\n")
    with pytest.warns(spp.SpatialWarning, match="announces 4 units"):
        assert list(weights.read(tmp_path / "w.gwt").ids) == [1, 2, 4]
    assert weights.read(tmp_path / "w.gwt", ids=[4.0, 3.0, 2.0, 1.0]).to_frame().sum(axis=1).tolist() == [1, 1, 0, 1]


def test_distances_are_told_from_their_inverses(tmp_path):
    points = np.random.default_rng(0).random((30, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    for name, power in (("far", 1), ("near", -1)):
        lines = [f"{i} {j} {distances[i, j] ** power}" for i in range(30) for j in distances[i].argsort()[1:5]]
        (tmp_path / f"{name}.gwt").write_text("\n".join(["0 30 map key", *lines]))
    with pytest.warns(spp.SpatialWarning, match="look like distances"):
        weights.read(tmp_path / "far.gwt")
    weights.read(tmp_path / "far.gwt", distances=False)
    np.testing.assert_allclose(
        weights.read(tmp_path / "far.gwt", distances=True).to_frame(), weights.read(tmp_path / "near.gwt").to_frame()
    )


IDS = [12, 11, 13]
MATRIX = pd.DataFrame([[0, 1.5, 0], [2, 0, 1], [0, 3, 0]], IDS, IDS)
FORMS = {
    "labelled.csv": (lambda path: MATRIX.to_csv(path), False),
    "shuffled.csv": (lambda path: MATRIX[[13, 12, 11]].rename_axis("id").to_csv(path, sep=";", decimal=","), False),
    "no_corner.txt": (lambda path: MATRIX.add_prefix("X").to_csv(path, sep=" ", index_label=False), False),
    "header.csv": (lambda path: MATRIX.to_csv(path, index=False), False),
    "first_column.csv": (lambda path: MATRIX.to_csv(path, header=False), False),
    "bare.csv": (lambda path: MATRIX.to_csv(path, header=False, index=False), True),
    "labelled.xlsx": (lambda path: MATRIX.mask(np.eye(3) > 0).to_excel(path), False),
    "bare.xlsx": (lambda path: MATRIX.to_excel(path, header=False, index=False), True),
    "labelled.dta": (lambda path: MATRIX.set_axis(["v1", "v2", "v3"], axis=1).rename_axis("id").to_stata(path), False),
    "bare.dta": (lambda path: MATRIX.set_axis(["m1", "m2", "m3"], axis=1).to_stata(path, write_index=False), True),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_square_matrix_in_any_form(name, tmp_path):
    write, needs_ids = FORMS[name]
    write(tmp_path / name)
    if needs_ids:
        with pytest.raises(spp.SpatialError, match="Pass ids="):
            weights.read(tmp_path / name)
    for ids in [IDS] if needs_ids else [None, [13.0, 12.0, 11.0]]:
        found = weights.read(tmp_path / name, ids=ids, normalize=None).to_frame()
        np.testing.assert_array_equal(found.loc[IDS, IDS], MATRIX)


def test_a_matrix_with_a_gap_and_a_table_of_links_are_refused(tmp_path):
    (tmp_path / "w.csv").write_text(",a,b\na,0,\nb,1,0\n")
    with pytest.raises(spp.SpatialError, match="row 2, column 3"):
        weights.read(tmp_path / "w.csv")
    (tmp_path / "w.csv").write_text("Neighbours in 2010\n" + MATRIX.to_csv())
    with pytest.warns(spp.SpatialWarning, match="Neighbours in 2010"):
        assert list(weights.read(tmp_path / "w.csv").ids) == sorted(IDS)
    spp.datasets.columbus().edges.to_csv(tmp_path / "links.csv")
    with pytest.raises(spp.SpatialError, match="from_edges"):
        weights.read(tmp_path / "links.csv")


def test_libpysals_objects_go_straight_into_a_model():
    data = spp.datasets.columbus()
    linked = libpysal.weights.W(data.edges.astype(str).groupby("source")["target"].agg(list).to_dict())
    wanted = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml").params
    for given in (linked, {"W": libpysal.graph.Graph.from_W(linked)}):
        np.testing.assert_allclose(
            spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, given).fit("qml").params, wanted
        )


@pytest.mark.parametrize(("crs", "names"), [(None, {"x": "X", "y": "Y"}), (4326, {"lon": "X", "lat": "Y"})])
def test_a_geometry_gives_the_coordinates(crs, names):
    data = spp.datasets.columbus()
    frame = data.panel.frame
    squares = shapely.box(frame["X"] - 1, frame["Y"] - 1, frame["X"] + 1, frame["Y"] + 1)
    panel = spp.Panel(geopandas.GeoDataFrame(frame, geometry=np.asarray(squares), crs=crs), "POLYID")
    np.testing.assert_allclose(
        weights.inverse_distance(panel).to_frame(), weights.inverse_distance(data.panel, **names).to_frame()
    )


@pytest.mark.parametrize(("noise", "tolerance"), [(0, None), (1e-4, 1e-3)])
def test_contiguity_bridges_rounding(noise, tolerance):
    east, north = (np.mgrid[1:13, 1:11].reshape(2, -1).T * [2.51, 3.3]).T
    corners = np.array([east - 1.255, north - 1.65, east + 1.255, north + 1.65])
    plots = geopandas.GeoDataFrame(
        geometry=shapely.box(*corners + np.random.default_rng(0).uniform(-noise, noise, corners.shape))
    )
    rook = 2 * (12 * 9 + 10 * 11)
    found = [weights.contiguity(plots, kind=kind, tolerance=tolerance).to_sparse().nnz for kind in ("rook", "queen")]
    assert found == [rook, rook + 4 * 11 * 9]


def test_too_many_neighbours_are_priced_first():
    places = pd.DataFrame(np.random.default_rng(0).random((200_000, 2)), columns=["x", "y"]).reset_index()
    with pytest.raises(spp.SpatialError, match=r"GB.*Lower k"):
        weights.knn(spp.Panel(places, "index"), 150_000, x="x", y="y")
