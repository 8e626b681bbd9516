"""The Gaussian likelihood of B(ρ)(A(λ)y − Xβ) = μ + ν, and its maximum. The data enter through small Gram matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.likelihood.model import QMLModel
from spatialpyro.inference.likelihood.search import Bounds, Layout, Search, SecondMaximum, concentrated_normal
from spatialpyro.inference.optimize import autograd_derivatives
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import PeriodOperator
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import tensor


@dataclass(frozen=True)
class Likelihood:
    """y (n,), the exogenous x (n, k), the filters A and B, and the units if they have random effects.

    ``periods`` is T if the rows are the T − 1 orthonormal deviations from fixed effects. The rows' ``weights`` do not
    go with random effects, and under fixed ones are constant within units.
    """

    y: Tensor
    x: Tensor
    lag: Filter
    error: Filter
    units: Units | None = None
    periods: int | None = None
    weights: Tensor | None = None

    @classmethod
    def of(cls, model: QMLModel) -> Likelihood:
        """That of a model that has a closed form."""
        whole = cls(model.y, model.x, model.filter.current, model.error, model.random_units, weights=model.weights)
        if model.unit_effects != "fixed":
            return whole
        return whole.without_fixed_effects(model.rows // model.effects.rank)

    def without_fixed_effects(self, periods: int) -> Likelihood:
        """The transformation of Lee and Yu (2010), for a balanced panel with constant weights."""
        deviations = tensor(scipy.linalg.helmert(periods), self.y.device)  # (T − 1, T)

        def transformed(columns: Tensor) -> Tensor:
            by_period = columns.unflatten(0, (periods, len(columns) // periods))
            return torch.tensordot(deviations, by_period, 1).flatten(0, 1)

        y = transformed(self.y)
        matrices = self.lag.matrices + self.error.matrices
        shorter = {id(matrix): PeriodOperator([matrix.blocks[0]] * (periods - 1)) for matrix in matrices}

        def shortened(spatial: Filter) -> Filter:
            return Filter.of([shorter[id(matrix)] for matrix in spatial.matrices], len(y))

        weights = None if self.weights is None else self.weights[: len(y)]
        return Likelihood(y, transformed(self.x), shortened(self.lag), shortened(self.error), None, periods, weights)


@dataclass(frozen=True)
class Maximum:
    """The estimates. ``ratio`` is σ_μ²/σ_ν², and ``at_bound`` covers (λ, ρ).

    ``series_effect`` is how far a determinant's series moves them, in standard errors; zero if there is none.
    """

    slopes: Tensor
    lags: Tensor
    rho: Tensor
    variance: float
    ratio: float
    loglik: float
    bounds: Bounds
    at_bound: list[bool]
    converged: bool
    series_effect: float
    second: SecondMaximum | None


class _Regression(NamedTuple):
    """GLS at one θ: the coefficients on X's orthonormal basis, the weighted sum of squares, and log|Ω/σ_ν²|."""

    on_basis: Tensor
    squares: Tensor
    logdet: Tensor


class _GramProfile:
    """The `Profile` of a `Likelihood`.

    The errors fall into strata with variance σ_ν² (1 + T_s ratio): the deviations from unit means (T_s = 0), and the
    means of the units with T_s periods. Each has one Gram matrix of Z = [X, W_1 y, …, y] and its lags by the M_m.
    """

    def __init__(self, model: Likelihood) -> None:
        self.layout = Layout(len(model.lag.links), len(model.error.links), model.units is not None)
        self.rows = len(model.y)
        # X is made orthonormal and taken out of the outcomes first, so that the Gram matrices lose no digits.
        basis, self.triangle = torch.linalg.qr(model.x)
        outcomes = torch.stack([*(matrix @ model.y for matrix in model.lag.matrices), model.y], 1)
        self.explained = basis.T @ outcomes
        z = torch.cat([basis, outcomes - basis @ self.explained], 1)
        self.of_x = slice(0, basis.shape[1])
        self.of_outcomes = slice(basis.shape[1], z.shape[1])

        lagged = torch.cat([z, *(matrix @ z for matrix in model.error.matrices)], 1)
        self.log_weights = 0.0
        if model.weights is not None:
            lagged = lagged * model.weights.sqrt()[:, None]
            self.log_weights = float(model.weights.log().sum())
        grams = self._strata(lagged, model.units)
        copies = 1 + self.layout.error_count
        by_copy = grams.view(len(grams), copies, z.shape[1], copies, z.shape[1])
        self.grams = by_copy.transpose(2, 3).contiguous()  # (strata, copies, copies, columns, columns)

    def _strata(self, columns: Tensor, units: Units | None) -> Tensor:
        """The strata's Gram matrices. It sets their ``periods`` T_s, and the ``counts`` of their units."""
        self.periods = columns.new_zeros(1)
        self.counts = columns.new_zeros(1)
        if units is None:
            return (columns.T @ columns)[None]
        sizes, counts = units.sizes.unique(return_counts=True)
        self.periods = torch.cat([self.periods, sizes])
        self.counts = torch.cat([self.counts, counts])
        means = units.means(columns)
        parts = [units.within(columns), *(size.sqrt() * means[units.sizes == size] for size in sizes)]
        return torch.stack([part.T @ part for part in parts])

    def regression(self, theta: Tensor) -> _Regression:
        ratio = theta[..., self.layout.ratio].expm1().sum(-1, keepdim=True)
        inflation = 1 + self.periods * ratio
        of_copies = pad(-theta[..., self.layout.rho], (1, 0), value=1.0)  # B Z = [Z, M_1 Z, …] (1, −ρ)
        weights = of_copies[..., None, :, None] * of_copies[..., None, None, :] / inflation[..., None, None]
        gram = torch.tensordot(weights, self.grams, 3)

        of_outcomes = pad(-theta[..., self.layout.lags], (0, 1), value=1.0)[..., None]  # A y = [W_1 y, …, y] (−λ, 1)
        cross = gram[..., self.of_x, self.of_outcomes] @ of_outcomes
        shift = torch.linalg.solve_ex(gram[..., self.of_x, self.of_x], cross)[0]
        squares = of_outcomes.mT @ gram[..., self.of_outcomes, self.of_outcomes] @ of_outcomes - cross.mT @ shift
        on_basis = self.explained @ of_outcomes + shift
        return _Regression(on_basis[..., 0], squares[..., 0, 0], inflation.log() @ self.counts - self.log_weights)

    def value(self, theta: Tensor) -> Tensor:
        fit = self.regression(theta)
        return concentrated_normal(fit.squares, self.rows) - fit.logdet / 2

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return autograd_derivatives(self.value, theta)


def maximum(model: Likelihood) -> Maximum:
    """Maximise over the admissible region."""
    profile = _GramProfile(model)
    layout = profile.layout
    search = Search(profile, model.lag, model.error, model.y.device, level=0)
    best = search.maximum()
    fit = profile.regression(best.point)
    return Maximum(
        slopes=torch.linalg.solve_triangular(profile.triangle, fit.on_basis[:, None], upper=True)[:, 0],
        lags=best.point[layout.lags],
        rho=best.point[layout.rho],
        variance=float(fit.squares) / profile.rows,
        ratio=float(best.point[layout.ratio].expm1().sum()),
        loglik=float(best.value),
        bounds=search.bounds,
        at_bound=search.bounds.pressed(best.point)[layout.spatial].tolist(),
        converged=bool(best.converged),
        series_effect=search.series_effect,
        second=search.second,
    )
