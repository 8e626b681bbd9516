"""Every family against its own replicas of a normal y*. A new kind joins `KINDS`."""

import numpy as np
import pytest
from scipy import stats

from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.families.base import Bounds, Family
from spatialpyro.structure.families.censored import Censored
from spatialpyro.structure.families.classes import Ordinal
from spatialpyro.structure.families.counts import Poisson

MEAN = np.array([[-0.4, 0.3, 1.5]])
SD = np.array([[0.7, 1.0, 2.0]])
LATENT = MEAN + SD * stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)  # evenly spaced quantiles
KINDS = {
    "exact": Family(),
    "censored": Censored(np.array([0.0, -np.inf, -1.0]), np.array([np.inf, 1.0, 2.0])),
    "binary": Ordinal(("no", "yes"), np.array([0.0, 1.0]), np.zeros((1, 1))),
    "ordered": Ordinal(("a", "b", "c", "d"), np.array([1.0, 2.0, 3.0, 7.0]), np.array([[0.0, 0.4, 1.9]])),
}


@pytest.fixture(params=KINDS)
def family(request):
    return KINDS[request.param]


def replicas(family):
    return host(family.measure(tensor(LATENT)))


def bounds(family, y):
    return [family.placed(side.ravel()).reshape(y.shape) for side in family.bounds(y)]


def test_a_replica_leaves_its_latent_value_between_its_bounds(family):
    lower, upper = bounds(family, replicas(family))
    assert ((lower <= LATENT) & (upper >= LATENT)).all()
    np.testing.assert_array_equal((lower < upper).any(0), np.broadcast_to(family.is_limited, 3))


def test_moments_are_those_of_the_replicas(family):
    recorded = replicas(family)
    for code in {None, *(quantity.code for quantity in family.quantities("y"))}:
        values = recorded if code is None else recorded == family.values[code]
        moments = family.moments(MEAN, SD, code)
        np.testing.assert_allclose(moments.expectation[0], values.mean(0), atol=1e-3)
        np.testing.assert_allclose(moments.variance[0], values.var(0), atol=3e-3)
        above, below = (family.moments(MEAN + step, SD, code).expectation for step in (1e-6, -1e-6))
        np.testing.assert_allclose(moments.slope, (above - below) / 2e-6, atol=1e-7)


def test_the_likelihood_is_the_density_or_the_share_of_the_replicas(family):
    recorded = replicas(family)
    for y in recorded[[600, 9000, 19_500]]:
        lower, upper = bounds(family, y[None])
        records = family.records(y, family.bounds(y))
        found = host(family.log_likelihood(tensor(MEAN), tensor(SD), records).exp())
        wanted = np.where(lower < upper, (recorded == y).mean(0), stats.norm.pdf(y, MEAN, SD))
        np.testing.assert_allclose(found, wanted, atol=1e-3)
        mean, variance = family.given(tensor(MEAN), tensor(SD), records)
        matching = np.ma.array(LATENT, mask=recorded != y)
        np.testing.assert_allclose([mean[0], variance[0]], [matching.mean(0), matching.var(0)], atol=0.02)


def test_features_tell_a_shifted_and_wider_outcome_apart(family):
    rng = np.random.default_rng(0)
    latent = MEAN + SD * rng.standard_normal((4000, 3))
    same, other = (host(family.measure(tensor(values))) for values in (latent, 4 * latent + 3))
    assert family.features()
    for feature in family.features().values():
        assert abs(feature(same).mean() - feature(other).mean()) > 0.02


@pytest.mark.parametrize(("exposure", "sd"), [(0.1, 1.5), (3.0, 0.05), (3.0, 0.6), (400.0, 0.02), (400.0, 0.8)])
def test_counts_against_a_fine_grid(exposure, sd):
    family = Poisson(np.full(3, exposure))
    mean, sds = np.full((1, 3), 0.2), np.full((1, 3), sd)
    grid = np.linspace(-8, 8, 4001)
    latent, shares = 0.2 + sd * grid, stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    rates = exposure * np.exp(latent)
    y = np.array([0, np.round(exposure), np.round(1.5 * exposure) + 2]).clip(min=np.floor(exposure / 2))
    joint = stats.poisson.pmf(y[:, None], rates) * shares
    records = family.records(y, family.bounds(y))
    np.testing.assert_allclose(
        family.log_likelihood(tensor(mean), tensor(sds), records)[0], np.log(joint.sum(1)), atol=2e-3
    )
    np.testing.assert_allclose(
        family.given(tensor(mean), tensor(sds), records)[0][0], joint @ latent / joint.sum(1), atol=2e-3
    )
    moments = family.moments(mean, sds)
    np.testing.assert_allclose(moments.expectation, shares @ rates, rtol=1e-5)
    np.testing.assert_allclose(moments.variance, shares @ (rates + rates**2) - (shares @ rates) ** 2, rtol=1e-4)
    interval = family.interval(Bounds(*stats.norm.interval(0.9, mean[0], sd)), moments.expectation, 0.9)
    for share, bound in zip((0.05, 0.95), interval, strict=True):
        below, above = (shares @ stats.poisson.cdf(bound[0] - less, rates) for less in (1, 0))
        assert below - 1e-4 < share <= above + 1e-4
