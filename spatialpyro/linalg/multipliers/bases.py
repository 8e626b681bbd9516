"""Two ways to apply any function f of one matrix W: by its eigenvectors, and by its powers.

A basis samples f at its ``nodes``, and turns the samples into real coordinates. Coordinates are linear in f, so a
combination of them stands for that combination of functions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from spatialpyro.linalg.operators.base import Block
from spatialpyro.linalg.operators.eigen import announce_eigenvalues, symmetric_form
from spatialpyro.linalg.operators.locality import Local
from spatialpyro.linalg.traces.probes import Probes, probed_powers

TOLERANCE = 1e-11  # of a function, relative to its largest coordinate
_WORST_CONDITION = 1e6  # of the eigenvectors; beyond it the matrix is all but defective
_PROBED_TAIL = 1e-6  # terms below this are lost in the probes' error


class Basis(ABC):
    """Coordinates have K entries on their last axis. Columns have the block's rows on their first."""

    nodes: np.ndarray

    @abstractmethod
    def coordinates(self, samples: np.ndarray) -> np.ndarray:
        """From (..., nodes) to (..., K)."""

    @abstractmethod
    def apply(self, block: Block, coordinates: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
        """Σ_h f_dgh(W) x_dht, from (d, g, h, K) coordinates and (n, d, h, t) columns, as (n, d, g, t)."""

    @abstractmethod
    def diagonals(self, block: Block, coordinates: Tensor, through: Sequence[Block], probes: Probes) -> Tensor:
        """(r, n): diag(f(W) M) for (r, K) coordinates, where M is the product of ``through``."""


class _Eigen(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray


def _decomposed(block: Block) -> _Eigen | None:
    announce_eigenvalues(block)
    symmetric = symmetric_form(block.to_sparse())
    if symmetric is not None:
        values, vectors = scipy.linalg.eigh(symmetric.matrix.toarray(), overwrite_a=True, driver="evd")
        return _Eigen(values, vectors / symmetric.scales[:, None], vectors.T * symmetric.scales)
    values, vectors = np.linalg.eig(block.to_dense())
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    is_sound = np.abs(inverse).sum(1).max() < _WORST_CONDITION
    return _Eigen(values, vectors, inverse) if is_sound else None


class EigenBasis(Basis):
    """f(W) = V diag(f(ω)) V⁻¹, exactly. The nodes are the eigenvalues of all blocks."""

    def __init__(self, parts: dict[Block, _Eigen]) -> None:
        self._parts = parts
        self.nodes = np.concatenate([part.values for part in parts.values()])
        self._starts = dict(zip(parts, np.cumsum([0, *(block.n for block in parts)]).tolist(), strict=False))

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> EigenBasis | None:
        """None if a block is defective, or nearly so."""
        parts = {}
        for block in blocks:
            part = block.cached(("eigenvectors",), lambda block=block: _decomposed(block))  # type: ignore[misc]
            if part is None:
                return None
            parts[block] = part
        return cls(parts)

    def coordinates(self, samples: np.ndarray) -> np.ndarray:
        return np.concatenate([samples.real, samples.imag], -1) if np.iscomplexobj(self.nodes) else samples

    def _pieces(self, block: Block, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The samples at the block's eigenvalues, V and V⁻¹."""
        samples = torch.complex(*coordinates.chunk(2, -1)) if np.iscomplexobj(self.nodes) else coordinates
        own = samples[..., self._starts[block] : self._starts[block] + block.n]
        part = self._parts[block]
        return own, torch.from_numpy(part.vectors).to(own), torch.from_numpy(part.inverse).to(own)

    def apply(self, block: Block, coordinates: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
        samples, vectors, inverse = self._pieces(block, coordinates)
        outer, inner = (inverse.T, vectors.T) if transpose else (vectors, inverse)
        spectral = torch.tensordot(inner, columns.to(inner), 1)
        mixed = (samples.permute(3, 0, 1, 2)[..., None] * spectral[:, :, None]).sum(3)
        return torch.real(torch.tensordot(outer, mixed, 1))

    def diagonals(self, block: Block, coordinates: Tensor, through: Sequence[Block], probes: Probes) -> Tensor:
        samples, vectors, inverse = self._pieces(block, coordinates)

        def lagged(x: Tensor) -> Tensor:
            return reduce(lambda columns, lag: lag.apply(columns, transpose=True), through, x)

        right = (
            torch.complex(lagged(inverse.T.real), lagged(inverse.T.imag)) if inverse.is_complex() else lagged(inverse.T)
        )
        return torch.real(samples @ (vectors * right).T)


class PowerBasis(Basis):
    """f(W) = Σ_m c_m (W/radius)^m up to ``orders``. The c_m are the Fourier coefficients of f on a circle."""

    def __init__(self, radius: float, orders: int) -> None:
        self.radius = radius
        self.orders = orders
        self._samples = 2 * (orders // 2 + 2)
        self.nodes = radius * np.exp(-2j * np.pi * np.fft.rfftfreq(self._samples))

    def coordinates(self, samples: np.ndarray) -> np.ndarray:
        return np.fft.irfft(samples, self._samples)[..., : self.orders + 1]

    def apply(self, block: Block, coordinates: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
        local = Local.of(block)
        rows, draws, sources, width = columns.shape
        total = columns.new_zeros((rows, draws, coordinates.shape[1], width))
        for m, power in enumerate(local.powers(columns.reshape(rows, -1), self.orders, self.radius, transpose)):
            for h in range(sources):
                total.addcmul_(power.view(columns.shape)[:, :, h, None], coordinates[:, :, h, m, None])
        return local.outward(total)

    def diagonals(self, block: Block, coordinates: Tensor, through: Sequence[Block], probes: Probes) -> Tensor:
        orders = self.orders
        if not probes.is_exact:
            orders = max(1, round(orders * np.log(_PROBED_TAIL) / np.log(TOLERANCE)))
        total = coordinates.new_zeros((block.n, len(coordinates)))
        for m, rows, values in probed_powers(Local.of(block), probes, orders, self.radius, total.device, through):
            total.index_add_(0, rows, values[:, None] * coordinates[:, m])
        return total.T
