"""Never regenerate these files: they stand for what users have saved."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.errors import StorageError
from tests import cases

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = json.loads((FIXTURES / "format-1.json").read_text(encoding="utf-8"))
RESULTS = [name for name in RECORDED if not name.startswith("checkpoint")]


@pytest.mark.parametrize("name", cases.RELEASED)
def test_files_of_format_1_still_open(name):
    loaded, wanted = (
        spp.load(FIXTURES / f"format-1-{name}.nc"),
        pd.read_csv(FIXTURES / "format-1.csv", index_col=0).loc[name],
    )
    impact = loaded.productivity.sum() if name == "production" else loaded.impacts().table.loc["x", "total"]
    np.testing.assert_allclose(
        [loaded.params.sum(), loaded.std_errors.sum(), np.sum(loaded.predict().to_numpy()), impact], wanted, rtol=1e-4
    )
    assert loaded.title in str(loaded.summary())


@pytest.mark.parametrize("is_saved_again", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_weights_gives_what_the_release_gave(name, is_saved_again, tmp_path):
    fit = spp.load(FIXTURES / f"format-1-{name}.nc")
    if is_saved_again:
        fit.save(tmp_path / "fit.nc")
        fit = spp.load(tmp_path / "fit.nc")
    wanted = dict(RECORDED[name])
    assert str(fit.summary()) == wanted.pop("summary")
    calls = {
        "prediction": lambda: np.ravel(fit.predict())[:12],
        "impacts": lambda: fit.impacts().table[["direct", "total", "total_se"]],
        "elasticities": lambda: fit.elasticities(["x", "z"]),
        "common_shock": lambda: fit.common_shock(["z"]),
        "variance_decomposition": lambda: fit.variance_decomposition({"years": ["C(year)"], "x": ["x", "I(x ** 2)"]}),
    }
    for what, values in wanted.items():
        np.testing.assert_allclose(np.ravel(calls[what]()), values, rtol=1e-5, atol=1e-8, err_msg=what)


def test_the_rest_of_an_old_fit_works():
    fixed = spp.load(FIXTURES / "format-1-sparse.nc")
    assert len(fixed.fixed_effects) == 16
    assert fixed.shock_multiplier().table.loc[("y", "shock"), "total"] == pytest.approx(
        1 / (1 - fixed.params["W(y)"]) / (1 - fixed.params["rho[W]"])
    )
    system = spp.load(FIXTURES / "format-1-two-equations.nc")
    assert (len(system.unit_effects()), system.idata["posterior"].sizes["draw"]) == (32, 40)
    assert len(spp.plots.coefficients(system, "z").axes) == 1
    by_unit = spp.load(FIXTURES / "format-1-heterogeneous.nc")
    assert len(by_unit.mean_group({unit: k % 2 for k, unit in enumerate(by_unit.on_bound.index)})) == 8

    panel = spp.Panel(pd.read_csv(FIXTURES / "format-1-table.csv").drop([20, 45]), "unit", "year")
    restricted = spp.SpatialRegression("y ~ x + z", panel, effects="random").fit("qml")
    assert spp.load(FIXTURES / "format-1-periods.nc").lr_test(restricted).df == 1
    with pytest.raises(spp.SpatialError, match="format 1, which lacks the coding"):
        fixed.predict(panel)


def test_a_bad_column_index_is_an_error_and_no_crash(tmp_path):
    path = shutil.copy(FIXTURES / "format-1-sparse.nc", tmp_path)
    with h5py.File(path, "a") as file:
        columns = re.search(r'"sparse", \["array".*?\], \["array", (\d+)', file["manifest"][:].tobytes().decode())[1]
        file[f"array_{columns}"][0] = 2**30
    with pytest.raises(StorageError, match="indices must hold whole numbers from 0 to 15"):
        spp.load(path)
