import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import DataError


def periods_of(labels):
    return spp.Panel(pd.DataFrame({"unit": 1, "time": labels}).iloc[::-1], "unit", "time")


@pytest.mark.parametrize(
    "labels",
    [
        [1960, 1970, 1990],
        [9.0, 9.25, 9.75],
        ["9", "10", "12"],
        ["2009Q4", "2010Q1", "2010Q3"],
        ["Q4 2009", "Q1 2010", "Q3 2010"],
        ["2009m12", "2010m1", "2010m3"],
        ["2009-12", "2010-01", "2010-03"],
        ["Dec 2009", "Jan 2010", "Mar 2010"],
        ["31/12/2009", "31/01/2010", "31/03/2010"],
        ["12/31/2009", "01/31/2010", "03/31/2010"],
        ["2009/10", "2010/11", "2012/13"],
        ["wave 9", "wave 10", "wave 12"],
        pd.to_datetime(["2011-12-31", "2012-12-31", "2014-12-31"]),
        pd.to_datetime(["2012-01-24", "2012-01-31", "2012-02-14"]),
        pd.PeriodIndex(["2009Q4", "2010Q1", "2010Q3"], freq="Q"),
        pd.Categorical(["pre", "mid", "end"], ["pre", "mid", "late", "end"], ordered=True),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_periods_sort_by_time_and_keep_their_gap(labels):
    panel = periods_of(labels)
    assert list(panel.periods) == list(labels)
    assert panel._earlier(1).tolist() == [-1, 0, -1]
    assert panel._earlier(2).tolist() == [-1, -1, 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["before", "after"], "no clear order"),
        (["02/03/2010", "03/04/2010"], "day or the month first"),
        (["2010", "2010.0"], "several ways"),
        ([2010, None], "missing in rows 1"),
        ([2010, 2010], r"several rows .* \(1, 2010\)"),
    ],
)
def test_bad_periods(labels, message):
    with pytest.raises(DataError, match=message):
        periods_of(labels)


def test_ids_may_be_in_the_index_and_the_frame_is_untouched():
    frame = pd.DataFrame({"firm": ["b", "a", "a"], "year": [1, 2, 1], "x": [1, 2, 3]}).set_index(["firm", "year"])
    before = frame.copy()
    panel = spp.Panel(frame, "firm", "year")
    panel.frame.loc[0, "x"] = 0
    assert list(panel.index) == [("a", 1), ("b", 1), ("a", 2)]
    pd.testing.assert_frame_equal(frame, before)


def test_bad_tables():
    with pytest.raises(DataError, match="Did you mean 'firm'"):
        spp.Panel(pd.DataFrame({"firm": [1]}), "Firm")
    with pytest.raises(DataError, match="Pass time="):
        spp.Panel(pd.DataFrame({"firm": [1, 1]}), "firm")
    with pytest.raises(DataError, match="mixes types"):
        spp.Panel(pd.DataFrame({"firm": [1, "1"]}), "firm")
