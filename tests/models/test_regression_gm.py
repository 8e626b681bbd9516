import numpy as np
import pytest
from scipy import optimize, stats

import spatialpyro as spp
from spatialpyro.inference.streams import generator
from tests.helpers import as_weights, dense_weights, directed, panel_of, pinv, random_panel, real_errors, same_unit

RAW = {"W": directed(60, 0, k=4), "M": directed(60, 1, k=5)}
WEIGHTS = {name: as_weights(raw, islands="keep") for name, raw in RAW.items()}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The (sample and|instruments of|over-identification test):spatialpyro.SpatialWarning"
)


def sample(periods=1, keep=1.0, seed=0):
    frame = random_panel(60, periods, ["x", "z", "e", "east", "north"], seed, keep)
    W, M = (dense_weights(raw, frame) for raw in RAW.values())
    identity, effect = np.eye(len(frame)), np.random.default_rng(5).standard_normal(60)[frame["unit"]] * (periods > 1)
    u = np.linalg.solve(identity - 0.3 * W - 0.2 * M, frame["e"] * (0.3 + 0.2 * frame["x"].abs()) + 0.5 * effect)
    frame["y"] = np.linalg.solve(identity - 0.4 * W, 1 + frame["x"] - frame["z"] + u)
    return frame.assign(d=frame["unit"] % 2, area=frame["unit"] % 30), W, M


def fitted(formula, frame, weights=WEIGHTS, fit=None, **options):
    """The dense formulas here give a row without neighbours in the sample a lag of zero."""
    return spp.SpatialRegression(formula, panel_of(frame), weights, neighbours="sample", **options).fit(**(fit or {}))


def influence(z, h):
    explained = h @ pinv(h) @ z
    return explained @ np.linalg.inv(explained.T @ z)


@real_errors
def test_published_estimates_on_munnells_states():
    """From R's splm 1.6-5: spgm(model="random", spatial.error=TRUE, moments="initial") and spgm(model="within")."""
    data, terms = spp.datasets.munnell(), "log(pcap) + log(pc) + log(emp) + unemp"

    def fit(lag="", **options):
        return spp.SpatialRegression(f"log(gsp) ~ {lag}{terms}", data.panel, data.weights, **options).fit(
            weighting="identity"
        )

    random = fit(error="W", effects="random")
    np.testing.assert_allclose(
        random.params, [2.2178061, 0.05338777, 0.25875244, 0.72686272, -0.0039258087, 0.5314914], rtol=1e-4
    )
    np.testing.assert_allclose(
        random.std_errors[:5], [0.13526497, 0.02213954, 0.021001337, 0.025370862, 0.001100003], rtol=1e-3
    )
    assert fit(error="W", effects="fixed").params["rho[W]"] == pytest.approx(0.49987084, rel=1e-4)
    assert fit("W(log(gsp)) + ", effects="fixed").params["W(log(gsp))"] == pytest.approx(0.19166263, rel=1e-6)


