"""Never regenerate these files: they stand for what users have saved with version 0.2."""

import json
from pathlib import Path

import numpy as np
import pytest

import spatialpyro as spp
from spatialpyro.results.posterior.likelihoods import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = json.loads((FIXTURES / "format-2.json").read_text(encoding="utf-8"))


def answers(fit):
    """What the fresh fit gave when it was saved."""
    found = {"params": fit.params, "std_errors": fit.std_errors, "prediction": fit.predict()}
    if not isinstance(fit, spp.results.ProductionResults):
        found["effects"] = fit.marginal_effects("x").table[["direct", "total", "total_se"]]
    if isinstance(fit, spp.results.SystemResults):
        found["likelihood"] = log_likelihood(fit._posterior, np.arange(2)).sum(1)
    return {name: np.ravel(values)[:6] for name, values in found.items()}


@pytest.mark.parametrize("name", RECORDED)
def test_files_of_format_2_still_open(name):
    for what, values in answers(spp.load(FIXTURES / f"format-2-{name}.nc")).items():
        np.testing.assert_allclose(values, RECORDED[name][what], rtol=1e-4, atol=1e-7, err_msg=what)
