"""Sums by unit."""

import numpy as np
import pytest
import torch

from spatialpyro.linalg.panel import Units, renumbered


@pytest.mark.parametrize(
    ("codes", "is_grid"),
    [([0, 1, 2] * 4, True), ([0] * 5, True), ([0, 1, 2], True), ([0, 1, 2, 0, 2, 1], False), ([0, 1, 2, 0, 1], False)],
)
@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("columns", [0, 1, 4])
def test_sums_and_means_are_those_of_dummies(codes, is_grid, batch, columns):
    units = Units.from_codes(torch.tensor(codes))
    dummies = torch.nn.functional.one_hot(units.codes).double()
    x = torch.randn(*batch, len(codes), columns).double()
    assert units.is_grid == is_grid
    torch.testing.assert_close(units.sums(x), dummies.T @ x)
    torch.testing.assert_close(units.within(x), x - dummies @ dummies.pinverse() @ x)


def test_renumbering_keeps_the_order():
    assert renumbered(np.array([7, 2, 7, 4])).tolist() == [2, 0, 2, 1]
