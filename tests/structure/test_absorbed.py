"""Every mixture of absorbed effects against least squares on its dense columns. A new kind joins `KINDS`."""

import numpy as np
import pytest

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import DenseOperator, SparseOperator
from spatialpyro.linalg.tensors import tensor
from spatialpyro.structure.absorbed import effects as absorbed
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.absorbed.gram import fills_in
from spatialpyro.structure.absorbed.sets import Categories, Slopes, Terms
from spatialpyro.structure.errors.model import Errors
from tests.helpers import dense_weights, directed, dummies, pinv, random_panel

FRAME = random_panel(9, 5, ["x", "y"], keep=0.8)
ROWS = len(FRAME)
UNIT, TIME = FRAME["unit"].to_numpy(), FRAME["time"].to_numpy()
REGION_YEAR = UNIT // 3 * 5 + TIME
FIRM = (UNIT * 3 + TIME // 3 * 2) % 6
VALUES = FRAME[["x", "y"]].to_numpy()
W = dense_weights(directed(9), FRAME)
UNITS = Categories(UNIT, is_unit=True)
KINDS = {
    "units": ([UNITS], dummies(UNIT)),
    "two-way": ([UNITS, Categories(TIME)], dummies(UNIT, TIME)),
    "nested": ([UNITS, Categories(TIME), Categories(REGION_YEAR)], dummies(UNIT, TIME, REGION_YEAR)),
    "some rows": ([Categories(np.where(TIME < 2, UNIT, -1))], dummies(UNIT) * (TIME < 2)[:, None]),
    "trends": (
        [UNITS, Slopes(UNIT, 1.0 * TIME), Categories(TIME)],
        np.c_[dummies(UNIT, TIME), dummies(UNIT) * TIME[:, None]],
    ),
    "a factor": (
        [UNITS, Categories(TIME), Slopes(UNIT, np.sin(TIME)), Slopes(TIME, np.cos(UNIT))],
        np.c_[dummies(UNIT, TIME), dummies(UNIT) * np.sin(TIME)[:, None], dummies(TIME) * np.cos(UNIT)[:, None]],
    ),
    "crossed": ([UNITS, Categories(FIRM)], dummies(UNIT, FIRM)),
    "terms": ([UNITS, Terms(TIME[:, None] ** 2.0)], np.column_stack([dummies(UNIT), TIME**2])),
}


@pytest.mark.parametrize("operator", [None, SparseOperator, DenseOperator])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_iterative", [False, True])
def test_rank_residuals_and_estimates(kind, operator, is_iterative, monkeypatch):
    monkeypatch.setattr(absorbed, "fills_in", lambda *_: is_iterative)
    sets, columns = KINDS[kind]
    effects = AbsorbedEffects(sets, ROWS)
    whitener = np.eye(ROWS)
    if operator is not None:
        effects = effects.under(Errors.of_equation(Filter.of([operator(W)], ROWS), tensor([0.4])))
        whitener = whitener - 0.4 * W
    fitted = columns @ pinv(whitener @ columns) @ whitener @ VALUES
    assert effects.rank == np.linalg.matrix_rank(columns)
    np.testing.assert_allclose(effects.residualise(tensor(whitener @ VALUES)), whitener @ (VALUES - fitted), atol=1e-8)
    refitted = sum(one.columns() @ own for one, own in zip(sets, effects.refit(VALUES), strict=True))
    np.testing.assert_allclose(refitted, fitted, atol=1e-8)


def test_only_effects_that_are_crossed_at_random_are_not_factorised():
    workers = np.tile(np.arange(6000), 3)
    to_the_next_firm = workers // 2 + np.arange(18000) // 12000
    anywhere = np.random.default_rng(0).integers(3000, size=18000)
    assert not fills_in(Categories(workers).columns(), Categories(to_the_next_firm).columns())
    assert fills_in(Categories(workers).columns(), Categories(anywhere).columns())


def test_effects_that_are_nested_in_clusters_cost_nothing():
    effects = AbsorbedEffects(KINDS["two-way"][0], ROWS)
    assert effects.rank_beyond() == 13
    assert effects.rank_beyond(UNIT // 3) == 4
    assert effects.rank_beyond(TIME) == 8
    assert effects.rank_beyond(UNIT, TIME) == 0
