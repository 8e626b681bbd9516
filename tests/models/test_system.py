import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import optimize, stats

import spatialpyro as spp
from spatialpyro.inference.mcmc import driver
from spatialpyro.results.convergence import arviz
from tests.helpers import as_weights, dense_weights, directed, numerical_hessian, panel_of, random_panel, same_unit

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.ConvergenceWarning")
FORMULAS = ["a ~ W(a) + b + x", "b ~ W(b) + a + z"]
QUICK = {"draws": 40, "warmup": 40, "chains": 2, "seed": 0, "thin": 1}


def simultaneous(units=14, periods=2, seed=0, second=0):
    """A censored simultaneous system with directed weights."""
    frame, n = random_panel(units, periods, ["x", "z", "a", "b"], seed), units * periods
    lags = [dense_weights(directed(units, k), frame) for k in (0, second)]
    matrix = np.block([[np.eye(n) - 0.4 * lags[0], 0.3 * np.eye(n)], [-0.3 * np.eye(n), np.eye(n) - 0.3 * lags[1]]])
    effects = np.random.default_rng(seed + 1).normal(0, 0.6, (2, units))[:, frame["unit"]].ravel()
    y = np.linalg.solve(matrix, 0.5 + np.r_[frame["x"] + 0.7 * frame["a"], frame["z"] + 0.7 * frame["b"]] + effects)
    return frame.assign(a=y[:n], b=y[n:].clip(0))


def system(frame, formulas=FORMULAS, **options):
    weights = as_weights(directed(frame["unit"].nunique()))
    return spp.SpatialSystem(formulas, panel_of(frame), weights, **{"censored": {"b": (0, None)}, **options})


def scalars(draws):
    """(chains, draws, parameters), with variances on the log scale."""
    coef, *covariances = (np.asarray(draws[name]) for name in ("coef", "error_cov", "unit_cov"))
    variances = [matrix.diagonal(axis1=2, axis2=3) for matrix in covariances]
    correlations = [
        (m[..., 0, 1] / np.sqrt(v.prod(-1)))[..., None] for m, v in zip(covariances, variances, strict=True)
    ]
    return np.concatenate([coef, *map(np.log, variances), *correlations], -1)


def assert_same_posterior(first, second):
    az = arviz()
    for x, y in zip(np.moveaxis(scalars(first), -1, 0), np.moveaxis(scalars(second), -1, 0), strict=True):
        for pair in ((x, y), (np.abs(x - x.mean()), np.abs(y - y.mean()))):
            error = np.sqrt(sum(part.var() / float(az.ess(part, method="mean")) for part in pair))
            assert abs(pair[0].mean() - pair[1].mean()) < 4.2 * error


@pytest.mark.slow
def test_both_schemes_agree_with_nuts():
    model = system(simultaneous(), priors=spp.Priors(error_df=8, error_scale=3.0, unit_df=8, unit_scale=2.0))
    run = MCMC(NUTS(model.model, max_tree_depth=4, target_accept_prob=0.7), 350, 120, disable_progbar=True)
    run.run()
    collapsed = model.sample(500, 200, chains=8, seed=0, thin=1).idata["posterior"]
    paper = model.sample(1200, 400, chains=16, seed=0, scheme="paper").idata["posterior"]
    assert_same_posterior(collapsed, paper)
    for posterior in (collapsed, paper):
        assert_same_posterior(posterior, run.get_samples(group_by_chain=True))


