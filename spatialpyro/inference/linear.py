"""Least squares, two-stage least squares and two-step GMM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from spatialpyro.errors import IdentificationError
from spatialpyro.linalg.rank import basis_of, independent, tall_qr
from spatialpyro.linalg.tensors import eye


@dataclass(frozen=True)
class LinearFit:
    """A solution of instruments′(y − z δ) = 0 in the least-squares sense.

    ``influence`` is the n × k matrix P with δ̂ = P′y, so that the covariance of δ̂ is P′ΩP. ``basis`` is an
    orthonormal basis of the instruments, and ``is_ols`` says that they are z itself.
    """

    y: Tensor
    z: Tensor
    basis: Tensor
    coefficients: Tensor
    influence: Tensor
    is_ols: bool

    @property
    def residuals(self) -> Tensor:
        """y − z δ̂."""
        return self.y - self.z @ self.coefficients


def orthonormal(columns: Tensor, norms: Tensor | None = None) -> Tensor:
    """An orthonormal basis of the columns' span. For ``norms``, see `spatialpyro.linalg.rank.dependencies`."""
    return basis_of(columns, independent(columns, norms))


def regress(y: Tensor, z: Tensor, basis: Tensor | None = None, whitener: Tensor | None = None) -> LinearFit:
    """OLS; or 2SLS on an orthonormal ``basis`` of instruments; or GMM with the weights whitener′ whitener."""
    if basis is None:
        rotation, triangle = tall_qr(z)
        influence = rotation @ torch.linalg.solve_triangular(triangle, eye(z.shape[1], z), upper=True).T
        return LinearFit(y, z, rotation, influence.T @ y, influence, True)
    explained = basis.T @ z
    if len(independent(explained, (z.T @ z).diagonal().sqrt())) < z.shape[1]:
        raise IdentificationError(
            "There are too few instruments: the endogenous terms' first-stage fits are collinear with the other terms. "
            "Add instruments or exogenous regressors that vary across neighbours, or use method='qml'."
        )
    rotation, triangle = torch.linalg.qr(explained if whitener is None else whitener @ explained)
    solution = torch.linalg.solve_triangular(triangle, rotation.T, upper=True)
    influence = basis @ (solution if whitener is None else solution @ whitener).T
    return LinearFit(y, z, basis, influence.T @ y, influence, False)


def moment_whitener(fit: LinearFit, meat: Callable[[Tensor], Tensor]) -> Tensor | None:
    """S^-½ for the moments' covariance S at this fit's residuals, or None if S is singular."""
    values, vectors = torch.linalg.eigh(meat(fit.basis * fit.residuals[:, None]))
    return (vectors / values.sqrt()).T if values[0] > 1e-12 * values[-1] else None


def two_step(first: LinearFit, meat: Callable[[Tensor], Tensor]) -> LinearFit:
    """Efficient GMM, weighted by the moments' covariance at the ``first`` fit."""
    whitener = moment_whitener(first, meat)
    if whitener is None:
        raise IdentificationError("Two-step GMM needs more units than instruments. Use iv='2sls'.")
    return regress(first.y, first.z, first.basis, whitener)
