import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import optimize, stats

import spatialpyro as spp
from tests.helpers import as_weights, dense_weights, panel_of, real_errors, same_unit
from tests.models.test_regression_gm import influence, minimum

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (instruments of|over-identification test):spatialpyro.SpatialWarning"
)
DATA = spp.simulate.hausman_taylor(60, 4, heteroskedastic=True, seed=1)
FRAME = DATA.panel.frame
RAW = spp.weights.ring(60, 5).to_frame().to_numpy() * np.random.default_rng(0).uniform(0.5, 2, (60, 60))


def model(frame=FRAME, formula=DATA.formula, weights=None, **options):
    return spp.SpatialHausmanTaylor(formula, panel_of(frame), weights or as_weights(RAW), **(DATA.options | options))


@pytest.mark.parametrize("instruments", ["ht", "am", "bms"])
@pytest.mark.parametrize("robust", [False, True])
def test_the_four_steps_against_dense_formulas(robust, instruments):
    N, T, n, W, J = 60, 4, 240, dense_weights(RAW, FRAME), same_unit(FRAME)
    Q1, Q0, y = J / T, np.eye(n) - J / T, FRAME["y"].to_numpy()
    X, Z = FRAME[["xu1", "xu2", "xc"]].to_numpy(), np.c_[np.ones(n), FRAME["zc"]]
    rest = y - X @ np.linalg.lstsq(Q0 @ X, y, rcond=None)[0]
    u, trace = rest - Z @ influence(Z, np.c_[X[:, :2], Z[:, 0]]).T @ Q1 @ rest, np.trace(W.T @ W) / T

    def moments(rho, Q, count, variance):
        e = u - rho * W @ u
        return np.array([e @ Q @ e, (W @ e) @ Q @ W @ e, (W @ e) @ Q @ e]) / count - variance * np.array(
            [1, trace / N, 0]
        )

    if robust:
        rho = optimize.brentq(lambda r: moments(r, Q0, 1, 0)[2], -0.9, 0.9)
        e, root = u - rho * W @ u, np.eye(n)
        unit = e @ (J - np.eye(n)) @ e / (n * (T - 1))
    else:
        rho, within = minimum(lambda p: np.square(moments(p[0], Q0, n - N, p[1])).sum(), [0, 1])
        between = moments(rho, Q1, N, 0)[0]
        weights = np.repeat([(T - 1) / within**2, 1 / between**2], 3)
        rho, within, between = minimum(
            lambda p: weights @ np.r_[moments(p[0], Q0, n - N, p[1]), moments(p[0], Q1, N, p[2])] ** 2,
            [rho, within, between],
        )
        root = Q0 / within**0.5 + Q1 / between**0.5
    B, A = np.eye(n) - rho * W, np.c_[Z[:, 0], X, Z[:, 1]]
    extra = {"ht": X[:, :0], "am": X[:, :2], "bms": Q0 @ X}[instruments]
    H = np.c_[Q0 @ X, Q1 @ X[:, :2], Z[:, 0], np.tile(np.hstack(np.split(extra, T)), (T, 1))]
    P, F = root @ influence(root @ B @ A, root @ B @ H), influence(*[Q0 @ B @ X] * 2)
    squares = np.square(Q0 @ B @ (y - A @ P.T @ B @ y))
    omega = (
        unit * J + np.diag(T * squares / (T - 2) - J @ squares / ((T - 1) * (T - 2)))
        if robust
        else np.linalg.inv(root @ root)
    )

    fit = model().fit(robust, instruments)
    np.testing.assert_allclose(fit.params, np.r_[P.T @ B @ y, rho], atol=1e-6)
    np.testing.assert_allclose(fit.cov.iloc[:5, :5], P.T @ omega @ P, atol=1e-7)
    np.testing.assert_allclose(model().fit(robust, estimator="fixed").params, np.r_[F.T @ B @ y, rho], atol=1e-6)
    if instruments == "ht" and not robust:
        gap, test = (P[:, 1:4] - F).T @ B @ y, fit.diagnostics().loc["hausman_taylor"]
        spread = F.T @ omega @ F - (P.T @ omega @ P)[1:4, 1:4]
        assert (test["statistic"], test["df"]) == (
            pytest.approx(gap @ np.linalg.pinv(spread, rcond=1e-6) @ gap, rel=1e-4),
            1,
        )
    if robust:
        e = Q0 @ B @ u
        linked = np.eye(N)[FRAME["unit"]].T @ (np.outer(e, e) * (W + W.T)) @ np.eye(N)[FRAME["unit"]]
        slope = (moments(rho + 1e-4, Q0, 1, 0) - moments(rho - 1e-4, Q0, 1, 0))[2] / 2e-4
        assert fit.std_errors["rho[W]"] == pytest.approx(np.sqrt(np.square(linked).sum() / 2) / abs(slope))


def test_dense_and_sparse_weights_agree():
    full = RAW + 0.01 * (1 - np.eye(60))
    for robust in (False, True):
        dense, sparse = (model(weights=as_weights(matrix)).fit(robust) for matrix in (full, sp.csr_array(full)))
        np.testing.assert_allclose(dense.cov, sparse.cov, atol=1e-10)


