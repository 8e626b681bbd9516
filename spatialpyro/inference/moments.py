"""Quadratic moments ε′Aε of ε = u − Σ_m ρ_m M_m u, their solver, and their covariance.

Each is a quadratic in ρ and linear in the variances, so one pass over the data gives all its coefficients.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from spatialpyro.errors import IdentificationError
from spatialpyro.inference.optimize import maximize
from spatialpyro.linalg import traces
from spatialpyro.linalg.eigen import stability_radius
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.operators import DenseOperator, Operator, SparseOperator, distinct_blocks
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host, tensor

BOUND = 0.999  # on |ρ| r(M)
_REORDER_ROWS = 20_000
Space = Literal["all", "within", "between"]


@dataclass(frozen=True)
class Form:
    """A = Q B Q, with Q = I, Q0 or Q1 by ``space``, and B = I, (M + M′)/2 or M′M − diag(shift) by ``order``."""

    space: Space
    order: int
    matrix: int = 0
    shift: Tensor | None = None


@dataclass(frozen=True)
class Solution:
    """ρ, the variance in each panel space, and the matrix that maps the moments' sampling error to ρ's."""

    rho: Tensor
    variances: Tensor
    gain: Tensor
    converged: Tensor


class Moments:
    """A set of moments. The panel spaces each have a variance: σ_ν² within, and σ₁² = σ_ν² + T σ_μ² between."""

    def __init__(self, forms: Sequence[Form], operators: Sequence[Operator], units: Units | None, like: Tensor) -> None:
        self.forms = tuple(forms)
        self.operators = tuple(operators)
        self.units = units
        self.device = like.device
        has_variance = any(form.order == 0 for form in forms)
        self.spaces = list(dict.fromkeys(form.space for form in forms)) if has_variance else []
        self.rows = len(like)

    @classmethod
    def cross_section(cls, operators: Sequence[Operator], robust: bool, like: Tensor) -> Moments:
        """ε̄′ε̄ − Σ d_i ε_i² and ε̄′ε for each matrix, with d = diag(M′M), or its mean unless ``robust``."""
        forms = []
        for m, operator in enumerate(operators):
            d = tensor(traces.column_squares(operator), like.device)
            forms += [Form("all", 2, m, d if robust else d.mean().expand_as(d)), Form("all", 1, m)]
        return cls(forms, operators, None, like)

    @classmethod
    def panel(cls, operators: Sequence[Operator], units: Units, spaces: Sequence[Space], like: Tensor) -> Moments:
        """The three moments of Kapoor, Kelejian and Prucha (2007) in each space; the last two repeat by matrix."""
        orders = [(0, 0), *((order, m) for m in range(len(operators)) for order in (2, 1))]
        return cls([Form(space, *order) for space in spaces for order in orders], operators, units, like)

    @classmethod
    def robust_panel(cls, operators: Sequence[Operator], units: Units, like: Tensor) -> Moments:
        """ε̄′Q0ε for each matrix, which holds whatever the covariance of each unit's own errors."""
        return cls([Form("within", 1, m) for m in range(len(operators))], operators, units, like)

    def _project(self, space: Space, x: Tensor) -> Tensor:
        if space == "all" or self.units is None:
            return x
        return self.units.within(x) if space == "within" else self.units.between(x)

    def lagged(self, u: Tensor) -> Tensor:
        """[u, M_1 u, …] for u of shape (..., n), so that ε = lagged · (1, −ρ)."""
        return torch.cat([u[..., None], *(operator @ u[..., None] for operator in self.operators)], -1)

    def coefficients(self, lagged: Tensor) -> Tensor:
        """(..., moments, 1 + d, 1 + d): each moment as a quadratic form in (1, −ρ)."""
        projected = {form.space: self._project(form.space, lagged) for form in self.forms}
        pairs = {(form.space, form.matrix) for form in self.forms if form.order}
        lags = {(space, m): self.operators[m] @ projected[space] for space, m in pairs}
        found = []
        for form in self.forms:
            x = projected[form.space]
            lag = lags.get((form.space, form.matrix), projected[form.space])
            product = (lag if form.order == 2 else x).mT @ (lag if form.order else x)
            found.append(product if form.shift is None else product - x.mT @ (form.shift[:, None] * x))
        stacked = torch.stack(found, -3)
        return (stacked + stacked.mT) / 2

    @cached_property
    def loadings(self) -> Tensor:
        """(moments, spaces): E[ε′Aε] per unit of each space's variance, tr(QB)."""
        loadings = np.zeros((len(self.forms), len(self.spaces)))
        for r, form in enumerate(self.forms):
            if form.order != 1 and self.units is not None:
                share = 1 / host(self.units.sizes[self.units.codes])
                diagonal = traces.column_squares(self.operators[form.matrix]) if form.order else 1.0
                loadings[r, self.spaces.index(form.space)] = np.sum(
                    diagonal * (share if form.space == "between" else 1 - share)
                )
        return tensor(loadings, self.device)

    @cached_property
    def bounds(self) -> Tensor:
        """The largest |ρ_m|."""
        return tensor([BOUND / stability_radius(operator) for operator in self.operators], self.device)

    def _concentrated(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The map from the forms' values to the best variances, and the weights that are then left."""
        loadings = self.loadings
        fitted = torch.linalg.solve(loadings.T @ weights @ loadings, loadings.T @ weights)
        return fitted, weights - weights @ loadings @ fitted

    def gain(self, coefficients: Tensor, rho: Tensor, weights: Tensor) -> Tensor:
        """The matrix that maps the moments' sampling error to that of ρ."""
        jacobian = _evaluated(coefficients, rho)[1]
        net = self._concentrated(weights)[1]
        return -torch.linalg.solve_ex(jacobian.mT @ net @ jacobian, jacobian.mT @ net)[0]

    def solve(self, coefficients: Tensor, weights: Tensor | None = None) -> Solution:
        """Minimise m′ weights m, with the variances concentrated out."""
        weights = eye(len(self.forms), coefficients) if weights is None else weights
        d = len(self.operators)
        fitted, net = self._concentrated(weights)
        size = coefficients.abs().amax((-3, -2, -1), keepdim=True).clamp(min=1e-300)
        scaled = coefficients / size
        unit_free = net / net.abs().max().clamp(min=1e-300)

        def value(rho: Tensor) -> Tensor:
            moments = _evaluated(scaled, rho)[0]
            return -0.5 * (moments * (unit_free @ moments)).sum((-2, -1))

        def derivatives(rho: Tensor) -> tuple[Tensor, Tensor]:
            moments, jacobian = _evaluated(scaled, rho)
            pull = unit_free @ moments
            curvature = jacobian.mT @ unit_free @ jacobian + 2 * (pull[..., None] * scaled[..., 1:, 1:]).sum(-3)
            return -(jacobian.mT @ pull)[..., 0], -curvature

        batch = coefficients.shape[:-3]
        rho = coefficients.new_zeros((*batch, d))
        converged = torch.ones(batch, dtype=torch.bool, device=self.device)
        if len(self.forms) > d + len(self.spaces) and d <= 4:
            # The objective is a quartic with several minima. Without spare moments, the root nearest zero is wanted.
            axis = np.linspace(-0.95, 0.95, 39 if d == 1 else 9 if d == 2 else 5)
            grid = (
                tensor([p for p in itertools.product(axis, repeat=d) if np.abs(p).sum() < 1], self.device) * self.bounds
            )
            rho = grid[value(grid.view(len(grid), *[1] * len(batch), d)).argmax(0)]
        if d:
            best = maximize(value, derivatives, rho, -self.bounds, self.bounds, tolerance=1e-22)
            rho = best.point
            converged = best.converged
        variances = (fitted @ _evaluated(coefficients, rho)[0])[..., 0]
        return Solution(rho, variances, self.gain(coefficients, rho, weights), converged)

    def slopes(self, errors: Tensor) -> Tensor:
        """(n, moments): (A + A′)ε, each moment's derivative in ε."""
        columns = []
        for form in self.forms:
            x = self._project(form.space, errors[:, None])
            if form.order == 0:
                columns.append(2 * x)
                continue
            operator = self.operators[form.matrix]
            lag = operator @ x
            slope = (
                2 * operator.apply(lag, transpose=True) if form.order == 2 else lag + operator.apply(x, transpose=True)
            )
            columns.append(
                self._project(form.space, slope if form.shift is None else slope - 2 * form.shift[:, None] * x)
            )
        return torch.cat(columns, 1)

    @cached_property
    def _order(self) -> np.ndarray | None:
        """For a large cross-section, an order that puts neighbours together. Traces are the same in any order."""
        (first, *others) = self.operators[0].blocks
        is_large = self.rows > _REORDER_ROWS
        if self.units is not None or others or not is_large or not isinstance(first, SparseOperator):
            return None
        return csgraph.reverse_cuthill_mckee(first.matrix, symmetric_mode=True)

    @cached_property
    def _matrices(self) -> list[list[traces.Matrix]]:
        """Each form's B, by period, with its rows in ``_order``."""
        order = self._order
        sizes = [block.n for block in self.operators[0].blocks]
        found = []
        operators = self.operators if order is None else [operator.blocks[0].take(order) for operator in self.operators]
        for form in self.forms:
            if form.order == 0:
                found.append(traces.diagonal_matrix(np.ones(self.rows), sizes))
                continue
            periods = (traces.symmetrised if form.order == 1 else traces.squared)(operators[form.matrix])
            if form.shift is not None:
                shift = host(form.shift) if order is None else host(form.shift)[order]
                periods = list(map(traces.Matrix.__add__, periods, traces.diagonal_matrix(-shift, sizes)))
            found.append(periods)
        return found

    @cached_property
    def _entrywise(self) -> Callable[[np.ndarray], np.ndarray]:
        return traces.diagonal_traces(self._matrices)

    @cached_property
    def _traces(self) -> dict[Space, Tensor]:
        found = {}
        for space in dict.fromkeys(form.space for form in self.forms):
            matrices = [self._matrices[r] for r, form in enumerate(self.forms) if form.space == space]
            if space == "within" and self.units is not None:
                table = traces.within_traces(matrices, self.units)
            else:  # the between moments are used only where Q1 commutes with the weights
                table = traces.plain_traces(matrices) / (len(matrices[0]) if space == "between" else 1)
            found[space] = tensor(table, self.device)
        return found

    def covariance(self, variances: Tensor) -> Tensor:
        """2 tr(A_r Ω A_s Ω) for normal errors with one variance in each space."""
        blocks = zip(self._traces.values(), variances, strict=True)
        return torch.block_diag(*(2 * variance.square() * table for table, variance in blocks))

    def robust_covariance(self, errors: Tensor) -> Tensor:
        """The same with Ω estimated by each unit's own products of errors, for forms without a diagonal."""
        errors = self._project(self.forms[0].space, errors[:, None])[:, 0]
        distinct = [distinct_blocks(operator) for operator in self.operators]
        dense = [
            block
            for blocks in distinct
            for block, _ in blocks[:1]
            if len(blocks) == 1 and isinstance(block, DenseOperator)
        ]
        if self.units is not None and len(dense) == len(self.forms) and dense[0].n == self.units.count:
            table = traces.dense_unit_traces(dense, errors.view(-1, self.units.count).T.contiguous())
        elif self.units is None:
            table = self._entrywise(host(errors) if self._order is None else host(errors)[self._order])
        else:
            table = traces.unit_traces(self._matrices, host(errors), self.units)
        return 2 * tensor(table, self.device)

    @cached_property
    def filter(self) -> Filter:
        """I − Σ ρ_m M_m."""
        return Filter([Link(0, 0, operator) for operator in self.operators], self.rows)

    def filtered(self, rho: Tensor, x: Tensor) -> Tensor:
        """(I − Σ ρ_m M_m) x for x of shape (n, k)."""
        return x - sum(value * (operator @ x) for value, operator in zip(rho, self.operators, strict=True))

    def onto_errors(self, rho: Tensor, columns: Tensor) -> Tensor:
        """Rewrite linear statistics c′u as functions of ε: (I − Σ ρ_m M_m′)⁻¹ c."""
        return self.filter.solve_transposed(rho, columns.T[..., None])[..., 0].T


def _evaluated(coefficients: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """The forms' values (..., moments, 1), and their Jacobian in ρ."""
    v = torch.nn.functional.pad(-rho, (1, 0), value=1.0)
    half = (coefficients @ v[..., None, :, None])[..., 0]
    return half @ v[..., None], -2 * half[..., 1:]


def optimal_weights(covariance: Tensor) -> Tensor:
    """The inverse of the moments' covariance. Moments that repeat others, as for equal groups, get no weight."""
    scale = covariance.diagonal().clamp(min=1e-12 * covariance.diagonal().max()).rsqrt()
    if not scale.isfinite().all():
        raise IdentificationError("The residuals are zero, so the spatial error is not identified. Leave out error=.")
    return scale[:, None] * torch.linalg.pinv(scale[:, None] * covariance * scale, hermitian=True, rtol=1e-11) * scale
