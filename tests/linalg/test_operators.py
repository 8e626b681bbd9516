"""Every kind of operator passes one suite against its dense form."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch

from spatialpyro.errors import WeightsError
from spatialpyro.linalg.operators.base import DenseOperator, PeriodOperator, SparseOperator
from spatialpyro.linalg.operators.eigen import lowest_real_eigenvalue, spectral_radius, symmetric_form
from spatialpyro.linalg.operators.groups import GroupOperator
from tests.helpers import delaunay, directed, row_normalised

LINKS = directed(9).toarray()
MEMBERS = np.eye(3)[np.arange(9) % 3]
SIZES = np.arange(1.0, 10)
GROUPS = MEMBERS @ MEMBERS.T * SIZES - np.diag(SIZES)
BLOCKS = {
    "sparse": (SparseOperator(LINKS), LINKS),
    "dense": (DenseOperator(LINKS, SIZES), SIZES[:, None] * LINKS),
    "groups": (GroupOperator(MEMBERS, MEMBERS.T * SIZES, -SIZES), GROUPS),
}


def stacked(*names):
    dense = scipy.linalg.block_diag(*(BLOCKS[name][1] for name in names))
    return PeriodOperator([BLOCKS[name][0] for name in names]), dense


KINDS = BLOCKS | {
    "constant": stacked("sparse", "sparse"),
    "mixed": stacked("dense", "groups", "sparse"),
    "merged": (
        PeriodOperator([SparseOperator(LINKS), SparseOperator(LINKS.T)]),
        scipy.linalg.block_diag(LINKS, LINKS.T),
    ),
}


@pytest.fixture(params=KINDS)
def pair(request):
    return KINDS[request.param]


@pytest.mark.parametrize("shape", [lambda n: (n,), lambda n: (n, 1), lambda n: (n, 3), lambda n: (2, 4, n, 3)])
def test_products(pair, shape):
    operator, dense = pair
    x = torch.randn(shape(operator.n), dtype=torch.float64)
    torch.testing.assert_close(operator @ x, torch.tensor(dense) @ x)
    torch.testing.assert_close(operator.apply(x, transpose=True), torch.tensor(dense).T @ x)


def test_entries(pair):
    operator, dense = pair
    factors = np.linspace(-1, 2, operator.n)
    np.testing.assert_allclose(operator.to_dense(), dense, atol=1e-14)
    np.testing.assert_allclose(operator.diagonal(), dense.diagonal(), atol=1e-14)
    scaled, wanted = operator.scale_rows(factors), factors[:, None] * dense
    np.testing.assert_allclose(scaled.to_dense(), wanted, atol=1e-14)
    np.testing.assert_allclose(scaled.absolute_sums(), np.abs(wanted).sum(1), atol=1e-13)
    np.testing.assert_allclose(scaled.absolute_sums(transpose=True), np.abs(wanted).sum(0), atol=1e-13)
    assert spectral_radius(operator) == pytest.approx(np.abs(np.linalg.eigvals(dense)).max())


@pytest.mark.parametrize("kind", BLOCKS)
def test_submatrices(kind):
    block, dense = BLOCKS[kind]
    rows, labels, kept = np.array([7, 1, 4, 2]), np.arange(9) // 5, np.array([[True, True], [False, True]])
    np.testing.assert_allclose(block.take(rows).to_dense(), dense[np.ix_(rows, rows)], atol=1e-14)
    np.testing.assert_allclose(block.between(labels, kept).to_dense(), dense * kept[np.ix_(labels, labels)], atol=1e-14)


def test_autograd_vmap_and_copies(pair):
    operator, dense = pair
    x = torch.randn(3, operator.n, dtype=torch.float64)
    gradients = torch.func.vmap(torch.func.grad(lambda v: (operator @ v).square().sum() / 2))(x)
    torch.testing.assert_close(gradients, x @ torch.tensor(dense.T @ dense))
    for twin in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        torch.testing.assert_close(twin @ x.T, operator @ x.T)


def test_a_wrong_length_is_refused():
    with pytest.raises(WeightsError, match="9 rows"):
        BLOCKS["sparse"][0] @ torch.ones(8)


@pytest.mark.parametrize("matrix", [delaunay(700), directed(700, k=2)], ids=["symmetric", "reducible"])
def test_extreme_eigenvalues_of_large_weights(matrix):
    values = np.linalg.eigvals(matrix.toarray())
    assert spectral_radius(SparseOperator(matrix)) == pytest.approx(np.abs(values).max())
    assert lowest_real_eigenvalue(SparseOperator(matrix)) == pytest.approx(1.001 * values.real.min(), rel=1e-3)


def test_only_a_similar_matrix_is_symmetrised():
    links = delaunay(30).toarray()
    normalised = row_normalised(links)
    wanted = np.sort(np.linalg.eigvals(normalised).real)
    np.testing.assert_allclose(np.linalg.eigvalsh(symmetric_form(normalised).matrix.toarray()), wanted, atol=1e-12)
    assert symmetric_form(links * np.random.default_rng(0).uniform(1, 2, links.shape)) is None
