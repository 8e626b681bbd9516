"""Leave-one-out, the ranking of Bayesian fits, ArviZ's containers and the predictive checks."""

import dataclasses
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import spatialpyro as spp
from spatialpyro.errors import DataError, OptionError, UnavailableError
from spatialpyro.linalg.tensors import host
from spatialpyro.results.convergence import arviz
from spatialpyro.results.posterior import likelihoods
from tests.helpers import as_weights, dense_weights, directed, panel_of, random_panel, same_unit

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
LINKS = directed(9)


def mixed_frame():
    frame = random_panel(9, 3, ["x", "z", "a", "b"], keep=0.85)
    return frame.assign(a=frame["a"].clip(-0.3).mask(frame.index == 4), b=np.digitize(frame["b"], [-0.5, 0.5]))


@pytest.mark.parametrize("student", [False, 4], ids=["normal", "student"])
def test_the_pointwise_likelihood_is_the_dense_conditional(student):
    frame = mixed_frame()
    options = {"censored": {"a": (-0.3, None)}, "ordered": "b", "error": {"a": "W"}, "student": student}
    formulas = ["a ~ W(a) + W(b) + x", "b ~ W(b) + a + z"]
    fit = spp.SpatialSystem(formulas, panel_of(frame), as_weights(LINKS), **options).sample(4, 6, 1, 0, thin=1)
    draw = np.array([3])
    point = likelihoods.point_at(fit._posterior, draw)
    error_cov, unit_cov = fit._posterior.covariances[3]
    coef = pd.Series(host(point.parameters[0]), fit.params.index)
    n, W = len(frame), dense_weights(LINKS, frame)
    eye, zero = np.eye(n), np.zeros((n, n))
    L = np.block(
        [[eye - coef["a", "W(a)"] * W, -coef["a", "W(b)"] * W], [-coef["b", "a"] * eye, eye - coef["b", "W(b)"] * W]]
    )
    B = np.block([[eye - coef["a", "rho[W]"] * W, zero], [zero, eye]])
    linear = np.concatenate([coef[g, "Intercept"] + coef[g, x] * frame[x] for g, x in (("a", "x"), ("b", "z"))])
    y = host(point.y[0]).T.ravel()
    edges = [-np.inf, 0, fit._posterior.flat("thresholds")[3, 0], np.inf]

    def given_weights(cell, weights):
        """The cell's likelihood, and the density of all other cells."""
        errors = np.kron(error_cov, np.diag(1 / weights)) + np.kron(unit_cov, same_unit(frame))
        spread = np.linalg.inv(B @ L)
        covariance, gap = spread @ errors @ spread.T, y - np.linalg.solve(L, linear)
        rest = np.arange(2 * n) != cell
        among = covariance[rest][:, rest]
        slopes = np.linalg.solve(among, covariance[rest, cell])
        sd = np.sqrt(covariance[cell, cell] - slopes @ covariance[rest, cell])
        mean = y[cell] - gap[cell] + slopes @ gap[rest]
        of_rest = np.exp(-gap[rest] @ np.linalg.solve(among, gap[rest]) / 2 - np.linalg.slogdet(among)[1] / 2)
        if cell >= n:
            code = frame["b"][cell - n]
            return np.diff(stats.norm.cdf(edges[code : code + 2], mean, sd))[0], of_rest
        is_censored = frame["a"][cell] == -0.3
        return stats.norm.cdf(-0.3, mean, sd) if is_censored else stats.norm.pdf(y[cell], mean, sd), of_rest

    def dense(cell):
        if not student:
            return given_weights(cell, np.ones(n))[0]
        logs = np.linspace(-9, 3.5, 60)
        weights = np.where(np.arange(n) == cell % n, np.exp(logs)[:, None], host(point.errors.weights[0]))
        own, of_rest = np.transpose([given_weights(cell, one) for one in weights])
        shares = of_rest * stats.gamma.pdf(np.exp(logs), 2, scale=0.5) * np.exp(logs)
        return integrate.trapezoid(shares * own) / integrate.trapezoid(shares)

    cells = [g * n + row for row in range(n) for g in range(2) if (g, row) != (0, 4)]
    np.testing.assert_allclose(
        likelihoods.log_likelihood(replace(fit._posterior, scores_records=False), draw)[0][::3],
        np.log([dense(cell) for cell in cells[::3]]),
        atol=2e-3,
    )


