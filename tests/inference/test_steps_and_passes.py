"""The compiled steps' densities against dense formulas, and the draws and threads beneath them."""

import numba
import numpy as np
import pytest
import torch
from scipy import stats

import spatialpyro as spp
from spatialpyro import compiling
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.schemes import CollapsedScheme
from spatialpyro.inference.mcmc.steps import determinant, draws
from spatialpyro.inference.mcmc.steps.density import root_of
from spatialpyro.linalg.tensors import CPU
from tests.inference.test_mixed_system import DESIGNS, Mixed
from tests.inference.tiny import Tiny, batch_of, point_of, swept
from tests.models.test_system import QUICK, assert_same_posterior, simultaneous, system

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")


@pytest.mark.parametrize("design", DESIGNS)
def test_the_gaussian_part_is_the_dense_quadratic_form(design):
    mixed = Mixed(design)
    scheme = CollapsedScheme(mixed.problem)
    point, y = mixed.draw(1)
    batch = mixed.batch(scheme, point, y, 1)
    swept(batch, [step for step in scheme.steps() if step.stage <= Stage.COLLAPSE])
    errors = mixed.covariance(point)
    prior = mixed.problem.prior
    for theta in torch.randn(3, mixed.problem.size).double():
        matrix, mean = mixed.dense(point | {"coefficients": theta[None]})
        residuals = (matrix[0] @ y.flatten() - mean[0, :, 0]).numpy()
        sds = (
            prior.sd
            * mixed.problem.coefficient_prior.log_factors(point["coefficients"][0, mixed.problem.slopes :]).exp()
        )
        wanted = residuals @ np.linalg.solve(errors, residuals) + float(((theta - prior.mean) / sds).square().sum())
        assert np.square(np.r_[theta.numpy(), -1] @ root_of(batch.chains[0])).sum() == pytest.approx(wanted)


@pytest.mark.parametrize(
    "design", [name for name, (_, options) in DESIGNS.items() if {"variance", "serial"} & {*options}]
)
def test_the_deviance_is_that_of_the_dense_normal(design):
    mixed = Mixed(design)
    scheme = CollapsedScheme(mixed.problem)
    point, y = mixed.draw(1)
    batch = mixed.batch(scheme, point, y, 1)
    passes = scheme.passes
    swept(batch, [Step(Stage.ROW_ERRORS, one) for one in (passes.refilter, passes.total_errors, passes.deviance)])
    matrix, mean = mixed.dense(point)
    residuals = (matrix[0] @ y.flatten() - mean[0, :, 0]).numpy()
    errors = mixed.covariance(point)
    covariances = point["covariances"][0]
    of_errors = mixed.covariance(point | {"covariances": covariances[None, :1]})
    of_effects = mixed.frame["unit"].nunique() * float(covariances[1:].logdet().sum())
    logdet = np.linalg.slogdet(errors)[1] - np.linalg.slogdet(of_errors)[1] - of_effects
    assert batch.sums.deviance[0, 0] == pytest.approx(residuals @ np.linalg.solve(errors, residuals) + logdet)


@numba.njit
def log_weight(spillovers, chain):
    return determinant.log_weight(spillovers, chain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"region": "paper"}, {"equations": 3, "effects": "none"}, {"own_weights": True}, {"own_weights": "focused"}],
)
def test_the_compiled_determinant_and_region_are_those_in_torch(options):
    tiny = Tiny(**options)
    problem = tiny.problem
    coefficients, covariances = tiny.draw_prior(40)
    points = 1.3 * coefficients[:, problem.slopes :]
    if options.get("own_weights") == "focused":
        problem.logdet = problem.logdet.focus(0.03 * points)
        points[:20] *= 0.05
    point = point_of(problem, coefficients, covariances, tiny.draw_outcomes(coefficients, covariances))
    chain = batch_of(CollapsedScheme(problem), point, {}, 1).chains[0]
    cut = problem.coefficient_prior.log_cut(points)
    wanted = torch.where(cut.isfinite(), cut + problem.logdet.surrogate(points), cut)
    assert 0 < cut.isfinite().sum() < len(cut)
    np.testing.assert_allclose([log_weight(spillovers.numpy(), chain) for spillovers in points], wanted, atol=1e-9)


