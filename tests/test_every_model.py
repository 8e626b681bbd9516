"""What users of other packages run into, tried on every model to which it applies."""

import os
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import spatialpyro as spp
from spatialpyro.errors import UnavailableError
from tests import cases
from tests.cases import LINKS, MODELS, SPATIAL, UNITS
from tests.helpers import panel_of, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
every, spatial = pytest.mark.parametrize("name", MODELS), pytest.mark.parametrize("name", SPATIAL)
FRAME = cases.frame()


def fit(name, frame=FRAME, weights=None, terms="", **model):
    return MODELS[name](panel_of(frame), weights or cases.weights(), terms, model)


def assert_same(first, second):
    np.testing.assert_allclose(first.params, second.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=1e-5)


@every
def test_the_order_of_rows_and_ids_does_not_matter_and_nothing_is_touched(name):
    order = np.random.default_rng(0).permutation(UNITS)
    frame, weights = FRAME.sample(frac=1, random_state=0), cases.weights(order, LINKS[np.ix_(order, order)])

    def state():
        generators = (
            random.getstate(),
            np.random.get_bit_generator().state["state"]["pos"],
            torch.get_rng_state().tolist(),
        )
        return (
            generators,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            frame.to_dict(),
            weights.to_frame().to_dict(),
        )

    before = state()
    assert_same(fit(name, frame, weights), fit(name))
    assert state() == before


@pytest.mark.parametrize("name", [name for name in MODELS if name != "system"])
def test_other_ids_and_units_of_measure(name):
    ids = np.array([f"u{5 * unit % UNITS}" for unit in range(UNITS)])
    other, base = (
        fit(name, FRAME.assign(unit=ids[FRAME["unit"]], x=1e5 * FRAME["x"], y=1e-3 * FRAME["y"]), cases.weights(ids)),
        fit(name),
    )
    first, second = (found._headline()["estimate"] for found in (base, other))
    factors = [1 if term in ("W(y)", "rho[W]") else 1e-8 if term == "x" else 1e-3 for term in first.index]
    np.testing.assert_allclose(second, first * factors, rtol=2e-5)


@spatial
def test_ids_that_the_weights_lack(name):
    with pytest.raises(spp.SpatialError, match=r"not in the weights W: '00', '01'.*leading zeros"):
        fit(name, FRAME.assign(unit=FRAME["unit"].map("{:02}".format)))


@every
def test_dropped_rows_are_counted_and_the_weights_renormalised(name):
    frame = FRAME[FRAME["unit"] != 1].assign(
        p=lambda f: np.exp(f["e"] ** 3 / 9) * (f["unit"] != 3), x=lambda f: f["x"].mask(f["unit"] == 2)
    )
    among_sample = {} if name == "production" else {"neighbours": "sample"}
    found, kept = fit(name, frame, terms=" + log(p)", **among_sample), [0, *range(4, UNITS)]
    assert found.dropped == {"with x missing": 30, "with log(p) not finite": 30}
    assert "Dropped 60 of" in str(found.summary())
    assert name == "production" or "1 units of W are not in the data" in str(found.summary())
    assert_same(
        found,
        fit(
            name,
            frame[frame["unit"] > 3].pipe(lambda f: pd.concat([frame[frame["unit"] == 0], f])),
            cases.weights(kept, LINKS[np.ix_(kept, kept)]),
            " + log(p)",
        ),
    )


def test_the_log_of_zero_is_censored_and_not_dropped():
    frame = FRAME.assign(v=np.exp(FRAME["c"]) * (FRAME["c"] > 0))
    found = spp.SpatialSystem(
        "log(v) ~ W(log(v)) + x + z", panel_of(frame), cases.weights(), censored={"log(v)": (0, None)}
    ).sample(40, 20, 2, 0)
    assert_same(found, fit("system"))


@every
def test_columns_named_like_functions_and_gaps_in_time(name):
    frame = FRAME[FRAME["time"] != 9]
    found = fit(name, frame.assign(L=frame["e"], W=frame["e"] ** 2, C=frame["e"] ** 3), terms=" + L(L) + L(W) + L(C)")
    assert_same(found, fit(name, frame, terms=" + L(e) + L(e ** 2) + L(e ** 3)"))
    assert found.nobs == UNITS * 27
    with pytest.raises(spp.SpatialError, match=r"several rows .* \(0, 0\)"):
        fit(name, pd.concat([frame, frame[:1]]))


@pytest.mark.slow
@spatial
def test_islands(name):
    links = LINKS * (np.arange(UNITS) != 4)[:, None]
    dropped = fit(name, weights=cases.weights(links=links, islands="drop"))
    assert dropped.dropped == {"without neighbours in W": 30}
    assert "islands=drop" in str(dropped.summary())
    if name != "heterogeneous":
        assert "30 rows have no neighbours in W" in str(fit(name, weights=cases.weights(links=links)).summary())