@pytest.fixture(scope="module")
def data():
    return spp.simulate.limited_outcome("top-coded", units=30, seed=0)


def fitted(data, formula="y ~ W(y) + x", frame=None, draws=500, **options):
    panel = data.panel if frame is None else panel_of(frame)
    return spp.SpatialSystem(formula, panel, data.weights, **data.options, **options).sample(draws, 100, 2, 0)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


@pytest.mark.slow
def test_loo_agrees_with_refits_that_lack_the_cell(data):
    frame = data.panel.frame
    fit = fitted(data, draws=3000)
    is_censored = frame["y"] == frame["top"]
    for row in [*frame.index[is_censored][:3], *frame.index[~is_censored][:3]]:
        refit = fitted(data, frame=frame.assign(y=frame["y"].mask(frame.index == row)), draws=3000)
        # The refit's draws, scored on the full data's cell, need no reweighting.
        latent = np.tile(refit._posterior.latent_mean, (6000, 1, 1))
        latent[:, refit._posterior.observed.is_latent] += np.concatenate(refit._posterior.spaced.offsets)
        drawn = latent[:, row, 0]
        if is_censored[row]:
            wanted = (drawn >= frame["top"][row]).mean()
        else:
            wanted = stats.gaussian_kde(drawn)(frame["y"][row])[0]
        assert np.exp(fit.loo().pointwise.iloc[row]) == pytest.approx(wanted, abs=0.04)


def test_loo_survives_saving_and_any_number_of_passes(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("spatialpyro.results.loo._HELD_ENTRIES", 40_000)
    loaded = spp.load(tmp_path / "fit.nc").loo()
    pd.testing.assert_series_equal(loaded.pointwise, fit.loo().pointwise, atol=1e-5)
    assert 2 < loaded.p_loo < 30
    assert "elpd" in repr(loaded)


def test_a_wild_row_is_named(data):
    frame = data.panel.frame
    wild = fitted(data, frame=frame.assign(y=frame["y"].mask(frame.index == 7, -60.0)))
    with pytest.warns(spp.SpatialWarning, match="Pareto k"):
        assert wild.loo().high_k.index[0] == ("y", 7, 0)


def test_loo_says_what_it_lacks(data, fit):
    with pytest.raises(UnavailableError, match="100 draws"):
        fitted(data, draws=20).loo()
    with pytest.raises(UnavailableError, match="Sample again"):
        dataclasses.replace(fit, _posterior=dataclasses.replace(fit._posterior, spaced=None)).loo()


def test_compare_ranks_with_the_errors_of_the_differences(data, fit):
    worse = fitted(data, "y ~ W(y) + z")
    table = spp.compare({"worse": worse, "true": fit}).tables["Leave-one-out, the best first"]
    gaps = worse.loo().pointwise - fit.loo().pointwise
    assert list(table.index) == ["true", "worse"]
    assert table.loc["worse", "difference"] == pytest.approx(gaps.sum())
    assert table.loc["worse", "se_difference"] == pytest.approx(np.sqrt(90) * gaps.std(ddof=0))
    assert list(spp.compare({"worse": worse, "true": fit}, loo=False).tables) == [""]


@pytest.mark.parametrize("change", ["rows", "outcomes"])
def test_compare_does_not_rank_fits_of_other_data(data, fit, change):
    frame = data.panel.frame
    other = fitted(data, frame=frame.query("time > 0") if change == "rows" else frame.assign(y=frame["y"] - 0.1))
    with pytest.raises(DataError, match="same rows"):
        spp.compare({"a": fit, "b": other}, loo=True)
    with pytest.warns(spp.SpatialWarning, match="not ranked"):
        assert list(spp.compare({"a": fit, "b": other}).tables) == [""]


@pytest.mark.filterwarnings("ignore")
def test_arviz_computes_loo_compares_and_plots(data, fit):
    az = arviz()
    system = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)
    exported = fit.to_arviz(seed=0, prior=system.prior_predictive(5, seed=0))
    assert exported["log_likelihood"]["y"].shape == exported["posterior_predictive"]["y"].shape == (2, 500, 90)
    assert exported["prior_predictive"]["y"].shape == (1, 5, 90)
    found = az.loo(exported)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(fit.loo().elpd, abs=0.3)
    assert az.compare({"worse": fitted(data, "y ~ z").to_arviz(), "true": exported}).index[0] == "true"
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(fit.to_arviz(draws=30))
    with pytest.raises(OptionError, match="prior_predictive"):
        fit.to_arviz(prior=np.zeros(3))