def test_the_models_density_is_the_dense_one():
    frame = simultaneous()
    model, n = system(frame, priors=spp.Priors.paper()), len(frame)
    W, latent = dense_weights(directed(14), frame), -torch.rand(int((frame["b"] == 0).sum()), dtype=torch.float64)
    y = frame["b"].to_numpy().copy()
    y[y == 0] = latent

    def both(coef, sigma, v):
        sites = {"coef": torch.tensor(coef).double(), "error_cov": torch.tensor(sigma), "unit_cov": torch.tensor(v)}
        ours = pyro.poutine.trace(pyro.condition(model.model, {**sites, "latent": latent})).get_trace().log_prob_sum()
        m1, l1, g1, b1, m2, l2, g2, b2 = sites["coef"].numpy()
        inverse = np.linalg.inv(
            np.block([[np.eye(n) - l1 * W, -g1 * np.eye(n)], [-g2 * np.eye(n), np.eye(n) - l2 * W]])
        )
        covariance = inverse @ (np.kron(sigma, np.eye(n)) + np.kron(v, same_unit(frame))) @ inverse.T
        dense = stats.multivariate_normal(inverse @ np.r_[m1 + b1 * frame["x"], m2 + b2 * frame["z"]], covariance)
        prior = stats.norm.logpdf([m1, m2]).sum() - np.log((1 - abs(l1)) * (1 - abs(l2)))
        prior += sum(stats.invwishart(2, np.eye(2)).logpdf(matrix) for matrix in (sigma, v))
        return ours.item() - dense.logpdf(np.r_[frame["a"], y]) - prior

    first = both([0.3, 0.4, -0.2, 1, 0.1, -0.5, 0.3, 2], np.array([[1, 0.3], [0.3, 2]]), np.eye(2))
    assert first == pytest.approx(
        both([1, 0.1, 0.7, 0, 2, 0.6, -0.1, 1], np.eye(2), np.array([[2, -1.0], [-1, 3]])), abs=1e-8
    )


@pytest.mark.filterwarnings("ignore:The errors of")
def test_the_lag_model_is_near_maximum_likelihood_on_real_data():
    """Munnell's states with random effects; the estimates are those of R's splm 1.6-5,
    spml(model="random", lag=TRUE)."""
    data = spp.datasets.munnell()
    formula = "log(gsp) ~ W(log(gsp)) + log(pcap) + log(pc) + log(emp) + unemp"
    fit = spp.SpatialSystem(formula, data.panel, data.weights).sample(500, seed=0)
    wanted = [1.6581499, 0.16161454, 0.012945052, 0.22555375, 0.67081074, -0.0057971584]
    assert ((fit.params - wanted).abs() < 0.25 * fit.std_errors).all()
    assert np.isfinite(fit.loglik)


def test_a_two_sided_tobit_is_near_maximum_likelihood():
    frame = random_panel(1500, 1, ["x", "e"])
    x, y = frame["x"], (0.3 + frame["x"] + frame["e"]).clip(-0.5, 1)

    def minus_loglik(p):
        z = (y - p[0] - p[1] * x) / p[2]
        return -np.select(
            [y == -0.5, y == 1], [stats.norm.logcdf(z), stats.norm.logsf(z)], stats.norm.logpdf(z) - np.log(p[2])
        ).sum()

    best = optimize.minimize(minus_loglik, [0, 1, 1], method="BFGS")
    fit = spp.SpatialSystem("y ~ x", spp.Panel(frame.assign(y=y), "unit"), censored={"y": (-0.5, 1)}).sample(
        400, seed=0
    )
    assert ((fit.params - best.x[:2]).abs() < 0.25 * fit.std_errors).all()
    errors = np.sqrt(np.linalg.inv(numerical_hessian(minus_loglik, best.x)).diagonal())
    np.testing.assert_allclose(fit.std_errors, errors[:2], rtol=0.1)


def test_simulated_parameters_are_covered():
    scores = []
    for seed in range(8):
        data = spp.simulate.censored_system(design=5, units=150, seed=seed)
        fit = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options).sample(
            100, 60, seed=seed, thin=1
        )
        scores += list((fit.params - data.truth) / fit.std_errors)
    assert 0.88 <= np.mean(np.abs(scores) < 1.96) < 1
    assert 0.8 < np.std(scores) < 1.25


def test_equations_with_their_own_weights_and_feedback():
    frame = simultaneous(units=150, periods=3, second=1)
    weights = {"W": as_weights(directed(150, 0)), "M": as_weights(directed(150, 1))}
    model = spp.SpatialSystem([FORMULAS[0], "b ~ M(b) + a + z"], panel_of(frame), weights, censored={"b": (0, None)})
    fit = model.sample(150, 100, seed=0, thin=1)
    assert ((fit.params - [0.5, 0.4, -0.3, 1, 0.5, 0.3, 0.3, 1]).abs() < 3.5 * fit.std_errors).all()
    assert any("log-determinant is interpolated" in note for note in fit.notes)


