"""The multipliers of a system with one matrix, at many parameter values for the cost of a few.

Every block of L⁻¹ is then a function f(W). Over a posterior these functions span only a few dimensions, so the work on
W is done once for each of r functions b_k, and a draw costs just its r coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch

from spatialpyro.linalg.filters.costs import eigen_cost, product_cost
from spatialpyro.linalg.filters.filter import Filter, Link
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.multipliers.bases import TOLERANCE, Basis, EigenBasis, PowerBasis
from spatialpyro.linalg.multipliers.propagation import LONG_RUN, Shock
from spatialpyro.linalg.multipliers.transfer import Transfer
from spatialpyro.linalg.operators.base import Block, Operator, distinct_blocks
from spatialpyro.linalg.operators.eigen import stability_radius
from spatialpyro.linalg.operators.locality import Local
from spatialpyro.linalg.tensors import CPU, host, tensor
from spatialpyro.linalg.traces.probes import Probes, make_probes, probe_count
from spatialpyro.progress import tracked

_MOST_ORDERS = 600
_MOST_GROWTH = 100.0  # of (W/r)^m 1, beyond which powers lose digits
_EIGEN_ROWS = 4000
_SAMPLES = 200_000  # of the functions, that are held at once


def cheapest_basis(
    spatial: Filter, transfer: Transfer, points: np.ndarray, ages: Sequence[int], ceiling: float
) -> Basis | None:
    """None unless all links share one matrix, and some basis costs less than the ``ceiling``."""
    matrix = transfer.matrix
    if matrix is None:
        return None
    blocks = [block for block, _ in distinct_blocks(matrix)]
    powers = _power_basis(matrix, transfer, points, ages)
    of_powers = math.inf
    if powers is not None:
        pencils = Filter.of([matrix], spatial.rows).pencils
        of_powers = powers.orders * sum(
            probe_count(pencil) * product_cost(block) for (pencil, _), block in zip(pencils, blocks, strict=True)
        )
    if max(block.n for block in blocks) <= _EIGEN_ROWS and sum(map(eigen_cost, blocks)) < min(of_powers, ceiling):
        eigen = EigenBasis.of(blocks)
        if eigen is not None:
            return eigen
    return powers if powers is not None and of_powers < ceiling and _is_tame(powers, blocks) else None


def _power_basis(matrix: Operator, transfer: Transfer, points: np.ndarray, ages: Sequence[int]) -> PowerBasis | None:
    """With enough orders for the points whose series are slowest."""
    radius = stability_radius(matrix)
    rates = radius * transfer.rates(points, LONG_RUN in ages)
    if rates.max() >= 1:
        return None
    slowest = points[np.argsort(rates)[-8:]]
    orders = math.ceil(math.log(TOLERANCE) / math.log(max(rates.max(), 0.01))) + 1
    while orders <= _MOST_ORDERS:
        basis = PowerBasis(radius, orders)
        sizes = np.abs(basis.coordinates(transfer.responses(slowest, basis.nodes, ages)))
        if (sizes[..., -2:].max(-1) <= 10 * TOLERANCE * sizes.max(-1)).all():
            return basis
        orders += max(4, orders // 4)
    return None


def _is_tame(basis: PowerBasis, blocks: Sequence[Block]) -> bool:
    for block in blocks:
        if block.absolute_sums().max() > basis.radius * (1 + 1e-9):
            powers = Local.of(block).powers(tensor(np.ones((block.n, 1))), basis.orders, basis.radius)
            if max(float(power.abs().max()) for power in powers) > _MOST_GROWTH:
                return False
    return True


class Expansion:
    """f = Σ_k ``coefficients``[point, age, g, h, k] b_k(W), for the responses of a `Transfer` at these ``ages``.

    ``lags`` are other matrices through which shocks enter. Arrays over rows are on the host, and the work is on the
    ``device``.
    """

    def __init__(
        self,
        basis: Basis,
        transfer: Transfer,
        points: np.ndarray,
        ages: Sequence[int] = (0,),
        lags: Sequence[Operator] = (),
        device: torch.device = CPU,
        tolerance: float = TOLERANCE,
    ) -> None:
        assert transfer.matrix is not None
        self.basis = basis
        self.ages = list(ages)
        self.device = device
        self._matrix = transfer.matrix
        self._periods = Filter([Link(0, 0, one) for one in dict.fromkeys([self._matrix, *lags])], self._matrix.n)
        self._diagonals: dict[tuple[tuple[Operator, ...], int], np.ndarray] = {}
        combinations, self.coefficients = _compressed(basis, transfer, points, self.ages, tolerance)
        self._combinations = tensor(combinations, device)
        require_memory(100 * len(combinations) * self._matrix.n, "These multipliers", "Use fewer horizons.", device)

    @cached_property
    def probes(self) -> list[Probes]:
        """For each different period. Eigenvectors need none."""
        is_exact = isinstance(self.basis, EigenBasis)
        return [make_probes(pencil, pencil.rows if is_exact else None) for pencil, _ in self._periods.pencils]

    def _blocks(self, operators: Sequence[Operator], rows: slice) -> list[Block]:
        period = int(np.searchsorted(np.cumsum(self._periods.period_sizes), rows.start, side="right"))
        return [operator.blocks[period] for operator in operators]

    def of_shock(self, shock: Shock) -> np.ndarray:
        """(points, G, r)."""
        return self.coefficients[:, self.ages.index(shock.periods), :, shock.equation]

    def diagonals(self, lags: tuple[Operator, ...], resign: int = 0) -> np.ndarray:
        """(r, n): diag(b_k(W) M), where M is the product of the ``lags``."""
        if (lags, resign) not in self._diagonals:
            found = np.zeros((len(self._combinations), self._matrix.n))
            for (_, slices), probes in zip(self._periods.pencils, self.probes, strict=True):
                block, *through = self._blocks([self._matrix, *lags], slices[0])
                signed = probes.resigned(resign) if resign else probes
                part = host(self.basis.diagonals(block, self._combinations, through, signed))
                for rows in slices:
                    found[:, rows] = part
            self._diagonals[lags, resign] = found
        return self._diagonals[lags, resign]

    def _spread(self, coordinates: torch.Tensor, sides: np.ndarray, transpose: bool) -> np.ndarray:
        """From (d, h, n) to (d, g, n), in every period."""
        result = np.empty((len(sides), coordinates.shape[1], sides.shape[-1]))
        for _, slices in self._periods.pencils:
            (block,) = self._blocks([self._matrix], slices[0])
            columns = np.stack([sides[..., rows].transpose(2, 0, 1) for rows in slices], -1)
            reached = host(self.basis.apply(block, coordinates, tensor(columns, self.device), transpose))
            for t, rows in enumerate(slices):
                result[..., rows] = reached[..., t].transpose(1, 2, 0)
        return result

    def applied(self, column: np.ndarray, transpose: bool = False) -> np.ndarray:
        """(r, n): b_k(W) x, or b_k(W)′ x."""
        return self._spread(self._combinations[None, :, None], column[None, None], transpose)[0]

    def solve(self, coefficients: np.ndarray, sides: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Σ_h f_dgh(W) x_dh, for (d, g, h, r) coefficients and (d, h, n) sides."""
        return self._spread(tensor(coefficients, self.device) @ self._combinations, sides, transpose)

    @cached_property
    def pairs(self) -> np.ndarray:
        """(r, r, n): diag(b_k(W) b_l(W)′)."""
        count = len(self._combinations)
        require_memory(16 * count**2 * self._matrix.n, "The outcomes' variances", "Use scale='latent'.")
        found = np.zeros((count, count, self._matrix.n))
        for (_, slices), probes in zip(self._periods.pencils, self.probes, strict=True):
            (block,) = self._blocks([self._matrix], slices[0])
            total = self._combinations.new_zeros((block.n, count, count))
            for columns in tracked(probes.chunks(block.n * count // 2), "Variances"):
                placed = tensor(columns, self.device)[:, None, None]
                reached = self.basis.apply(block, self._combinations[None, :, None], placed)[:, 0]
                total.baddbmm_(reached, reached.mT)
            for rows in slices:
                found[..., rows] = host(total.permute(1, 2, 0))
        return found


def through(lags: Sequence[Operator], rows: np.ndarray, transpose: bool = False) -> np.ndarray:
    """M x, or M′ x, for each x along the last axis, where M is the product of the ``lags``."""
    ordered = lags if transpose else lags[::-1]
    return reduce(lambda x, lag: lag.apply_host(x[..., None], transpose)[..., 0], ordered, rows)


def _compressed(
    basis: Basis, transfer: Transfer, points: np.ndarray, ages: Sequence[int], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal (r, K) combinations of the basis that hold every function to the tolerance, and its coefficients."""
    shape = (len(ages), transfer.equations, transfer.equations)
    size = max(1, _SAMPLES // (len(basis.nodes) * math.prod(shape)))
    combinations = basis.coordinates(np.zeros((0, len(basis.nodes)), dtype=basis.nodes.dtype))
    parts = []
    for start in tracked(range(0, len(points), size), "Expanding the multipliers"):
        coordinates = basis.coordinates(transfer.responses(points[start : start + size], basis.nodes, ages))
        coordinates = coordinates.reshape(-1, coordinates.shape[-1])
        norms = np.maximum(np.linalg.norm(coordinates, axis=1), 1e-300)
        part = coordinates @ combinations.T
        rest = (coordinates - part @ combinations) / norms[:, None]
        while len(combinations) < rest.shape[1] and (misses := np.linalg.norm(rest, axis=1)).max() > tolerance:
            direction = rest[misses.argmax()] / misses.max()
            direction -= combinations @ direction @ combinations  # once more, against rounding
            combinations = np.vstack([combinations, direction / np.linalg.norm(direction)])
            rest -= np.outer(rest @ combinations[-1], combinations[-1])
        parts.append(np.hstack([part, coordinates @ combinations[part.shape[1] :].T]))
    padded = [np.pad(part, ((0, 0), (0, len(combinations) - part.shape[1]))) for part in parts]
    return combinations, np.concatenate(padded).reshape(len(points), *shape, -1)
