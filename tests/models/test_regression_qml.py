import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import spatialpyro as spp
from spatialpyro.inference.likelihood import probing
from tests.helpers import as_weights, delaunay, panel_of, random_panel, real_errors, same_unit
from tests.models.test_regression_gm import WEIGHTS, sample

pytestmark = pytest.mark.filterwarnings("ignore:The sample and:spatialpyro.SpatialWarning")


@real_errors
def test_published_estimates_on_munnells_states():
    """From R's splm 1.6-5, spml()."""
    data = spp.datasets.munnell()
    for effects, lag, error in (("fixed", 0.27468871, 0.55740132), ("random", 0.16161454, 0.52646476)):
        formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
        models = [(formula + " + W(log(gsp))", None), (formula, "W")]
        found = [
            spp.SpatialRegression(f, data.panel, data.weights, error=e, effects=effects).fit("qml").params.iloc[-1]
            for f, e in models
        ]
        np.testing.assert_allclose(found, [lag, error], atol=2e-5)


@pytest.mark.parametrize(("effects", "periods", "keep"), [("none", 1, 1), ("fixed", 3, 1), ("random", 3, 0.75)])
def test_the_likelihood_and_its_information_against_the_dense_normal(effects, periods, keep):
    frame, W, M = sample(periods, keep)
    n, same, fixed = len(frame), same_unit(frame), effects == "fixed"
    F = np.linalg.eigh(same)[1][:, : n - 60].T if fixed else np.eye(n)
    x = np.c_[np.ones(n), frame["x"], frame["z"]][:, fixed:]

    def normal(p):
        slopes, (lag, second, rho, variance, *unit) = p[: x.shape[1]], p[x.shape[1] :]
        inverse = np.linalg.inv(np.eye(n) - lag * W - second * M)
        spread = F @ inverse @ np.linalg.inv(np.eye(n) - rho * M)
        return F @ inverse @ x @ slopes, spread @ (variance * np.eye(n) + sum(unit) * same) @ spread.T

    def loglik(p):
        return stats.multivariate_normal(*normal(p)).logpdf(F @ frame["y"])

    model = spp.SpatialRegression("y ~ x + z + W(y) + M(y)", panel_of(frame), WEIGHTS, error="M", effects=effects)
    fit = model.fit("qml")
    p, k = np.r_[fit.params, fit.variances], len(fit.params)
    steps = 1e-5 * np.eye(len(p))
    assert fit.loglik == pytest.approx(loglik(p), abs=1e-8)
    np.testing.assert_allclose([(loglik(p + s) - loglik(p - s)) / 2e-5 for s in steps], 0, atol=2e-3)
    precision = np.linalg.inv(normal(p)[1])
    slopes = [[(a - b) / 2e-5 for a, b in zip(normal(p + s), normal(p - s), strict=True)] for s in steps]
    fisher = [
        [m1 @ precision @ m2 + np.sum((precision @ c1) * (c2 @ precision)) / 2 for m1, c1 in slopes]
        for m2, c2 in slopes
    ]
    np.testing.assert_allclose(fit.cov, np.linalg.inv(fisher)[:k, :k], atol=1e-8)
    assert fit.aic == pytest.approx(2 * len(p) - 2 * fit.loglik)

    values = {"coef": p[: k - 1], "rho": p[k - 1 : k], "error_sd": p[k] ** 0.5, "unit_sd": p[-1] ** 0.5}
    trace = pyro.poutine.trace(
        pyro.condition(model.model, {name: torch.tensor(v) for name, v in values.items()})
    ).get_trace()
    assert trace.log_prob_sum().isfinite()
    assert trace.nodes["y"]["log_prob_sum"].item() == pytest.approx(fit.loglik, abs=1e-6)
    assert pyro.infer.Predictive(model.model, num_samples=2)(observed=False)["y"].shape == (2, len(F), 1)


