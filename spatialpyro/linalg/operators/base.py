"""Square matrices that are used through their products: sparse, dense, group sums, and one block per period."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatialpyro.errors import WeightsError
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, indices, sparse_tensor, tensor

_CHUNK = 256  # rows of a dense matrix that are copied at once


class Operator(ABC):
    """An n × n matrix W. ``W @ x`` takes a tensor of shape (n,) or (..., n, k) on any device, and is differentiable.

    The entries stay on the host, in NumPy or SciPy form, and are copied to a device at their first use there.
    """

    n: int

    def __init__(self, n: int) -> None:
        self.n = n
        self._cache: dict[Any, Any] = {}

    @abstractmethod
    def _product(self, x: Tensor, transpose: bool) -> Tensor:
        """Wx or W′x for a float64 matrix x."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The diagonal entries."""

    @abstractmethod
    def to_sparse(self) -> Any:
        """The entries as a SciPy CSR array, which the caller must not change."""

    @abstractmethod
    def scale_rows(self, factors: np.ndarray) -> Operator:
        """diag(factors) W."""

    @abstractmethod
    def absolute_sums(self, transpose: bool = False) -> np.ndarray:
        """Sums of absolute entries by row, or by column."""

    @property
    @abstractmethod
    def blocks(self) -> Sequence[Block]:
        """The diagonal blocks, in order. A repeated block is the same object each time."""

    def among(self, rows: np.ndarray) -> Operator:
        """The submatrix with these rows and columns, which are in rising order. Periods that lose all rows go."""
        if len(rows) == self.n:
            return self
        made: dict[tuple[int, bytes], Block] = {}
        parts = []
        start = 0
        for block in self.blocks:
            own = rows[(rows >= start) & (rows < start + block.n)] - start
            start += block.n
            key = (id(block), own.tobytes())
            if len(own):
                if key not in made:
                    made[key] = block.take(own)
                parts.append(made[key])
        return PeriodOperator(parts) if len(parts) > 1 else parts[0]

    def scaled(self, left: np.ndarray, right: np.ndarray) -> Operator:
        """diag(left) W diag(right)."""
        made: dict[tuple[int, bytes], Block] = {}
        parts = []
        ends = np.cumsum([block.n for block in self.blocks])
        for block, own in zip(self.blocks, np.split(np.column_stack([left, right]), ends[:-1]), strict=True):
            key = (id(block), own.tobytes())
            if key not in made:
                made[key] = block.multiplied(*map(sp.diags_array, own.T))
            parts.append(made[key])
        return PeriodOperator(parts) if len(parts) > 1 else parts[0]

    def similar(self, factors: np.ndarray) -> Operator:
        """diag(factors) W diag(factors)⁻¹, which does to scaled values what W does to the values."""
        return self.scaled(factors, 1 / factors)

    def to_dense(self) -> np.ndarray:
        """The entries as an n × n array."""
        require_memory(8 * self.n**2, f"A dense matrix of {self.n:,} rows", "Keep the weights sparse.")
        return self.to_sparse().toarray()

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.apply(x)

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Wx, or W′x."""
        rows = x.shape[0] if x.ndim == 1 else x.shape[-2]
        if rows != self.n:
            raise WeightsError(f"The weights have {self.n} rows, but a tensor of shape {tuple(x.shape)} has {rows}.")
        moved = x if x.ndim == 1 else x.movedim(-2, 0)
        flat = moved.reshape(rows, moved.numel() // max(rows, 1)).to(torch.float64)
        product = self._traced(flat, transpose) if torch.jit.is_tracing() else _Product.apply(flat, self, transpose)
        result = product.reshape(moved.shape)
        result = result.to(x.dtype) if x.is_floating_point() else result
        return result if x.ndim == 1 else result.movedim(0, -2)

    def _traced(self, x: Tensor, transpose: bool) -> Tensor:
        """`_product` without CSR tensors, which ``torch.jit.trace`` cannot record."""
        links = sp.coo_array(self.to_sparse().T if transpose else self.to_sparse())
        terms = tensor(links.data[:, None], x.device) * x.index_select(0, indices(links.col, x.device))
        return torch.zeros_like(x).index_add(0, indices(links.row, x.device), terms)

    def apply_into(self, x: Tensor, out: Tensor, transpose: bool = False) -> Tensor:
        """Wx, or W′x, written into ``out``; for float64 matrices, and without gradients."""
        return out.copy_(self._product(x, transpose))

    def apply_host(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Wx, or W′x, for a NumPy array."""
        return host(self.apply(tensor(x), transpose))

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """A value derived from this matrix, computed once."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def __getstate__(self) -> dict[str, Any]:
        # CSR tensors can be neither copied nor sent to a worker.
        portable = {key: value for key, value in self._cache.items() if isinstance(key, str)}
        return {**self.__dict__, "_cache": portable}

    def _stored(self, name: str, matrix: Any, transpose: bool, device: torch.device) -> Tensor:
        return self.cached((name, transpose, device), lambda: sparse_tensor(matrix, device, transpose))

    def _sparse_product(self, name: str, matrix: Any, x: Tensor, transpose: bool) -> Tensor:
        stored = self._stored(name, matrix, transpose, x.device)
        return torch.mv(stored, x[:, 0].contiguous())[:, None] if x.shape[1] == 1 else stored @ x.contiguous()


class _Product(torch.autograd.Function):
    """Hides CSR tensors from autograd and ``vmap``, neither of which handles them."""

    @staticmethod
    def forward(x: Tensor, operator: Operator, transpose: bool) -> Tensor:
        return operator._product(x, transpose) if x.numel() else x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return _Product.apply(grad, ctx.operator, not ctx.transpose), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, operator: Operator, transpose: bool) -> tuple[Tensor, int]:
        return operator.apply(x.movedim(in_dims[0], 0), transpose), 0


class Block(Operator):
    """The weights of one period."""

    @property
    def blocks(self) -> Sequence[Block]:
        return (self,)

    @abstractmethod
    def scale_rows(self, factors: np.ndarray) -> Block:
        """diag(factors) W."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Block:
        """The submatrix with these rows and columns."""

    @abstractmethod
    def multiplied(self, left: Any, right: Any) -> Block:
        """left W right′, for sparse matrices with one entry in each column, such that left right′ is diagonal."""

    @abstractmethod
    def between(self, labels: np.ndarray, kept: np.ndarray) -> Block:
        """Only the entries (i, j) for which ``kept[labels[i], labels[j]]`` holds."""