@pytest.mark.parametrize("effects", ["none", "fixed"])
@real_errors
@pytest.mark.filterwarnings("ignore:Few clusters")
def test_two_stage_least_squares_and_its_covariances(effects):
    frame, W, M = sample(4, keep=0.8)
    n, same, fixed = len(frame), same_unit(frame), effects == "fixed"
    Q = np.eye(n) - fixed * same / same.sum(1)
    x, d, y = (
        frame[["x", "z"]].assign(c=1.0).to_numpy()[:, [0, 1] if fixed else [2, 0, 1]],
        frame[["d"]].to_numpy(),
        frame["y"].to_numpy(),
    )
    h = np.hstack([x, *(A @ x for A in (W, M)), *(A @ B @ x for A in (W, M) for B in (W, M))])
    h, z = Q @ np.hstack([h, h * d]), Q @ np.c_[x, W @ y, M @ y, (W @ y) * d[:, 0]]
    P, free = influence(z, h), n - z.shape[1] - 60 * fixed
    e = Q @ y - z @ P.T @ y
    distance = np.hypot(*(np.subtract.outer(*[frame[name].to_numpy()] * 2) for name in ("east", "north")))
    area = np.equal.outer(*[frame["area"].to_numpy()] * 2)
    kernels = [
        ({"cov": "robust"}, np.eye(n) * n / free),
        ({"cov": "cluster"}, same * 60 / 59 * (n - 1) / (n - z.shape[1])),
        ({"cov": "cluster", "cluster": "area"}, area * 30 / 29 * (n - 1) / (n - z.shape[1])),
        (
            {"cov": "conley", "conley": {"x": "east", "y": "north", "cutoff": 0.5}},
            np.maximum(1 - distance / 0.5, 0) * n / free,
        ),
    ]
    model = spp.SpatialRegression(
        "y ~ x + z + W(y) + M(y) + W(y):d", panel_of(frame), WEIGHTS, effects=effects, neighbours="sample"
    )
    fit = model.fit()
    np.testing.assert_allclose(fit.params, P.T @ y)
    np.testing.assert_allclose(fit.cov, e @ e / free * P.T @ P, atol=1e-12)
    for options, kernel in kernels:
        np.testing.assert_allclose(model.fit(**options).cov, P.T @ (kernel * np.outer(e, e)) @ P, atol=1e-12)

    basis = np.linalg.svd(h, full_matrices=False)[0][:, : len(fit.instruments)]
    weights = np.linalg.inv(basis.T @ (same * np.outer(e, e)) @ basis)
    efficient = np.linalg.solve(z.T @ basis @ weights @ basis.T @ z, z.T @ basis @ weights @ basis.T @ y)
    gmm, moments = model.fit(iv="gmm"), basis.T @ (y - z @ efficient)
    np.testing.assert_allclose(gmm.params, efficient)
    assert gmm.diagnostics().loc["overidentification", "statistic"] == pytest.approx(moments @ weights @ moments)
    tests, lag, k = fit.diagnostics()["statistic"], z[:, x.shape[1]], x.shape[1]
    assert tests["overidentification"] == pytest.approx((n - 60 * fixed) * np.square(basis.T @ e).sum() / (e @ e))
    short, long = (np.square(lag - A @ np.linalg.lstsq(A, lag, rcond=None)[0]).sum() for A in (z[:, :k], basis))
    assert tests["first_stage_f[W(y)]"] == pytest.approx(
        (short - long) / (basis.shape[1] - k) / long * (n - 60 * fixed - basis.shape[1])
    )


def test_the_bootstrap_equals_refitting_resampled_units():
    frame, W, _ = sample(4, keep=0.8)
    columns = np.c_[frame["y"], W @ frame["y"], frame["x"], W @ frame["x"], W @ W @ frame["x"]]
    demeaned, draws = columns - same_unit(frame) @ columns / same_unit(frame).sum(1)[:, None], []
    for draw in range(30):
        part = np.vstack([demeaned[frame["unit"] == unit] for unit in generator(7, draw).integers(60, size=60)])
        draws.append(influence(part[:, 1:3], part[:, 2:]).T @ part[:, 0])
    fit = fitted("y ~ W(y) + x", frame, effects="fixed", fit={"cov": "bootstrap", "draws": 30, "seed": 7})
    np.testing.assert_allclose(fit.cov, np.cov(np.transpose(draws)))
    np.testing.assert_array_equal(fit.params, fitted("y ~ W(y) + x", frame, effects="fixed").params)


def minimum(function, start):
    return optimize.minimize(
        function, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": np.inf, "maxiter": 5000}
    ).x


