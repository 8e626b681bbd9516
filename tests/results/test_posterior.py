import matplotlib
import numpy as np
import pytest
from scipy import stats

import spatialpyro as spp
from spatialpyro.errors import UnavailableError
from spatialpyro.results.convergence import arviz, geweke
from tests.helpers import as_weights, dense_weights, directed, panel_of, same_unit
from tests.models.test_system import simultaneous

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.ConvergenceWarning")
FRAME, RAW = simultaneous(40, 3).drop([50, 93]).reset_index(drop=True), directed(40, k=4) / 4.5
N, W = len(FRAME), dense_weights(RAW, FRAME, normalise=False)


@pytest.fixture(scope="module")
def fit():
    formulas = ["a ~ W(a) + b + x + W(x) + I(x * z)", "b ~ W(b) + a + z + I(x * z)"]
    model = spp.SpatialSystem(formulas, panel_of(FRAME), as_weights(RAW, normalize=None), censored={"b": (0, None)})
    return model.sample(200, 100, seed=0, thin=1, latent=True, unit_effects=True)


def dense_draws(fit, count):
    """For evenly spaced draws: each regressor's effects (G, n, n), and the mean and sd of y* (G, n)."""
    coef, sigma, v = (fit._posterior.flat(name, count) for name in ("coef", "error_cov", "unit_cov"))
    identity, x, z = np.eye(N), FRAME["x"].to_numpy(), FRAME["z"].to_numpy()
    for (m1, l1, g1, bx, bw, c1, m2, l2, g2, bz, c2), total in zip(coef, sigma + v, strict=True):
        inverse = np.linalg.inv(np.block([[identity - l1 * W, -g1 * identity], [-g2 * identity, identity - l2 * W]]))
        shocks = {
            "x": (bx * identity + bw * W, 0 * W),
            "I(x * z)": (c1 * identity, c2 * identity),
            "z": (0 * W, bz * identity),
        }
        mean = inverse @ np.r_[m1 + bx * x + bw * W @ x + c1 * x * z, m2 + bz * z + c2 * x * z]
        sd = np.sqrt((inverse @ np.kron(total, identity) @ inverse.T).diagonal())
        yield (
            {name: (inverse @ np.vstack(s)).reshape(2, N, N) for name, s in shocks.items()},
            mean.reshape(2, N),
            sd.reshape(2, N),
        )


@pytest.mark.parametrize("scale", ["latent", "observed"])
def test_impacts_against_the_dense_inverse(fit, scale):
    rows, count = [], 30
    for effects, mean, sd in dense_draws(fit, count):
        share = np.stack([np.ones(N), stats.norm.cdf(mean[1] / sd[1]) if scale == "observed" else np.ones(N)])
        matrices = np.stack(list(effects.values()), 1) * share[:, None, :, None]
        direct = matrices.diagonal(axis1=2, axis2=3)
        rows.append(np.stack([direct, matrices.sum(3) - direct, matrices.sum(2) - direct, matrices.sum(2)], 2))
    rows, impacts = np.array(rows).reshape(count, 6, 4, N), fit.impacts(scale, draws=count, level=0.9)
    close = {"atol": 1e-10}
    averages = rows.mean(-1)
    np.testing.assert_allclose(impacts.table[["direct", "indirect", "total"]], averages.mean(0)[:, [0, 1, 3]], **close)
    np.testing.assert_allclose(impacts.table["total_se"], averages[..., 3].std(0, ddof=1), **close)
    np.testing.assert_allclose(impacts.table["indirect_upper"], np.quantile(averages[..., 1], 0.95, axis=0), **close)
    spread = np.concatenate([np.quantile(rows, np.linspace(0, 1, 5), axis=-1), averages[None]]).reshape(6, count, -1)
    np.testing.assert_allclose(impacts.distribution(), spread.mean(1).T, **close)
    np.testing.assert_allclose(impacts.distribution(uncertainty=True)["se"], spread.std(1, ddof=1).T.ravel(), **close)
    np.testing.assert_allclose(impacts.by_observation(), rows.mean(0).reshape(-1, N).T, **close)
    pooled = impacts.by_equation["total"].groupby(level=["outcome", "regressor"], sort=False).sum()
    np.testing.assert_allclose(pooled[impacts.table.index], impacts.table["total"])


