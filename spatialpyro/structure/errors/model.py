"""The errors of a whole model, as a product of their kinds."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.structure.errors.base import ErrorStructure, Product
from spatialpyro.structure.errors.by_row import RowErrors
from spatialpyro.structure.errors.random_effects import LoadedEffects, RandomEffects
from spatialpyro.structure.errors.scales import EquationCovariance, RowScale
from spatialpyro.structure.errors.spatial import SpatialFilter


class Errors(Product):
    """A spatial filter leaves the innovations α_i + ν_it, with α ~ N(0, V). Whitened ``by_row``, ν is N(0, Σ/w).

    Args:
        spatial: The spatial error, which may have no links.
        covariance: Σ, of shape (..., G, G). Without it the errors are in units of σ_ν.
        units: Of the rows, if they have random effects.
        unit_covariance: V.
        weights: The rows' w, of shape (..., n).
        by_row: The model of the variance of ν, and its persistence.

    Attributes:
        filters: The product of all filters.
        scales: That of the structures which make ν standard.
        components: That of the ``scales`` and the ``random_effects``.
    """

    def __init__(
        self,
        spatial: SpatialFilter,
        covariance: Tensor | None = None,
        units: Units | None = None,
        unit_covariance: Tensor | None = None,
        weights: Tensor | None = None,
        by_row: RowErrors | None = None,
    ) -> None:
        rows = spatial.filter.rows
        equations = spatial.filter.equations
        shapes = [matrix.shape[:-2] for matrix in (covariance, unit_covariance) if matrix is not None]
        shapes += [
            vector.shape[:-1]
            for vector in (spatial.rho, weights, by_row.parameters if by_row else None)
            if vector is not None
        ]
        self.batch_shape = torch.Size(np.broadcast_shapes(*shapes))
        self.spatial = spatial
        self.units = units if unit_covariance is not None else None
        self.covariance = covariance
        self.unit_covariance = unit_covariance
        self.weights = weights
        self.by_row = by_row
        self.row_scale = None if weights is None else RowScale(weights.sqrt()[..., None], equations)
        self.across = None if covariance is None else EquationCovariance(covariance, rows)
        self.random_effects = self._random_effects()

        def product(*factors: ErrorStructure | None) -> Product:
            return Product([factor for factor in factors if factor is not None], rows * equations)

        self.filters = product(spatial)
        self.scales = product(*(by_row.factors if by_row else ()), self.row_scale, self.across)
        self.components = product(*self.scales.factors, self.random_effects)
        super().__init__([*self.filters.factors, *self.components.factors], rows * equations)

    def _random_effects(self) -> RandomEffects | LoadedEffects | None:
        """As they enter the errors that the ``scales`` have whitened."""
        ratio = self.unit_covariance
        if self.units is None or ratio is None:
            return None
        loadings = None if self.row_scale is None else self.row_scale.roots
        if self.by_row is not None:
            loadings = self.by_row.of_effects * (1.0 if loadings is None else loadings)
        if self.across is not None:
            if loadings is not None and loadings.shape[-1] > 1:
                matrices = self.across.inverse_root[..., None, :, :] * loadings[..., None, :]
                return LoadedEffects(self.units, ratio, matrices)
            ratio = self.across.inverse_root @ ratio @ self.across.inverse_root.mT
        return RandomEffects(self.units, ratio, loadings)

    @classmethod
    def of_equation(
        cls,
        spatial: Filter,
        rho: Tensor,
        units: Units | None = None,
        ratio: float = 0.0,
        tolerance: float | None = None,
        weights: Tensor | None = None,
    ) -> Errors:
        """One equation's, in units of σ_ν. The ``ratio`` is σ_μ²/σ_ν², and η is (ρ, log(1 + ratio))."""
        return cls(SpatialFilter(spatial, rho, tolerance=tolerance), None, units, rho.new_full((1, 1), ratio), weights)

    @classmethod
    def of_rows(cls, rows: int, weights: Tensor | None) -> Errors:
        """Independent errors of one equation, with these weights, if any."""
        return cls.of_equation(Filter.of([], rows), tensor(np.zeros(0)), weights=weights)

    @property
    def ratio(self) -> float:
        """One equation's σ_μ²/σ_ν²."""
        return float(self.random_effects.ratio) if isinstance(self.random_effects, RandomEffects) else 0.0

    @property
    def ratio_logdet_slope(self) -> list[float]:
        """−∂log|C|/∂log(1 + ratio); empty without random effects."""
        return [self.random_effects.logdet_slope] if isinstance(self.random_effects, RandomEffects) else []

    @property
    def is_identity(self) -> bool:
        """Whether whitening changes nothing."""
        return not self.filters.size and len(self.factors) == 1

    def of(self, equation: int) -> Errors:
        """The errors of one equation, whatever those of the others are."""
        links = self.spatial.filter.links
        own = [m for m, link in enumerate(links) if link.equation == equation]
        spatial = Filter.of(
            [lag.operator for lag in self.spatial.lags if lag.equation == equation], self.spatial.filter.rows
        )
        place = (..., slice(equation, equation + 1), slice(equation, equation + 1))
        return Errors(
            SpatialFilter(spatial, self.spatial.rho[..., own]),
            None if self.covariance is None else self.covariance[place],
            self.units,
            None if self.unit_covariance is None else self.unit_covariance[place],
            self.weights,
            self.by_row.of(equation) if self.by_row else None,
        )

    def with_explicit_effects(self) -> tuple[Any, Any]:
        """Sparse A and B, such that the joint density of innovations and standardised effects z is that of A u + B z.

        Written so, random effects link no two rows directly, which keeps a precision matrix sparse.
        """
        of_innovations = self.scales.to_sparse()
        if self.units is None or self.unit_covariance is None:
            return of_innovations, sp.csr_array((self.values, 0))
        members = sp.eye_array(self.units.count, format="csr")[host(self.units.codes)]
        entering = sp.kron(np.linalg.cholesky(host(self.unit_covariance)), members, format="csr")
        if self.by_row is not None and self.by_row.loadings is not None:
            entering = sp.diags_array(host(self.by_row.loadings).T.ravel()) @ entering
        of_effects = -of_innovations @ entering
        count = of_effects.shape[1]
        return (
            sp.vstack([of_innovations, sp.csr_array((count, self.values))], format="csr"),
            sp.vstack([of_effects, sp.eye_array(count)], format="csr"),
        )
