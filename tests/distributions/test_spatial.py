import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from scipy import stats
from torch.distributions import biject_to

import spatialpyro as spp
from spatialpyro.distributions import (
    CensoredSpatialNormal,
    InverseWishart,
    LatentCells,
    SpatialNormal,
    SpatialSystemNormal,
)
from spatialpyro.distributions.constraints import Stable
from spatialpyro.linalg.filters.region import Region
from tests import cases
from tests.helpers import as_weights, dense_weights, directed, panel_of, random_panel, same_unit

pytestmark = pytest.mark.filterwarnings("ignore::spatialpyro.SpatialWarning")
FRAME = random_panel(6, 3, ["a", "b"], keep=0.8)
RAW = [directed(6, seed) for seed in (0, 1)]
OPERATORS = [as_weights(raw).operator(panel_of(FRAME)) for raw in RAW]
SIGMA, V = torch.tensor([[[2.0, 0.6], [0.6, 1.0]], [[1.0, -0.3], [-0.3, 0.5]]], dtype=torch.float64)
RHO, GAMMA = torch.tensor([0.5, -0.3]).double(), torch.tensor([[0, 0.4], [-0.5, 0]]).double()
LOC, UNITS = torch.tensor(FRAME[["a", "b"]].to_numpy()), FRAME["unit"].to_numpy()


@pytest.mark.parametrize("form", ["lag", "error"])
@pytest.mark.parametrize("second", [0, 1], ids=["shared", "own-weights"])
def test_a_system_against_the_dense_normal(form, second):
    n, dense = len(FRAME), [dense_weights(RAW[k], FRAME) for k in (0, second)]
    lags = np.block([[RHO[0].item() * dense[0], np.zeros((n, n))], [np.zeros((n, n)), RHO[1].item() * dense[1]]])
    inverse = np.linalg.inv(np.eye(2 * n) - np.kron(GAMMA, np.eye(n)) - lags)
    mean = inverse @ LOC.T.flatten().numpy() if form == "lag" else LOC.T.flatten().numpy()
    covariance = inverse @ (np.kron(SIGMA, np.eye(n)) + np.kron(V, same_unit(FRAME))) @ inverse.T
    operators = [OPERATORS[0], OPERATORS[second]]
    made = SpatialSystemNormal(LOC, RHO, SIGMA, operators, feedback=GAMMA, form=form, unit_covariance=V, units=UNITS)
    draws = made.sample((20_000,))
    flat = draws.mT.flatten(1).numpy()
    np.testing.assert_allclose(made.log_prob(draws[:5]), stats.multivariate_normal(mean, covariance).logpdf(flat[:5]))
    np.testing.assert_allclose(made.mean.T.flatten(), mean, atol=1e-12)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (flat - mean).T)
    np.testing.assert_allclose(whitened @ whitened.T / len(flat), np.eye(2 * n), atol=0.045)


def test_one_equation_with_batches_and_gradients():
    rho = torch.tensor([[0.2], [-0.6], [1.2]], dtype=torch.float64)
    made = SpatialNormal(LOC.T, rho, 1.5, OPERATORS[0], unit_scale=0.7, units=UNITS)
    assert (made.batch_shape, made.event_shape) == ((3, 2), (len(FRAME),))
    density = made.expand((4, 3, 2)).log_prob(LOC[:, 0])
    inverse = np.linalg.inv(np.eye(len(FRAME)) + 0.6 * dense_weights(RAW[0], FRAME))
    covariance = inverse @ (2.25 * np.eye(len(FRAME)) + 0.49 * same_unit(FRAME)) @ inverse.T
    assert density[3, 1, 1].item() == pytest.approx(
        stats.multivariate_normal(inverse @ LOC[:, 1].numpy(), covariance).logpdf(LOC[:, 0])
    )
    assert density[:, 2].isneginf().all()
    with pytest.raises(spp.SpatialError, match="stable region"):
        made.sample()

    def draw_and_density(rho, scale):
        torch.manual_seed(0)
        one = SpatialNormal(LOC[:, 0], rho, scale, OPERATORS[0], form="error")
        return one.rsample((2,)), one.log_prob(LOC[:, 1])

    assert torch.autograd.gradcheck(draw_and_density, [torch.tensor(v).double().requires_grad_() for v in (0.4, 1.1)])


def test_censored_density_is_the_latent_one():
    base = SpatialSystemNormal(LOC, RHO, SIGMA, OPERATORS[0])
    full, limits = base.sample(), {"low": [None, -0.5], "high": [1.0, 0.5]}
    y = full.clamp(torch.tensor([-np.inf, -0.5]), torch.tensor([1.0, 0.5]))
    latent = full[y != full]
    assert LatentCells(y, **limits).log_prob(latent) == 0
    density = CensoredSpatialNormal(base, **limits, latent=torch.stack([latent, 0 * latent])).log_prob(y)
    assert density.tolist() == [pytest.approx(base.log_prob(full).item()), -np.inf]
    assert CensoredSpatialNormal(base, **limits).expand((3,)).sample((2,))[..., 1].abs().max() == 0.5
    with pytest.raises(spp.SpatialError, match="LatentCells"):
        CensoredSpatialNormal(base, **limits).log_prob(y)


def test_labelled_weights_are_refused_with_the_cure():
    with pytest.raises(spp.SpatialError, match=r"operator\(panel\)"):
        SpatialNormal(0.0, 0.5, 1.0, as_weights(RAW[0]))


