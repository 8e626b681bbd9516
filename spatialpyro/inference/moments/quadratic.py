"""Quadratic moments ε′Aε of ε = u − Σ_m ρ_m M_m u.

Each is a quadratic in ρ and linear in the variances, so one pass over the data gives all its coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.linear import orthonormal
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import tensor
from spatialpyro.linalg.traces.products import column_squares

SpaceKind = Literal["all", "within", "between"]


@dataclass(frozen=True, eq=False)
class Space:
    """A projection Q: I, Q0 or Q1 by ``kind``, less the orthonormal (n, L) columns ``removed``.

    Residuals have lost what estimated period effects explain. Removing those effects, and their spatial lags, leaves
    exactly Qε, so the expectation of a moment is σ² tr(QA).
    """

    kind: SpaceKind
    units: Units | None
    removed: Tensor

    @classmethod
    def of(
        cls, kind: SpaceKind, units: Units | None, operators: Sequence[Operator], effects: Tensor | None, like: Tensor
    ) -> Space:
        """The space that is free of the columns ``effects``, if there are any."""
        whole = cls(kind, units, like.new_zeros((len(like), 0)))
        if effects is None or not operators:
            return whole
        columns = torch.cat([effects, *(operator @ effects for operator in operators)], 1)
        return cls(kind, units, orthonormal(whole.project(columns), columns.norm(dim=0)))

    @property
    def has_removed(self) -> bool:
        """Whether any effects are taken out."""
        return self.removed.shape[1] > 0

    def base(self, x: Tensor) -> Tensor:
        """x, Q0 x or Q1 x."""
        if self.kind == "all" or self.units is None:
            return x
        return self.units.within(x) if self.kind == "within" else self.units.between(x)

    def project(self, x: Tensor) -> Tensor:
        """Q x."""
        x = self.base(x)
        return x - self.removed @ (self.removed.T @ x) if self.has_removed else x

    @cached_property
    def base_diagonal(self) -> Tensor:
        """The diagonal of I, Q0 or Q1."""
        if self.kind == "all" or self.units is None:
            return self.removed.new_ones(len(self.removed))
        share = 1 / self.units.sizes[self.units.codes]
        return share if self.kind == "between" else 1 - share

    @property
    def dimension(self) -> int:
        """tr Q."""
        units = 0 if self.kind == "all" or self.units is None else self.units.count
        whole = units if self.kind == "between" else len(self.removed) - units
        return whole - self.removed.shape[1]


@dataclass(frozen=True, eq=False)
class Form:
    """A = Q B Q, where B is I, (M + M′)/2 or M′M − diag(shift) by ``order``, and M is operator number ``matrix``."""

    space: Space
    order: int
    matrix: int = 0
    shift: Tensor | None = None


class Moments:
    """A set of moments. With a form of order 0, each space has a variance: σ_ν² within, and σ_ν² + T σ_μ² between.

    Otherwise the forms' expectations are zero, under any heteroskedasticity if ``robust``.
    """

    def __init__(self, forms: Sequence[Form], operators: Sequence[Operator], robust: bool) -> None:
        self.forms = tuple(forms)
        self.operators = tuple(operators)
        self.robust = robust
        self.spaces = list(dict.fromkeys(form.space for form in forms))
        self.has_variances = any(form.order == 0 for form in forms)
        self.units = self.spaces[0].units
        self.rows = len(self.spaces[0].removed)
        self.device = self.spaces[0].removed.device
        self.filter = Filter.of(operators, self.rows)

    @classmethod
    def cross_section(
        cls, operators: Sequence[Operator], robust: bool, like: Tensor, effects: Tensor | None = None
    ) -> Moments:
        """ε̄′ε̄ − Σ d_i ε_i² and ε̄′ε for each matrix, with d = diag(M′M), or its mean unless ``robust``."""
        space = Space.of("all", None, operators, effects, like)
        forms = []
        for m, operator in enumerate(operators):
            squares = tensor(column_squares(operator), like.device)
            shift = squares if robust else squares.mean().expand_as(squares)
            forms += [Form(space, 2, m, shift), Form(space, 1, m)]
        return cls(forms, operators, robust)

    @classmethod
    def panel(cls, operators: Sequence[Operator], spaces: Sequence[Space]) -> Moments:
        """The three moments of Kapoor, Kelejian and Prucha (2007) in each space; the last two repeat by matrix."""
        forms = []
        for space in spaces:
            forms.append(Form(space, 0))
            forms += [Form(space, order, m) for m in range(len(operators)) for order in (2, 1)]
        return cls(forms, operators, robust=False)

    @classmethod
    def robust_panel(cls, operators: Sequence[Operator], within: Space) -> Moments:
        """ε̄′Q0ε for each matrix, which holds whatever the covariance of each unit's own errors."""
        return cls([Form(within, 1, m) for m in range(len(operators))], operators, robust=True)

    def product(self, form: Form, x: Tensor) -> Tensor:
        """B x."""
        if form.order == 0:
            return x
        operator = self.operators[form.matrix]
        lag = operator @ x
        if form.order == 1:
            return (lag + operator.apply(x, transpose=True)) / 2
        squared = operator.apply(lag, transpose=True)
        return squared if form.shift is None else squared - form.shift[:, None] * x

    def diagonal(self, form: Form) -> Tensor:
        """diag(B)."""
        if form.order < 2:
            return torch.full_like(form.space.base_diagonal, 1.0 - form.order)
        squares = tensor(column_squares(self.operators[form.matrix]), self.device)
        return squares if form.shift is None else squares - form.shift

    @cached_property
    def on_removed(self) -> dict[Form, Tensor]:
        """Q0 B U, or the like, for each form whose space has removed columns U."""
        forms = (form for form in self.forms if form.space.has_removed)
        return {form: form.space.base(self.product(form, form.space.removed)) for form in forms}

    @cached_property
    def centring(self) -> dict[Form, Tensor]:
        """The c for which ε′Aε − Σ c_i (Qε)_i² has no expectation, where removing effects has given it one."""
        centring = {}
        for form, moved in {} if self.has_variances else self.on_removed.items():
            removed = form.space.removed
            of_a = ((removed @ (removed.T @ moved) - 2 * moved) * removed).sum(1)  # what diag(A) has gained
            of_q = form.space.base_diagonal - removed.square().sum(1)
            by_row = torch.where(of_q > 1e-9, of_a / of_q, 0.0)
            centring[form] = by_row if self.robust else (of_a.sum() / of_q.sum()).expand_as(by_row)
        return centring

    def lagged(self, u: Tensor) -> Tensor:
        """[u, M_1 u, …] for u of shape (..., n), so that ε = lagged · (1, −ρ)."""
        return torch.cat([u[..., None], *(operator @ u[..., None] for operator in self.operators)], -1)

    def coefficients(self, lagged: Tensor) -> Tensor:
        """(..., moments, 1 + d, 1 + d): each moment as a quadratic form in (1, −ρ)."""
        projected = {space: space.project(lagged) for space in self.spaces}
        pairs = dict.fromkeys((form.space, form.matrix) for form in self.forms if form.order)
        lags = {(space, m): self.operators[m] @ projected[space] for space, m in pairs}
        found = []
        for form in self.forms:
            x = projected[form.space]
            right = lags[form.space, form.matrix] if form.order else x
            product = (right if form.order == 2 else x).mT @ right
            for diagonal in (form.shift, self.centring.get(form)):
                if diagonal is not None:
                    product = product - x.mT @ (diagonal[:, None] * x)
            found.append(product)
        stacked = torch.stack(found, -3)
        return (stacked + stacked.mT) / 2

    @cached_property
    def loadings(self) -> Tensor:
        """(moments, spaces with a variance): E[ε′Aε] per unit of each space's variance, tr(QB)."""
        loadings = tensor(np.zeros((len(self.forms), len(self.spaces) * self.has_variances)), self.device)
        for r, form in enumerate(self.forms if self.has_variances else ()):
            trace = self.diagonal(form) @ form.space.base_diagonal
            if form.space.has_removed:
                trace = trace - (form.space.removed * self.on_removed[form]).sum()
            loadings[r, self.spaces.index(form.space)] = trace
        return loadings

    def slopes(self, errors: Tensor) -> Tensor:
        """(n, moments): (A + A′)ε, each moment's derivative in ε."""
        columns = []
        for form in self.forms:
            x = form.space.project(errors[:, None])
            half = self.product(form, x)
            if form in self.centring:
                half = half - self.centring[form][:, None] * x
            columns.append(2 * form.space.project(half))
        return torch.cat(columns, 1)

    def onto_errors(self, rho: Tensor, columns: Tensor) -> Tensor:
        """Rewrite linear statistics c′u as functions of ε: (I − Σ ρ_m M_m′)⁻¹ c."""
        return self.filter.solve_transposed(rho, columns.T[..., None])[..., 0].T
