"""Every error structure against its covariance, written out densely. A new kind joins `KINDS`."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy import stats

from spatialpyro.fitted.conditionals import Conditionals, Point
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.formulas.observations import Observations
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.operators.base import SparseOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.structure.errors.by_row import RowErrorModel
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.random_effects import RandomEffects
from spatialpyro.structure.errors.scales import EquationCovariance, RowScale
from spatialpyro.structure.errors.serial import Autoregression, History
from spatialpyro.structure.errors.spatial import SpatialFilter
from spatialpyro.structure.errors.tails import StudentTails, Tails
from spatialpyro.structure.families.base import Family
from tests.helpers import dense_weights, directed, random_panel, same_unit

FRAME = random_panel(5, 4, [], seed=1, keep=0.8)
ROWS = len(FRAME)
EYE = np.eye(ROWS)
UNITS = Units.from_codes(indices(FRAME["unit"]))
W, M = (dense_weights(directed(5, seed), FRAME) for seed in (0, 1))
OF_W, OF_M = SparseOperator(W), SparseOperator(M)
WEIGHTS = np.random.default_rng(0).uniform(0.3, 3, ROWS)
SIGMA = np.array([[1.5, 0.4], [0.4, 0.8]])
V = np.array([[0.7, -0.2], [-0.2, 0.5]])


def filtered(matrix, covariance):
    inverse = np.linalg.inv(matrix)
    return inverse @ covariance @ inverse.T


def of_equation(eta):
    ratio = np.expm1(eta[2])
    structure = Errors.of_equation(Filter.of([OF_W, OF_M], ROWS), tensor(eta[:2]), UNITS, ratio)
    return structure, filtered(EYE - eta[0] * W - eta[1] * M, EYE + ratio * same_unit(FRAME))


Z = np.random.default_rng(1).standard_normal((ROWS, 2))
HISTORY = History.of(FRAME["unit"].to_numpy(), FRAME["time"].to_numpy())
BY_ROW = RowErrorModel(tensor(Z), (0, 1), (0, 1), HISTORY, 2)
OF_ROWS = np.array([0.5, -0.8, 0.7, -0.4])


def autocorrelations(rho):
    time = FRAME["time"].to_numpy()
    return rho ** np.abs(np.subtract.outer(time, time)) * same_unit(FRAME)


def row_colouring():
    """The Cholesky factor of an autocorrelation matrix is its recursion."""
    pairs = zip(Z.T * OF_ROWS[:2, None], OF_ROWS[2:], strict=True)
    return scipy.linalg.block_diag(
        *(np.exp(z / 2)[:, None] * np.linalg.cholesky(autocorrelations(rho)) for z, rho in pairs)
    )


def of_system(eta, by_row=False, weights=WEIGHTS, batch=()):
    def batched(values):
        return tensor(values).expand((*batch, *np.shape(values)))

    spatial = SpatialFilter(Filter([Link(1, 1, OF_W)], ROWS, 2), batched(eta))
    colouring = row_colouring() if by_row else np.eye(2 * ROWS)
    innovations = colouring @ np.kron(SIGMA, np.diag(1 / weights)) @ colouring.T + np.kron(V, same_unit(FRAME))
    of_rows = BY_ROW.at(batched(OF_ROWS)) if by_row else None
    structure = Errors(spatial, batched(SIGMA), UNITS, batched(V), batched(weights), of_rows)
    return structure, filtered(scipy.linalg.block_diag(EYE, EYE - eta[0] * W), innovations)


def with_loadings(eta):
    structure = RandomEffects(UNITS, tensor([np.expm1(eta)]), tensor(WEIGHTS[:, None]))
    return structure, EYE + np.expm1(eta[0]) * np.outer(WEIGHTS, WEIGHTS) * same_unit(FRAME)


# Each maps its parameters η to the structure, and to the covariance of one equation's errors after another's.
KINDS = {
    "spatial": (
        lambda eta: (SpatialFilter(Filter.of([OF_W], ROWS), tensor(eta)), filtered(EYE - eta[0] * W, EYE)),
        [0.4],
    ),
    "row scale": (lambda _: (RowScale(tensor(WEIGHTS[:, None] ** 0.5), 2), np.diag(np.tile(1 / WEIGHTS, 2))), []),
    "across equations": (lambda _: (EquationCovariance(tensor(SIGMA), ROWS), np.kron(SIGMA, EYE)), []),
    "random effects": (
        lambda _: (RandomEffects(UNITS, tensor(V)), np.eye(2 * ROWS) + np.kron(V, same_unit(FRAME))),
        [],
    ),
    "random effects with loadings": (with_loadings, [0.6]),
    "one equation": (of_equation, [0.3, -0.2, 0.5]),
    "a system": (of_system, [0.5]),
    "autoregression": (lambda _: (Autoregression(HISTORY, tensor([-0.6])), autocorrelations(-0.6)), []),
    "a system whose errors differ by row": (lambda eta: of_system(eta, by_row=True), [0.5]),
}


def dense(product, size):
    """The matrix of a map of (..., n, G) errors."""
    basis = torch.eye(size).double().view(size, -1, ROWS).mT
    return host(product(basis).mT.reshape(size, size)).T


@pytest.fixture(params=KINDS)
def kind(request):
    make, eta = KINDS[request.param]
    return make, np.array(eta)


def test_whitening_undoes_the_covariance_and_colouring_undoes_whitening(kind):
    make, eta = kind
    structure, covariance = make(eta)
    size = len(covariance)
    matrix = dense(structure.whiten, size)
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(dense(lambda x: structure.whiten(x, True), size), matrix.T, atol=1e-12)
    np.testing.assert_allclose(dense(structure.colour, size), np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_allclose(dense(lambda x: structure.colour(x, True), size), np.linalg.inv(matrix).T, atol=1e-10)
    np.testing.assert_allclose(structure.to_sparse().toarray(), matrix, atol=1e-12)
    if size == ROWS:
        np.testing.assert_allclose(structure.colour(structure.whiten(tensor(W))), W, atol=1e-10)


def test_the_density_is_the_dense_normal(kind):
    make, eta = kind
    structure, covariance = make(eta)
    errors = np.random.default_rng(0).standard_normal((3, len(covariance)))
    found = structure.log_prob(tensor(errors).view(3, -1, ROWS).mT)
    np.testing.assert_allclose(found, stats.multivariate_normal(cov=covariance).logpdf(errors))


def test_the_slopes_are_the_derivatives(kind):
    make, eta = kind
    structure, covariance = make(eta)
    size = len(covariance)
    assert structure.size == len(eta)
    for m, step in enumerate(1e-6 * np.eye(len(eta))):
        wanted = (dense(make(eta - step)[0].whiten, size) - dense(make(eta + step)[0].whiten, size)) / 2e-6
        np.testing.assert_allclose(dense(lambda x, m=m: structure.slope(m, x), size), wanted, atol=1e-7)
        np.testing.assert_allclose(dense(lambda x, m=m: structure.slope(m, x, True), size), wanted.T, atol=1e-7)


@pytest.mark.parametrize("by_row", [False, True])
def test_explicit_effects_integrate_to_the_innovations_covariance(by_row):
    structure, covariance = of_system([0.0], by_row)
    joint = sp.hstack(structure.with_explicit_effects()).toarray()
    np.testing.assert_allclose(np.linalg.inv(joint.T @ joint)[: 2 * ROWS, : 2 * ROWS], covariance, atol=1e-10)


def test_a_rows_covariance_and_one_equations_errors_are_parts_of_the_whole():
    whole = row_colouring() @ np.kron(SIGMA, EYE) @ row_colouring().T
    by_row = whole.reshape(2, ROWS, 2, ROWS).diagonal(axis1=1, axis2=3).transpose(2, 0, 1)
    np.testing.assert_allclose(host(BY_ROW.at(OF_ROWS).covariance_factors()) * SIGMA, by_row)
    structure, covariance = of_system([0.5], by_row=True)
    root = host(structure.of(1).colour(tensor(EYE)))
    np.testing.assert_allclose(root @ root.T, covariance[ROWS:, ROWS:], atol=1e-10)


LAGS = np.block([[EYE - 0.4 * M, 0 * EYE], [-0.7 * EYE, EYE]])
Y = np.random.default_rng(0).standard_normal((2, ROWS))


def conditionals(by_row, tails):
    form = ReducedForm(Filter([Link(0, 0, OF_M), Link(1, 0)], ROWS, 2), (0, 1), tensor(np.zeros((ROWS, 0))), ())
    errors, _ = of_system([0.3], by_row, batch=(1,))
    point = Point(tensor([[0.4, 0.7]]), tensor(Y.T[None]), errors, tails, [Family(), Family()])
    return host(Conditionals(form, errors, Observations(*[Y.T] * 6)).log_likelihood(point))[0].T.ravel()


@pytest.mark.parametrize("by_row", [False, True])
def test_pointwise_conditionals_are_those_of_the_dense_precision(by_row):
    precision = np.linalg.inv(filtered(LAGS, of_system([0.3], by_row)[1]))
    wanted = stats.norm(scale=precision.diagonal() ** -0.5).logpdf(precision @ Y.ravel() / precision.diagonal())
    np.testing.assert_allclose(conditionals(by_row, Tails()), wanted)


@pytest.mark.parametrize("row", [1, ROWS // 2, ROWS - 1])
def test_they_integrate_out_the_rows_own_student_weight(row):
    others = np.arange(2 * ROWS) != row
    with_outcome = without = 0.0
    for weight in np.exp(np.linspace(-7, 3, 120)):
        covariance = filtered(LAGS, of_system([0.3], True, np.where(np.arange(ROWS) == row, weight, WEIGHTS))[1])
        prior = weight * stats.gamma(3, scale=1 / 3).pdf(weight)
        with_outcome += prior * stats.multivariate_normal(cov=covariance).pdf(Y.ravel())
        without += prior * stats.multivariate_normal(cov=covariance[others][:, others]).pdf(Y.ravel()[others])
    assert conditionals(True, StudentTails(np.array([6.0])))[row] == pytest.approx(
        np.log(with_outcome / without), abs=1e-3
    )


def test_student_tails():
    tails = StudentTails(np.array([30.0, 6.0])).at(np.array([1]))
    assert np.mean(1 / tails.weights(0, 200_000, np.random.default_rng(0))) == pytest.approx(tails.variance, rel=0.02)
    factors, shares = tails.mixture()
    assert shares @ stats.norm.cdf(1.5 / np.sqrt(factors[:, 0])) == pytest.approx(stats.t(6).cdf(1.5), abs=1e-4)
