"""The model y = Σ_j φ_j z_j + Xβ + Dα + u, with the effects α and the slopes β concentrated out.

Each z_j is a lag B_j y in space, in time or in both. D holds the unit, period and absorbed effects, and a dummy for
each row that only enters lags. C(η) whitens u, and Q(η) annihilates C D.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.likelihood.search import Layout, Search, concentrated_normal
from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.logdet.series import EXACT
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.panel import Units, renumbered
from spatialpyro.linalg.rank import tall_qr
from spatialpyro.linalg.tensors import CPU, host, indices, moved, tensor
from spatialpyro.structure.absorbed.effects import AbsorbedEffects
from spatialpyro.structure.errors.model import Errors

_STEP = 1e-5  # of finite differences, as a share of a parameter's range
_TOLERANCE = 1e-7  # of a rough solve


@dataclass(frozen=True)
class QMLModel:
    """The data on all n rows. Values in a boundary row do not matter, since its dummy absorbs them.

    Attributes:
        y: (n,), the outcome.
        lags: (n, p), the z_j, in the order of the filter's coefficients.
        x: (n, k), the exogenous terms outside D.
        filter: S(φ).
        error: The spatial error's filter.
        effects: D. Its last ``reported`` columns are terms of the formula, whose coefficients are wanted.
        unit_codes: Each row's unit.
        used: The positions of the sample's rows.
        unit_effects: ``"none"``, ``"fixed"`` (the first grouping of D) or ``"random"``.
        has_closed_form: Whether it is static, has no boundary units, and absorbs at most the unit effects of a balanced
            panel with constant weights.
        weights: The rows' w, with a mean near one.
    """

    y: Tensor
    lags: Tensor
    x: Tensor
    filter: DynamicFilter
    error: Filter
    effects: AbsorbedEffects
    reported: int
    unit_codes: np.ndarray
    used: np.ndarray
    unit_effects: str
    has_closed_form: bool
    weights: Tensor | None = None

    def to(self, device: torch.device) -> QMLModel:
        """With its data on a device, where all that is computed from it then runs."""
        return self if device == self.device else moved(self, device)

    @property
    def device(self) -> torch.device:
        """Where its data are."""
        return self.y.device

    def placed(self, values: Any) -> Tensor:
        """Numbers as a tensor beside its data."""
        return tensor(values, self.device)

    def outcome_weights(self, lags: np.ndarray) -> Tensor:
        """(−φ, 1)."""
        return self.placed(outcome_weights(lags))

    @property
    def rows(self) -> int:
        """n."""
        return len(self.y)

    @property
    def dimension(self) -> int:
        """d, the rank of Q."""
        return self.rows - self.effects.rank

    @property
    def reported_effects(self) -> slice:
        """The reported ones among the columns of D."""
        return slice(self.effects.rank - self.reported, self.effects.rank)

    @property
    def matrices(self) -> list[Operator]:
        """The weights that act within a period."""
        return self.filter.current.matrices + self.error.matrices

    @cached_property
    def used_units(self) -> Units:
        """The units of the sample's rows."""
        return Units.from_codes(indices(renumbered(self.unit_codes[self.used]), self.device))

    @property
    def uncorrected_dimension(self) -> int:
        """The rows that the plain likelihood counts: as in Lee and Yu (2010), one less for each unit's fixed effect."""
        return len(self.used) - (self.used_units.count if self.unit_effects == "fixed" else 0)

    @cached_property
    def random_units(self) -> Units | None:
        """The units, if they have random effects."""
        return Units.from_codes(indices(self.unit_codes, self.device)) if self.unit_effects == "random" else None

    @cached_property
    def _recent(self) -> dict[bytes, Concentrated]:
        return {}

    def whitening(self, eta: np.ndarray, is_rough: bool = False) -> Errors:
        """C(η). Where a rough solve will do, a large filter may be inverted by a series."""
        rho, ratio = np.split(eta, [len(self.error.links)])
        tolerance = _TOLERANCE if is_rough else None
        return Errors.of_equation(
            self.error,
            self.placed(rho.copy()),
            self.random_units,
            float(np.expm1(ratio).sum()),
            tolerance,
            self.weights,
        )

    def at(self, eta: np.ndarray) -> Concentrated:
        """The regression at η = (ρ, log(1 + σ_μ²/σ_ν²)). The last few are kept."""
        if eta.tobytes() not in self._recent:
            if len(self._recent) > len(eta):
                del self._recent[next(iter(self._recent))]
            self._recent[eta.tobytes()] = Concentrated(self, self.whitening(eta))
        return self._recent[eta.tobytes()]


