import datetime
import decimal
import json
import os
import pathlib
import re
import uuid
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import spatialpyro as spp
from spatialpyro.errors import StorageError
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.storage.files import FORMAT
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FIXTURES, FRAME = Path(__file__).parents[1] / "fixtures", cases.frame()


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_loaded_result_is_whole(name, tmp_path):
    frame = FRAME.assign(
        unit=FRAME["unit"].map("é{:02}".format),
        time=pd.period_range("2000Q1", periods=30, freq="Q")[FRAME["time"]],
        g=FRAME["unit"] % 3,
    )
    weights = spp.weights.within_groups(panel_of(frame), "g") if name == "gm" else cases.weights(frame["unit"].unique())
    fit = cases.MODELS[name](panel_of(frame), weights)
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.resids.equals(fit.resids)
    assert loaded.predict().equals(fit.predict())
    pd.testing.assert_frame_equal(loaded.cov, fit.cov)
    if name != "production":
        pd.testing.assert_frame_equal(loaded.impacts().table, fit.impacts().table)
    if name in ("gm", "qml", "twoway", "hausman-taylor"):
        other = panel_of(frame.assign(x=frame["x"] + 1).drop(columns="y"))
        assert loaded.predict(other).equals(fit.predict(other))
    if name == "heterogeneous":
        pd.testing.assert_frame_equal(loaded.mean_group("g"), fit.mean_group("g"))
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_bad_files(tmp_path, monkeypatch):
    path, content = tmp_path / "fit.nc", (FIXTURES / "format-1-gm.nc").read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(StorageError, match="truncated"):
        spp.load(path)
    path.write_bytes(content)
    fit = spp.load(path)
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (content, 1)
    with h5netcdf.File(path, "a") as file:
        file.attrs["spatialpyro_format"] = FORMAT + 1
    with pytest.raises(StorageError, match="Upgrade"):
        spp.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.MODELS)
def test_xarray_opens_a_file_by_its_documented_names(name, tmp_path):
    fit = cases.MODELS[name](panel_of(FRAME.assign(z=FRAME["z"].mask(FRAME["unit"] == 3))), cases.weights())
    fit.save(tmp_path / "fit.nc")
    schema = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["params"], fit.params)
        assert str(tree["coefficient"].values[-1]).endswith(fit.params.index.get_level_values(-1)[-1])
        names = {name for node in tree.subtree for name in (node.name or "", *node.data_vars, *node.attrs)}
    names = {re.sub(r"(_json|_?\d+)$", "", name) for name in names} - {""}
    assert [name for name in names if not re.search(rf"`{name}[`(/_]", schema)] == []
    assert spp.load(tmp_path / "fit.nc").predict().equals(fit.predict())


IDS = {
    "float": lambda codes: codes + 0.5,
    "nullable": lambda codes: codes.astype("Int16"),
    "arrow": lambda codes: codes.astype("int64[pyarrow]"),
    "text": lambda codes: codes.map("é\n{:02}\0".format).astype("string"),
    "category": lambda codes: codes.map("{:02}".format).astype("category"),
    "date": lambda codes: codes.map(lambda code: datetime.date(1990 + code, 12, 31)),
    "timestamp": lambda codes: pd.to_datetime((1990 + codes).astype(str)),
    "zoned": lambda codes: pd.to_datetime((1990 + codes).astype(str)).dt.tz_localize("Asia/Shanghai"),
    "period": lambda codes: pd.Series(pd.period_range("2000-01", periods=40, freq="M")[codes]),
    "decimal": lambda codes: codes.map(decimal.Decimal),
}
UNIT_IDS = IDS | {
    "tuple": lambda codes: codes.map(lambda code: ("US", code)),
    "uuid": lambda codes: codes.map(lambda code: uuid.UUID(int=code)),
    "interval": lambda codes: pd.Series(pd.IntervalIndex.from_arrays(codes, codes + 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "kind"), [*(("unit", kind) for kind in UNIT_IDS), *(("time", kind) for kind in IDS)]
)
def test_whatever_save_accepts_load_opens(column, kind, tmp_path):
    frame = FRAME.assign(**{column: UNIT_IDS[kind](FRAME[column])})
    panel = panel_of(frame)
    fit = spp.SpatialRegression("y ~ W(y) + x", panel, spp.weights.ring(panel), effects="twoway").fit()
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.resids, fit.resids)
    pd.testing.assert_series_equal(loaded.fixed_effects, fit.fixed_effects)
    pd.testing.assert_series_equal(loaded.predict(panel), fit.predict(panel))


def test_an_unknown_type_is_refused_before_anything_is_written(tmp_path):
    frame = FRAME.assign(unit=FRAME["unit"].map(lambda code: pathlib.PurePosixPath(str(code))))
    with pytest.raises(StorageError, match="PurePosixPath cannot be saved"):
        spp.SpatialRegression("y ~ x", panel_of(frame)).fit().save(tmp_path / "fit.nc")
    assert list(tmp_path.iterdir()) == []


