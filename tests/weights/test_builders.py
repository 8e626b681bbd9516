import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import cdist

import spatialpyro as spp
from spatialpyro import weights
from spatialpyro.errors import OptionError, WeightsError
from tests.helpers import directed, panel_of, random_panel, row_normalised

RAW = directed(6).toarray()
IDS = list("fbdace")
LINKS = pd.DataFrame([(IDS[i], IDS[j], RAW[i, j]) for i, j in np.argwhere(RAW)], columns=["source", "target", "w"])


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: weights.from_edges(LINKS.sample(frac=1, random_state=0), weight="w", **options),
        lambda **options: weights.from_matrix(RAW, IDS, **options),
        lambda **options: weights.from_matrix(sp.coo_matrix(RAW), IDS, **options),
        lambda **options: weights.from_matrix(torch.tensor(RAW), IDS, **options),
        lambda **options: weights.from_matrix(torch.tensor(RAW).to_sparse(), IDS, **options),
        lambda **options: weights.from_matrix(pd.DataFrame(RAW, IDS, IDS)[sorted(IDS)], **options),
    ],
)
def test_sources_and_normalisations(make):
    wanted = {
        None: RAW,
        "row": row_normalised(RAW),
        "max": RAW / min(RAW.sum(0).max(), RAW.sum(1).max()),
        "spectral": RAW / np.abs(np.linalg.eigvals(RAW)).max(),
    }
    for normalize, matrix in wanted.items():
        np.testing.assert_allclose(make(normalize=normalize).to_frame().loc[IDS, IDS], matrix)


def test_the_callers_matrix_is_copied():
    matrix = np.ones((3, 3)) - np.eye(3)
    made = weights.from_matrix(matrix, range(3))
    matrix[0, 1] = 9
    assert made.to_frame().loc[0, 1] == 0.5


def test_links_by_period():
    links = pd.DataFrame({"source": list("abac"), "target": list("baca"), "w": [1, 1, 4, 4], "t": [1, 1, 2, 2]})
    made = weights.from_edges(links, weight="w", time="t", normalize="max")
    assert made.periods == [1, 2]
    assert made.to_frame(1).loc["a"].tolist() == [0, 0.25, 0]
    assert made.to_frame(2).loc["a"].tolist() == [0, 0, 1]
    with pytest.raises(WeightsError, match="none for period 3"):
        made.to_frame(3)


def test_symmetric_links():
    links = pd.DataFrame({"source": list("abb"), "target": list("bac")})
    assert weights.from_edges(links, symmetric=True, normalize=None).to_frame().sum().tolist() == [1, 2, 1]