@pytest.mark.parametrize("robust", [False, True])
def test_two_spatial_errors_against_dense_moments(robust):
    frame, W, M = sample(3)
    n, y, x = len(frame), frame["y"].to_numpy(), np.c_[np.ones(len(frame)), frame[["x", "z"]]]
    z, h = np.c_[x, W @ y], np.c_[x, W @ x, W @ W @ x]
    forms = []
    for A in (W, M):
        d = (A.T @ A).diagonal()
        forms += [A.T @ A - np.diag(d if robust else np.full(n, d.mean())), (A + A.T) / 2]

    def B(rho):
        return np.eye(n) - rho[0] * W - rho[1] * M

    def moments(rho, u):
        return np.array([(e := B(rho) @ u) @ A @ e for A in forms])

    def spread(rho, u):
        e, P = B(rho) @ u, influence(B(rho) @ z, h)
        omega = np.diag(e**2 if robust else np.full(n, e @ e / n))
        a = np.stack([-2 * P @ (B(rho) @ z).T @ A @ e for A in forms], 1)
        return (
            P,
            omega,
            a,
            np.array([[2 * np.sum(A @ omega * (C @ omega).T) for A in forms] for C in forms]) + a.T @ omega @ a,
        )

    u = y - z @ influence(z, h).T @ y
    first = minimum(lambda rho: np.square(moments(rho, u)).sum(), [0, 0])
    delta = influence(B(first) @ z, h).T @ B(first) @ y
    u = y - z @ delta
    weights = np.linalg.inv(spread(first, u)[3])
    rho = minimum(lambda rho: moments(rho, u) @ weights @ moments(rho, u), first)
    P, omega, a, psi = spread(rho, u)
    J = np.stack([(moments(rho + s, u) - moments(rho - s, u)) / 2e-4 for s in 1e-4 * np.eye(2)], 1)
    gain = -np.linalg.solve(J.T @ np.linalg.solve(psi, J), np.linalg.solve(psi, J).T)
    covariance = np.block([[P.T @ omega @ P, P.T @ omega @ a @ gain.T], [gain @ a.T @ omega @ P, gain @ psi @ gain.T]])

    model = spp.SpatialRegression("y ~ x + z + W(y)", panel_of(frame), WEIGHTS, error=["W", "M"])
    np.testing.assert_allclose(
        model.fit(heteroskedastic=robust, weighting="identity").params, np.r_[delta, first], atol=1e-6
    )
    fit = model.fit(heteroskedastic=robust)
    np.testing.assert_allclose(fit.params, np.r_[delta, rho], atol=1e-6)
    np.testing.assert_allclose(fit.cov, covariance, atol=1e-7)
    extended = np.linalg.inv(np.eye(n) - delta[3] * W) @ np.linalg.inv(B(rho))
    np.testing.assert_allclose(
        fit.shock_multiplier().table.loc[("y", "shock"), ["direct", "total"]],
        np.array([extended.trace(), extended.sum()]) / n,
        rtol=1e-5,
    )


@pytest.mark.parametrize("groups", [False, True], ids=["sparse", "group-sums"])
@pytest.mark.parametrize("weighting", ["identity", "optimal"])
def test_random_effects_on_an_unbalanced_panel_against_dense_moments(weighting, groups):
    frame, W, _ = sample(4, keep=0.8)
    weights = WEIGHTS["W"]
    if groups:
        frame = frame.assign(area=frame["unit"] % 8, size=1 + frame["east"].abs())
        W = (
            dense_weights(np.equal.outer(*[np.arange(60) % 8] * 2) & ~np.eye(60, dtype=bool), frame, False)
            * frame["size"].to_numpy()
        )
        W, weights = W / W.sum(1, keepdims=True), spp.weights.within_groups(panel_of(frame), "area", "size")
    n, same, y = len(frame), same_unit(frame), frame["y"].to_numpy()
    Q1, x = same / same.sum(1), np.c_[np.ones(n), frame[["x", "z"]]]
    Q0, u = np.eye(n) - Q1, y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    forms = [Q0, Q0 @ W.T @ W @ Q0, Q0 @ (W + W.T) @ Q0 / 2]
    traces = np.array([[2 * np.sum(A * C) for A in forms] for C in forms])

    def moments(p):
        return np.array([(e := u - p[0] * W @ u) @ A @ e - p[1] * A.trace() for A in forms])

    weigh = np.eye(3) if weighting == "identity" else np.linalg.inv(traces)
    rho, within = point = minimum(lambda p: moments(p) @ weigh @ moments(p), [0, 0.3])
    J = np.stack([(moments(point + s) - moments(point - s)) / 2e-4 for s in 1e-4 * np.eye(2)], 1)
    gain, B = np.linalg.solve(J.T @ weigh @ J, J.T @ weigh)[0], np.eye(n) - rho * W
    unit = ((B @ u) @ Q1 @ B @ u - 60 * within) / n
    precision = B.T @ np.linalg.inv(within * np.eye(n) + unit * same) @ B
    covariance = np.linalg.inv(x.T @ precision @ x)
    fit = fitted("y ~ x + z", frame, weights, error="W", effects="random", fit={"weighting": weighting})
    np.testing.assert_allclose(fit.params, np.r_[covariance @ x.T @ precision @ y, rho], atol=1e-6)
    np.testing.assert_allclose(fit.variances, [within, unit], atol=1e-6)
    np.testing.assert_allclose(
        fit.std_errors, np.sqrt(np.r_[covariance.diagonal(), within**2 * gain @ traces @ gain]), rtol=1e-4
    )


