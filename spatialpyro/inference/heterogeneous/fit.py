"""QML for y_it = ψ_i (W y_t)_i + β_i′ x_it + ε_it (Aquaro, Bailey and Pesaran 2015), for a batch of data sets."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.optimize import Optimum, maximize
from spatialpyro.linalg.tensors import eye, tensor


@dataclass(frozen=True)
class Data:
    """y (..., N, T), x (..., N, T, K), dense weights, and each unit's bound on |ψ|.

    Units with the same entry of ``groups`` share ψ, and ``pooled`` gives all one variance. ``outside`` (N, T) is the
    part of the spatial lag that comes from units outside the sample. The errors have so many common ``factors``.
    """

    y: Tensor
    x: Tensor
    weights: Tensor
    bounds: Tensor
    groups: Tensor | None = None
    pooled: bool = False
    outside: Tensor | None = None
    factors: int = 0

    @property
    def lag(self) -> Tensor:
        """(..., N, T): the spatial lag of y."""
        return self.weights @ self.y if self.outside is None else self.weights @ self.y + self.outside

    def during(self, periods: slice) -> Data:
        """Only some of the periods."""
        outside = None if self.outside is None else self.outside[:, periods]
        return replace(self, y=self.y[..., periods], x=self.x[..., periods, :], outside=outside)

    def linear(self, psi: Tensor, slopes: Tensor) -> Tensor:
        """(..., N, T): Xβ, and what units outside the sample add through the lag."""
        linear = (self.x @ slopes[..., None])[..., 0]
        return linear if self.outside is None else linear + psi[..., None] * self.outside

    def reduced_form(self, psi: Tensor, linear: Tensor) -> Tensor:
        """(..., N, T): the y that these ψ make of Xβ + ε."""
        given = linear if self.outside is None else linear + psi[:, None] * self.outside
        return torch.linalg.inv(eye(len(psi), psi) - psi[:, None] * self.weights) @ given

    def gather(self, values: Tensor, axis: int = -1) -> Tensor:
        """Sums by group."""
        if self.groups is None:
            return values
        shape = list(values.shape)
        shape[axis] = self.count
        return values.new_zeros(shape).index_add_(axis, self.groups, values)

    def by_unit(self, values: Tensor, axis: int = -1) -> Tensor:
        """From groups to units."""
        return values if self.groups is None else values.index_select(axis, self.groups)

    @property
    def group_bounds(self) -> Tensor:
        """The tightest bound in each group."""
        if self.groups is None:
            return self.bounds
        return self.bounds.new_full((self.count,), torch.inf).scatter_reduce(0, self.groups, self.bounds, "amin")

    @cached_property
    def count(self) -> int:
        """The number of spatial coefficients."""
        return len(self.weights) if self.groups is None else int(self.groups.max()) + 1


@dataclass(frozen=True)
class UnitCovariance:
    """The covariance of each unit's (ψ, β), without forming it.

    The sandwich is FF′ for the per-period ``influence`` F (..., N, 1 + K, T). The inverse Hessian is ``local``
    (..., N, K, K) within each unit, plus what ``spatial`` (..., N, N), the covariance of ψ, passes on
    through ``loadings``.
    """

    loadings: Tensor  # (..., N, 1 + K)
    spatial: Tensor | None = None
    local: Tensor | None = None
    influence: Tensor | None = None

    def variances(self) -> Tensor:
        """(..., N, 1 + K)."""
        if self.spatial is None or self.local is None:
            assert self.influence is not None
            return self.influence.square().sum(-1)
        own = torch.nn.functional.pad(self.local.diagonal(dim1=-2, dim2=-1), (1, 0))
        return own + self.loadings.square() * self.spatial.diagonal(dim1=-2, dim2=-1)[..., None]

    def root(self, count: int) -> Tensor:
        """(columns, N, 1 + K): a root of the covariance; of the inverse Hessian, ``count`` random columns of one."""
        if self.spatial is None or self.local is None:
            assert self.influence is not None
            return self.influence.movedim(-1, 0)

        def drawn(covariance: Tensor, noise: Tensor) -> Tensor:
            values, vectors = torch.linalg.eigh(covariance)
            return (vectors @ (values.clamp(min=0).sqrt() * noise)[..., None])[..., 0]

        noise = tensor(np.random.default_rng(0).choice([-1.0, 1.0], (count, *self.loadings.shape))) / count**0.5
        own = torch.nn.functional.pad(drawn(self.local, noise[..., 1:]), (1, 0))
        return own + self.loadings * drawn(self.spatial, noise[..., 0])[..., None]

    def of(self, jacobian: Tensor, diagonal: bool = False) -> Tensor:
        """The covariance of functions with this (functions, N, 1 + K) Jacobian, or only their variances."""

        def product(left: Tensor, right: Tensor) -> Tensor:
            return (left * right).sum(-1) if diagonal else left @ right.T

        if self.spatial is None or self.local is None:
            assert self.influence is not None
            by_period = jacobian.flatten(1) @ self.influence.flatten(0, 1)
            return product(by_period, by_period)
        through_psi = (jacobian * self.loadings).sum(-1)
        of_slopes = jacobian[..., 1:]
        weighted = torch.einsum("fnk,nkl->fnl", of_slopes, self.local)
        return product(through_psi @ self.spatial, through_psi) + product(weighted.flatten(1), of_slopes.flatten(1))


class CommonPart(NamedTuple):
    """The (N, r) ``loadings``, the expected (T, r) ``factors`` given the data, and the (r,) ``variances`` about
    them."""

    loadings: Tensor
    factors: Tensor
    variances: Tensor

    @property
    def values(self) -> Tensor:
        """(N, T)."""
        return self.loadings @ self.factors.T


class Fit:
    """The maximum of T log|I − ΨW| − (T/2) Σ_i log SSR_i(ψ_i), with its derivatives from G = W(I − ΨW)⁻¹."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.periods = data.y.shape[-1]
        pair = torch.stack([data.y, data.lag], -1)  # the last axis of what follows is (y, Wy)
        self.basis, self.triangle = torch.linalg.qr(data.x)
        self.explained = self.basis.mT @ pair
        self.rest = pair - self.basis @ self.explained
        gram = self.rest.mT @ self.rest
        self.y_squares = gram[..., 0, 0]  # SSR_i(ψ) = y_squares − 2ψ products + ψ² lag_squares
        self.products = gram[..., 0, 1]
        self.lag_squares = gram[..., 1, 1]
        bounds = data.group_bounds
        start = torch.clamp(data.gather(self.products) / data.gather(self.lag_squares) / 2, -bounds / 2, bounds / 2)
        self.optimum: Optimum = maximize(self._value, self._derivatives, start, -bounds, bounds, 1e-10)
        self.psi = data.by_unit(self.optimum.point)
        self.at_bound = data.by_unit(self.optimum.point.abs() >= bounds * (1 - 1e-8))

    def _filter(self, psi: Tensor) -> Tensor:
        return eye(psi.shape[-1], psi) - psi[..., None] * self.data.weights

    def _variances(self, psi: Tensor) -> Tensor:
        variances = (self.y_squares - 2 * self.products * psi + self.lag_squares * psi.square()) / self.periods
        return variances.mean(-1, keepdim=True).expand_as(variances) if self.data.pooled else variances

    def _value(self, point: Tensor) -> Tensor:
        psi = self.data.by_unit(point)
        entropy = ((2 * math.pi * self._variances(psi)).log() + 1).sum(-1)
        return self.periods * (torch.linalg.slogdet(self._filter(psi))[1] - entropy / 2)

    def _g(self, psi: Tensor) -> Tensor:
        return torch.linalg.solve_ex(self._filter(psi), self.data.weights.expand(*psi.shape, -1), left=False)[0]

    def _derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
        data = self.data
        periods = self.periods
        psi = self.data.by_unit(point)
        g = self._g(psi)
        variances = self._variances(psi)
        pull = (self.products - self.lag_squares * psi) / variances
        hessian = (g * g.mT).mul_(-periods)
        hessian.diagonal(dim1=-2, dim2=-1).sub_(
            self.lag_squares / variances - (0 if data.pooled else 2 * pull.square() / periods)
        )
        if data.pooled:
            hessian += 2 * pull[..., :, None] * pull[..., None, :] / (periods * psi.shape[-1])
        return data.gather(pull - periods * g.diagonal(dim1=-2, dim2=-1)), data.gather(data.gather(hessian), -2)

    @cached_property
    def _g_at_optimum(self) -> Tensor:
        return self._g(self.psi)

    @property
    def coefficients(self) -> Tensor:
        """(..., N, 1 + K): each unit's (ψ, β)."""
        return torch.cat([self.psi[..., None], self.slopes], -1)

    @cached_property
    def variances(self) -> Tensor:
        """(..., N)."""
        return self._variances(self.psi)

    @cached_property
    def _fitted(self) -> Tensor:
        """(..., N, K, 2): the regressions of y and Wy on x."""
        return torch.linalg.solve_triangular(self.triangle, self.explained, upper=True)

    @property
    def slopes(self) -> Tensor:
        """(..., N, K)."""
        return self._fitted[..., 0] - self.psi[..., None] * self._fitted[..., 1]

    @property
    def residuals(self) -> Tensor:
        """(..., N, T)."""
        return self.rest[..., 0] - self.psi[..., None] * self.rest[..., 1]

    @cached_property
    def common(self) -> CommonPart | None:
        """The errors' common factors."""
        return None

    def covariance(self, robust: bool) -> UnitCovariance:
        """H⁻¹JH⁻¹ or H⁻¹, through the Schur complement for ψ, which is the concentrated likelihood's Hessian."""
        data = self.data
        variances = self.variances
        inverse = torch.linalg.inv_ex(-self._derivatives(self.optimum.point)[1])[0]
        loadings = torch.nn.functional.pad(-self._fitted[..., 1], (1, 0), value=1.0)
        root = torch.linalg.solve_triangular(self.triangle, eye(self.triangle.shape[-1], variances), upper=True)
        if not robust:
            return UnitCovariance(
                loadings, data.by_unit(data.by_unit(inverse), -2), variances[..., None, None] * root @ root.mT
            )
        errors = self.residuals
        surprise = errors.square() / variances[..., None] - 1
        surprise = surprise.mean(-2, keepdim=True) if data.pooled else surprise
        products = self.rest[..., 1] * errors / variances[..., None]
        scores = (
            products
            - products.mean(-1, keepdim=True) * surprise
            - self._g_at_optimum.diagonal(dim1=-2, dim2=-1)[..., None]
        )
        of_psi = data.by_unit(inverse @ data.gather(scores, -2), -2)
        own = torch.nn.functional.pad(root @ (self.basis * errors[..., None]).mT, (0, 0, 1, 0))
        return UnitCovariance(loadings, influence=own + loadings[..., None] * of_psi[..., None, :])

    def identification(self) -> tuple[Tensor, Tensor]:
        """The smallest eigenvalue of Proposition 3's matrix, and each unit's share in its eigenvector."""
        data = self.data
        g = self._g_at_optimum
        variances = self.variances
        signal = (g @ (data.x @ self.slopes[..., None])[..., 0])[..., None]
        signal = (signal - self.basis @ (self.basis.mT @ signal))[..., 0].square().mean(-1)
        own = g.diagonal()
        matrix = g * g.T
        matrix.diagonal().add_((g.square() @ variances + signal) / variances - (0 if data.pooled else 2 * own.square()))
        if data.pooled:
            matrix -= 2 * torch.outer(own, own) / len(own)
        values, vectors = torch.linalg.eigh(data.gather(data.gather(matrix), -2))
        return values[0], data.by_unit(vectors[:, 0].square())
