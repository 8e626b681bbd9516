from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import StorageError
from spatialpyro.inference.system import driver
from spatialpyro.results import storage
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
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize("name", cases.MODELS)
def test_files_of_format_1_still_open(name):
    """Never regenerate these files: they stand for what users have saved."""
    loaded, wanted = (
        spp.load(FIXTURES / f"format-1-{name}.nc"),
        pd.read_csv(FIXTURES / "format-1.csv", index_col=0).loc[name],
    )
    impact = loaded.productivity.sum() if name == "production" else loaded.impacts().table.loc["x", "total"]
    np.testing.assert_allclose(
        [loaded.params.sum(), loaded.std_errors.sum(), np.sum(loaded.predict().to_numpy()), impact], wanted, rtol=1e-4
    )
    assert loaded.title in str(loaded.summary())


def test_bad_files(tmp_path, monkeypatch):
    path, content = tmp_path / "fit.nc", (FIXTURES / "format-1-gm.nc").read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(StorageError, match="truncated"):
        spp.load(path)
    path.write_bytes(content)
    fit = spp.load(path)
    monkeypatch.setattr(storage.os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (content, 1)
    with h5netcdf.File(path, "a") as file:
        file.attrs["spatialpyro_format"] = storage.FORMAT + 1
    with pytest.raises(StorageError, match="Upgrade"):
        spp.load(path)


def system(frame=FRAME):
    return spp.SpatialSystem("c ~ W(c) + x", panel_of(frame), cases.weights(), censored={"c": (0, None)})


def stop_at(monkeypatch, number, error):
    advance = driver.advance

    def failing(scheme, segment):
        if segment.number == number:
            monkeypatch.setattr(driver, "advance", advance)
            raise error
        return advance(scheme, segment)

    monkeypatch.setattr(driver, "advance", failing)


@pytest.mark.parametrize(("scheme", "number"), [("collapsed", 2), ("collapsed", 5), ("paper", 3)])
def test_a_run_resumes_to_the_same_draws(scheme, number, tmp_path, monkeypatch):
    settings = {"draws": 120, "warmup": 18, "chains": 2, "scheme": scheme, "checkpoint": tmp_path / "run.nc"}
    stop_at(monkeypatch, number, MemoryError)
    with pytest.raises(MemoryError):
        system().sample(seed=3, **settings)
    stop_at(monkeypatch, number - 1, AssertionError("A finished segment was run again."))
    resumed = system().sample(**settings)
    monkeypatch.undo()
    np.testing.assert_array_equal(
        resumed._draws["coef"], system().sample(seed=3, **settings | {"checkpoint": None})._draws["coef"]
    )
    with pytest.raises(StorageError, match="other 'seed'"):
        system().sample(seed=4, **settings)
    with pytest.raises(StorageError, match="other 'data'"):
        system(FRAME.assign(x=FRAME["z"])).sample(**settings)
    with pytest.raises(StorageError, match="is a checkpoint"):
        spp.load(tmp_path / "run.nc")


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    stop_at(monkeypatch, 2, KeyboardInterrupt)
    fit = system().sample(500, 4, 2, 0)
    assert fit.idata["posterior"].sizes["draw"] == 100
    assert "interrupted after 100 of 500" in str(fit.summary())
