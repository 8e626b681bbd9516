"""Bayesian fits of every model: by sample(), and from Pyro's own draws."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from scipy import linalg, stats

import spatialpyro as spp
from spatialpyro.distributions import HeterogeneousSpatialNormal
from spatialpyro.results.convergence import arviz
from tests import cases
from tests.helpers import as_weights, delaunay, dense_weights, dummies, panel_of, pinv, random_panel, same_unit

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
WHOLE = cases.frame().query("time < 8").assign(w=lambda table: 1.0 + (table["m"] > 0))
GAPS = WHOLE.drop([17, 18, 45, 60, 77, 101]).reset_index(drop=True)
FORMULA = "y ~ W(y) + x + z"
DESIGNS = {
    "two-way": (WHOLE, {"effects": "twoway"}),
    "gaps": (GAPS, {"effects": "fixed"}),
    "two-way, gaps, row weights": (GAPS, {"effects": "twoway", "row_weights": "w"}),
    "two-way, gaps, error": (GAPS, {"effects": "twoway", "error": "W", "row_weights": "w"}),
    "random, periods": (GAPS, {"effects": "random", "absorb": "time", "row_weights": "w"}),
    "random, row weights": (GAPS, {"effects": "random", "row_weights": "w", "error": "W"}),
}


def regression(table, formula=FORMULA, **options):
    return spp.SpatialRegression(formula, panel_of(table), cases.weights(), **options)


class Dense:
    """The integrated likelihood, and each row's conditional, from n × n matrices."""

    def __init__(self, table, options, sites):
        W = dense_weights(cases.LINKS, table)
        identity = np.eye(len(table))
        columns = {"twoway": ["unit", "time"], "fixed": ["unit"]}.get(
            options["effects"], ["time"] * ("absorb" in options)
        )
        D = linalg.orth(dummies(*(table[name] for name in columns))) if columns else identity[:, :0]
        w = table["w"].to_numpy() / table["w"].mean() if "row_weights" in options else np.ones(len(table))
        *intercept, lag, of_x, of_z = sites["coef"]
        S = identity - lag * W
        B = identity - sites.get("rho", [0])[0] * W
        covariance = np.diag(sites["error_sd"] ** 2 / w) + sites.get("unit_sd", 0) ** 2 * same_unit(table)
        precision = B.T @ np.linalg.inv(covariance) @ B
        gram = D.T @ precision @ D
        net = precision - precision @ D @ np.linalg.solve(gram, D.T @ precision)
        errors = S @ table["y"] - sum(intercept) - of_x * table["x"].to_numpy() - of_z * table["z"].to_numpy()
        Q = identity - D @ pinv(D.T * w @ D) @ D.T * w
        logdets = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(gram)[1]
        self.log_prob = np.trace(Q @ linalg.logm(S)).real + (logdets - errors @ net @ errors) / 2
        curvature = np.diag(S.T @ net @ S)
        self.pointwise = stats.norm.logpdf(S.T @ net @ errors / curvature, scale=curvature**-0.5)


def points(options, count):
    rng = np.random.default_rng(0)
    has_intercept = options["effects"] == "random" and "absorb" not in options
    centre = {"coef": [1.0] * has_intercept + [0.4, 1.0, 1.0], "error_sd": 0.6}
    centre |= {"rho": [0.2]} if "error" in options else {}
    centre |= {"unit_sd": 0.9} if options["effects"] == "random" else {}
    return {name: value + 0.05 * rng.standard_normal((count, *np.shape(value))) for name, value in centre.items()}


def log_likelihood(model, sites):
    given = {name: torch.as_tensor(value) for name, value in sites.items()}
    site = pyro.poutine.trace(pyro.poutine.condition(model.model, given)).get_trace().nodes["y"]
    return site["fn"].log_prob(site["value"])


@pytest.mark.parametrize("name", DESIGNS)
def test_the_model_and_its_pointwise_likelihood_are_the_dense_ones(name):
    table, options = DESIGNS[name]
    model = regression(table, **options)
    draws = points(options, 4)
    dense = [Dense(table, options, {site: values[k] for site, values in draws.items()}) for k in range(4)]
    np.testing.assert_allclose(
        np.diff(log_likelihood(model, draws)), np.diff([one.log_prob for one in dense]), rtol=1e-7, atol=1e-8
    )
    found = model.results(draws).to_arviz(seed=0).log_likelihood["y"][0]
    np.testing.assert_allclose(found, [one.pointwise for one in dense], rtol=1e-7)


