"""The spatial filter L(φ) = I − Σ_j φ_j E_j ⊗ W_j of one equation or a system."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from spatialpyro.errors import WeightsError
from spatialpyro.linalg.filters.costs import LARGE_ROWS, factor_cost, solve_cost, term_cost
from spatialpyro.linalg.filters.factor import Pencil
from spatialpyro.linalg.filters.neumann import ROUNDING, neumann_solve, terms_needed
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.operators.eigen import spectrum_outline, stability_radius
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.progress import tracked


@dataclass(frozen=True)
class Link:
    """One coefficient's place in L: outcome ``source``, lagged by ``operator`` if given, enters ``equation``."""

    equation: int
    source: int
    operator: Operator | None = None


class Filter:
    """L(φ) for ``rows`` observations of ``equations`` outcomes. Vectors have shape (..., rows, equations)."""

    def __init__(self, links: Sequence[Link], rows: int, equations: int = 1) -> None:
        self.links = tuple(links)
        self.rows = rows
        self.equations = equations
        sizes = {tuple(block.n for block in link.operator.blocks) for link in links if link.operator is not None}
        if len(sizes) > 1 or any(sum(size) != rows for size in sizes):
            raise WeightsError(f"All weights must cover the same {rows} rows. Take each from the same panel.")
        self.period_sizes = sizes.pop() if sizes else (rows,)

    @classmethod
    def of(cls, operators: Sequence[Operator], rows: int) -> Filter:
        """I − Σ_m ρ_m M_m, for one equation."""
        return cls([Link(0, 0, operator) for operator in operators], rows)

    def among(self, rows: np.ndarray) -> Filter:
        """The filter's part that links these rows to each other."""
        if len(rows) == self.rows:
            return self
        parts = {id(operator): operator.among(rows) for operator in self.matrices}
        links = [replace(link, operator=parts.get(id(link.operator))) for link in self.links]
        return Filter(links, len(rows), self.equations)

    def apply_to_columns(self, coefficients: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
        """L x, or L′ x, for each column of the (n, k) matrix x; for one equation."""
        return columns - self.spillover(coefficients, columns, transpose)

    @cached_property
    def bound(self) -> Region:
        """Where the spectral radius of |Γ| + diag(|λ_g| r(W_g)) is below 1. Its size bounds that of the filter."""
        loadings = np.zeros((len(self.links), self.equations, self.equations))
        for j, link in enumerate(self.links):
            loadings[j, link.equation, link.source] = 1.0 if link.operator is None else stability_radius(link.operator)
        return Region(tensor(loadings))

    @property
    def has_feedback(self) -> bool:
        """Whether some equations enter each other."""
        graph = host(self.bound.loadings).sum(0)
        return csgraph.connected_components(graph, connection="strong", return_labels=False) < self.equations

    @cached_property
    def region(self) -> Region:
        """The stable region. With one matrix, Γ + ωΛ has a spectral radius below 1 at each of its eigenvalues ω.

        With several it is the `bound`, which without feedback is no stricter.
        """
        matrices = list(dict.fromkeys(self.matrices))
        if len(matrices) > 1 or not self.has_feedback:
            return self.bound
        outline = spectrum_outline(matrices[0]) if matrices else np.ones(1)
        values = np.where([link.operator is None for link in self.links], 1.0, outline[:, None])
        return replace(self.bound, eigenvalues=tensor(np.stack([values.real, values.imag], -1)))

    @cached_property
    def pencils(self) -> list[tuple[Pencil, list[slice]]]:
        """Each different period's matrix, with the rows of the periods that share it."""
        found: dict[tuple[int, ...], tuple[Pencil, list[slice]]] = {}
        start = 0
        for period, size in enumerate(self.period_sizes):
            blocks = [None if link.operator is None else link.operator.blocks[period] for link in self.links]
            key = tuple(map(id, blocks))
            if key not in found:
                terms = [(link.equation, link.source, block) for link, block in zip(self.links, blocks, strict=True)]
                found[key] = (Pencil(terms, size, self.equations), [])
            found[key][1].append(slice(start, start + size))
            start += size
        return list(found.values())

    def spillover(self, coefficients: Tensor, y: Tensor, transpose: bool = False) -> Tensor:
        """(I − L) y, or its transpose's product. With one equation, y may have any number of columns."""
        zero = y.new_zeros(torch.broadcast_shapes((*coefficients.shape[:-1], 1, 1), (*y.shape[:-1], 1)))
        columns = [zero] * self.equations
        for j, link in enumerate(self.links):
            into, source = (link.source, link.equation) if transpose else (link.equation, link.source)
            lag = y if self.equations == 1 else y[..., source : source + 1]
            lag = lag if link.operator is None else link.operator.apply(lag, transpose)
            columns[into] = columns[into] + coefficients[..., j, None, None] * lag
        return torch.cat(columns, -1)

    def apply(self, coefficients: Tensor, y: Tensor) -> Tensor:
        """L y."""
        return y - self.spillover(coefficients, y)

    def solve(self, coefficients: Tensor, rhs: Tensor) -> Tensor:
        """L⁻¹ rhs, once differentiable in both arguments."""
        fixed = coefficients.detach()
        solution = self._solve(fixed, rhs.detach(), False)
        if torch.is_grad_enabled() and (coefficients.requires_grad or rhs.requires_grad):
            solution = solution + _Correction.apply(rhs - self.apply(coefficients, solution), self, fixed)
        return solution

    def solve_transposed(self, coefficients: Tensor, rhs: Tensor, tolerance: float = ROUNDING) -> Tensor:
        """L′⁻¹ rhs, without gradients. A series may stop at this relative ``tolerance``."""
        return self._solve(coefficients, rhs, True, tolerance)

    def _solve(self, coefficients: Tensor, rhs: Tensor, transpose: bool, tolerance: float = ROUNDING) -> Tensor:
        batch = torch.broadcast_shapes(coefficients.shape[:-1], rhs.shape[:-2])
        rhs = rhs.expand(*batch, self.rows, self.equations)
        if not self.links:
            return rhs
        flat = coefficients.double().expand(*batch, len(self.links)).reshape(-1, len(self.links))
        stacked = rhs.double().reshape(-1, self.rows, self.equations)
        terms = self._series_terms(coefficients, len(flat), tolerance)
        if terms is not None:
            solution = self._iterate(flat.T, stacked.permute(2, 1, 0), transpose, tolerance, terms)
            if solution is not None:
                return solution.permute(2, 1, 0).to(rhs).reshape(rhs.shape)
        sides = host(stacked)
        solved = np.empty_like(sides)
        points, which = np.unique(host(flat), axis=0, return_inverse=True)
        for k, point in enumerate(tracked(points, "Factorising")):
            members = np.flatnonzero(which.ravel() == k)
            solved[members] = self.factorised(point)(sides[members].T, transpose).T
        return tensor(solved).to(rhs).reshape(rhs.shape)

    @property
    def matrices(self) -> list[Operator]:
        """The weights of the spatial links, in order."""
        return [link.operator for link in self.links if link.operator is not None]

    def factorised(self, point: np.ndarray) -> Callable[[np.ndarray, bool], np.ndarray]:
        """A function that applies L⁻¹, or its transpose, at one φ to arrays of shape (equations, rows, k)."""
        factors = [(pencil.factor(point), periods) for pencil, periods in self.pencils] if self.links else []

        def solve(sides: np.ndarray, transpose: bool) -> np.ndarray:
            solved = sides.copy()
            for factor, periods in factors:
                for rows in periods:
                    part = sides[:, rows]
                    solved[:, rows] = factor.solve(part.reshape(factor.size, -1), transpose).reshape(part.shape)
            return solved

        return solve

    def solver(self, point: Tensor, columns: int, tolerance: float | None) -> Callable[[Tensor, bool], Tensor]:
        """As `factorised`, for tensors and about so many ``columns`` in all.

        Given a ``tolerance``, a large filter may use products alone. On a device every filter does, where it can.
        """
        is_on_device = point.device.type != "cpu"
        tolerance = tolerance if tolerance and self.is_large else ROUNDING if is_on_device else None
        terms = self._series_terms(point, columns, tolerance) if tolerance else None
        factorised = cache(lambda: self.factorised(host(point)))

        def solve(sides: Tensor, transpose: bool) -> Tensor:
            each = point[:, None].expand(-1, sides.shape[-1])
            solution = None if terms is None else self._iterate(each, sides, transpose, tolerance or 0.0, terms)
            return tensor(factorised()(host(sides), transpose), sides.device) if solution is None else solution

        return solve

    @property
    def is_large(self) -> bool:
        """Whether its estimates may rest on series."""
        return bool(self.matrices) and sum(pencil.rows for pencil, _ in self.pencils) >= LARGE_ROWS

    def _series_terms(self, coefficients: Tensor, columns: int, tolerance: float) -> float | None:
        """The terms that the Neumann series will need, if it is cheaper than to factorise at each φ."""
        if not self.matrices or not columns:
            return None
        terms = terms_needed(float(self.bound.size(coefficients).max()), tolerance)
        if coefficients.device.type != "cpu":  # only the host can factorise
            return terms if terms < math.inf else None
        points = coefficients.numel() // len(self.links)
        of_series = 0.0
        of_factors = 0.0
        for pencil, periods in self.pencils:
            of_series += terms * term_cost(pencil, columns * len(periods))
            of_factors += points * factor_cost(pencil) + columns * len(periods) * solve_cost(pencil)
        return terms if of_series < of_factors else None

    def _iterate(
        self, coefficients: Tensor, sides: Tensor, transpose: bool, tolerance: float, terms: float
    ) -> Tensor | None:
        """`neumann_solve` in every period."""
        solved = torch.empty_like(sides)
        for pencil, periods in self.pencils:
            wide = torch.cat([sides[:, rows] for rows in periods], -1)
            solution = neumann_solve(pencil, coefficients.repeat(1, len(periods)), wide, transpose, tolerance, terms)
            if solution is None:
                return None
            for rows, part in zip(periods, solution.chunk(len(periods), -1), strict=True):
                solved[:, rows] = part
        return solved


class _Correction(torch.autograd.Function):
    """L⁻¹ r for a residual r that is zero in value, so that only the backward pass needs a solve."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, spatial: Filter, coefficients: Tensor) -> Tensor:
        ctx.spatial = spatial
        ctx.coefficients = coefficients
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.spatial.solve_transposed(ctx.coefficients, grad), None, None