def test_interpolated_multipliers_match_the_closed_form(monkeypatch):
    monkeypatch.setattr("spatialpyro.fitted.routes.cheapest_basis", lambda *_: None)
    data = spp.datasets.columbus()
    fit = spp.SpatialSystem("CRIME ~ W(CRIME) + INC", data.panel, data.weights).sample(500, seed=0)
    impacts, (_, lag, slope) = fit.impacts(), fit._posterior.flat("coef").T
    direct = slope * (1 / (1 - np.outer(lag, np.linalg.eigvals(data.weights.to_frame()).real))).mean(1)
    wanted = [direct.mean(), np.mean(slope / (1 - lag)), np.std(slope / (1 - lag), ddof=1)]
    np.testing.assert_allclose(impacts.table.loc["INC", ["direct", "total", "total_se"]], wanted, rtol=5e-4)
    assert "interpolated" in impacts.notes[0]


def test_impacts_per_standard_deviation(fit):
    unit, sd = (fit.impacts(per=per, draws=10).table.loc[("b", "x"), "total"] for per in ("unit", "sd"))
    assert sd == pytest.approx(unit * FRAME["x"].std())


def test_predictions_and_replicas(fit):
    moments = [(mean, sd) for _, mean, sd in dense_draws(fit, 30)]
    clipped = [
        mean[1] * stats.norm.cdf(mean[1] / sd[1]) + sd[1] * stats.norm.pdf(mean[1] / sd[1]) for mean, sd in moments
    ]
    np.testing.assert_allclose(fit.predict("latent", 30).T, np.mean([mean for mean, _ in moments], 0))
    np.testing.assert_allclose(fit.predict(draws=30)["b"], np.mean(clipped, 0), atol=1e-7)
    replicas = fit.posterior_predictive(300, seed=0).sel(equation="b").to_numpy()
    assert replicas.min() == 0
    assert np.abs(replicas.mean(0) - np.mean(clipped, 0)).mean() < 0.08
    correlation = np.corrcoef(fit.posterior_predictive(300, seed=0).sel(equation="a").T)
    assert correlation[(same_unit(FRAME) - np.eye(N)) > 0].mean() > 0.15


def test_unit_effects_and_latent_outcomes(fit):
    assert (fit.latent_outcomes()["upper"] < 0).all()
    assert list(fit.latent_outcomes().index.droplevel(0)) == list(fit.resids.index[FRAME["b"] == 0])
    means = fit.resids["a"].groupby(level="unit").mean()
    assert np.corrcoef(fit.unit_effects().loc["a", "mean"], means)[0, 1] > 0.9
    with pytest.raises(UnavailableError, match="no closed form"):
        _ = fit.loglik


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_arviz_reads_the_draws(fit):
    matplotlib.use("Agg")
    az, posterior = arviz(), fit.idata["posterior"]
    assert posterior["coef"].dims == ("chain", "draw", "coefficient")
    assert posterior["error_cov"].dims == ("chain", "draw", "equation", "equation_2")
    assert fit.idata["sample_stats"]["acceptance_rate"].sel(step="spillovers").mean() > 0.8
    assert float(az.summary(fit.idata, var_names=["coef"]).loc["coef[b: z]", "mean"]) == pytest.approx(
        fit.params["b", "z"], abs=0.01
    )
    assert az.plot_trace(fit.idata, var_names=["coef", "error_cov"]) is not None
    matplotlib.pyplot.close("all")


def test_the_summary_and_tests(fit):
    table = next(iter(fit.summary().tables.values()))
    assert list(table) == ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail", "geweke_pvalue"]
    assert fit.wald_test("b: z = 1").statistic == pytest.approx(
        ((fit.params["b", "z"] - 1) / fit.std_errors["b", "z"]) ** 2
    )
    assert fit.wald_test("W(a) = W(b), a: I(x*z) = b: I(x * z)").df == 2


def test_gewekes_test_has_its_size_and_sees_a_drift():
    noise = np.random.default_rng(0).standard_normal((2, 500, 150))
    for t in range(1, 500):
        noise[:, t] += 0.6 * noise[:, t - 1]
    assert 0.005 < (geweke(noise, range(150))["pvalue"] < 0.05).mean() < 0.11
    assert geweke(noise[..., :1] + np.linspace(0, 2, 500)[:, None], range(1))["pvalue"].item() < 1e-3