def test_the_models_mode_is_the_recentred_estimate_however_the_effects_are_written():
    absorbed = regression(GAPS, effects="twoway")
    written = regression(GAPS, f"{FORMULA} + C(time)", effects="fixed")
    for model in (absorbed, written):
        fit = model.fit("qml")
        coef = torch.tensor(fit.params.to_numpy(), requires_grad=True)
        variance = fit.variances["error"]
        log_likelihood(model, {"coef": coef, "error_sd": np.sqrt(variance)}).backward()
        assert np.abs(coef.grad.numpy() * fit.std_errors).max() < 1e-2


def test_many_effects_are_probed_with_a_note(monkeypatch):
    draws = points({"effects": "twoway"}, 120)
    exact = log_likelihood(regression(GAPS, effects="twoway"), draws)
    monkeypatch.setattr("spatialpyro.models.regression.pyro_model._EXACT_CELLS", 0)
    model = regression(GAPS, effects="twoway")
    assert 0 < (log_likelihood(model, draws) - exact).std() < 0.05
    assert any("probe vectors" in note for note in model.results(draws).notes)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": "random", "error": "W"},
        pytest.param({"effects": "twoway"}, marks=pytest.mark.slow),
        pytest.param({"effects": "fixed", "factors": 1}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_sampled_regression_agrees_with_qml_and_keeps_its_methods(options, tmp_path):
    model = regression(cases.frame(), **options)
    fit = model.sample(100, 30, 2, seed=0)
    qml = model.fit("qml")
    assert ("NUTS" in fit.facts["Sampler"]) == (options.get("effects") in ("fixed", "twoway"))
    assert ((fit.params - qml.params).abs() < 0.7 * fit.std_errors).all()
    np.testing.assert_allclose(fit.std_errors.iloc[-3:], qml.std_errors.iloc[-3:], rtol=0.35)
    assert set(fit.idata.posterior) == set(pyro.poutine.trace(model.model).get_trace().stochastic_nodes)

    lag, slope = (fit.idata.posterior["coef"].sel(coefficient=term).to_numpy() for term in ("W(y)", "x"))
    assert fit.impacts().table.loc["x", "total"] == pytest.approx((slope / (1 - lag)).mean())
    assert fit.marginal_effects("x").table.loc["x", "total_upper"] == pytest.approx(
        np.quantile(slope / (1 - lag), 0.975)
    )
    assert np.abs(fit.predict() - qml.predict()).mean() < 0.1
    assert "r_hat" in str(fit.summary())

    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    replicas = loaded.to_arviz(seed=0).posterior_predictive["y"]
    assert float(replicas.std("observation").mean()) == pytest.approx(cases.frame()["y"].std(), rel=0.25)


def test_a_seed_fixes_nuts_and_leaves_the_callers_generator_alone():
    model = regression(WHOLE, effects="fixed")
    before = torch.get_rng_state()
    two = model.sample(6, 4, 2, seed=3)
    assert torch.equal(before, torch.get_rng_state())
    one = model.sample(6, 4, 1, seed=3)
    np.testing.assert_array_equal(one.idata.posterior["coef"][0], two.idata.posterior["coef"][0])


@pytest.mark.slow
def test_an_interrupt_keeps_the_draws_of_nuts(monkeypatch):
    calls = iter(range(31))
    sample = NUTS.sample

    def interrupted(self, params):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return sample(self, params)

    monkeypatch.setattr(NUTS, "sample", interrupted)
    fit = regression(WHOLE, effects="fixed").sample(100, 5, 2, seed=0)
    assert fit.idata.posterior["coef"].shape[:2] == (2, 10)
    assert any("interrupted after 10 of 100" in note for note in fit.notes)


def test_a_bayesian_regression_warns_of_errors_that_persist():
    data = spp.datasets.munnell()
    model = spp.SpatialRegression("log(gsp) ~ W(log(gsp)) + log(emp)", data.panel, data.weights, effects="random")
    with pytest.warns(spp.SpatialWarning, match="A check by fit.'qml'.*Clustered by"):
        model.sample(50, 50, 1, seed=0)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"censored": {"y": (0, None)}, "student": True}, marks=pytest.mark.slow)],
    ids=["plain", "latent"],
)
def test_a_systems_kernel_gives_the_same_kind_of_fit(options, tmp_path):
    table = WHOLE.assign(y=WHOLE["y"].clip(0)) if options else WHOLE
    system = spp.SpatialSystem(FORMULA, panel_of(table), cases.weights(), **options)
    mcmc = MCMC(system.kernel(), 300, 100, disable_progbar=True)
    mcmc.run()
    fit = system.results(mcmc)
    own = system.sample(500, chains=2, seed=0)
    assert not fit.is_approximate
    np.testing.assert_allclose(fit.params, mcmc.get_samples()["coef"].mean(0))
    assert ((fit.params - own.params).abs() < 0.6 * own.std_errors).all()
    assert abs(fit.loo().elpd - own.loo().elpd) < 4
    assert np.abs(fit.predict() - own.predict()).mean().item() < 0.2
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.idata.posterior["coef"].shape == (1, 300, 4)