@pytest.mark.parametrize("scheme", ["collapsed", "paper"])
def test_rescaling_columns_rescales_the_results(scheme):
    frame = simultaneous(30, 3)
    base = system(frame).sample(scheme=scheme, **QUICK)
    scaled = system(frame.assign(b=1e4 * frame["b"], x=1e-3 * frame["x"])).sample(scheme=scheme, **QUICK)
    factors = np.array([1, 1, 1e-4, 1e3, 1e4, 1, 1e4, 1e4])
    np.testing.assert_allclose(scaled.params, base.params * factors, rtol=1e-5)
    np.testing.assert_allclose(scaled.variances, base.variances * [1, 1e4, 1e8, 1, 1e4, 1e8], rtol=1e-5)


def test_censoring_above_mirrors_censoring_below():
    frame = simultaneous(40, 3)
    below = system(frame, "b ~ W(b) + z").sample(400, seed=0)
    above = system(frame.assign(b=-frame["b"]), "b ~ W(b) + z", censored={"b": (None, 0)}).sample(400, seed=0)
    assert ((above.params * [-1, 1, -1] - below.params).abs() < 0.25 * below.std_errors).all()


def test_chains_have_their_own_streams_and_dispersed_starts():
    model = system(simultaneous(30, 3))

    def draws(**settings):
        return model.sample(**{**QUICK, "warmup": 0, **settings}).idata["posterior"]["coef"].to_numpy()

    np.testing.assert_allclose(draws(chains=3)[:2], draws(), rtol=1e-7)
    assert not np.isin(draws(seed=1), draws()).any()
    np.testing.assert_array_equal(draws(latent=True, unit_effects=True), draws())
    assert draws(scheme="paper", chains=20)[:, 0, 1].std() > draws(chains=4)[:, 10:, 1].std()


@pytest.mark.slow
def test_the_papers_walk_is_tuned_to_half():
    fit = system(simultaneous(30, 3)).sample(300, seed=0, scheme="paper")
    assert list(fit.acceptance.index) == ["a: W(a)", "a: b", "b: W(b)", "b: a"]
    assert fit.acceptance.between(0.4, 0.6).all()


@pytest.mark.parametrize("scheme", ["collapsed", "paper"])
@pytest.mark.filterwarnings("ignore:The errors of")
def test_the_kernel_runs_under_pyro(scheme):
    model = system(simultaneous(30, 3))
    run = MCMC(model.kernel(scheme), num_samples=300, warmup_steps=100, disable_progbar=True)
    pyro.set_rng_seed(0)
    run.run()
    first = run.get_samples()
    sites = pyro.poutine.trace(model.model).get_trace().stochastic_nodes
    assert set(first) == set(sites) == {"coef", "error_cov", "unit_cov", "latent"}
    fit = model.sample(200, 100, seed=0, thin=1)
    assert (
        np.abs(first["coef"].mean(0).numpy() - fit.params) < (0.5 if scheme == "collapsed" else 1.5) * fit.std_errors
    ).all()
    rates = list(run.diagnostics()["acceptance rate"]["chain 0"].values())
    np.testing.assert_allclose(rates, model.sample(300, 100, seed=0, scheme=scheme, thin=1).acceptance, atol=0.3)
    assert min(rates) > 0.05
    pyro.set_rng_seed(0)
    run.run()
    torch.testing.assert_close(run.get_samples()["coef"], first["coef"])
    assert Predictive(model.model, {k: v[:3] for k, v in first.items() if k != "latent"})(observed=False)[
        "y"
    ].shape == (3, 90, 2)
    if hasattr(arviz(), "from_pyro"):
        assert arviz().from_pyro(run, log_likelihood=False).posterior["coef"].shape == (1, 300, 8)


