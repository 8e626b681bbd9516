import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import spatialpyro as spp
from spatialpyro.errors import StorageError
from spatialpyro.inference.mcmc import driver
from tests import cases
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = json.loads((FIXTURES / "format-1.json").read_text(encoding="utf-8"))
FRAME = cases.frame()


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
        resumed._posterior.draws["coef"],
        system().sample(seed=3, **settings | {"checkpoint": None})._posterior.draws["coef"],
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


def go_on(name, tmp_path, priors, table=None):
    """The call that wrote the fixture, on a copy of it."""
    path = tmp_path / "run.nc"
    shutil.copy(FIXTURES / f"format-1-{name}.nc", path)
    panel = spp.Panel(pd.read_csv(FIXTURES / "format-1-table.csv") if table is None else table, "unit", "year")
    formulas = ["y ~ W(y) + x + z", "c ~ W(c) + y + z"]
    model = spp.SpatialSystem(formulas, panel, spp.weights.ring(panel), censored={"c": (0, None)}, priors=priors)
    return model.sample(120, 18, 2, thin=1, checkpoint=path)


def test_a_checkpoint_of_format_1_keeps_its_draws_and_goes_on(tmp_path, monkeypatch):
    stop_at(monkeypatch, 4, AssertionError("A finished segment was run again."))
    draws = go_on("checkpoint", tmp_path, spp.Priors.paper()).idata["posterior"]["coef"].to_numpy()
    assert draws.shape[:2] == (2, 120)
    np.testing.assert_allclose(draws[:, :100].mean((0, 1)), RECORDED["checkpoint"]["mean of the kept draws"], atol=1e-9)
    assert (np.abs(draws[:, 100:].mean((0, 1)) - draws[:, :100].mean((0, 1))) < 3 * draws.std((0, 1))).all()


def test_a_checkpoint_of_format_1_finishes_its_warm_up(tmp_path, monkeypatch):
    stop_at(monkeypatch, 1, AssertionError("A finished segment was run again."))
    fit = go_on("checkpoint-warmup", tmp_path, spp.Priors.paper())
    assert fit.seed == 3
    assert (np.abs(fit.params - RECORDED["checkpoint"]["mean of the kept draws"]) < 2 * fit.std_errors).all()


def test_a_checkpoint_whose_posterior_has_changed_is_refused_untouched_with_a_cure_that_works(tmp_path):
    name = "checkpoint-default-priors"
    with pytest.raises(StorageError, match=r"other 'priors'.*another posterior.*former default") as refusal:
        go_on(name, tmp_path, None)
    assert (tmp_path / "run.nc").read_bytes() == (FIXTURES / f"format-1-{name}.nc").read_bytes()
    scale = np.diag(json.loads(re.search(r"np\.diag\((.*)\)", str(refusal.value))[1]))
    draws = go_on(name, tmp_path, spp.Priors(error_scale=scale, unit_scale=scale)).idata["posterior"]["coef"]
    np.testing.assert_allclose(
        draws[:, :100].mean(("chain", "draw")), RECORDED[name]["mean of the kept draws"], atol=1e-9
    )


def test_a_checkpoint_keeps_latent_cells_and_unit_effects_and_opens_in_xarray(tmp_path):
    settings = {"draws": 10, "warmup": 8, "chains": 2, "seed": 0, "latent": True, "unit_effects": True}
    first = system().sample(**settings, checkpoint=tmp_path / "run.nc")
    again = system().sample(**settings, checkpoint=tmp_path / "run.nc")
    pd.testing.assert_frame_equal(again.unit_effects(), first.unit_effects())
    pd.testing.assert_frame_equal(again.latent_outcomes(), first.latent_outcomes())
    pd.testing.assert_frame_equal(again.resids, first.resids)
    with xarray.open_datatree(tmp_path / "run.nc", engine="h5netcdf") as tree:
        assert tree["draws/coefficients"].sizes == {"chain": 2, "draw": 10, "coefficient": 3}