@pytest.mark.parametrize("kind", [spp.SpatialSystem, spp.SpatialRegression, spp.HeterogeneousSAR])
def test_a_guides_draws_are_marked_and_get_no_r_hat(kind, tmp_path):
    model = kind(FORMULA, panel_of(WHOLE), cases.weights())
    guide = AutoMultivariateNormal(model.model)
    SVI(model.model, guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO()).step()
    draws = Predictive(guide, num_samples=100)()
    model.results(draws).save(tmp_path / "fit.nc")
    fit = spp.load(tmp_path / "fit.nc")
    assert fit.is_approximate
    assert "approximate" in str(fit.summary())
    assert "r_hat" not in str(fit.summary())
    assert np.isfinite(fit.impacts().table["total"]).all()
    assert "r_hat" in str(model.results(draws, approximate=False).summary())


def test_draws_that_cannot_be_the_models_are_refused():
    model = regression(WHOLE, effects="fixed")
    draws = points({"effects": "fixed"}, 20)
    wrong = {
        r"lack 'error_sd'.*coef \(3,\)": {"coef": draws["coef"]},
        r"have the shape \(20, 2\)": draws | {"coef": draws["coef"][:, :2]},
        "differ in their numbers": draws | {"coef": draws["coef"][:10]},
        "stable region": draws | {"coef": 3 * draws["coef"]},
        "negative scale": draws | {"error_sd": -draws["error_sd"]},
        "never vary": draws | {"coef": draws["coef"][[0] * 20]},
        "no draws yet": MCMC(NUTS(model.model), 5),
        "Predictive": AutoMultivariateNormal(model.model),
    }
    for message, source in wrong.items():
        with pytest.raises(spp.errors.OptionError, match=message):
            model.results(source)


def test_fits_of_different_models_are_ranked_together():
    table = WHOLE.query("time == 0")
    fits = {
        "system": spp.SpatialSystem(FORMULA, panel_of(table), cases.weights()).sample(seed=0),
        "regression": regression(table).sample(seed=0),
    }
    ranked = spp.compare(fits).tables["Leave-one-out, the best first"]
    assert ranked["difference"].abs().max() < 1e-3
    exported = arviz().summary(fits["regression"].idata, var_names="coef", kind="stats")
    np.testing.assert_allclose(exported["mean"].astype(float), fits["regression"].params, rtol=0.05, atol=0.01)


def test_factors_and_row_scales_by_unit_give_the_dense_density():
    rng = np.random.default_rng(0)
    loc, y, scales = torch.tensor(rng.uniform(0.5, 2, (3, cases.UNITS, 5)))
    psi, sds = torch.tensor(rng.uniform(0.2, 0.7, (2, cases.UNITS)))
    loadings = torch.tensor(rng.standard_normal((cases.UNITS, 2)))
    W = cases.weights().operator()
    outcome = HeterogeneousSpatialNormal(loc, psi, sds, W, row_scale=scales, loadings=loadings)
    inverse = np.linalg.inv(np.eye(cases.UNITS) - psi.numpy()[:, None] * W.to_dense())
    covariances = [
        inverse @ (loadings @ loadings.T + torch.diag(sds * own) ** 2).numpy() @ inverse.T for own in scales.T
    ]
    means = (inverse @ loc.numpy()).T
    wanted = sum(map(stats.multivariate_normal.logpdf, y.T.numpy(), means, covariances))
    assert float(outcome.log_prob(y)) == pytest.approx(wanted)
    np.testing.assert_allclose(outcome.sample((4000,))[..., 0].var(0), np.diag(covariances[0]), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"factors": 1, "variances": "common"}], ids=str)