@pytest.mark.slow
def test_svi_and_prior_predictive():
    model = system(simultaneous(30, 3))
    guide = AutoNormal(model.model, init_loc_fn=pyro.infer.autoguide.init_to_feasible)
    svi = SVI(model.model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    medians = []
    for _ in range(500):
        svi.step()
        medians.append(guide.median()["coef"][[3, 7]])
    # The last steps jitter around the optimum, so their mean is compared.
    np.testing.assert_allclose(torch.stack(medians[-150:]).mean(0), 1, atol=0.3)
    for parallel in (False, True):
        assert (Predictive(model.model, num_samples=4, parallel=parallel)(observed=False)["y"][..., 1] >= 0).all()


@pytest.mark.filterwarnings("ignore:The errors of")
def test_a_users_prior_takes_hold():
    priors = spp.Priors(coefficients={("a", "W( a )"): (-0.5, 1e-3), "z": (7, 1e-3)})
    fit = system(simultaneous(), ["a ~ W(a) + x", "b ~ z"], priors=priors).sample(**QUICK)
    np.testing.assert_allclose(fit.params[[("a", "W(a)"), ("b", "z")]], [-0.5, 7], atol=0.01)
    assert "set by the user" in str(fit.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"censored": {"b": (0.5, None)}}, "beyond its censoring limits"),
        ({"censored": {"c": (0, None)}}, "no outcome"),
        ({"censored": {"b": (1, 0)}}, "below its upper"),
        ({"censored": {"b": 0}}, r"\(low, high\)"),
        ({"formulas": ["I(0 * b) ~ x"], "censored": {"I(0*b)": (0, None)}}, "wholly censored"),
        ({"formulas": ["b ~ x", "b ~ z"]}, "one equation"),
        ({"formulas": ["a ~ W(W(b))", "b ~ z"]}, r"W\(W\(b\)\) .* involves a current outcome"),
        ({"formulas": ["a ~ log1p(b)", "b ~ z"]}, "involves a current outcome"),
        ({"formulas": ["b ~ log1p(W(b))"]}, "SpatialRegression"),
        ({"formulas": ["a ~ x", "b ~ z + a:x"]}, "involves a current outcome"),
        ({"formulas": ["b ~ x + I(2 * x)"]}, "combination of 'x'"),
        ({"effects": "fixed"}, "SpatialRegression"),
        ({"priors": "paper"}, r"Priors.paper\(\)"),
        ({"priors": spp.Priors(coefficients={"xx": (0, 1)})}, "no coefficient"),
        ({"priors": spp.Priors(error_scale=np.ones((2, 2)))}, "positive definite"),
        ({"priors": spp.Priors(unit_df=3), "effects": "none"}, "need unit effects"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(spp.SpatialError, match=message):
        system(simultaneous(), **change)


def test_a_diagonal_is_refused_on_an_outcome_only():
    panel, weights = panel_of(simultaneous()), as_weights(directed(14) + np.eye(14))
    with pytest.raises(spp.SpatialError, match="nonzero diagonal"):
        spp.SpatialSystem("a ~ W(a) + x", panel, weights)
    assert len(spp.SpatialSystem("a ~ W(x)", panel, weights).coefficients) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formulas": ["a ~ b + x + z", "b ~ a + z"]}, "'a' lack exclusion restrictions"),
        ({"censored": {"b": (-1, None)}}, "none is treated as censored"),
        ({"formulas": "b ~ L(b) + x", "frame": simultaneous(14, 3)}, "biases"),
    ],
)
def test_warnings_are_repeated_in_the_summary(change, message):
    with pytest.warns(spp.SpatialWarning, match=message):
        model = system(**{"frame": simultaneous(), **change})
    assert any(message in note for note in model.sample(**QUICK).summary().notes)


@pytest.mark.filterwarnings("ignore:The errors of b")  # a prior that binds leaves a wrong model
def test_a_short_run_and_a_binding_prior_are_reported():
    frame = simultaneous(30, 3)
    with pytest.warns(spp.ConvergenceWarning, match=r"R-hat is above 1.01 .* for '"):
        system(frame).sample(scheme="paper", **QUICK)
    fit = system(frame.assign(b=20 * frame["b"]), priors=spp.Priors.paper()).sample(**QUICK)
    assert any("'b: a' reaches the bound" in note for note in fit.notes)


def test_the_progress_bar(capsys):
    model = system(simultaneous())
    model.sample(progress=True, **QUICK)
    assert "80/80" in capsys.readouterr().err
    assert isinstance(model.sample(**QUICK).params, pd.Series)
    assert capsys.readouterr().err == ""


def test_slow_mixing_is_told_when_the_warm_up_ends(monkeypatch):
    advance = driver.advance
    monkeypatch.setattr(
        driver, "advance", lambda scheme, segment: advance(scheme, segment) if segment.is_warmup else 1 / 0
    )
    told = r"'.*: .*' mixes slowly.*will take about \d+ s.*default scheme.*pass thin=\d+"
    with pytest.warns(spp.ConvergenceWarning, match=told), pytest.raises(ZeroDivisionError):
        system(simultaneous(30, 3)).sample(100, 300, seed=0, scheme="paper")
