"""The heterogeneous model whose errors have the covariance Σ = ΛΛ′ + diag(σ_i²) in each period.

All parameters maximise the Gaussian likelihood together. Taking principal components or cross-section averages out of
y first would take spillover out too.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.factors import Components
from spatialpyro.inference.heterogeneous.fit import CommonPart, Data, Fit, UnitCovariance
from spatialpyro.inference.optimize import Optimum
from spatialpyro.linalg.tensors import eye, host, indices, tensor

_LEAST_VARIANCE = 1e-3  # of a unit's own errors, as a share of its variance; a factor could otherwise copy the unit
_GRADIENT = 1e-5  # of the likelihood per period, in standardised parameters


class _State(NamedTuple):
    """At one point: the errors e_t as (N, T), Σ⁻¹ e_t, Σ⁻¹Λ, the factors' conditional covariance, and G."""

    loadings: Tensor
    variances: Tensor
    errors: Tensor
    pulls: Tensor
    weighted: Tensor
    uncertainty: Tensor
    g: Tensor
    loglik: Tensor


class FactorFit(Fit):
    """For one data set. Each unit's row of parameters is (ψ, b, Λ, log σ²).

    b is what the slopes differ by from least squares given ψ, on an orthonormal basis of the unit's x.
    """

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        units, _, terms = data.x.shape
        self._of_slopes = slice(1, 1 + terms)
        self._of_loadings = slice(1 + terms, -1)
        self._columns = torch.cat([self.rest[..., 1:], self.basis], -1)

        # Units that share ψ or a variance share an entry of the vector that is searched.
        shared = np.arange(units * (terms + data.factors + 2)).reshape(-1, units).T
        if data.groups is not None:
            shared[:, 0] = host(data.groups)
        if data.pooled:
            shared[:, -1] = shared[0, -1]
        self._entries = indices(np.unique(shared, return_inverse=True)[1].reshape(shared.shape), data.y.device)
        self._counts = self._summed(torch.ones_like(self._entries, dtype=data.y.dtype))

        self._whole = self._variances(torch.zeros_like(self.psi))
        starts = [self._start(psi) for psi in (torch.zeros_like(self.psi), self.psi)]
        self.optimum = max(map(self._climb, starts), key=lambda found: float(found.value))
        self._rows = self.optimum.point[self._entries]
        self._state = self._at(self._rows)
        self.psi = self._rows[:, 0]
        self.at_bound = self.psi.abs() >= data.by_unit(data.group_bounds) * (1 - 1e-8)

    def _summed(self, rows: Tensor) -> Tensor:
        """From (N, parameters of a unit, ...) to the entries of the vector."""
        total = rows.new_zeros((int(self._entries.max()) + 1, *rows.shape[2:]))
        return total.index_add_(0, self._entries.flatten(), rows.flatten(0, 1))

    def _start(self, psi: Tensor) -> Tensor:
        errors = self.rest[..., 0] - psi[:, None] * self.rest[..., 1]
        sds = self._variances(psi).sqrt()[:, None]
        loadings = 0.9 * sds * tensor(Components.of(host(errors / sds).T, self.data.factors).loadings, psi.device)
        own = (sds.square() - loadings.square().sum(1, keepdim=True)).maximum(0.1 * sds.square())
        return torch.cat([psi[:, None], torch.zeros_like(self.basis[:, 0]), loadings, own.log()], 1)

    def _at(self, rows: Tensor) -> _State:
        loadings = rows[:, self._of_loadings]
        variances = rows[:, -1:].exp()
        errors = self.rest[..., 0] - (self._columns @ rows[:, : self._of_slopes.stop, None])[..., 0]
        precision = eye(self.data.factors, rows) + loadings.T @ (loadings / variances)
        uncertainty = torch.linalg.inv(precision)
        weighted = (loadings / variances) @ uncertainty
        pulls = errors / variances - weighted @ ((loadings / variances).T @ errors)

        factor, pivots = torch.linalg.lu_factor(self._filter(rows[:, 0]))
        g = torch.linalg.lu_solve(factor, pivots, self.data.weights, left=False)
        entropy = precision.logdet() + (2 * math.pi * variances).log().sum()
        loglik = self.periods * (factor.diagonal().abs().log().sum() - entropy / 2) - (errors * pulls).sum() / 2
        return _State(loadings, variances, errors, pulls, weighted, uncertainty, g, loglik)

    def _scores(self, state: _State) -> Tensor:
        """(N, parameters of a unit, T)."""
        pulls = state.pulls[:, None]
        of_means = self._columns.mT * pulls
        of_means[:, 0] -= state.g.diagonal()[:, None]
        of_loadings = pulls * (state.loadings.T @ state.pulls) - state.weighted[..., None]
        explained = (state.weighted * state.loadings).sum(1, keepdim=True)
        of_variances = (state.variances * state.pulls.square() - 1 + explained) / 2
        return torch.cat([of_means, of_loadings, of_variances[:, None]], 1)

    @cached_property
    def _scale(self) -> Tensor:
        """The roots of the entries' curvatures per period, roughly, which make the search free of units."""
        curvatures = self._whole[:, None].reciprocal().repeat(1, self._entries.shape[1])
        curvatures[:, 0] = self.lag_squares / self._whole / self.periods + 0.2 / self.data.bounds.square()
        curvatures[:, self._of_slopes] /= self.periods
        curvatures[:, -1] = 0.3
        return self._summed(curvatures).sqrt()

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        high = torch.full_like(self._counts, torch.inf)
        high[: self.data.count] = self.data.group_bounds
        low = -high
        low[self._entries[:, -1]] = (_LEAST_VARIANCE * self._whole).log()
        return low, high

    def _climb(self, start: Tensor) -> Optimum:
        scale = self._scale
        first = self._summed(start) / self._counts
        level = self._at(first[self._entries]).loglik

        def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
            state = self._at((first + tensor(step, scale.device) / scale)[self._entries])
            gradient = self._summed(self._scores(state).mean(-1)) / scale
            return float(level - state.loglik) / self.periods, -host(gradient)

        bounds = optimize.Bounds(*(host((side - first) * scale) for side in self._bounds))
        options = {"maxiter": 3000, "ftol": 1e-15, "gtol": _GRADIENT}
        found = optimize.minimize(descent, np.zeros(len(first)), jac=True, bounds=bounds, options=options)
        remaining = np.abs(np.clip(found.x - found.jac, bounds.lb, bounds.ub) - found.x)
        return Optimum(
            point=(first + tensor(found.x, scale.device) / scale).clamp(*self._bounds),
            value=level - self.periods * found.fun,
            remaining=tensor(remaining, scale.device),
            converged=tensor(remaining.max(), scale.device) < 100 * _GRADIENT,
        )

    def hessian(self) -> Tensor:
        """(N, parameters of a unit) twice. A parameter of Σ in unit i's row moves Σ by e_i v′ + v e_i′."""
        state = self._state
        units = len(self.psi)
        identity = eye(units, self.psi)
        precision = (identity - state.weighted @ state.loadings.T) / state.variances.T
        squares = state.pulls @ state.pulls.T
        moves = torch.cat([state.loadings.T.expand(units, -1, -1), (identity * state.variances / 2)[:, None]], 1)

        means = -precision[:, None, :, None] * torch.einsum("itk,jtl->ikjl", self._columns, self._columns)
        means[:, 0, :, 0] -= self.periods * state.g * state.g.T

        products = self._columns.mT @ state.pulls.T
        precise = moves @ precision
        cross = -precision[:, None, :, None] * torch.einsum("ikn,jbn->ikjb", products, moves)
        cross -= products[..., None] * precise.permute(2, 0, 1)[:, None]

        other = self.periods * precision / 2 - squares
        mixed = moves @ other
        spreads = torch.einsum("iaj,jbi->iajb", mixed, precise) + torch.einsum("iaj,jbi->iajb", precise, mixed)
        spreads += precision[:, None, :, None] * torch.einsum("ian,jbn->iajb", mixed, moves)
        spreads += other[:, None, :, None] * torch.einsum("ian,jbn->iajb", precise, moves)
        for a in range(self.data.factors):
            spreads[:, a, :, a] += squares - self.periods * precision
        spreads[:, -1, :, -1] += self._scores(state)[:, -1].sum(-1).diag()
        return torch.cat([torch.cat([means, cross], 3), torch.cat([cross.permute(2, 3, 0, 1), spreads], 3)], 1)

    @cached_property
    def _curvature(self) -> tuple[Tensor, Tensor]:
        """The LU factors of minus the standardised Hessian. Rotations of Λ and variances on their bound are held."""
        by_entry = self._summed(self._summed(self.hessian()).permute(1, 2, 0))
        curvature = -by_entry / self._scale / self._scale[:, None]
        for a, b in itertools.combinations(range(self._of_loadings.start, self._entries.shape[1] - 1), 2):
            turn = torch.zeros_like(self._rows)
            turn[:, a], turn[:, b] = self._rows[:, b], -self._rows[:, a]
            direction = self._summed(turn) * self._scale
            curvature += self.periods * torch.outer(direction, direction) / direction.square().sum()
        variances = self._entries[:, -1]
        held = variances[self._rows[:, -1] <= self._bounds[0][variances] + 1e-8]
        curvature[held, held] += 1e10 * self.periods
        return torch.linalg.lu_factor_ex(curvature)[:2]

    def _solved(self, sides: Tensor) -> Tensor:
        scale = self._scale[:, None]
        return torch.linalg.lu_solve(*self._curvature, sides / scale) / scale

    @cached_property
    def variances(self) -> Tensor:
        """(N,): the σ_i²."""
        return self._state.variances[:, 0]

    @property
    def slopes(self) -> Tensor:
        """(N, K)."""
        shifts = torch.linalg.solve_triangular(self.triangle, self._rows[:, self._of_slopes, None], upper=True)
        return super().slopes + shifts[..., 0]

    @cached_property
    def common(self) -> CommonPart:
        """Rotated so that the factors are independent given the data too, the strongest first, with positive
        loadings."""
        state = self._state
        variances, rotation = torch.linalg.eigh(state.uncertainty)
        rotation = rotation * torch.where((state.loadings @ rotation).sum(0) < 0, -1.0, 1.0)
        return CommonPart(state.loadings @ rotation, state.errors.T @ state.weighted @ rotation, variances)

    @property
    def residuals(self) -> Tensor:
        """(N, T): the errors less their expected common part."""
        return self._state.errors - self.common.values

    def covariance(self, robust: bool) -> UnitCovariance:
        """The sandwich, whatever ``robust`` is."""
        moves = self._solved(self._summed(self._scores(self._state)))[self._entries]
        loadings = pad(-self._fitted[..., 1], (1, 0), value=1.0)
        own = torch.linalg.solve_triangular(self.triangle, moves[:, self._of_slopes], upper=True)
        return UnitCovariance(loadings, influence=pad(own, (0, 0, 1, 0)) + loadings[..., None] * moves[:, :1])

    def identification(self) -> tuple[Tensor, Tensor]:
        """As without factors, from the curvature in ψ once all else is concentrated out."""
        count = self.data.count
        inverse = self._solved(eye(len(self._scale), self.psi)[:, :count])[:count]
        values, vectors = torch.linalg.eigh(inverse)
        weakest = values.abs().argmax()
        return 1 / (self.periods * values[weakest].abs()), self.data.by_unit(vectors[:, weakest].square())


def fitted(data: Data) -> Fit:
    """With the data's number of factors. Only without factors may they be a batch."""
    return FactorFit(data) if data.factors else Fit(data)