def test_sampled_coefficients_by_unit_keep_their_methods(options, tmp_path):
    data = spp.simulate.heterogeneous("B", units=6, periods=120, seed=0)
    model = spp.HeterogeneousSAR(data.formula, data.panel, data.weights, **options)
    fit = model.sample(50, 25, 2, seed=0)
    qml = model.fit()
    assert ((fit.params - qml.params).abs() < 2 * np.maximum(fit.std_errors, qml.std_errors)).all()
    np.testing.assert_allclose(fit.mean_group()["std_error"], qml.mean_group()["std_error"], rtol=0.6)
    assert ("loading" in fit.idata.posterior) == bool(options)

    psi, coef = (np.concatenate(fit.idata.posterior[name].to_numpy()) for name in ("psi", "coef"))
    W = data.weights.to_sparse().toarray()
    effects = np.linalg.inv(np.eye(6) - psi[..., None] * W) * coef[:, None, :, 1]
    assert fit.impacts().table.loc["x", "total"] == pytest.approx(effects.sum(2).mean())
    assert fit.impacts().table.loc["x", "direct_se"] == pytest.approx(np.einsum("dii->d", effects).std(ddof=1) / 6)

    sites = {name: values[0, 0].to_numpy() for name, values in fit.idata.posterior.items()}
    given = {name: torch.tensor(value) for name, value in sites.items()}
    site = pyro.poutine.trace(pyro.poutine.condition(model.model, given)).get_trace().nodes["y"]
    grid = torch.linspace(-12, 12, 801, dtype=torch.float64)
    moved = site["value"].repeat(len(grid), 1, 1)
    moved[:, 2, 0] += grid
    density = site["fn"].log_prob(moved).log_softmax(0)[len(grid) // 2] - np.log(0.03)
    assert float(fit.to_arviz(seed=0).log_likelihood["y"][0, 0, 2]) == pytest.approx(float(density), abs=1e-5)

    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_allclose(loaded.predict_interval(), fit.predict_interval())


def test_a_standard_deviation_that_rests_on_one_draw_is_a_warning():
    model = spp.SpatialSystem("y ~ x", panel_of(WHOLE), effects="none")
    posterior = model.sample(1000, seed=0).idata.posterior
    draws = {name: torch.tensor(posterior[name].values) for name in ("coef", "error_cov")}
    assert not any("heavy tail" in note for note in model.results(draws).notes)
    draws["coef"][0, 0, 0] += 100 * draws["coef"][..., 0].std()
    with pytest.warns(spp.errors.ConvergenceWarning, match="y: Intercept has a heavy tail"):
        model.results(draws)


def test_in_a_large_sample_draws_lean_to_the_other_side_and_keep_their_spread():
    links = delaunay(1000)
    frame = random_panel(1000, 1, ["x", "noise"])
    y = np.linalg.solve(np.eye(1000) - 0.4 * dense_weights(links, frame), frame["x"] + frame["noise"])
    model = spp.SpatialRegression("y ~ W(y) + x", panel_of(frame.assign(y=y)), as_weights(links))
    fit, maximum = model.sample(seed=0), model.fit("qml")
    standard = ((fit.idata.posterior["coef"] - maximum.params.to_numpy()) / maximum.std_errors.to_numpy()).to_numpy()
    np.testing.assert_allclose(standard.mean((0, 1)), 0, atol=0.15)
    np.testing.assert_allclose(standard.std((0, 1)), 1, atol=0.1)
    np.testing.assert_allclose((standard[:, 1:] * standard[:, :-1]).mean((0, 1)), -0.2, atol=0.1)