@pytest.mark.parametrize("effects", ["none", "random"])
def test_the_sandwich_against_dense_cumulant_terms(effects):
    """Each score is b′e + e′Ae in e = μ + ν, with b and A from the dense normal density."""
    frame, W, _ = sample(3)
    rng = np.random.default_rng(0)
    n = len(frame)
    is_random = effects == "random"
    Z = np.eye(60)[frame["unit"]]
    x = np.c_[np.ones(n), frame["x"]]
    skewed = rng.exponential(size=n) + is_random * Z @ rng.exponential(size=60)
    frame["y"] = np.linalg.solve(np.eye(n) - 0.6 * W, x.sum(1) + skewed)
    model = spp.SpatialRegression("y ~ x + W(y)", panel_of(frame), WEIGHTS["W"], effects=effects)
    fit = model.fit("qml", cov="robust")

    beta = fit.params.to_numpy()[:2]
    G = W @ np.linalg.inv(np.eye(n) - fit.params["W(y)"] * W)
    variance = fit.variances["error"]
    unit_variance = fit.variances.get("unit", 0.0)
    omega = variance * np.eye(n) + unit_variance * Z @ Z.T
    P = np.linalg.inv(omega)
    forms = [0 * P, 0 * P, (P @ G + G.T @ P) / 2, P @ P / 2, P @ Z @ Z.T @ P / 2][: 4 + is_random]
    linear = np.pad(P @ np.c_[x, G @ x @ beta], ((0, 0), (0, 1 + is_random)))
    information = linear.T @ omega @ linear + 2 * np.array(
        [[np.trace(A @ omega @ B @ omega) for A in forms] for B in forms]
    )

    e = fit.resids.to_numpy()
    cumulants = [(np.eye(n), np.mean(e**3), np.mean(e**4) - 3 * variance**2)]
    if is_random:
        Q0 = np.eye(n) - Z @ Z.T / 3
        third = np.sum((Q0 @ e) ** 3) / np.sum(Q0**3)
        fourth = np.sum((Q0 @ e) ** 4 - 3 * (variance * Q0.diagonal()) ** 2) / np.sum(Q0**4)
        means = Z.T @ e / 3
        of_units = np.mean(means**4) - 3 * (unit_variance + variance / 3) ** 2 - fourth / 27
        cumulants = [(np.eye(n), third, fourth), (Z, np.mean(means**3) - third / 9, of_units)]
    excess = 0
    for loading, third, fourth in cumulants:
        diagonals = np.array([np.diag(loading.T @ A @ loading) for A in forms]).T
        mixed = (loading.T @ linear).T @ diagonals
        excess = excess + third * (mixed + mixed.T) + fourth * diagonals.T @ diagonals
    inverse = np.linalg.inv(information)
    np.testing.assert_allclose(fit.cov, (inverse + inverse @ excess @ inverse)[:3, :3], rtol=1e-6)
    assert not np.allclose(fit.std_errors, model.fit("qml").std_errors, rtol=1e-4)


def test_probed_traces_are_close_and_named(monkeypatch):
    frame, links = random_panel(600, 2, ["x", "e"]), delaunay(600)
    operator = as_weights(links).operator(panel_of(frame))
    y = spp.distributions.SpatialNormal(torch.tensor(0.2 * frame["x"].to_numpy()), 0.6, 1.0, operator).sample()
    model = spp.SpatialRegression("y ~ W(y) + x", panel_of(frame.assign(y=y.numpy())), as_weights(links))
    exact = model.fit("qml")
    monkeypatch.setattr(probing, "EXACT_ROWS_OF_TRACES", 100)
    probed = model.fit("qml")
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.01)
    assert ["stochastic" in " ".join(fit.notes) for fit in (exact, probed)] == [False, True]


def test_a_lag_below_minus_one_is_admissible():
    frame, W = random_panel(200, 1, ["x", "e"]), spp.weights.ring(200, 3)
    frame["y"] = np.linalg.solve(np.eye(200) + 1.8 * W.to_frame().to_numpy(), frame["x"] + 0.3 * frame["e"])
    fit = spp.SpatialRegression("y ~ W(y) + x", panel_of(frame), W).fit("qml")
    assert fit.params["W(y)"] == pytest.approx(-1.8, abs=3 * fit.std_errors["W(y)"])
    assert fit.impacts().table.loc["x", "total"] == pytest.approx(fit.params["x"] / (1 - fit.params["W(y)"]))


def test_fixed_effects_intervals_cover_at_three_periods():
    W, scores = spp.weights.ring(60, 2), []
    inverse = np.kron(np.eye(3), np.linalg.inv(np.eye(60) - 0.4 * W.to_frame().to_numpy()))
    for seed in range(50):
        frame = random_panel(60, 3, ["x", "e"], seed)
        frame["y"] = inverse @ (frame["x"] + frame["e"] + frame["unit"] % 5)
        fit = spp.SpatialRegression("y ~ W(y) + x", panel_of(frame), W, effects="fixed").fit("qml")
        scores += list((fit.params - [0.4, 1]) / fit.std_errors)
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.16  # 1.22 if T periods were counted


def test_likelihood_ratios_and_refusals():
    frame = sample(3)[0]

    def fit(formula, frame=frame, **options):
        return spp.SpatialRegression(formula, panel_of(frame), WEIGHTS, **options).fit("qml")

    plain, lag = fit("y ~ x + z"), fit("y ~ x + z + W(y)")
    assert plain.loglik == pytest.approx(stats.norm.logpdf(plain.resids, scale=plain.resids.std(ddof=0)).sum())
    assert (lag.lr_test(plain).statistic, lag.lr_test(plain).df) == (pytest.approx(2 * (lag.loglik - plain.loglik)), 1)
    effects = fit("y ~ x + z", effects="random").lr_test(plain)
    assert effects.pvalue == pytest.approx(stats.chi2.sf(effects.statistic, 1) / 2)
    for action, message in [
        (lambda: plain.lr_test(lag), "not nested"),
        (lambda: fit("y ~ x", endogenous="x", instruments="z"), "method='gm'"),
        (lambda: fit("y ~ x + W(W(y))"), "method='gm'"),
        (lambda: spp.SpatialRegression("y ~ x", panel_of(frame)).fit("qml", cov="bootstrap"), "method='gm'"),
        (lambda: spp.SpatialRegression("y ~ x", panel_of(frame)).fit("qml", iv="gmm"), "method='gm'"),
    ]:
        with pytest.raises(spp.SpatialError, match=message):
            action()