@real_errors
def test_munnells_states():
    """Against an independent NumPy implementation of the paper's steps."""
    data = spp.datasets.munnell()
    frame = data.panel.frame.assign(first=lambda f: np.log(f.groupby("state")["emp"].transform("first")))
    formula, correlated = "log(gsp) ~ unemp + log(pcap) + log(pc) + log(emp) + first", ["log(pc)", "log(emp)", "first"]
    fit = spp.SpatialHausmanTaylor(formula, spp.Panel(frame, "state", "year"), data.weights, correlated=correlated).fit(
        True
    )
    np.testing.assert_allclose(
        fit.params[["log(emp)", "first", "rho[W]"]], [0.78656007, 0.038593429, 0.4756841], rtol=1e-3
    )
    np.testing.assert_allclose(fit.std_errors[["log(emp)", "first"]], [0.06837691, 0.043339412], rtol=1e-3)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.slow
def test_coverage_and_the_tests_verdicts(robust):
    scores, pvalues = [], []
    for seed in range(80):
        data = spp.simulate.hausman_taylor(300, heteroskedastic=robust, seed=seed)
        fit = spp.SpatialHausmanTaylor(data.formula, data.panel, data.weights, **data.options).fit(robust)
        scores += list((fit.params - data.truth) / fit.std_errors)
        pvalues.append(fit.diagnostics()["pvalue"])
    assert 0.82 < np.sqrt(np.mean(np.square(scores))) < 1.2
    pvalues = pd.DataFrame(pvalues)
    assert (pvalues["hausman"] < 0.05).mean() > 0.9
    for true_hypothesis in ["hausman_taylor"] if robust else ["hausman_taylor", "breusch_pagan"]:
        # Twice too large a statistic, which makes the size 17%, fails this.
        statistics = stats.chi2.isf(pvalues[true_hypothesis], 1)
        assert np.mean(statistics) == pytest.approx(1, abs=3.3 * (2 / 80) ** 0.5)


def test_dense_weights_leave_the_unit_variance_whole():
    rng = np.random.default_rng(0)
    data = spp.simulate.hausman_taylor(400, 3, 0.4, seed=0)
    east, north = np.tile(rng.random((2, 400)), 3)
    frame = data.panel.frame.assign(east=east, north=north)
    weights = spp.weights.inverse_distance(panel_of(frame), x="east", y="north")
    u = np.linalg.solve(
        np.eye(400) - 0.4 * weights.to_frame().to_numpy(), rng.normal(size=(400, 1)) + rng.normal(size=(400, 3))
    )
    made = model(frame.assign(y=frame["xu1"] + frame["zc"] + u.T.ravel()), weights=weights)
    assert made.fit(True).variances["unit"] == pytest.approx(made.fit(False).variances["unit"], rel=0.05)
    assert made.fit(True).variances["unit"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("robust", [False, True])
def test_random_against_fixed_effects_whatever_is_listed_as_correlated(robust):
    tests = [
        model(correlated=listed).fit(robust, estimator="random").diagnostics().loc["hausman"]
        for listed in (["xc"], ["xc", "zc"])
    ]
    np.testing.assert_allclose(*tests)


def test_three_errors_by_pairs_of_groups():
    data = spp.simulate.hausman_taylor(900, seed=0)
    parts = data.weights.split(dict(enumerate(np.random.default_rng(0).choice(["state", "private"], 900))), pairs=True)
    assert list(parts) == ["W_private_private", "W_private_state", "W_state_state"]
    for robust in (False, True):
        rho = (
            spp.SpatialHausmanTaylor(data.formula, data.panel, parts, error=list(parts), **data.options)
            .fit(robust)
            .params[-3:]
        )
        assert rho.between(0.03, 0.35).all()


def test_translog_classes_elasticities_and_decompositions():
    made = model(formula=f"y ~ {spp.translog(['xu1', 'xc'])} + xu2 + W(xc) + W(xu2) + zc")
    assert list(made.classes.index[made.classes["correlated"]]) == ["xc", "I(xc ** 2)", "xu1:xc", "W(xc)", "zc"]
    fit, means = made.fit(), FRAME.mean()
    p = fit.params
    assert fit.facts["Time-invariant, correlated"] == "zc"
    wanted = p["xc"] + 2 * p["I(xc ** 2)"] * means["xc"] + p["xu1:xc"] * means["xu1"]
    assert fit.elasticities(["xu1", "xc"]).loc["xc", "estimate"] == pytest.approx(wanted)
    shock = fit.common_shock(["xu2"])
    np.testing.assert_allclose(shock["estimate"][:3], [1 + p["xu2"], p["W(xu2)"], 1 / (1 - p["rho[W]"]) - 1])
    assert shock.loc["global", "std_error"] == pytest.approx(
        fit.std_errors["rho[W]"] / (1 - p["rho[W]"]) ** 2, rel=1e-5
    )
    assert fit.impacts().table.loc["xu2", "indirect"] == pytest.approx(p["W(xu2)"])
    parts = fit.variance_decomposition({"traits": ["zc"]})["variance"]
    assert parts["traits"] == pytest.approx(np.var(p["zc"] * FRAME["zc"]))
    assert parts["residual_between"] + parts["residual_within"] == pytest.approx(np.var(fit.resids))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: model(formula="y ~ xc + C(time) + zc"), "time dummies do not count"),
        (lambda: model(correlated=["xx"]), "no term"),
        (lambda: model(FRAME[FRAME["time"] < 2]).fit(True), "three periods"),
        (lambda: model(FRAME[1:]), r"panel\.balanced"),
        (
            lambda: model(weights=spp.weights.from_matrix({t: RAW ** (1 + t) for t in range(4)}, range(60))),
            "change by period",
        ),
        (lambda: model(formula="y ~ W(y) + xu1 + xc + zc"), "SpatialRegression"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(spp.SpatialError, match=message):
        action()
