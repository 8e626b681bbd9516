import numpy as np
import pyro
import pytest
import torch

import spatialpyro as spp
from spatialpyro.inference import optimize
from spatialpyro.inference.heterogeneous import fit as heterogeneous
from tests.helpers import panel_of, real_errors

DATA = spp.simulate.heterogeneous("B", 6, 120, errors="chi-squared", seed=0)
FRAME = DATA.panel.frame.assign(half=lambda frame: frame["unit"] // 3)
W = torch.tensor(DATA.weights.to_frame().to_numpy())
Y, X = (torch.tensor(FRAME[name].to_numpy()).view(-1, 6) for name in "yx")


def model(frame=FRAME, formula="y ~ W(y) + x + W(x)", weights=DATA.weights, **options):
    return spp.HeterogeneousSAR(formula, panel_of(frame), weights, **options)


@pytest.mark.parametrize("groups", [None, "half"])
@pytest.mark.parametrize("variances", ["unit", "common"])
def test_against_autograd_of_the_full_likelihood(variances, groups):
    made = model(variances=variances, groups=groups)
    fits = {cov: made.fit(cov) for cov in ("robust", "unadjusted")}
    values, step = fits["robust"].params.to_numpy().reshape(6, 4), 3 if groups else 1
    theta = torch.tensor(
        np.r_[
            values[:, [0, 2, 3]].ravel(), values[::step, 1], fits["robust"].variances[: 6 if variances == "unit" else 1]
        ]
    )

    def params(theta):
        slopes, psi = theta[:18].view(6, 3), theta[18 : 18 + 6 // step].repeat_interleave(step)
        return torch.cat([slopes[:, :1], psi[:, None], slopes[:, 1:]], 1)

    def by_period(theta):
        (a, psi, b, c), variance = params(theta).T, theta[18 + 6 // step :].expand(6)
        errors = Y - a - psi * (Y @ W.T) - b * X - c * (X @ W.T)
        return torch.logdet(torch.eye(6) - psi[:, None] * W) - 0.5 * (
            (2 * np.pi * variance).log() + errors**2 / variance
        ).sum(1)

    def effects(theta):
        _, psi, b, c = params(theta).T
        S = torch.linalg.solve(torch.eye(6) - psi[:, None] * W, torch.diag(b) + c[:, None] * W)
        return torch.cat([S.diagonal(), S.sum(1) - S.diagonal(), S.sum(0) - S.diagonal(), S.sum()[None] / 6])

    jacobian = torch.autograd.functional.jacobian
    scores, inverse = (
        jacobian(by_period, theta),
        -torch.autograd.functional.hessian(lambda t: by_period(t).sum(), theta).inverse(),
    )
    np.testing.assert_allclose(scores.sum(0), 0, atol=1e-3)
    for fit, covariance in zip(fits.values(), (inverse @ scores.T @ scores @ inverse, inverse), strict=True):
        select, slopes = jacobian(params, theta).view(24, -1), jacobian(effects, theta)
        assert fit.loglik == pytest.approx(by_period(theta).sum().item())
        np.testing.assert_allclose(fit.cov, select @ covariance @ select.T, atol=1e-7)
        np.testing.assert_allclose(fit.std_errors**2, fit.cov.to_numpy().diagonal())
        impacts = fit.impacts()
        for suffix, wanted in (("", effects(theta)), ("_se", (slopes @ covariance @ slopes.T).diagonal().sqrt())):
            found = [
                *(impacts.by_unit.loc["x", kind + suffix] for kind in ("direct", "received", "emitted")),
                impacts.table["total" + suffix],
            ]
            np.testing.assert_allclose(np.concatenate(found), wanted, rtol=1e-5)

    sites = {"psi": theta[18 : 18 + 6 // step], "coef": theta[:18].view(6, 3), "scale": theta[18 + 6 // step :].sqrt()}
    trace = pyro.poutine.trace(pyro.condition(made.model, sites)).get_trace()
    assert trace.log_prob_sum().isfinite()
    assert trace.nodes["y"]["log_prob_sum"].item() == pytest.approx(fits["robust"].loglik)


@real_errors
def test_us_income_growth_against_r_hetsar():
    data = spp.datasets.us_income()
    with (
        pytest.warns(spp.SpatialWarning, match="jackknife"),
        pytest.warns(spp.ConvergenceWarning, match="on its bound .* 'Kansas'"),
    ):
        fit = spp.HeterogeneousSAR("growth ~ W(growth) + L(growth) + W(L(growth))", data.panel, data.weights).fit()
    keys = [("California", "W(growth)"), ("Texas", "W(growth)")]
    np.testing.assert_allclose(fit.params[keys], [0.64356359, 0.79775222], atol=0.005)
    np.testing.assert_allclose(fit.std_errors[keys], [0.075516118, 0.034618892], rtol=0.05)
    assert fit.on_bound["Ohio"]
    with pytest.raises(spp.SpatialError, match="equality_test"):
        fit.wald_test(" = ".join(f"{state}: W(growth)" for state in data.panel.units))
    assert fit.wald_test("New York: W(growth) = Texas: W(growth)").df == 1


def test_coverage_mean_groups_and_the_equality_test():
    data = spp.simulate.heterogeneous("B", 60, 400, seed=0)
    fit = model(data.panel.frame.assign(half=lambda f: f["unit"] // 30), data.formula, data.weights).fit()
    assert 0.85 < np.sqrt(np.square((fit.params - data.truth) / fit.std_errors).mean()) < 1.15
    psi = fit.params.xs("W(y)", level="term")
    V = fit.cov.loc[(slice(None), "W(y)"), (slice(None), "W(y)")].to_numpy()
    variance = psi.sem() ** 2 + (V.sum() - V.trace()) / (60 * 59)
    np.testing.assert_allclose(fit.mean_group().loc["W(y)", ["estimate", "std_error"]], [psi.mean(), variance**0.5])
    assert fit.mean_group("half").loc[(1, "W(y)"), "estimate"] == pytest.approx(psi[30:].mean())
    common = model(data.panel.frame.assign(everyone=0), data.formula, data.weights, groups="everyone").fit()
    test = fit.equality_test(39)
    assert (test.statistic, test.df, test.pvalue) == (pytest.approx(2 * (fit.loglik - common.loglik)), 59, 1 / 40)


def test_the_mean_group_of_a_dynamic_model_is_jackknifed():
    frame = spp.simulate.spatial_panel(12, 40, "fixed", lag=0.3, own_past=0.4, slope=3, seed=0).panel.frame

    def fit(subset=None, **options):
        with pytest.warns(spp.SpatialWarning, match="Nickell"):
            return model(frame, "y ~ W(y) + L(y) + x", spp.weights.ring(12, 2), subset=subset).fit(**options)

    whole, early, late = (
        fit(rows, bias_correction=False).mean_group()["estimate"] for rows in (None, "time <= 20", "time > 20")
    )
    np.testing.assert_allclose(fit().mean_group()["estimate"], 2 * whole - (early + late) / 2, rtol=1e-6)


def test_the_equality_test_is_uniform_where_units_share_their_dependence():
    outcomes = torch.linalg.solve(torch.eye(6) - 0.4 * W, X.T + torch.randn(16, 6, 120))
    pvalues = [model(FRAME.assign(y=y.T.flatten().numpy())).fit().equality_test(19).pvalue for y in outcomes]
    # Three standard errors of the mean of 16 uniform draws.
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.22)


@pytest.mark.slow
def test_the_hierarchical_model_runs_under_nuts():
    made = model(formula="y ~ W(y) + x")
    run = pyro.infer.MCMC(pyro.infer.NUTS(made.model, max_tree_depth=4), 30, 50, disable_progbar=True)
    run.run()
    np.testing.assert_allclose(run.get_samples()["psi"].mean(0), made.fit().params.xs("W(y)", level="term"), atol=0.25)


def test_weak_identification_and_a_failed_search_are_reported(monkeypatch):
    noise = FRAME.assign(y=np.random.default_rng(0).standard_normal(len(FRAME)))
    with pytest.warns(spp.ConvergenceWarning) as caught:
        model(noise, "y ~ W(y)", spp.weights.ring(6)).fit()
    assert any("barely identified for units" in str(warning.message) for warning in caught)
    monkeypatch.setattr(heterogeneous, "maximize", lambda *arguments: optimize.maximize(*arguments, iterations=1))
    with pytest.warns(spp.ConvergenceWarning, match="did not converge, least of all for units"):
        model().fit()


@pytest.mark.filterwarnings("ignore:The weights leave")
@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: model(FRAME[:24]), "5 parameters but only 4 periods"),
        (lambda: model(FRAME.assign(x=FRAME["x"].where(FRAME["unit"] != 4, 2.0))), "x is constant .* units 4"),
        (lambda: model(FRAME.drop(3)), "lack some .*: 3"),
        (
            lambda: model(weights=spp.weights.from_matrix(W * (torch.arange(6) != 2)[:, None], range(6))),
            "Units 2 have no",
        ),
        (lambda: model(formula="y ~ x"), "exactly one"),
        (lambda: model(groups="x"), "several groups"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(spp.SpatialError, match=message):
        action()
