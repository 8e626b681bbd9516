import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats
from torch.distributions import biject_to

from spatialpyro.distributions import TruncatedNormal

INTERVALS = [
    (-np.inf, np.inf),
    (-1, 2),
    (0.3, np.inf),
    (40, np.inf),
    (-np.inf, -40),
    (40, 40.01),
    (-300, -299),
    (-50, np.inf),
]


def double(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize(("a", "b"), INTERVALS)
def test_against_scipy(a, b):
    ours, theirs = TruncatedNormal(*double(1.0, 2.0, 1 + 2 * a, 1 + 2 * b)), stats.truncnorm(a, b, 1, 2)
    draws = ours.sample((4000,))
    assert stats.kstest(draws, theirs.cdf).pvalue > 1e-3
    np.testing.assert_allclose(ours.log_prob(draws), theirs.logpdf(draws), atol=1e-8)
    np.testing.assert_allclose(ours.cdf(draws), theirs.cdf(draws), atol=1e-8)
    np.testing.assert_allclose(ours.icdf(ours.cdf(draws)), draws, atol=1e-8)
    assert ours.mean.item() == pytest.approx(draws.mean().item(), abs=4 * draws.std().item() / 63)
    if abs(a) < 100 or b == np.inf:
        assert ours.variance.item() == pytest.approx(draws.var().item(), rel=0.15)


@pytest.mark.parametrize(("low", "high"), [(40.0, None), (None, -1.0), (-1.0, 0.5)])
def test_gradients(low, high):
    def draw_and_density(loc, scale):
        made = TruncatedNormal(loc, scale, low, high)
        return made.icdf(torch.tensor(0.3).double()), made.log_prob(torch.tensor(low or high).double())

    assert torch.autograd.gradcheck(draw_and_density, [value.requires_grad_() for value in double(0.1, 0.9)])


@pytest.mark.slow
def test_shapes_support_and_nuts():
    low, high = double([0.0, -np.inf, -1.0, -np.inf], [np.inf, 1.0, 1.0, np.inf])
    made = TruncatedNormal(0.5, 1.0, low, high)
    assert made.expand((3, 4)).sample((2,)).shape == (2, 3, 4)
    assert made.log_prob(torch.full((4,), -2.0)).isinf().tolist() == [True, False, True, False]
    transform, x = biject_to(made.support), torch.randn(4, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(transform.inv(transform(x)), x)
    slope = torch.autograd.grad(transform(x).sum(), x)[0]
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, transform(x)), slope.abs().log())
    run = MCMC(NUTS(lambda: pyro.sample("x", made.to_event(1))), 300, 100, disable_progbar=True)
    run.run()
    torch.testing.assert_close(run.get_samples()["x"].mean(0), made.mean, atol=0.25, rtol=0)