@spatial
def test_identical_coordinates(name):
    frame = FRAME.assign(east=FRAME["unit"] // 2, north=0)
    assert np.isfinite(
        fit(name, frame, spp.weights.inverse_distance(panel_of(frame), x="east", y="north", cutoff=1)).std_errors
    ).all()


@every
def test_collinear_terms_are_named(name):
    with pytest.raises(spp.SpatialError, match=r"I\(x - z\) is"):
        fit(name, terms=" + I(x - z)")


@spatial
def test_an_estimate_on_its_bound_is_named_in_a_warning_and_in_the_summary(name):
    # An explosive lag along a chain, where no determinant keeps the likelihood from the bound.
    links = np.eye(UNITS, k=1)
    links[-1, -2] = name == "heterogeneous"
    y = np.linalg.solve(np.eye(UNITS) - 1.4 * np.eye(UNITS, k=1), FRAME["e"].to_numpy().reshape(-1, UNITS).T).T.ravel()
    if name == "gm":  # Its lag is an unbounded IV estimate. Only the error's coefficient is searched for.
        y = np.linalg.solve(
            np.eye(UNITS) - 0.3 * links, (y + 1e3 * FRAME["x"].to_numpy()).reshape(-1, UNITS).T
        ).T.ravel()
    with pytest.warns(spp.ConvergenceWarning) as caught:
        found = fit(name, FRAME.assign(y=y, c=y.clip(0)), cases.weights(links=links))
    messages = [str(warning.message) for warning in caught if "bound" in str(warning.message)]
    assert any(label in message for message in messages for label in ("W(y)", "W(c)", "rho[W]", "ψ"))
    assert set(messages) <= set(found.summary().notes)


@every
def test_no_bare_nan(name):
    found = fit(name)
    assert "nan" not in str(found.summary()).lower().replace("determinant", "")
    assert np.isfinite(found.diagnostics()[["statistic", "pvalue"]]).all(axis=None)
    assert np.isfinite(found.conf_int()).all(axis=None)
    assert len(found.predict()) == len(found.resids) == found.nobs
    if name not in ("qml", "twoway", "clustered", "heterogeneous"):
        with pytest.raises(UnavailableError, match="likelihood"):
            _ = found.loglik


@pytest.mark.parametrize("name", ["system", "gm", "qml", "hausman-taylor"])
def test_impacts_pair_terms_by_name_under_any_normalisation(name):
    W = LINKS / 1.7
    found = fit(name, weights=cases.weights(links=W, normalize=None), terms=" + W(z)")
    draws = found._posterior.flat("coef") if name == "system" else found.params.to_numpy()[None]
    totals = []
    for p in pd.DataFrame(draws, columns=found.params.index.get_level_values(-1)).to_dict("records"):
        inverse = np.linalg.inv(np.eye(UNITS) - p.get("W(y)", p.get("W(c)", 0)) * W)
        totals.append([inverse.sum() * p["x"], (inverse @ (p["z"] * np.eye(UNITS) + p["W(z)"] * W)).sum()])
    np.testing.assert_allclose(found.impacts().table.loc[["x", "z"], "total"], np.mean(totals, 0) / UNITS, rtol=1e-3)


@pytest.mark.parametrize("name", ["system", "gm", "qml", "hausman-taylor"])
def test_many_units_need_no_square_array(name):
    """Of NumPy's and SciPy's allocations. benchmarks/growth.py measures the whole process."""
    n = 12_000
    frame = random_panel(n, 2, ["x", "z", "y"]).assign(
        trait=lambda f: f.groupby("unit")["z"].transform("first"), c=lambda f: f["y"].clip(0)
    )
    tracemalloc.start()
    found = fit(name, frame, spp.weights.ring(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.nobs == 2 * n
    assert peak < 2 * n * n


@pytest.mark.slow
def test_another_hash_seed_and_a_silent_import():
    script = """
import warnings, multiprocessing
import spatialpyro as spp
from tests import cases
warnings.simplefilter("error")
warnings.simplefilter("ignore", spp.SpatialWarning)
for make in cases.MODELS.values():
    print(make(spp.Panel(cases.frame(), "unit", "time"), cases.weights()).params.round(6).to_dict())
assert not multiprocessing.active_children()
"""
    root = os.path.dirname(os.path.dirname(__file__))
    run = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONHASHSEED": "12"},
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert run.stderr == ""
    assert run.stdout.splitlines() == [str(fit(name).params.round(6).to_dict()) for name in MODELS]