@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.slow
def test_inside_a_users_model(method):
    W, x = spp.weights.ring(150, 2).operator(), torch.randn(150)
    y = CensoredSpatialNormal(SpatialNormal(0.5 + x, 0.5, 0.5, W), low=0).sample()

    def model():
        rho, beta = pyro.sample("rho", dist.Uniform(-1.0, 1.0)), pyro.sample("beta", dist.Normal(0.0, 3.0))
        latent = pyro.sample("latent", LatentCells(y, low=0))
        pyro.sample("y", CensoredSpatialNormal(SpatialNormal(0.5 + beta * x, rho, 0.5, W), low=0, latent=latent), obs=y)

    if method == "nuts":
        run = MCMC(NUTS(model, max_tree_depth=4), 60, 80, disable_progbar=True)
        run.run()
        draws = run.get_samples()
    else:
        guide = AutoNormal(model)
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
        for _ in range(400):
            svi.step()
        draws = Predictive(guide, num_samples=50)()
    assert draws["rho"].mean().item() == pytest.approx(0.5, abs=0.12)
    assert draws["beta"].mean().item() == pytest.approx(1.0, abs=0.15)


def test_inverse_wishart_against_scipy():
    ours, theirs = InverseWishart(7.0, SIGMA), stats.invwishart(7, SIGMA.numpy())
    assert ours.log_prob(V).item() == pytest.approx(theirs.logpdf(V.numpy()))
    np.testing.assert_allclose(ours.sample((40_000,)).mean(0), theirs.mean(), atol=0.015)
    transform, x = biject_to(ours.support), torch.randn(6, dtype=torch.float64)
    torch.testing.assert_close(transform.inv(transform(x)), x)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[*np.tril_indices(3)], x)
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_bijection_to_the_stable_region(size, by_rows):
    region = Region(torch.eye(size * size, dtype=torch.float64).view(-1, size, size), by_rows)
    points = 1.2 * torch.randn(200, size * size, dtype=torch.float64) / size
    if not by_rows:
        radius = np.abs(np.linalg.eigvals(region.matrix(points))).max(-1)
        np.testing.assert_allclose(region.size(points), radius)
        np.testing.assert_array_equal(region.contains(points), radius < 1)
    transform = biject_to(Stable(region, torch.arange(1, size * size + 1)))
    for x in torch.cat([torch.ones(4, 1), points[:4]], 1):
        assert transform.codomain.check(transform(x))
        torch.testing.assert_close(transform.inv(transform(x)), x)
        jacobian = torch.autograd.functional.jacobian(transform, x)
        torch.testing.assert_close(
            transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1], atol=1e-6, rtol=0
        )


def test_a_scale_for_each_row_gives_the_dense_density_and_a_batch_of_scales_warns():
    operator = spp.weights.ring(6, 1).operator()
    scales = torch.linspace(0.5, 2, 6, dtype=torch.float64)
    units = torch.arange(6) // 2
    outcome = SpatialNormal(torch.zeros(6).double(), 0.4, 1.5, operator, row_scale=scales, unit_scale=0.7, units=units)
    inverse = torch.linalg.inv(torch.eye(6) - 0.4 * torch.tensor(operator.to_dense()))
    covariance = inverse @ (torch.diag(1.5 * scales) ** 2 + 0.49 * (units[:, None] == units)) @ inverse.T
    counts = torch.tensor([1, 0, 2, 3, 0, 1])
    wanted = torch.distributions.MultivariateNormal(0 * scales, covariance).log_prob(counts.double())
    for y in (counts, counts.float(), counts.double()):
        assert float(outcome.log_prob(y)) == pytest.approx(float(wanted))

    with pytest.warns(spp.SpatialWarning, match="6 times.*row_scale="):
        SpatialNormal(torch.zeros(6), 0.4, scales, operator)
    with pytest.warns(spp.SpatialWarning, match="HeterogeneousSpatialNormal"):
        SpatialNormal(torch.zeros(6), scales / 4, 1.0, operator)
    assert SpatialNormal(torch.zeros(6, 6), 0.4, scales, operator).batch_shape == (6,)
    with pytest.raises(spp.SpatialError, match="one entry a row"):
        SpatialNormal(torch.zeros(6), 0.4, 1.0, operator, row_scale=scales[:3])


def test_whole_numbers_can_be_censored():
    counts = torch.tensor([1, 0, 2, 3, 0, 1])
    base = SpatialNormal(torch.zeros(6), 0.4, 1.0, spp.weights.ring(6, 1).operator())
    outcome = spp.distributions.CensoredSpatialNormal(base, 0, latent=spp.distributions.LatentCells(counts, 0).sample())
    assert outcome.log_prob(counts) == outcome.log_prob(counts.float()) > -torch.inf


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*")
@pytest.mark.parametrize("effects", ["random", "twoway"])
def test_a_traced_model_has_the_same_gradient_elsewhere(effects):
    table = cases.frame().query("time < 4")
    model = spp.SpatialRegression("y ~ W(y) + x", panel_of(table), cases.weights(), effects=effects).model
    start, eager, *_ = initialize_model(model)
    traced = initialize_model(model, jit_compile=True, skip_jit_warnings=True)[1]
    traced(start)
    elsewhere = {name: value / 2 + 0.1 for name, value in start.items()}
    torch.testing.assert_close(potential_grad(traced, elsewhere), potential_grad(eager, elsewhere))
