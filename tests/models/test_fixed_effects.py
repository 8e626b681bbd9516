"""Fixed effects in any panel: the recentred scores of QML, and the recentred moments of GM."""

import numpy as np
import pandas as pd
import pytest

import spatialpyro as spp
from spatialpyro.inference.likelihood import probing
from spatialpyro.simulate import spatial_panel
from spatialpyro.structure.errors import spatial
from tests.dense_qml import Dense
from tests.helpers import (
    columbus_links,
    dense_weights,
    dummies,
    jacobian,
    panel_of,
    pinv,
    real_errors,
)

pytestmark = pytest.mark.filterwarnings("ignore:(Dropped|.* of the weight in|.* units of W):spatialpyro.SpatialWarning")


def fitted(data, method="qml", formula=None, fit=None, **options):
    model = spp.SpatialRegression(formula or data.formula, data.panel, data.weights, **data.options | options)
    return model.fit(method, **fit or {})


@pytest.fixture(scope="module")
def cigarettes():
    data = spp.datasets.cigarettes()
    frame = data.panel.frame.assign(
        y=lambda f: np.log(f["sales"]),
        p=lambda f: np.log(f["price"] / f["cpi"]),
        i=lambda f: np.log(f["income"] / f["cpi"]),
    )

    def fit(terms, kept=slice(None), effects="twoway"):
        panel = spp.Panel(frame[kept], "state", "year")
        return spp.SpatialRegression(f"y ~ W(y) + {terms}", panel, data.weights, effects=effects).fit("qml")

    return frame, fit


def agrees(fit, estimates, std_errors):
    """With an independent dense implementation, whose standard errors may come from another form of the information."""
    count = len(estimates)
    assert (np.abs(fit.params[:count] - estimates) < 0.02 * np.array(std_errors)).all()
    np.testing.assert_allclose(fit.std_errors[:count], std_errors, rtol=0.1)


@real_errors
def test_cigarette_demand_with_two_way_effects_however_they_are_spelt(cigarettes):
    _, fit = cigarettes
    for found in (fit("p + i + W(p) + W(i)"), fit("p + i + W(p) + W(i) + C(year)", effects="fixed")):
        agrees(
            found,
            [0.2711783, -0.9997375, 0.5992349, 0.107092, -0.308974],
            [0.033994, 0.041148, 0.058648, 0.085181, 0.079048],
        )


@real_errors
def test_cigarette_demand_with_dynamics_and_its_long_run(cigarettes):
    _, fit = cigarettes
    found = fit("L(y) + W(L(y)) + p + i + W(p) + W(i)")
    agrees(
        found,
        [0.07341344, 0.8653512, -0.01491534, -0.2654625, 0.09947429],
        [0.037768, 0.014938, 0.038228, 0.024057, 0.030182],
    )
    long_run = found.impacts(horizon="long").table[["direct", "total"]]
    np.testing.assert_allclose(long_run, [[-1.918669, -1.286383], [0.760785, 1.024192]], rtol=2e-3)
    assert "use the uncorrected one" in " ".join(found.notes)


@real_errors
def test_cigarette_demand_with_gaps(cigarettes):
    frame, fit = cigarettes
    numbers = dict(
        zip(
            sorted([*frame["state"].unique(), "Alaska", "Colorado", "Hawaii", "North Carolina", "Oregon"]),
            range(1, 52),
            strict=True,
        )
    )
    found = fit("p + i", (frame["state"].map(numbers) * 7 + frame["year"] * 3) % 11 != 0)
    agrees(found, [0.1638843, -1.000755, 0.4696193], [0.026932, 0.043762, 0.049136])


@real_errors
def test_columbus_with_a_regressor_missing():
    data = spp.datasets.columbus()
    frame = data.panel.frame.assign(INC=lambda f: f["INC"].mask(f["POLYID"] % 5 == 0))
    fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + HOVAL", spp.Panel(frame, "POLYID"), columbus_links()).fit(
        "qml"
    )
    np.testing.assert_allclose(fit.params, [46.55762, 0.4143248, -0.9769814, -0.3423024], rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors, [9.146278, 0.1332506, 0.4033056, 0.107801], rtol=0.2)


@pytest.mark.parametrize(
    "design",
    [
        {"absent": 0.15},
        {"missing": 0.15},
        {"error": 0.3, "absent": 0.1, "missing": 0.1},
        {"lag": 0.3, "own_past": 0.4, "neighbours_past": -0.1},
        {"lag": 0.3, "own_past": 0.4, "neighbours_past": -0.1, "error": 0.3, "absent": 0.1},
    ],
)
def test_the_scores_and_their_sandwich_against_dense_matrices(design):
    data = spatial_panel(25, 5, seed=2, **design)
    fit = fitted(data)
    dense = Dense(data, fit)
    point = fit.params.to_numpy()
    assert (np.abs(dense.newton_step(point)) < 1e-3 * fit.std_errors).all()
    wanted = np.sqrt(dense.covariance(point).diagonal())
    slope = len(dense.lags) - 1
    if dense.has_error:  # the derivative of β in ρ is taken at its expectation, which is zero
        Q, e, columns, _, _ = dense.parts(point)
        x = columns[:, slope]
        on_x = x @ columns[:, :slope] / (x @ x)
        wanted[slope] = np.sqrt(e @ e / Q.trace() / (x @ x) + on_x @ dense.covariance(point)[:slope, :slope] @ on_x)
    np.testing.assert_allclose(fit.std_errors, wanted, rtol=0.01)