def test_levels_of_an_unknown_type_cost_only_the_new_rows(tmp_path):
    panel = panel_of(FRAME.assign(kind=(FRAME["unit"] % 2).map(lambda code: pathlib.PurePosixPath(f"p{code}"))))
    fit = spp.SpatialRegression("y ~ x + C(kind)", panel).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert loaded.predict().equals(fit.predict())
    with pytest.raises(spp.SpatialError, match="saved without its coding"):
        loaded.predict(panel)


def saved(formula, tmp_path, weights=None):
    panel = panel_of(FRAME.assign(kind=np.array(["a", "b", "c"])[FRAME["unit"] % 3]))
    fit = spp.SpatialRegression(formula, panel, weights or spp.weights.ring(cases.UNITS)).fit()
    fit.save(tmp_path / "fit.nc")
    return fit, panel


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 2) + bs(z, df=4) + cr(e, df=3, constraints='center') + scale(m) + L(center(m))",
        "C(kind, contr.treatment(base='b')):x + W(kind) + C(time > 3, Sum)",
        "np.log1p(abs(x)) + np.where(z > 0, z, 0) + e.clip(0) + I(m - m.mean()) + kind.isin(['a']) + I(x * 10 ** -3)",
    ],
)
def test_an_allowed_formula_codes_new_rows_after_loading(terms, tmp_path):
    fit, panel = saved(f"y ~ {terms}", tmp_path)
    part = panel_of(panel.frame[panel.frame["time"] > 20])
    found = spp.load(tmp_path / "fit.nc").predict(part)
    np.testing.assert_allclose(found, fit.predict().loc[found.index])


@pytest.mark.parametrize(
    "expression",
    [
        "x.to_csv('ran')",
        "np.save('ran', x)",
        "x.__class__",
        "open('ran', 'w')",
        "x.map(lambda v: v)",
        "[v for v in x]",
        "np.lib.npyio.os.mkdir('ran')",
        "[np][0].save('ran', x)",
        "I(x + 9 ** 9 ** 9)",
        "I('a' * 10000000000)",
        "L(x, 0)",
        "x +* (",
    ],
)
def test_a_stored_formula_off_the_list_never_runs_and_the_fit_still_opens(expression, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, panel = saved("y ~ W(y) + exp(x)", tmp_path)
    with h5netcdf.File("fit.nc", "a") as file:
        attributes = file["specification"].attrs
        attributes["formulas_json"] = attributes["formulas_json"].replace('"exp(x)"', json.dumps(expression))
    loaded = spp.load("fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.predict().equals(fit.predict())
    pd.testing.assert_frame_equal(loaded.impacts().table, fit.impacts().table)
    with pytest.raises(spp.SpatialError, match="allowed names and syntax"):
        loaded.predict(panel)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_opening_a_file_evaluates_nothing(tmp_path, monkeypatch):
    saved("y ~ W(y) + exp(x) + kind", tmp_path)
    monkeypatch.delattr(Evaluator, "values")
    assert len(spp.load(tmp_path / "fit.nc").impacts().table) == 3


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("matrices/0/indices", 2**30, "indices must hold"),
        ("matrices/0/indices", -1, "indices must hold"),
        ("matrices/0/indptr", 2**30, "indptr must hold"),
        ("matrices/0/indptr", 20, "does not fit its entries"),
        ("matrices/0/data", np.nan, "not finite"),
        ("unit_codes", 10**6, "unit_codes must hold"),
        ("labels/of_row/codes_0", 99, "codes_0 must hold"),
    ],
)
def test_bad_indices_are_found_on_loading(variable, value, message, tmp_path):
    saved("y ~ W(y) + x", tmp_path)
    with h5py.File(tmp_path / "fit.nc", "a") as file:
        file[variable][1] = value
    with pytest.raises(StorageError, match=f"not a valid result: .*{message}"):
        spp.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("group", "attribute", "old", "new", "message"),
    [
        ("matrices/0", "shape_json", "[14, 14]", "[14, 15]", "not square"),
        ("reduced_form", "links_json", '"source": 0', '"source": 4', "the source of a term"),
        ("reduced_form", "links_json", '"matrix": 2', '"matrix": 0', "14 rows, where 420"),
        ("matrices/2", "blocks_json", "[1,", "[2,", "a reference to a matrix"),
    ],
)
def test_bad_shapes_and_references_are_found_on_loading(group, attribute, old, new, message, tmp_path):
    saved("y ~ W(y) + x", tmp_path)
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file[group].attrs[attribute] = file[group].attrs[attribute].replace(old, new)
    with pytest.raises(StorageError, match=message):
        spp.load(tmp_path / "fit.nc")


@pytest.mark.skipif(os.name != "posix", reason="Other systems have no such modes")
def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    fit = spp.SpatialRegression("CRIME ~ INC", spp.datasets.columbus().panel).fit()
    fit.save(path := tmp_path / "fit.nc")
    path.chmod(0o640)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o640
