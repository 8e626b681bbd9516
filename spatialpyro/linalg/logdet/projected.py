"""The part of a log-determinant that lies in a subspace, from the filter's power series."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.tensors import tensor

_MOST_ORDERS = 400
_MOST_TERMS = 3000
_WORK = 2e9  # entries of all the products together


class ProjectedLogDet:
    """tr(P log S(φ)) = −Σ_k tr(P (Σ_j φ_j W_j)^k)/k, for P = ``right`` ``left``′, as a polynomial in φ.

    With one matrix the series has up to 400 orders. With several it has as many as 3,000 monomials allow.
    """

    def __init__(self, spatial: Filter, left: Tensor, right: Tensor) -> None:
        radii = [stability_radius(matrix) for matrix in spatial.matrices]
        most_terms = min(_MOST_TERMS, max(100, _WORK / right.numel()))
        products = {(0,) * len(radii): right}  # by the powers of each φ_j, in the latest order
        traces: dict[tuple[int, ...], float] = {}
        self.orders = 0
        while products and self.orders < _MOST_ORDERS and len(traces) < most_terms:
            self.orders += 1
            following: dict[tuple[int, ...], Tensor] = {}
            for powers, columns in products.items():
                for j, (matrix, radius) in enumerate(zip(spatial.matrices, radii, strict=True)):
                    raised = (*powers[:j], powers[j] + 1, *powers[j + 1 :])
                    following[raised] = following.get(raised, 0.0) + matrix @ columns / radius
            products = {powers: columns for powers, columns in following.items() if columns.any()}
            traces |= {powers: float((left * columns).sum()) / self.orders for powers, columns in products.items()}
        self._radii = tensor(radii, right.device)
        self._powers = tensor(np.reshape(list(traces), (-1, len(radii))), right.device)
        self._traces = tensor(list(traces.values()), right.device)

    def _terms(self, coefficients: Tensor) -> Tensor:
        return -((coefficients * self._radii)[..., None, :] ** self._powers).prod(-1) * self._traces

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self._terms(coefficients).sum(-1)

    def truncation_effect(self, draws: Tensor) -> float:
        """About how many posterior sds the orders that are left out would move an estimate with these draws."""
        is_last = self._powers.sum(-1) == self.orders
        ratio = min(float((draws.abs() @ self._radii).mean()), 0.99)
        tail = (self._terms(draws) * is_last).sum(-1) * ratio / (1 - ratio)
        return math.sqrt(float(torch.var(tail)))