def test_an_error_in_an_exact_determinant_comes_through(monkeypatch):
    tiny = Tiny(own_weights=True)
    scheme = CollapsedScheme(tiny.problem)
    coefficients, covariances = tiny.draw_prior(2)
    point = point_of(tiny.problem, coefficients, covariances, tiny.draw_outcomes(coefficients, covariances))
    tuning = scheme.tune(point, None, {"coefficients": coefficients[:, None]}, {}, 0)
    monkeypatch.setattr(tiny.logdet, "correction", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        swept(batch_of(scheme, point, tuning, 20), scheme.steps())


@pytest.mark.slow
def test_both_back_ends_have_one_posterior(monkeypatch):
    """Half of b is censored, many units in every period, so the rescaling and the units' shifts matter."""
    frame = simultaneous(20, 3)
    frame["b"] = (frame["b"] - frame["b"].median()).clip(0)
    priors = spp.Priors(error_df=8, error_scale=3.0, unit_df=8, unit_scale=2.0)
    compiled = system(frame, priors=priors).sample(4000, 200, seed=0, thin=1)
    monkeypatch.setattr(Problem, "has_compiled_rows", False)
    in_torch = system(frame, priors=priors).sample(500, 200, chains=40, seed=0, thin=1)
    assert_same_posterior(compiled._posterior.draws, in_torch._posterior.draws)


@pytest.mark.parametrize("student", [False, 5])
def test_dummies_are_kept_sparse_and_give_the_same_products(student):
    problem = system(simultaneous(12, 9), "b ~ W(b) + z + C(time)", student=student, effects="none")._problem(CPU)
    scheme = CollapsedScheme(problem)
    assert len(scheme.row_layout.data.sparse_columns) == 8
    weights = 0.5 + torch.rand(1, problem.rows).double()
    point = {"coefficients": torch.zeros(1, problem.size).double(), "covariances": torch.ones(1, 1, 1, 1).double()}
    point |= {"latent": -torch.rand(1, problem.columns.latent_count).double(), "weights": weights}
    batch = batch_of(scheme, point, {}, 1)
    swept(batch, [step for step in scheme.steps() if step.stage <= Stage.GRAM])
    z = torch.cat([batch.rows.varying[0], problem.columns.staying])
    np.testing.assert_allclose(batch.sums.gram[0, ..., 0], (z * weights if student else z) @ z.T, atol=1e-10)


@pytest.mark.parametrize("shape", [0.4, 1.0, 2.5, 300.0])
def test_gamma_draws(shape):
    rng = np.random.default_rng(0)
    found = [draws.standard_gamma(shape, rng) for _ in range(20_000)]
    assert stats.kstest(found, stats.gamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("df", [2.5, 4.0, 500.0])
@pytest.mark.parametrize("reflection", [0.0, 0.85])
def test_a_reflection_keeps_the_inverse_wishart_and_goes_to_its_other_side(df, reflection):
    rng = np.random.default_rng(0)
    scale = np.array([[2.0, -0.8], [-0.8, 1.0]])
    before, fresh = stats.invwishart(df, scale).rvs((2, 2000), random_state=rng)
    after = np.array([draws.reflected_inverse_wishart(one, scale, df, reflection, rng) for one in before])
    for entry in [(0, 0), (0, 1), (1, 1)]:
        assert stats.ks_2samp(after[:, *entry], fresh[:, *entry]).pvalue > 1e-4
        if df > 100:
            assert np.corrcoef(before[:, *entry], after[:, *entry])[0, 1] == pytest.approx(-reflection, abs=0.1)


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (-1, np.inf),
        (0.1, np.inf),
        (-np.inf, -30),
        (1.5, np.inf),
        (-0.3, 0.5),
        (-2, 1),
        (3, 3.1),
        (2, 2.6),
    ],
)
def test_truncated_normals(bounds):
    rng = np.random.default_rng(0)
    found = [draws.truncated_normal(*bounds, rng) for _ in range(20_000)]
    assert stats.kstest(found, stats.truncnorm(*bounds).cdf).pvalue > 1e-4


@pytest.mark.parametrize("scheme", ["collapsed", "paper"])
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(scheme, monkeypatch):
    monkeypatch.setattr("spatialpyro.inference.mcmc.loop._THREADED_VALUES", 0)
    frame, found = simultaneous(30, 3), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(system(frame).sample(scheme=scheme, **QUICK | {"chains": 4})._posterior.draws["coef"])
    np.testing.assert_array_equal(*found)


def test_compiling_needs_no_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])

    def twice(value):
        return 2 * value

    assert compiling.compiled(twice)(2) == 4