def test_diagnostics_after_ols_against_dense_formulas():
    frame, W, _ = sample()
    y, x, n = frame["y"].to_numpy(), np.c_[np.ones(60), frame[["x", "z"]]], 60
    R = np.eye(n) - x @ pinv(x)
    e, T, df = R @ y, np.trace(W.T @ W + W @ W), n - 3
    s2, mean = e @ e / n, np.trace(R @ W) / df
    variance = (np.trace(R @ W @ R @ W.T) + np.trace(R @ W @ R @ W) + np.trace(R @ W) ** 2) / (df * (df + 2)) - mean**2
    error, lag, J = e @ W @ e / s2, e @ W @ y / s2, np.square(R @ W @ (y - e)).sum() / s2 + T
    wanted = [
        (error / n - mean) / np.sqrt(variance),
        error**2 / T,
        lag**2 / J,
        (error - T / J * lag) ** 2 / (T - T * T / J),
    ]
    wanted += [
        (lag - error) ** 2 / (J - T),
        (lag - error) ** 2 / (J - T) + error**2 / T,
        n * (1 - np.var(R @ e**2) / np.var(e**2)),
    ]
    table = fitted("y ~ x + z", frame, WEIGHTS["W"]).diagnostics()
    assert list(table.index) == [
        "moran_z",
        "lm_error",
        "lm_lag",
        "robust_lm_error",
        "robust_lm_lag",
        "lm_sarma",
        "breusch_pagan",
    ]
    np.testing.assert_allclose(table["statistic"], wanted)
    assert table.loc["lm_sarma", "pvalue"] == pytest.approx(stats.chi2.sf(wanted[5], 2))
    assert any("No breusch_pagan test" in note for note in fitted("y ~ 1", frame).notes)


def test_impacts_predictions_and_fixed_effects():
    frame, W, _ = sample(4, keep=0.8)
    M, n = dense_weights(RAW["M"] / 9, frame, normalise=False), len(frame)
    weights = {"W": WEIGHTS["W"], "M": as_weights(RAW["M"] / 9, normalize=None)}
    fit = fitted("y ~ W(y) + M(y):d + z + x + M(x)", frame, weights, effects="fixed")

    def inverse(p):
        return np.linalg.inv(np.eye(n) - p[0] * W - p[1] * frame[["d"]].to_numpy() * M)

    def effects(p):
        matrices = [inverse(p) * p[2], inverse(p) @ (p[3] * np.eye(n) + p[4] * M)]
        return np.array([[S.trace(), S.sum() - S.trace(), S.sum()] for S in matrices]).ravel() / n

    p, table = fit.params.to_numpy(), fit.impacts().table
    J = np.stack([(effects(p + s) - effects(p - s)) / 2e-6 for s in 1e-6 * np.eye(5)], 1)
    np.testing.assert_allclose(table[["direct", "indirect", "total"]].to_numpy().ravel(), effects(p))
    np.testing.assert_allclose(
        table.filter(like="_se").to_numpy().ravel(), np.sqrt((J @ fit.cov.to_numpy() @ J.T).diagonal()), rtol=1e-5
    )
    linear = p[2] * frame["z"] + p[3] * frame["x"] + p[4] * M @ frame["x"]
    np.testing.assert_allclose(
        fit.fixed_effects, (np.linalg.solve(inverse(p), frame["y"]) - linear).groupby(frame["unit"]).mean()
    )
    np.testing.assert_allclose(fit.predict(), inverse(p) @ (linear + fit.fixed_effects.to_numpy()[frame["unit"]]))
    raised = fit.predict(panel_of(frame.assign(x=frame["x"] + 1)))
    assert (raised - fit.predict()).mean() == pytest.approx(table.loc["x", "total"])
    assert 0.5 < fit.generalized_rsquared < 1
    gap = np.array([1, -2, 0, 0, 0])
    assert fit.wald_test("W(y) = 2 * M(y):d").statistic == pytest.approx((gap @ p) ** 2 / (gap @ fit.cov @ gap))


