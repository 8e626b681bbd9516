"""The errors of a whole model, as a product of their kinds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host, tensor
from spatialpyro.structure.errors.base import ErrorStructure, Product
from spatialpyro.structure.errors.random_effects import GivenOtherRows, RandomEffects
from spatialpyro.structure.errors.scales import EquationCovariance, RowScale
from spatialpyro.structure.errors.spatial import SpatialFilter


class Errors(Product):
    """Filters leave the innovations α_i + ν_it, with α ~ N(0, V) and ν ~ N(0, Σ/w).

    Args:
        spatial: The spatial error, which may have no links.
        covariance: Σ, of shape (..., G, G). Without it the errors are in units of σ_ν.
        units: Of the rows, if they have random effects.
        unit_covariance: V.
        weights: The rows' w, of shape (..., n).
        later: Filters that act after the spatial one.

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
        later: Sequence[ErrorStructure] = (),
    ) -> None:
        rows = spatial.filter.rows
        equations = spatial.filter.equations
        shapes = [matrix.shape[:-2] for matrix in (covariance, unit_covariance) if matrix is not None]
        shapes += [vector.shape[:-1] for vector in (spatial.rho, weights) if vector is not None]
        self.batch_shape = torch.Size(np.broadcast_shapes(*shapes))
        self.spatial = spatial
        self.units = units if unit_covariance is not None else None
        self.covariance = covariance
        self.unit_covariance = unit_covariance
        self.weights = weights
        self.row_scale = None if weights is None else RowScale(weights, equations)
        self.across = None if covariance is None else EquationCovariance(covariance, rows)
        self.random_effects = None
        if self.units is not None and unit_covariance is not None:
            ratio = unit_covariance
            if self.across is not None:
                ratio = self.across.inverse_root @ unit_covariance @ self.across.inverse_root.mT
            loadings = None if self.row_scale is None else self.row_scale.roots
            self.random_effects = RandomEffects(self.units, ratio, loadings)

        def product(*factors: ErrorStructure | None) -> Product:
            return Product([factor for factor in factors if factor is not None], rows * equations)

        self.filters = product(spatial, *later)
        self.scales = product(self.row_scale, self.across)
        self.components = product(*self.scales.factors, self.random_effects)
        super().__init__([*self.filters.factors, *self.components.factors], rows * equations)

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
        return 0.0 if self.random_effects is None else float(self.random_effects.ratio)

    @property
    def ratio_logdet_slope(self) -> list[float]:
        """−∂log|C|/∂log(1 + ratio); empty without random effects."""
        return [] if self.random_effects is None else [self.random_effects.logdet_slope]

    @property
    def is_identity(self) -> bool:
        """Whether whitening changes nothing."""
        return not self.filters.size and len(self.factors) == 1

    def given_other_rows(self, errors: Tensor) -> GivenOtherRows:
        """The innovations in these errors, divided by Σ's root, each given those of its unit's other rows."""
        innovations = self.filters.whiten(errors)
        innovations = innovations if self.across is None else self.across.whiten(innovations)
        if self.random_effects is not None:
            return self.random_effects.given_other_rows(innovations)
        nothing = torch.zeros_like(innovations)
        return GivenOtherRows(eye(errors.shape[-1], errors), innovations, nothing, nothing[..., :0, :])

    def with_explicit_effects(self) -> tuple[Any, Any]:
        """Sparse A and B, such that the joint density of innovations and standardised effects z is that of A u + B z.

        Written so, random effects link no two rows directly, which keeps a precision matrix sparse.
        """
        of_innovations = self.scales.to_sparse()
        if self.random_effects is None:
            return of_innovations, sp.csr_array((self.values, 0))
        members = self.random_effects.members
        root = np.linalg.cholesky(host(self.random_effects.ratio))
        of_effects = -members @ sp.kron(root, sp.eye_array(self.random_effects.units.count))
        count = members.shape[1]
        return (
            sp.vstack([of_innovations, sp.csr_array((count, self.values))], format="csr"),
            sp.vstack([of_effects, sp.eye_array(count)], format="csr"),
        )