def test_prior_draws_follow_the_prior_and_the_seed(data):
    priors = spp.Priors(coefficients={("y", "Intercept"): (-500.0, 0.1), ("y", "x"): (0.0, 0.1)})
    system = spp.SpatialSystem("y ~ x", data.panel, **data.options, priors=priors)
    draws = system.prior_predictive(20, seed=0)
    assert float(draws.median()) == pytest.approx(-500, abs=2)
    assert draws.equals(system.prior_predictive(20, seed=0))


def test_checks_see_the_dependence_that_a_model_leaves_out():
    data = spp.simulate.limited_outcome("top-coded", units=400, periods=1, seed=0)
    frame = data.panel.frame
    right = spp.SpatialSystem("y ~ W(y) + x", data.panel, data.weights, **data.options).sample(100, 50, 2, 0)
    wrong = spp.SpatialSystem("y ~ x", data.panel, **data.options).sample(100, 50, 2, 0)
    checks = right.predictive_checks(seed=0).loc["y"]
    z = (frame["y"] - frame["y"].mean()).to_numpy()
    assert checks.loc["Moran's I, W", "observed"] == pytest.approx(z @ data.weights.to_sparse() @ z / (z @ z))
    assert checks.loc["share at the upper limit", "observed"] == (frame["y"] == frame["top"]).mean()
    assert (checks["pvalue"] > 0.02).all()
    assert wrong.predictive_checks(seed=0, weights=data.weights).loc[("y", "Moran's I, W"), "pvalue"] < 0.02


@pytest.mark.parametrize("kind", ["ordered", "interval", "selection"])
def test_replicas_are_recorded_as_the_data_were(kind):
    data = spp.simulate.limited_outcome(kind, units=300, periods=1, seed=0)
    fit = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options).sample(50, 60, 2, 0, thin=1)
    checks = fit.predictive_checks(seed=0)
    assert ((checks["observed"] - checks["replicated"]).abs() < checks["upper"] - checks["lower"]).all()
    assert (
        len(fit.loo().pointwise) == fit.to_arviz(draws=5)["observed_data"]["y"].size == fit._posterior.is_scored.sum()
    )


@pytest.mark.parametrize("student", [False, 4], ids=["normal", "student"])
def test_integrating_out_the_rows_other_outcome_is_averaging_over_its_draws(student):
    """1/p(a | b is censored) is the mean of 1/p(a | b*) over the b* below the limit, given all else."""
    frame = random_panel(12, 3, ["x", "e", "u"]).eval("a = x + e").eval("b = (e + 2 * u) * (e + 2 * u > 0)")
    pinned = spp.Priors(
        slope_sd=1e-3, intercept_sd=1e-3, coefficients={"W(a)": (0.3, 1e-3), "W(b)": (0.4, 1e-3)},
        error_df=1e5, error_scale=[[1e5, 6e4], [6e4, 1e5]], unit_df=1e5, unit_scale=3e4,
    )  # fmt: skip
    model = spp.SpatialSystem(
        ["a ~ W(a) + x", "b ~ W(b)"],
        panel_of(frame),
        as_weights(directed(12)),
        censored={"b": (0, None)},
        student=student,
        priors=pinned,
    )
    posterior = model.sample(500, 100, 2, seed=0, thin=2)._posterior
    elpds = [
        np.log(1000)
        - special.logsumexp(-likelihoods.log_likelihood(replace(posterior, scores_records=own), np.arange(1000)), 0)
        for own in (True, False)
    ]
    assert np.median(np.abs(np.subtract(*elpds))) < 0.03
