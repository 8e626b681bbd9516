"""What was saved with release ec25048 opens whole, and its unfinished runs go on."""

import json
import shutil

import numpy as np
import pytest

import spatialpyro as spp
from tests.storage import released

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
RECORDED = json.loads((released.FIXTURES / "ec25048.json").read_text(encoding="utf-8"))
# Here a row's own outcome reached its prediction through the row's other equation, which was wrong.
CORRECTED = {("feedback", "given the outcomes")}


@pytest.mark.parametrize("name", RECORDED["fits"])
def test_a_saved_fit_gives_the_answers_that_it_gave_then(name):
    fit = spp.load(released.FIXTURES / f"ec25048-{name}.nc")
    for what, values in released.answers(fit).items():
        is_as_then = np.allclose(values, RECORDED["fits"][name][what], rtol=1e-4, atol=1e-7, equal_nan=True)
        assert is_as_then != ((name, what) in CORRECTED), what
    assert fit.title in str(fit.summary())


@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_an_unfinished_run_keeps_its_draws_and_goes_on(name, tmp_path):
    model, scheme, _ = released.CHECKPOINTS[name]
    recorded = RECORDED["checkpoints"][name]
    path = shutil.copy(released.FIXTURES / f"ec25048-checkpoint-{name}.nc", tmp_path)
    fit = released.system(model).sample(**released.RUN, scheme=scheme, checkpoint=path)
    draws = fit.idata["posterior"]["coef"].to_numpy()
    assert fit.seed == 3
    assert draws.shape[:2] == (2, 130)
    if recorded["kept"] is not None:
        np.testing.assert_allclose(draws[:, :100].mean((0, 1)), recorded["kept"], atol=1e-9)
    assert (np.abs(draws[:, 100:].mean((0, 1)) - recorded["mean"]) < 2.5 * np.array(recorded["sd"])).all()
    assert np.isfinite(fit.loo().elpd)


def test_an_unfinished_run_keeps_the_priors_that_it_began_with(tmp_path):
    path = shutil.copy(released.FIXTURES / "ec25048-checkpoint-tobit.nc", tmp_path)
    fit = released.system(released.CHECKPOINTS["tobit"][0]).sample(**released.RUN, checkpoint=path)
    assert any("outcome_scale='recorded'" in note for note in fit.notes)