def test_other_endogenous_terms():
    frame = random_panel(400, 1, ["q", "v", "e"])
    frame["x"] = frame["q"] + frame["v"]
    frame["y"] = frame["x"] + frame["v"] + frame["e"]
    fit = fitted("y ~ x", frame, None, endogenous="x", instruments="q")
    assert fit.params["x"] == pytest.approx(frame["y"].cov(frame["q"]) / frame["x"].cov(frame["q"]))
    with pytest.warns(spp.SpatialWarning, match="comparison only"):
        assert fitted("y ~ x", frame, None, endogenous="x", instruments="q", fit={"iv": None}).params["x"] > 1.35


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda seed: spp.simulate.two_errors(300, heteroskedastic=True, seed=seed), {"heteroskedastic": True}),
        (lambda seed: spp.simulate.firm_panel(300, 60, 3, seed=seed), {}),
        (
            lambda seed: spp.simulate.firm_panel(1200, 150, 5, "random", "spatial", seed=seed),
            {"heteroskedastic": True, "draws": 10},
        ),
    ],
    ids=["two-errors", "fixed", "random"],
)
@pytest.mark.slow
def test_simulated_parameters_are_covered(make, options):
    scores = []
    for data in map(make, range(25)):
        fit = spp.SpatialRegression(data.formula, data.panel, data.weights, **data.options).fit(**options)
        scores += list((fit.params - data.truth) / fit.std_errors)
    assert np.mean(np.abs(scores) < 1.96) >= 0.88
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_hausman_tells_correlated_effects_from_random_ones():
    def pvalue(effects, seed):
        data = spp.simulate.firm_panel(600, 60, effects=effects, seed=seed)
        fit = spp.SpatialRegression(data.formula, data.panel, data.weights, effects="random").fit(draws=200)
        return fit.diagnostics().loc["hausman", "pvalue"]

    assert np.median([pvalue("fixed", seed) for seed in range(3)]) < 1e-6
    assert np.median([pvalue("random", seed) for seed in range(7)]) > 0.05


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ W(y)", {"frame": sample()[0]}, r"too few instruments.*W\(Intercept\)"),
        ("y ~ x + z", {"endogenous": "x"}, "too few instruments"),
        ("y ~ x + d", {"effects": "fixed"}, "absorb 'd'"),
        ("y ~ x + time + C(time)", {}, "combination of"),
        ("y ~ x", {"effects": "fixed", "error": "W"}, "the panel is unbalanced"),
        ("y ~ x", {"error": "V"}, "no weights named 'V'"),
        ("y ~ x", {"instruments": "z"}, "nothing to instrument"),
        ("y ~ x", {"endogenous": "z"}, "no term"),
        ("y ~ x + y", {}, "explain itself"),
        ("y ~ x", {"fit": {"iv": "gmm"}}, "needs an endogenous term"),
        ("y ~ x", {"fit": {"cluster": "area", "cov": "robust"}}, "goes with"),
        ("y ~ x", {"fit": {"cov": "conley"}}, "needs conley="),
        ("y ~ x", {"fit": {"fgls": None}}, "applies to a spatial error"),
        ("y ~ x", {"fit": {"device": "cuda:7"}}, "is missing"),
        ("y ~ x", {"frame": sample()[0], "effects": "fixed"}, "several periods"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(spp.SpatialError, match=message):
        fitted(formula, **{"frame": sample(4, 0.8)[0], **options})


def test_estimates_that_need_a_warning():
    frame, W, _ = sample(4)
    explosive = frame.assign(y=np.linalg.solve(np.eye(240) - 1.3 * W, frame["x"] + 0.01 * frame["e"]))
    with pytest.warns(spp.ConvergenceWarning, match=r"'W\(y\)' is outside the admissible"):
        fit = fitted("y ~ W(y) + x", explosive)
    assert "outside the admissible" in str(fit.summary())
    with pytest.raises(spp.SpatialError, match="no impacts"):
        fit.impacts()
    alternating = frame.assign(y=frame["e"] - frame.groupby("unit")["e"].transform("mean"))
    with pytest.warns(spp.SpatialWarning, match="variance is negative"):
        assert fitted("y ~ x", alternating, effects="random").variances["unit"] == 0
    with pytest.warns(spp.SpatialWarning, match="far too small"):
        flawed = fitted(
            "y ~ x + z", frame, error="W", fit={"heteroskedastic": True, "fgls": "residual", "cov": "unadjusted"}
        )
    assert (
        flawed.std_errors["x"]
        < fitted("y ~ x + z", frame, error="W", fit={"heteroskedastic": True}).std_errors["x"] / 3
    )