class SparseOperator(Block):
    """A SciPy sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.shape[0])
        self.matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()

    def _product(self, x: Tensor, transpose: bool) -> Tensor:
        return self._sparse_product("matrix", self.matrix, x, transpose)

    def apply_into(self, x: Tensor, out: Tensor, transpose: bool = False) -> Tensor:
        return torch.addmm(out, self._stored("matrix", self.matrix, transpose, x.device), x, beta=0, out=out)

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def to_sparse(self) -> Any:
        return self.matrix

    def scale_rows(self, factors: np.ndarray) -> SparseOperator:
        matrix = self.matrix
        values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
        return SparseOperator(sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape))

    def absolute_sums(self, transpose: bool = False) -> np.ndarray:
        return abs(self.matrix).sum(axis=0 if transpose else 1)

    def take(self, rows: np.ndarray) -> SparseOperator:
        return self if np.array_equal(rows, np.arange(self.n)) else SparseOperator(self.matrix[rows][:, rows])

    def multiplied(self, left: Any, right: Any) -> SparseOperator:
        return SparseOperator(left @ self.matrix @ right.T)

    def between(self, labels: np.ndarray, kept: np.ndarray) -> SparseOperator:
        links = self.matrix.tocoo()
        values = links.data * kept[labels[links.row], labels[links.col]]
        return SparseOperator(sp.coo_array((values, (links.row, links.col)), shape=links.shape))


class DenseOperator(Block):
    """diag(scale) × a dense matrix. The scale is kept apart, so that normalising never copies the matrix."""

    def __init__(self, matrix: np.ndarray, scale: np.ndarray | None = None, sums: np.ndarray | None = None) -> None:
        super().__init__(len(matrix))
        self.matrix = np.ascontiguousarray(matrix, dtype=np.float64)
        self.scale = np.ones(self.n) if scale is None else scale
        self._sums = sums  # of the matrix's absolute rows, which rescaled copies share

    def _product(self, x: Tensor, transpose: bool) -> Tensor:
        def placed() -> tuple[Tensor, Tensor]:
            require_memory(self.matrix.nbytes, "These dense weights", "Give them a cutoff.", x.device)
            return tensor(self.matrix, x.device), tensor(self.scale, x.device)[:, None]

        matrix, scale = self.cached(("matrix", x.device), placed)
        return matrix.T @ (scale * x) if transpose else scale * (matrix @ x)

    def _traced(self, x: Tensor, transpose: bool) -> Tensor:
        return self._product(x, transpose)

    def diagonal(self) -> np.ndarray:
        return self.scale * self.matrix.diagonal()

    def to_dense(self) -> np.ndarray:
        return self.scale[:, None] * self.matrix

    def to_sparse(self) -> Any:
        return sp.csr_array(self.to_dense())

    def scale_rows(self, factors: np.ndarray) -> DenseOperator:
        return DenseOperator(self.matrix, self.scale * factors, self._sums)

    def absolute_sums(self, transpose: bool = False) -> np.ndarray:
        scale = np.abs(self.scale)
        chunks = [slice(start, start + _CHUNK) for start in range(0, self.n, _CHUNK)]
        if transpose:
            return np.sum([scale[rows] @ np.abs(self.matrix[rows]) for rows in chunks], axis=0)
        if self._sums is None:
            self._sums = np.concatenate([np.abs(self.matrix[rows]).sum(axis=1) for rows in chunks])
        return scale * self._sums

    def take(self, rows: np.ndarray) -> DenseOperator:
        return DenseOperator(self.matrix[np.ix_(rows, rows)], self.scale[rows])

    def multiplied(self, left: Any, right: Any) -> DenseOperator:
        return DenseOperator(left @ self.to_dense() @ right.T)

    def between(self, labels: np.ndarray, kept: np.ndarray) -> DenseOperator:
        return DenseOperator(self.matrix * kept[np.ix_(labels, labels)], self.scale)


class PeriodOperator(Operator):
    """A block-diagonal matrix with one block per period, for rows that are sorted by period."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        super().__init__(sum(block.n for block in blocks))
        self._blocks = tuple(blocks)

    @property
    def blocks(self) -> Sequence[Block]:
        return self._blocks

    @property
    def is_constant(self) -> bool:
        """Whether every period has the same block."""
        return all(block is self._blocks[0] for block in self._blocks)

    @cached_property
    def _merged(self) -> SparseOperator | None:
        sparse = all(isinstance(block, SparseOperator) for block in self._blocks)
        return SparseOperator(self.to_sparse()) if sparse else None

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, np.cumsum([block.n for block in self._blocks])[:-1])

    def _product(self, x: Tensor, transpose: bool) -> Tensor:
        if self.is_constant:
            periods = len(self._blocks)
            first = self._blocks[0]
            wide = x.reshape(periods, first.n, -1).transpose(0, 1).reshape(first.n, -1)
            return first._product(wide, transpose).reshape(first.n, periods, -1).transpose(0, 1).reshape(x.shape)
        if self._merged is not None:
            return self._merged._product(x, transpose)
        parts = x.split([block.n for block in self._blocks])
        return torch.cat([block._product(part, transpose) for block, part in zip(self._blocks, parts, strict=True)])

    def diagonal(self) -> np.ndarray:
        diagonals = {id(block): block.diagonal() for block, _ in distinct_blocks(self)}
        return np.concatenate([diagonals[id(block)] for block in self._blocks])

    def to_sparse(self) -> Any:
        parts = {id(block): block for block in self._blocks}
        matrices = {key: block.to_sparse() for key, block in parts.items()}
        return sp.csr_array(sp.block_diag([matrices[id(block)] for block in self._blocks], format="csr"))

    def scale_rows(self, factors: np.ndarray) -> PeriodOperator:
        scaled: dict[tuple[int, bytes], Any] = {}
        blocks = []
        for block, part in zip(self._blocks, self._split(factors), strict=True):
            key = (id(block), part.tobytes())
            if key not in scaled:
                scaled[key] = block if (part == 1).all() else block.scale_rows(part)
            blocks.append(scaled[key])
        return PeriodOperator(blocks)

    def absolute_sums(self, transpose: bool = False) -> np.ndarray:
        sums = {id(block): block.absolute_sums(transpose) for block, _ in distinct_blocks(self)}
        return np.concatenate([sums[id(block)] for block in self._blocks])


def distinct_blocks(operator: Operator) -> list[tuple[Block, int]]:
    """Each different diagonal block, and the number of periods that have it."""
    found: dict[int, tuple[Block, int]] = {}
    for block in operator.blocks:
        found[id(block)] = (block, found.get(id(block), (block, 0))[1] + 1)
    return list(found.values())


def identity(period_sizes: Sequence[int]) -> PeriodOperator:
    """I, in blocks of these sizes."""
    blocks = {size: SparseOperator(sp.eye_array(size)) for size in period_sizes}
    return PeriodOperator([blocks[size] for size in period_sizes])


def same_matrix(first: Operator, second: Operator) -> bool:
    """Whether two operators have the same entries, by their products with one irregular vector."""
    if first.n != second.n:
        return False
    probe = np.random.default_rng(0).standard_normal(first.n)
    product = first.apply_host(probe)
    return bool(np.abs(product - second.apply_host(probe)).max() <= 1e-10 * np.abs(product).max())
