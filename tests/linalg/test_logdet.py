import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.multipliers.factorised import Multipliers
from spatialpyro.linalg.multipliers.propagation import Shock
from spatialpyro.linalg.operators.base import PeriodOperator, SparseOperator
from spatialpyro.linalg.operators.groups import GroupOperator
from tests.helpers import delaunay, directed


def normalised(block):
    return block.scale_rows(1 / block.absolute_sums())


def groups(n):
    members = sp.csr_array((np.ones(n), (np.arange(n), np.arange(n) % (n // 6))))
    sizes = np.random.default_rng(0).uniform(1, 2, n)
    return normalised(GroupOperator(members, members.T * sizes, -sizes))


MAKERS = {
    "symmetric": lambda n: normalised(SparseOperator(delaunay(n))),
    "directed": lambda n: normalised(SparseOperator(directed(n))),
    "groups": groups,
    "unnormalised": lambda n: SparseOperator(directed(n) / 3.6),
    "by-period": lambda n: PeriodOperator([normalised(SparseOperator(directed(n // 2, seed))) for seed in (0, 1)]),
}


def matrix_of(spatial, point):
    """L from its definition."""
    total = sp.eye_array(spatial.rows * spatial.equations)
    for value, link in zip(point, spatial.links, strict=True):
        place = np.outer(np.eye(spatial.equations)[link.equation], np.eye(spatial.equations)[link.source])
        total = total - value * sp.kron(
            place, sp.eye_array(spatial.rows) if link.operator is None else link.operator.to_sparse()
        )
    return sp.csc_array(total)


def reference(spatial, point):
    return np.log(np.abs(splu(matrix_of(spatial, point)).U.diagonal())).sum()


def systems(W, M):
    own = [Link(0, 0, W), Link(1, 1, W)]
    cycle = [Link(0, 1), Link(1, 2), Link(2, 0)]
    return {
        "one": (Filter([Link(0, 0, W)], W.n), [[-0.9], [0.0], [0.45], [0.97]]),
        "recursive": (Filter([Link(0, 0, W), Link(1, 1, M), Link(0, 1)], W.n, 2), [[0.5, -0.3, 7.0]]),
        "complex": (
            Filter([*own, Link(0, 1), Link(1, 0)], W.n, 2),
            [[0.5, 0.5, 0.45, -0.45], [0.75, 0.39, 0.09, -0.55]],
        ),
        "three": (Filter([*own, *cycle], W.n, 3), [[0.5, 0.3, 0.5, -0.4, 0.6]]),
        "no-weights": (Filter([Link(0, 1), Link(1, 0)], W.n, 2), [[0.5, -0.9]]),
        "own-weights": (Filter([Link(0, 0, W), Link(1, 1, M), Link(0, 1), Link(1, 0)], W.n, 2), [[0.5, 0.4, 0.4, 0.5]]),
        "two-lags": (Filter([Link(0, 0, W), Link(0, 0, M)], W.n), [[0.5, 0.3]]),
    }


@pytest.mark.parametrize("n", [60, 300, 1200], ids=["eigenvalues", "compressed", "factorised"])
@pytest.mark.parametrize("kind", MAKERS)
def test_values_and_gradients(kind, n):
    W = MAKERS[kind](n)
    M = W.scale_rows(np.linspace(0.5, 1, n))
    for name, (spatial, points) in systems(W, M).items():
        logdet, phi = LogDet(spatial), torch.tensor(points, dtype=torch.float64, requires_grad=True)
        values = logdet(phi)
        values.sum().backward()
        wanted = [reference(spatial, point) for point in points]
        np.testing.assert_allclose(values.detach(), wanted, atol=n * (5e-8 if n > 1000 else 1e-9), rtol=0, err_msg=name)
        step = 1e-5 * np.linspace(1, 2, len(points[-1]))
        slope = (reference(spatial, points[-1] + step) - reference(spatial, points[-1] - step)) / 2
        assert phi.grad[-1].numpy() @ step == pytest.approx(slope, rel=1e-4, abs=1e-9), name
        assert (logdet.error == 0) == (n == 60) or name in ("no-weights", "own-weights", "two-lags")


def test_a_focused_determinant_is_right_inside_and_outside_its_region():
    W, M = MAKERS["symmetric"](400), MAKERS["directed"](400)
    spatial, (centre,) = systems(W, M)["own-weights"]
    draws = torch.tensor(centre) + 0.008 * torch.randn(500, 4, dtype=torch.float64)
    logdet = LogDet(spatial).focus(draws)
    points = torch.cat([draws[:5], torch.tensor([[-0.3, 0.1, 0.2, 0.2]])])
    np.testing.assert_allclose(logdet(points), [reference(spatial, point.numpy()) for point in points], atol=1e-3)
    assert 0 < logdet.error <= 1e-3
    assert (logdet.correction(points) == 0).tolist() == [True] * 5 + [False]


def test_large_sparse_weights_never_become_dense():
    n = 20_000
    W = normalised(SparseOperator(sp.diags_array([1.0] * 4, offsets=[-2, -1, 1, 2], shape=(n, n))))
    tracemalloc.start()
    value = LogDet(Filter([Link(0, 0, W)], n))(torch.tensor([0.5], dtype=torch.float64))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 10
    assert value.item() == pytest.approx(reference(Filter([Link(0, 0, W)], n), [0.5]), abs=1e-3)


@pytest.mark.parametrize("n", [30, 240, 2400], ids=["dense", "sparse", "iterative"])
@pytest.mark.parametrize("kind", ["directed", "groups", "by-period"])
def test_solves(kind, n):
    W = MAKERS[kind](n)
    spatial, (point,) = systems(W, W.scale_rows(np.linspace(0.5, 1, n)))["own-weights"]
    phi, rhs = (
        torch.tensor([point, np.multiply(point, 0.5).tolist()]).double(),
        torch.randn(3, 1, n, 2, dtype=torch.float64),
    )
    torch.testing.assert_close(spatial.apply(phi, spatial.solve(phi, rhs)), rhs.expand(3, 2, n, 2))
    back = spatial.solve_transposed(phi[0], rhs[0, 0])
    np.testing.assert_allclose(
        matrix_of(spatial, phi[0].numpy()).T @ back.T.flatten(), rhs[0, 0].T.flatten(), atol=1e-9
    )
    if n == 30:
        assert torch.autograd.gradcheck(spatial.solve, (phi[0].requires_grad_(), rhs[0, 0].requires_grad_()))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "tolerance"), [(60, 1e-12), (1200, 3e-3)], ids=["exact", "probed"])
@pytest.mark.parametrize("kind", ["symmetric", "directed", "groups"])
def test_multipliers(kind, n, tolerance):
    W, M = MAKERS[kind](n), MAKERS[kind](n).scale_rows(np.linspace(1, 2, n))
    spatial, point = systems(W, W)["complex"][0], np.array([0.5, 0.4, 0.2, -0.3])
    multipliers = Multipliers(spatial, [Shock(0), Shock(1, (M, W))])
    found, inverse = multipliers(point), np.linalg.inv(matrix_of(spatial, point).toarray()).reshape(2, n, 2, n)
    for s, effects in enumerate([inverse[:, :, 0], inverse[:, :, 1] @ M.to_dense() @ W.to_dense()]):
        np.testing.assert_allclose(found[0, s], effects.diagonal(axis1=1, axis2=2), atol=tolerance * (1 + 5 * s))
        np.testing.assert_allclose(found[1:, s], [effects.sum(2), effects.sum(1)], atol=1e-10)
    assert multipliers.is_exact == (n == 60)
    of_errors = Multipliers(spatial, [Shock(0), Shock(1)])
    squares = np.einsum("gnaj,gnbj->gabnj", inverse, inverse)
    factors, weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, 2, n))
    factors = factors[:, None] * factors
    np.testing.assert_allclose(of_errors.variances(point), squares.sum(-1), atol=5 * tolerance)
    np.testing.assert_allclose(
        of_errors.variances(point, factors), (squares * factors[:, :, None]).sum(-1), atol=10 * tolerance
    )
    emitted = np.einsum("gabnj,gn->gabj", squares, weights)
    np.testing.assert_allclose(of_errors.emitted_variances(point, weights), emitted, atol=10 * tolerance)