class Concentrated:
    """GLS of each of the outcomes [z_1, …, z_p, y] on D and X, at one η. The residual at φ is those at (−φ, 1).

    Attributes:
        on_x: The outcomes' coefficients on X.
        on_dummies: Their coefficients on D.
        x_on_dummies: X's coefficients on D.
        net_x: What D leaves of X, before whitening.
        whitened_x: Q C X, which is an orthonormal matrix times ``triangle``.
        errors: The outcomes' residuals u, before whitening.
        residuals: C u.
        gram: The residuals' cross-products.
        slope_grams: For each η_m, the cross-products of −∂C/∂η_m u with the residuals.
    """

    def __init__(self, model: QMLModel, whitening: Errors) -> None:
        self.whitening = whitening
        self._reported = model.reported
        self.effects = model.effects.under(whitening)
        columns = torch.cat([model.x, model.lags, model.y[:, None]], 1)
        coefficients, net = self.effects.regress(columns)
        widths = [model.x.shape[1], model.lags.shape[1] + 1]
        x, outcomes = net.split(widths, 1)
        self.x_on_dummies, outcomes_on_dummies = coefficients.split(widths, 1)

        self.net_x = x
        self.whitened_x = whitening.whiten(x)
        basis, self.triangle = tall_qr(self.whitened_x)
        self.on_x = torch.linalg.solve_triangular(self.triangle, basis.T @ whitening.whiten(outcomes), upper=True)
        self.on_dummies = outcomes_on_dummies - self.x_on_dummies @ self.on_x
        self.errors = outcomes - x @ self.on_x
        self.residuals = whitening.whiten(self.errors)
        self.gram = host(self.residuals.T @ self.residuals)
        self.slope_grams = [host(whitening.slope(m, self.errors).T @ self.residuals) for m in range(whitening.size)]

    def columns(self, errors: Tensor) -> Tensor:
        """−∂e/∂(β, φ, η) at these (n, 1) residuals u, with the effects held. Times e, they are the plain scores."""
        of_lags = self.residuals[:, :-1] + self.whitened_x @ self.on_x[:, :-1]
        of_errors = [self.effects.residualise(self.whitening.slope(m, errors)) for m in range(self.whitening.size)]
        return torch.cat([self.whitened_x, of_lags, *of_errors], 1)

    def dummy_influence(self) -> Tensor:
        """(n, reported): how each whitened error moves D's reported coefficients, if β and φ are known."""
        if not self._reported:
            return self.residuals[:, :0]
        projection = self.effects.projection
        chosen = np.eye(self.effects.rank, self._reported, self._reported - self.effects.rank)
        return projection.expand(projection.solve(tensor(chosen, self.residuals.device)))

    def recentring(self, lags: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Σ t e² at φ, for ``shares`` t that are one for each parameter, or one for each row and parameter."""
        if shares.ndim == 1:
            return shares * self.squares(lags)
        return np.square(host(self.residuals @ tensor(outcome_weights(lags), self.residuals.device))) @ shares

    def squares(self, lags: np.ndarray) -> float:
        """e′e at φ."""
        weights = outcome_weights(lags)
        return float(weights @ self.gram @ weights)

    def raw_scores(self, lags: np.ndarray) -> np.ndarray:
        """−∂(e′e)/2 in (φ, η)."""
        weights = outcome_weights(lags)
        return np.r_[(self.gram @ weights)[: len(lags)], [weights @ gram @ weights for gram in self.slope_grams]]


def outcome_weights(lags: np.ndarray) -> np.ndarray:
    """(−φ, 1)."""
    return np.append(-lags, 1.0)


class Point(NamedTuple):
    """The parameters that are not concentrated out: φ, and η = (ρ, log(1 + σ_μ²/σ_ν²))."""

    lags: np.ndarray
    eta: np.ndarray


class UncorrectedProfile:
    """The `Profile` of the plain likelihood, in which effects count as parameters and time lags as regressors.

    Its determinants count in proportion to the rows that it counts, which is ``share`` of all.
    """

    def __init__(self, model: QMLModel) -> None:
        self.model = model
        self.layout = Layout(len(model.filter.current.links), len(model.error.links), model.unit_effects == "random")
        self.rows = model.uncorrected_dimension
        self.share = self.rows / model.rows
        self._steps = _STEP * np.r_[[1 / stability_radius(matrix) for matrix in model.matrices], [1.0]]

    def search(self) -> Search:
        """For its maximum. On a device, large determinants come from products."""
        model = self.model
        level = EXACT if model.device == CPU else 0
        return Search(self, model.filter.current, model.error, model.device, self.share, level)

    def point(self, theta: np.ndarray) -> Point:
        """θ with the time lags' coefficients that are best for it."""
        current = theta[self.layout.lags]
        eta = theta[self.layout.lags.stop :]
        gram = self.model.at(eta).gram
        delayed = slice(len(current), self.model.filter.size)
        target = gram[delayed, -1] - gram[delayed, self.layout.lags] @ current
        return Point(np.r_[current, np.linalg.solve(gram[delayed, delayed], target)], eta)

    def _value(self, theta: np.ndarray) -> float:
        point = self.point(theta)
        fit = self.model.at(point.eta)
        density = concentrated_normal(tensor(fit.squares(point.lags)), self.rows)
        return float(density) + self.share * float(fit.whitening.components.logdet())

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        point = self.point(theta)
        fit = self.model.at(point.eta)
        raw_scores = np.delete(fit.raw_scores(point.lags), np.s_[self.layout.lag_count : len(point.lags)])
        gradient = self.rows * raw_scores / fit.squares(point.lags)
        gradient[self.layout.ratio] -= self.share * np.array(fit.whitening.ratio_logdet_slope)
        return gradient

    def value(self, theta: Tensor) -> Tensor:
        """See `Profile`."""
        points = np.atleast_2d(host(theta))
        return tensor([self._value(point) for point in points], theta.device).view(theta.shape[:-1])

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """See `Profile`."""
        gradients = []
        hessians = []
        for point in np.atleast_2d(host(theta)):
            gradients.append(self._gradient(point))
            hessian = forward_jacobian(self._gradient, point, self._steps[: len(point)], gradients[-1])
            hessians.append((hessian + hessian.T) / 2)
        return tensor(gradients, theta.device).view(theta.shape), tensor(hessians, theta.device).view(*theta.shape, -1)


def forward_jacobian(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, steps: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """By forward differences from the known ``value``, stepping towards zero so as not to leave the region.

    The last coordinates go first, while the factorisations at the leading, spatial ones are still at hand.
    """
    jacobian = np.zeros((len(value), len(point)))
    for j in reversed(range(len(point))):
        step = -steps[j] if point[j] > steps[j] else steps[j]
        moved = point.copy()
        moved[j] += step
        jacobian[:, j] = (function(moved) - value) / step
    return jacobian
