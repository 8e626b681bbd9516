"""What a system with one matrix W does to a shock along an eigenvector of W: a G × G matrix for each eigenvalue ω.

Within a period that is (I − Γ − ωΛ)⁻¹. With lagged outcomes it follows the recursion of `Propagation`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.multipliers.propagation import LONG_RUN, Carried
from spatialpyro.linalg.operators.base import Operator


class Transfer:
    """Points hold the coefficients of the filter's links, and then those of the ``carried`` ones."""

    def __init__(self, spatial: Filter, carried: Sequence[Carried] = ()) -> None:
        self.equations = spatial.equations
        self._links = [*spatial.links, *(entry.link for entry in carried)]
        self._delays = [0] * len(spatial.links) + [entry.delay for entry in carried]

    @property
    def matrix(self) -> Operator | None:
        """The one matrix of all links, if there is just one."""
        first, *others = dict.fromkeys(link.operator for link in self._links if link.operator is not None) or [None]
        return None if others else first

    def _placed(self, points: np.ndarray, nodes: np.ndarray, delays: Collection[int]) -> np.ndarray:
        """(G, G, points, nodes): the sum of the links with these delays."""
        total = np.zeros((self.equations, self.equations, len(points), len(nodes)), dtype=nodes.dtype)
        link: Link
        for values, link, delay in zip(points.T, self._links, self._delays, strict=True):
            if delay in delays:
                total[link.equation, link.source] += values[:, None] * (1.0 if link.operator is None else nodes)
        return total

    def responses(self, points: np.ndarray, nodes: np.ndarray, ages: Sequence[int]) -> np.ndarray:
        """(points, ages, G, G, nodes): outcome g's response to a shock in equation h that has lasted so long."""
        identity = np.eye(self.equations)[..., None, None]
        found = {}
        if LONG_RUN in ages:
            found[LONG_RUN] = _inverse(identity - self._placed(points, nodes, self._delays))
        current = _inverse(identity - self._placed(points, nodes, [0]))
        carried = {delay: self._placed(points, nodes, [delay]) for delay in set(self._delays) - {0}}
        for age in range(max(ages) + 1):
            earlier = [_product(links, found[age - delay]) for delay, links in carried.items() if delay <= age]
            found[age] = _product(current, sum(earlier, identity)) if earlier else current
        return np.stack([found[age] for age in ages]).transpose(3, 0, 1, 2, 4)

    def rates(self, points: np.ndarray, is_long: bool) -> np.ndarray:
        """For each point, the largest 1/|ω| at which a response has a pole."""
        rates = np.zeros(len(points))
        for delays in [[0], self._delays][: 1 + is_long]:
            at_zero, at_one = self._placed(points, np.array([0.0, 1.0]), delays).transpose(3, 2, 0, 1)
            ratio = np.linalg.solve(np.eye(self.equations) - at_zero, at_one - at_zero)
            rates = np.maximum(rates, np.abs(np.linalg.eigvals(ratio)).max(1))
        return rates


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("gk...,kh...->gh...", left, right)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """On the first two axes, by Gauss-Jordan steps on whole arrays: LAPACK would be called millions of times."""
    inverse = matrices.copy()
    for k in range(len(inverse)):
        pivot = inverse[k, k].copy()
        inverse[k, k] = 1
        inverse[k] /= pivot
        for g in range(len(inverse)):
            if g != k:
                factor = inverse[g, k].copy()
                inverse[g, k] = 0
                inverse[g] -= factor * inverse[k]
    return inverse
