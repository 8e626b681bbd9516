"""A column keeps its meaning, whatever its storage."""

import datetime
import decimal

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest

import spatialpyro as spp

DATA = spp.simulate.spatial_panel(20, 9, "fixed", seed=0)
FRAME = DATA.panel.frame.assign(x=lambda f: f["x"].round(2), y=lambda f: f["y"].round(2), time=lambda f: f["time"] + 1)
FORMULA = "y ~ W(y) + x + L(x) + I(x > 0.2)"


def arrow(kind):
    return lambda column: pd.Series(pyarrow.array(list(column)).cast(kind), dtype=pd.ArrowDtype(kind))


def decimals(column):
    return column.map(lambda value: decimal.Decimal(str(value)))


def dates(column):
    return column.map(lambda month: datetime.date(2000 + month // 6, 1 + 2 * (month % 6), 28))


IDS = [
    lambda c: c.astype("float32"),
    lambda c: c.astype(str),
    lambda c: c.astype("Int8"),
    lambda c: c.astype("category"),
    lambda c: c.astype("Sparse[int]"),
    decimals,
    arrow(pyarrow.int32()),
    arrow(pyarrow.string()),
    lambda c: arrow(pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))(c.astype(str)),
]
PERIODS = [
    lambda c: (2000 + c // 4) * 10 + c % 4 + 1,
    lambda c: (2000 + (c + 6) // 12) * 100 + (c + 6) % 12 + 1,
    lambda c: ((2000 + c // 4) * 100 + c % 4 + 1).astype(str),
    lambda c: (2000 + c // 4 + (c % 4 + 1) / 10).astype("float32"),
    lambda c: (2000 + c // 2) * 10 + c % 2 + 1,
    lambda c: dates(c).map(lambda date: int(date.strftime("%Y%m%d"))),
    dates,
    lambda c: arrow(pyarrow.date32())(dates(c)),
    lambda c: pd.Series(pd.PeriodIndex.from_ordinals(c, freq="Q")),
]
NUMBERS = [
    lambda c: c.astype("float32"),
    lambda c: c.astype("Float32"),
    lambda c: c.astype("Sparse[float]"),
    lambda c: c.astype(object),
    decimals,
    arrow(pyarrow.float32()),
    lambda c: arrow(pyarrow.decimal128(9, 2))(decimals(c)),
]


def fitted(table, weights=DATA.weights, unit="unit"):
    return spp.SpatialRegression(FORMULA, spp.Panel(table, unit, "time"), weights, effects="fixed").fit("qml")


WANTED = fitted(FRAME)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(IDS)))
def test_the_same_estimates_under_every_storage_type_and_after_saving(seed, tmp_path):
    """Each type comes up at least once, in a shuffled table."""
    x, y = (NUMBERS[(seed + shift) % len(NUMBERS)](FRAME[name]) for name, shift in (("x", 0), ("y", 3)))
    table = FRAME.assign(unit=IDS[seed](FRAME["unit"]), time=PERIODS[seed](FRAME["time"]), x=x, y=y)
    table = table.iloc[np.random.default_rng(seed).permutation(len(table))]
    fit = fitted(table)
    np.testing.assert_allclose(fit.params, WANTED.params, rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(
        spp.load(tmp_path / "fit.nc").predict(spp.Panel(table, "unit", "time")), fit.predict()
    )


@pytest.mark.parametrize("make", [polars.DataFrame, polars.LazyFrame, pyarrow.table])
def test_polars_and_arrow_tables(make):
    links = DATA.weights.to_sparse().tocoo()
    weights = spp.weights.from_edges(make({"source": links.row.astype(float), "target": list(map(str, links.col))}))
    np.testing.assert_allclose(fitted(make(FRAME.to_dict("list")), weights).params, WANTED.params)


def test_a_unit_made_of_several_columns():
    table = FRAME.assign(country=FRAME["unit"] // 5, region=FRAME["unit"] % 5 * 1.0)
    pairs = pd.MultiIndex.from_product([range(4), range(5)])
    for ids in (pairs, list(pairs)):
        fit = fitted(table, spp.weights.from_matrix(DATA.weights.to_sparse(), ids), ["country", "region"])
        np.testing.assert_allclose(fit.params, WANTED.params)
    assert fit.fixed_effects.index[1] == "0/1"


def test_a_gap_in_the_periods_is_a_warning_where_a_lag_meets_it():
    with pytest.warns(spp.SpatialWarning, match="jump from '5 to 106'"):
        fitted(FRAME.assign(time=FRAME["time"] + 100 * (FRAME["time"] > 5)))


@pytest.mark.parametrize("limit", [0.2, 0.35, 1 / 3])
@pytest.mark.parametrize("function", ["{}", "log({})"])
def test_single_precision_lies_on_its_limit(limit, function):
    y = FRAME["y"].clip(lower=limit)
    outcome = function.format("y")
    low = limit if outcome == "y" else np.log(limit)
    model = spp.SpatialSystem(
        f"{outcome} ~ x",
        spp.Panel(FRAME.assign(y=y.astype("float32")), "unit", "time"),
        censored={outcome: (low, None)},
    )
    assert model._prepared.system.is_latent.sum() == (y == limit).sum()


def test_statas_periods_and_repeated_labels(tmp_path):
    stamps = pd.to_datetime(["2000-01-01", "2001-04-01", "2002-07-01"])
    table = pd.DataFrame(dict.fromkeys(["ty", "tq", "tm", "td"], stamps)).assign(county=[1, 2, 3], kind=[1, 2, 1])
    labels = {"county": {1: "Lake", 2: "Lake", 3: "Hill"}, "kind": {1: "town", 2: "city"}}
    table.to_stata(
        tmp_path / "t.dta",
        convert_dates={name: name for name in table.columns[:4]},
        value_labels=labels,
        write_index=False,
    )
    with pytest.warns(spp.SpatialWarning, match="'county' share a value label"):
        found = spp.read_table(tmp_path / "t.dta")
    assert found.iloc[1].tolist() == [2001, pd.Period("2001Q2"), pd.Period("2001-04"), stamps[1], 2, "city"]


@pytest.mark.parametrize("name", ["map.shp", "map.gpkg", "map.dbf"])
def test_maps(name, tmp_path):
    points = geopandas.GeoDataFrame(
        {"id": ["01", "02"], "x": [0.5, 2.0]}, geometry=geopandas.points_from_xy([0, 1], [2, 3]), crs=4326
    )
    points.to_file(tmp_path / name.replace("dbf", "shp"))
    found = spp.read_table(tmp_path / name)
    assert found[["id", "x"]].to_dict("list") == {"id": ["01", "02"], "x": [0.5, 2.0]}
    assert ("geometry" in found) == (name != "map.dbf")


def test_a_row_of_units_and_rows_by_the_files_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("id,area,income\n,km2,EUR\na,1.5,10\n\n,2.5,20\nc,3.5,30\n")
    with pytest.warns(spp.SpatialWarning, match="Row 2 holds units"):
        found = spp.read_table(tmp_path / "t.csv")
    assert found["income"].tolist() == [10, 20, 30]
    with pytest.raises(spp.SpatialError, match=r"missing in rows 5 of t\.csv"):
        spp.Panel(found, "id")
    (tmp_path / "t.csv").write_text("id,area\nname,km2\na,1.5\nb,2.5\nc,3.5\n")
    with pytest.raises(spp.SpatialError, match="If that row holds units"):
        spp.read_table(tmp_path / "t.csv")


def test_a_formatted_cell_in_the_far_corner_is_not_read(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "x"], [1, 0.5], [2, 1.5]):
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "t.xlsx")
    assert spp.read_table(tmp_path / "t.xlsx").to_dict("list") == {"id": [1, 2], "x": [0.5, 1.5]}
