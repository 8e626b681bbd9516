"""The quadratic forms in a likelihood's scores, as products."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.structure.errors.model import Errors


class ScoreMatrices:
    """In whitened errors ξ, the score of each φ_j and each η_m has the quadratic part ξ′Aξ.

    For φ_j, A is Q C G_j C⁻¹ with G_j = B_j S⁻¹. For η_m it is Q (−∂C/∂η_m) C⁻¹ Q. ``residualise`` is Q. Products
    are (parameters, n, k).
    """

    def __init__(
        self,
        spatial: DynamicFilter,
        lags: Tensor,
        errors: Errors,
        residualise: Callable[[Tensor], Tensor] = lambda x: x,
    ) -> None:
        self.spatial = spatial
        self.errors = errors
        self.residualise = residualise
        self.solve = spatial.solver(lags, errors.spatial.tolerance)

    def times(self, x: Tensor) -> Tensor:
        """Each A x."""
        errors = self.errors
        products = []
        if self.spatial.size:
            outcomes = self.solve(errors.colour(x), False)
            products += [errors.whiten(self.spatial.lag(j, outcomes)) for j in range(self.spatial.size)]
        if errors.size:
            coloured = errors.colour(self.residualise(x))
            products += [errors.slope(m, coloured) for m in range(errors.size)]
        return _stacked([self.residualise(product) for product in products], x)

    def transposed_times(self, x: Tensor) -> Tensor:
        """Each A′ x."""
        errors = self.errors
        projected = self.residualise(x)
        unwhitened = errors.whiten(projected, transpose=True)
        of_lags = [self.solve(self.spatial.lag(j, unwhitened, transpose=True), True) for j in range(self.spatial.size)]
        of_errors = [errors.slope(m, projected, transpose=True) for m in range(errors.size)]
        products = [errors.colour(product, transpose=True) for product in of_lags]
        products += [self.residualise(errors.colour(product, transpose=True)) for product in of_errors]
        return _stacked(products, x)


def _stacked(products: list[Tensor], x: Tensor) -> Tensor:
    return torch.stack(products) if products else x.new_zeros((0, *x.shape))
