import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro import firms

pytestmark = pytest.mark.filterwarnings("ignore:Rows .* lists them:spatialpyro.SpatialWarning")


def test_a_simulated_census_gives_back_its_true_firms():
    census = spp.simulate.census(3000, seed=0)
    records, before = census.records, census.records.copy()
    linked = firms.link(records)
    pairs = linked.data[["firm", "true_firm"]].drop_duplicates()
    assert len(pairs) == pairs["firm"].nunique() == 3000
    assert records["code"].nunique() > 3100
    assert set(records["code"][linked.changes.query("reason.str.contains('implausibly')")["row"]]) == {"000000000X"}
    pd.testing.assert_series_equal(firms.link(records[::-1]).data["firm"].sort_index(), linked.data["firm"])

    resolved = firms.resolve_duplicates(linked.data, by=["workers", "capital"])
    assert list(resolved.data.index) == list(records.index[records["is_genuine"]])
    assert sorted(resolved.changes["row"]) == list(records.index[~records["is_genuine"]]) != []
    data = firms.apply_crosswalk(resolved.data, "area", census.crosswalk, where=resolved.data["year"] < 2003).data
    data = firms.most_frequent(firms.recover_areas(data).data, "area").data
    assert (data["area"] == data["true_area"]).all()
    np.testing.assert_allclose(
        firms.fill_value_added(data, inputs="materials", output="output").data["value_added"],
        data["output"] - data["materials"],
    )
    pd.testing.assert_frame_equal(records, before)


def test_blanks_and_overused_names_join_nothing():
    records = pd.DataFrame(
        {"code": [None, " ", "1", "2", "3", ""], "name": ["a", "b", "shop", "Shop", "SHOP", None], "year": 1}
    )
    with pytest.warns(spp.SpatialWarning, match="3 flagged .*blank.* 3 flagged .*implausibly"):
        assert firms.link(records).data["firm"].nunique() == 6


@pytest.mark.parametrize("placeholder", ["N/A", "n / a", "Ｎ／Ａ", "NA", "null", "Unknown", "---", "*", "无"])
@pytest.mark.parametrize("column", ["name", "code"])
def test_placeholders_join_nothing(column, placeholder):
    records = pd.DataFrame({"code": ["11", "22", "33"], "name": ["Acme", "Apex", "Atlas"], "year": [1, 2, 3]})
    records.loc[[0, 1], column] = placeholder
    with pytest.warns(spp.SpatialWarning, match="2 flagged .*blank"):
        assert firms.link(records).data["firm"].nunique() == 3


def test_a_placeholder_is_no_area_but_namibia_is():
    def modes(areas):
        records = pd.DataFrame({"firm": [1, 1, 1, 2], "year": [1, 2, 3, 1], "area": areas})
        return firms.most_frequent(records, "area").data["area"].tolist()

    assert modes(["N/A", "N/A", "north", "south"]) == ["north", "north", "north", "south"]
    assert modes(["NA", "NA", "ZA", "BW"]) == ["NA", "NA", "NA", "BW"]


def test_a_firm_that_stays_ambiguous_is_dropped_whole():
    records = pd.DataFrame(
        {
            "firm": [1, 1, 1, 2, 2, 3, 3, 3, 3, 3],
            "year": [1, 3, 3, 2, 2, 1, 2, 2, 3, 3],
            "x": [1, 2, 3, 5, 5, 1, 9, 1, 1, 9],
        }
    )
    step = firms.resolve_duplicates(records, "x")
    assert list(step.data.index) == [3, 5, 7, 8]
    assert step.summary().tolist() == [1, 2, 3]


@pytest.mark.parametrize(("code", "message"), [("x", "lacks it"), ("b", "maps it twice")])
def test_a_crosswalks_faults(code, message):
    crosswalk, records = pd.DataFrame({"old": list("abb"), "new": list("ABC")}), pd.DataFrame({"k": ["a", code]})
    with pytest.raises(spp.SpatialError, match=message):
        firms.apply_crosswalk(records, "k", crosswalk)
    kept = firms.apply_crosswalk(records, "k", crosswalk, unmatched="keep")
    assert (kept.data["k"].tolist(), message in kept.changes["reason"][0]) == (["A", code], True)
    assert firms.apply_crosswalk(records, "k", crosswalk, unmatched="missing").data["k"].isna().tolist() == [
        False,
        True,
    ]


def test_an_ambiguous_postcode_fills_nothing():
    step = firms.recover_areas(pd.DataFrame({"area": [1, 2, 99, 3, 99], "postcode": list("pppqq")}), valid=[1, 2, 3])
    assert step.data["area"].tolist() == [1, 2, 99, 3, 3]
    assert step.changes["reason"].tolist() == ["recovered from the postcode", "the postcode lies in several areas"]


def test_both_identities_and_what_stays_missing():
    nan = np.nan
    records = pd.DataFrame(
        {"value_added": [7, nan, nan, nan], "out": [0, 9, nan, 9], "rev": 8, "stock": 3, "m": 4, "vat": [0, -2, 1, nan]}
    )
    step = firms.fill_value_added(records, inputs="m", output="out", revenue="rev", inventory_change="stock", tax="vat")
    np.testing.assert_array_equal(step.data["value_added"], [7, 5, 8, nan])
    assert step.changes.query("action == 'flagged'")["row"].tolist() == [0, 3]
    with pytest.raises(spp.SpatialError, match="reset_index"):
        firms.fill_value_added(pd.concat([records, records]), inputs="m", output="out")
