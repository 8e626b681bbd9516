"""One equation in many posterior draws: its pointwise likelihood and its replicas, with any fixed effects unknown."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spatialpyro.fitted.conditionals import Conditionals, Point
from spatialpyro.fitted.equation import FittedEquation
from spatialpyro.fitted.routes import in_batches
from spatialpyro.formulas.observations import Observations
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.spatial import SpatialFilter
from spatialpyro.structure.errors.tails import Tails
from spatialpyro.structure.families.base import Family


@dataclass(frozen=True)
class SampledEquation:
    """The ``fitted`` equation at (draws, δ and ρ) ``parameters``, with each draw's standard deviations.

    The fixed effects have a flat prior. With U an orthonormal basis of C D, integrating them out takes U U′ from the
    identity in the precision S′C′C S of the outcomes.
    """

    fitted: FittedEquation
    parameters: np.ndarray
    error_sd: np.ndarray
    unit_sd: np.ndarray | None = None

    @cached_property
    def _dummies(self) -> Tensor:
        rows = len(self.fitted.y)
        if not self.fitted.effects:
            return tensor(np.zeros((rows, 0)))
        matrix = self.fitted.absorber.basis.matrix
        what = f"The pointwise likelihood beside {matrix.shape[1]:,} fixed effects"
        require_memory(64 * rows * matrix.shape[1], what, "Use effects='random'.")
        return tensor(matrix.toarray())

    def _points(self, label: str) -> Iterator[Point]:
        """The draws in batches."""
        fitted = self.fitted
        typical = fitted.whitening
        for batch in in_batches(len(self.parameters), len(fitted.y) * (1 + self._dummies.shape[1]), label):
            parameters = tensor(self.parameters[batch])
            errors = Errors(
                SpatialFilter(typical.spatial.filter, parameters[:, fitted.terms :]),
                covariance=tensor(self.error_sd[batch, None, None] ** 2),
                units=typical.units,
                unit_covariance=None if self.unit_sd is None else tensor(self.unit_sd[batch, None, None] ** 2),
                weights=None if typical.weights is None else typical.weights.expand(len(parameters), -1),
            )
            y = tensor(fitted.y)[:, None].expand(len(parameters), -1, -1)
            yield Point(parameters, y, errors, Tails(), [Family()])

    def _basis(self, point: Point) -> Tensor:
        """U, of shape (draws, n, effects)."""
        if not self._dummies.shape[1]:
            return self._dummies.expand(len(point.y), -1, -1)
        whitened = point.errors.whiten(self._dummies)
        root = torch.linalg.cholesky(whitened.mT @ whitened)
        return torch.linalg.solve_triangular(root.mT, whitened, upper=True, left=False)

    def _whitened_errors(self, point: Point) -> Tensor:
        return point.errors.whiten(self.fitted.form.residuals(point.parameters, point.y))

    def log_likelihood(self) -> np.ndarray:
        """(draws, n): of each outcome, given all the others."""
        form = self.fitted.form
        y = self.fitted.y[:, None]
        observed = Observations(y, y - np.inf, y + np.inf, y, y, np.ones_like(y))
        conditionals = None
        parts = []
        for point in self._points("Leaving out"):
            conditionals = conditionals or Conditionals(form, point.errors, observed)
            ((score, curvature),) = conditionals.quadratics(point)
            curvature = curvature[..., 0]
            if self._dummies.shape[1]:
                basis = self._basis(point)
                unwhitened = point.errors.whiten(basis, transpose=True)
                spillovers = point.parameters[:, list(form.spillovers)]
                absorbed = form.spatial.apply_to_columns(spillovers, unwhitened, transpose=True)
                score = score - absorbed @ (basis.mT @ self._whitened_errors(point))
                curvature = (curvature - absorbed.square().sum(-1, keepdim=True)).clamp(min=1e-300)
            parts.append(host((curvature / (2 * math.pi)).log() - score.square() / curvature)[..., 0] / 2)
        return np.concatenate(parts)

    def replicas(self, rng: np.random.Generator) -> np.ndarray:
        """(draws, n): with new errors and new random effects, and with fixed effects from their posterior."""
        parts = []
        for point in self._points("Simulating"):
            basis = self._basis(point)
            of_effects, new = tensor(rng.standard_normal((2, *point.y.shape)))
            effects = basis @ (basis.mT @ (self._whitened_errors(point) + of_effects))
            parts.append(host(self.fitted.form.solve(point.parameters, point.errors.colour(effects + new)))[..., 0])
        return np.concatenate(parts)