@pytest.mark.parametrize("neighbours", ["all", "sample"])
@pytest.mark.slow
def test_a_year_that_is_absent_for_all_leaves_no_bias(neighbours):
    data = spatial_panel(1500, 8, lag=0.2, own_past=0.65, slope=0.7, seed=0)
    gapped = panel_of(data.panel.frame.query("time != 4"))
    with pytest.warns(spp.SpatialWarning, match="periods jump"):
        model = spp.SpatialRegression(data.formula, gapped, data.weights, effects="twoway", neighbours=neighbours)
    fit = model.fit("qml")
    assert (np.abs(fit.params - data.truth) < 3.5 * fit.std_errors).all()


@pytest.mark.slow
def test_probes_and_conjugate_gradients_agree_with_exact_traces(monkeypatch):
    data = spatial_panel(150, 4, lag=0.3, own_past=0.4, error=0.3, absent=0.1, seed=0)
    exact = fitted(data)
    monkeypatch.setattr(probing, "_EXACT_CELLS", 0)
    monkeypatch.setattr(probing, "EXACT_ROWS_OF_TRACES", 0)
    monkeypatch.setattr(spatial, "SparseOperator", type(None))  # so that no filter is written out
    probed = fitted(data)
    assert ((probed.params - exact.params).abs() < 0.1 * exact.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.03)
    assert ["stochastic" in " ".join(fit.notes) for fit in (exact, probed)] == [False, True]


@pytest.mark.parametrize(("method", "absent"), [("qml", 0), ("qml", 0.1), ("gm", 0)])
def test_dummies_absorb_and_effects_are_one_model(method, absent):
    data = spatial_panel(40, 6, error=0.3, absent=absent, seed=0)
    first = fitted(data, method)
    for other in (
        fitted(data, method, f"{data.formula} + C(time)", effects="fixed"),
        fitted(data, method, effects="fixed", absorb="time"),
    ):
        np.testing.assert_allclose(other.params[first.params.index], first.params, rtol=1e-4)
        np.testing.assert_allclose(other.std_errors[first.params.index], first.std_errors, rtol=1e-3)
        np.testing.assert_allclose(other.predict(), first.predict(), atol=1e-3)


def test_without_the_correction_it_is_the_likelihood_with_dummies():
    data = spatial_panel(30, 5, "time", seed=0)
    plain, corrected = (fitted(data, fit={"bias_correction": flag}) for flag in (False, True))
    frame = data.panel.frame
    W = dense_weights(data.weights.to_sparse(), frame)
    x = np.c_[frame["x"], dummies(frame["time"])]

    def loglik(lag):
        filtered = np.eye(150) - lag * W
        e = (np.eye(150) - x @ pinv(x)) @ filtered @ frame["y"].to_numpy()
        return np.linalg.slogdet(filtered)[1] - 75 * (np.log(2 * np.pi * e @ e / 150) + 1)

    assert plain.loglik == pytest.approx(loglik(plain.params["W(y)"]))
    assert jacobian(lambda point: loglik(*point), plain.params[:1]) == pytest.approx(0, abs=1e-3)
    assert corrected.params["W(y)"] > plain.params["W(y)"] + 0.01


def scores_of(make, replications):
    """Errors in standard errors, by sample and parameter."""
    rows = []
    for seed in range(replications):
        data, fit = make(seed)
        rows.append(((fit.params - data.truth) / fit.std_errors).dropna())
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("method", "design"),
    [
        ("qml", {"units": 24, "periods": 20}),  # uncorrected, λ is about one standard error too low
        ("gm", {"units": 24, "periods": 20, "lag": 0, "error": 0.4}),
        ("qml", {"units": 100, "periods": 3, "lag": 0.3, "own_past": 0.4, "slope": 2}),  # and τ several
    ],
)
@pytest.mark.slow
def test_simulated_parameters_are_covered(method, design):
    def make(seed):
        data = spatial_panel(seed=seed, **design)
        return data, fitted(data, method)

    scores = scores_of(make, 30)
    assert (scores.mean().abs() < 3.3 / 30**0.5).all()
    assert scores.std().between(0.6, 1.45).all()


def test_scores_without_a_root_are_a_warning():
    """A random walk in a short panel, without a regressor to tell it from the effects."""
    warned = []
    for seed in range(8):
        frame = spatial_panel(30, 4, seed=seed).panel.frame
        walk = frame.assign(y=np.random.default_rng(seed).standard_normal((4, 30)).cumsum(0).ravel())
        with spp.errors.muted():
            fit = spp.SpatialRegression("y ~ L(y)", panel_of(walk), effects="fixed").fit("qml")
        warned.append("no root" in " ".join(fit.notes))
    assert any(warned)


@pytest.mark.parametrize(
    "formula", ["y ~ L(y) + x", "log(Y) ~ log(L(Y)) + x", "I(y - L(y)) ~ L(y) + x", "y ~ L(W(y)) + x", "y ~ before + x"]
)
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_any_other_fit_of_a_lagged_outcome_warns(formula, effects):
    data = spatial_panel(30, 4, own_past=0.4, seed=0)
    frame = data.panel.frame.assign(Y=lambda f: np.exp(f["y"]), before=lambda f: f.groupby("unit")["y"].shift())
    with spp.errors.muted():
        fit = spp.SpatialRegression(formula, panel_of(frame), data.weights, effects=effects).fit(draws=10)
    assert "Nickell" in " ".join(fit.notes)
    assert "method='qml'" in " ".join(fit.notes)
