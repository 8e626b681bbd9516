"""Every covariance estimator against the sum over the pairs of rows that it links. A new kind joins `KINDS`."""

import numpy as np
import pytest

from spatialpyro.inference.covariance.estimators import Clustered, Conley, DegreesOfFreedom, Robust, TwoWay
from spatialpyro.linalg.operators.base import SparseOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import indices, tensor
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.sets import Categories
from tests.helpers import random_panel, same_unit

FRAME = random_panel(30, 12, ["a", "b"], keep=0.8)
N = len(FRAME)
UNIT, TIME = FRAME["unit"].to_numpy(), FRAME["time"].to_numpy()
UNITS, PERIODS = Units.from_codes(indices(UNIT)), Units.from_codes(indices(TIME))
SAME_PERIOD = 1.0 * (TIME[:, None] == TIME)
NEXT_DOOR = 0.5 * (np.eye(30, k=1) + np.eye(30, k=-1))
NEAR = same_unit(FRAME) + NEXT_DOOR[np.ix_(UNIT, UNIT)]
OF_CLUSTERS = (N - 1) / (N - 2)
# Each estimator, its links, and those with the small-sample factors for two terms and the units' effects.
KINDS = {
    "robust": (Robust(), np.eye(N), np.eye(N) * N / (N - 32)),
    "by unit": (Clustered(UNITS), same_unit(FRAME), same_unit(FRAME) * 30 / 29 * OF_CLUSTERS),
    "by period": (Clustered(PERIODS), SAME_PERIOD, SAME_PERIOD * 12 / 11 * (N - 1) / (N - 32)),
    "two-way": (
        TwoWay(UNITS, PERIODS),
        np.maximum(same_unit(FRAME), SAME_PERIOD),
        (same_unit(FRAME) * 30 / 29 + SAME_PERIOD * 12 / 11 - np.eye(N) * N / (N - 1)) * OF_CLUSTERS,
    ),
    "conley": (Conley(UNITS, SparseOperator(NEXT_DOOR)), NEAR, NEAR * N / (N - 2)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_sums_the_linked_pairs(kind):
    estimator, links, with_factors = KINDS[kind]
    scores = FRAME[["a", "b"]].to_numpy()
    estimated = DegreesOfFreedom(2, AbsorbedEffects([Categories(UNIT)], N))
    np.testing.assert_allclose(estimator.meat(tensor(scores)), scores.T @ links @ scores)
    np.testing.assert_allclose(estimator.covariance(tensor(scores), estimated, []), scores.T @ with_factors @ scores)
