"""Every family against its own replicas of a normal y*. A new kind joins `KINDS`."""

import numpy as np
import pytest
from scipy import stats

from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.families.base import Family
from spatialpyro.structure.families.censored import Censored
from spatialpyro.structure.families.classes import Ordinal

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
        found = host(family.log_likelihood(*map(tensor, (MEAN, SD, lower, upper))).exp())
        wanted = np.where(lower < upper, (recorded == y).mean(0), stats.norm.pdf(y, MEAN, SD))
        np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_features_tell_a_shifted_and_wider_outcome_apart(family):
    rng = np.random.default_rng(0)
    latent = MEAN + SD * rng.standard_normal((4000, 3))
    same, other = (host(family.measure(tensor(values))) for values in (latent, 4 * latent + 3))
    assert family.features()
    for feature in family.features().values():
        assert abs(feature(same).mean() - feature(other).mean()) > 0.02