def test_island_policies():
    with pytest.warns(spp.SpatialWarning, match="'z'"):
        assert not weights.from_edges(LINKS, ids=[*IDS, "z"]).to_frame().loc["z"].any()
    with pytest.raises(WeightsError, match="'z'"):
        weights.from_edges(LINKS, ids=[*IDS, "z"], islands="raise")
    assert weights.from_edges(LINKS, ids=[*IDS, "z"], islands="drop").islands == "drop"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: weights.from_matrix(RAW), "never by position"),
        (lambda: weights.from_matrix(RAW, IDS[:5]), "5 × 5"),
        (lambda: weights.from_matrix(RAW, list("aabcde")), "repeat"),
        (lambda: weights.from_matrix(RAW * np.nan, IDS), "missing or infinite"),
        (lambda: weights.from_matrix(pd.DataFrame(RAW, range(6), [f"0{k}" for k in range(6)])), "leading zeros"),
        (lambda: weights.from_edges(pd.concat([LINKS, LINKS[:1]])), "more than once"),
        (lambda: weights.from_edges(LINKS, source="sorce"), "Did you mean 'source'"),
        (lambda: weights.from_edges(LINKS, ids=IDS[:3]), "ids= lacks"),
        (lambda: weights.from_edges(LINKS.assign(target=1)), "mix types"),
        (lambda: weights.from_edges(LINKS, normalize="rows"), "'row'"),
        (lambda: weights.ring(4, k=2), "more than 4 units"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(spp.SpatialError, match=message):
        make()


def test_a_ring_follows_the_given_order():
    assert weights.ring(list("adbc")).to_frame().loc["a"].tolist() == [0, 0, 0.5, 0.5]


def haversine(frame):
    lat, lon = np.radians(frame["lat"].to_numpy()), np.radians(frame["lon"].to_numpy())
    half = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


@pytest.mark.parametrize("columns", [{"x": "lon", "y": "lat"}, {"lat": "lat", "lon": "lon"}], ids=["planar", "globe"])
def test_distances(columns):
    frame = random_panel(25, 1, ["lat", "lon"])
    frame["lat"], frame["lon"] = 60 + 5 * frame["lat"], (10 * frame["lon"]) % 360 - 180  # across the date line
    distance = haversine(frame) if "lat" in columns else cdist(*[frame[["lon", "lat"]]] * 2)
    np.fill_diagonal(distance, np.inf)
    panel, cutoff, raw = panel_of(frame), 1.5 * distance.min(1).max(), {"normalize": None, **columns}
    nearest = distance <= np.sort(distance)[:, 2:3]
    np.testing.assert_allclose(weights.knn(panel, 3, **raw).to_frame(), nearest)
    np.testing.assert_allclose(weights.band(panel, cutoff, **raw).to_frame(), distance <= cutoff)
    np.testing.assert_allclose(weights.inverse_distance(panel, power=2, **raw).to_frame(), distance**-2)
    np.testing.assert_allclose(
        weights.inverse_distance(panel, cutoff=cutoff, **raw).to_frame(), (distance <= cutoff) / distance
    )
    if "lat" in columns:
        np.testing.assert_allclose(
            weights.inverse_distance(panel, units="miles", **raw).to_frame(), 1.609344 / distance
        )


def test_identical_coordinates():
    panel = spp.Panel(pd.DataFrame({"id": list("abcde"), "x": [0, 0, 0, 2, 4], "y": 0}), "id")
    raw = {"x": "x", "y": "y", "normalize": None}
    with pytest.warns(spp.SpatialWarning, match="3 units share .* taken as 1,"):
        assert weights.inverse_distance(panel, **raw).to_frame().loc["a"].tolist() == [0, 1, 1, 0.5, 0.25]
    assert weights.inverse_distance(panel, min_distance=4, cutoff=3, **raw).to_frame().loc["a"].tolist() == [
        0,
        0.25,
        0.25,
        0.25,
        0,
    ]
    nearest = weights.knn(panel, 1, **raw).to_frame()
    assert nearest.loc["a"].tolist() == [0, 0.5, 0.5, 0, 0]
    assert nearest.loc["d"].tolist() == [0.25, 0.25, 0.25, 0, 0.25]


def test_units_that_move_or_leave_get_weights_by_period():
    frame = pd.DataFrame({"unit": [0, 1, 2, 0, 2], "time": [1, 1, 1, 2, 2], "x": [0, 1, 5, 0, 5], "y": 0})
    assert weights.knn(panel_of(frame), 1, x="x", y="y").to_frame(2).loc[0].tolist() == [0, 0, 1]
    assert weights.band(panel_of(frame), 9, x="x", y="y").periods is None
    assert weights.band(panel_of(frame.assign(y=[0, 0, 0, 1, 0])), 9, x="x", y="y").periods == [1, 2]


def test_bad_coordinates():
    panel = spp.Panel(pd.DataFrame({"id": [1, 2, 3], "a": [113.0, 114, 115], "b": [22.0, 23, np.nan]}), "id")
    with pytest.raises(WeightsError, match="swapped"):
        weights.band(panel, 5, lat="a", lon="a")
    with pytest.raises(WeightsError, match="'b' is missing"):
        weights.band(panel, 5, x="a", y="b")
    with pytest.raises(OptionError, match="units"):
        weights.band(panel, 5, x="a", y="a", units="km")
